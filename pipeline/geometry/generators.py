"""Vertices and directions in arrays, and the affine maps that move them."""

from typing import NamedTuple

import numpy as np

from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Array, Floats, Integers, gather, kernel_array, owners_of, picked, reduce_each
from pipeline.numerics.compiled import kernel


class Maps(NamedTuple):
    """Affine maps x ↦ matrix[k] @ x + shift[k]."""

    matrix: Floats
    shift: Floats

    def take(self, items: Array) -> "Maps":
        return Maps(picked(self.matrix, items), picked(self.shift, items))

    def after(self, inner: "Maps") -> "Maps":
        return Maps(self.matrix @ inner.matrix, self.apply(inner.shift))

    def apply(self, points: Floats) -> Floats:
        """Map k at point k."""
        return np.einsum("kij,kj->ki", self.matrix, points) + self.shift

    def terms(self, sizes: Floats) -> Floats:
        """The summed size of each output's terms, for inputs of one size, or of one for each map."""
        return (np.abs(self.matrix) @ sizes[..., None])[..., 0] + np.abs(self.shift)

    @classmethod
    def same(cls, count: int, matrix: Floats) -> "Maps":
        return cls(np.repeat(matrix[None], count, axis=0), np.zeros((count, len(matrix))))


class Generators(NamedTuple):
    """For each of some polyhedra, its vertices as (x, 1) and its unbounded directions as (x, 0)."""

    points: Floats
    starts: Integers

    def take(self, items: Array) -> "Generators":
        rows, starts = gather(self.starts, items)
        return Generators(picked(self.points, rows), starts)

    def mapped(self, maps: Maps) -> "Generators":
        images = np.empty((len(self.points), maps.shift.shape[1] + 1))
        _map(*(kernel_array(part) for part in (*self, *maps, images)))
        return Generators(images, self.starts)

    def shrunk(self, sizes: Floats) -> "Generators":
        """The k-th list divided by sizes[k]."""
        return Generators(
            self.points / np.column_stack([sizes, np.ones(len(sizes))])[owners_of(self.starts)], self.starts
        )

    def sizes(self) -> Floats:
        """For each list, the greatest size of each coordinate at a vertex."""
        return reduce_each(np.maximum, np.abs(self.points[:, :-1]) * self.points[:, -1:], self.starts, 0)

    def support(self, normals: Floats, owners: Integers) -> Floats:
        """The greatest value of normals[k] @ x on polyhedron owners[k], or inf.

        Of vertices that tie to within their rounding, the smallest gives the value, as it is the most accurate.
        """
        values = np.empty(len(normals))
        _support(*(kernel_array(part) for part in (self.points, self.starts, normals, owners, values)))
        return values

    def bounds(self) -> tuple[Floats, Floats]:
        bounds = np.empty((2, len(self.starts) - 1, self.points.shape[1] - 1))
        _bound(kernel_array(self.points), kernel_array(self.starts), bounds)
        return bounds[0], bounds[1]


@kernel
def _map(points: Floats, starts: Integers, matrix: Floats, shift: Floats, images: Floats) -> None:
    last, outputs = points.shape[1] - 1, shift.shape[1]
    for item in range(len(starts) - 1):
        for generator in range(starts[item], starts[item + 1]):
            height = images[generator, outputs] = points[generator, last]
            for output in range(outputs):
                value, size = height * shift[item, output], 0.0
                for axis in range(last):
                    value += matrix[item, output, axis] * points[generator, axis]
                    size += abs(matrix[item, output, axis] * points[generator, axis])
                # Noise must not survive: in a direction, the least bit of it reaches infinity.
                images[generator, output] = 0.0 if height == 0.0 and abs(value) <= tolerance.SET * size else value


@kernel
def _bound(points: Floats, starts: Integers, bounds: Floats) -> None:
    last = points.shape[1] - 1
    for item in range(len(starts) - 1):
        for axis in range(last):
            low, high = np.inf, -np.inf
            for generator in range(starts[item], starts[item + 1]):
                value = points[generator, axis]
                if points[generator, last] > 0.0:
                    low, high = min(low, value), max(high, value)
                else:
                    low, high = -np.inf if value < 0.0 else low, np.inf if value > 0.0 else high
            bounds[0, item, axis], bounds[1, item, axis] = low, high


@kernel
def _support(points: Floats, starts: Integers, normals: Floats, owners: Integers, values: Floats) -> None:
    last = normals.shape[1]
    for row in range(len(normals)):
        surest, values[row] = -np.inf, -np.inf
        for generator in range(starts[owners[row]], starts[owners[row] + 1]):
            value, size = 0.0, 0.0
            for axis in range(last):
                value += normals[row, axis] * points[generator, axis]
                size += abs(normals[row, axis] * points[generator, axis])
            if points[generator, last] == 0.0 and value > tolerance.POINT * size:
                surest, values[row] = np.inf, np.inf
            elif points[generator, last] > 0.0 and value - 4 * tolerance.ROUNDING * size > surest:
                surest, values[row] = value - 4 * tolerance.ROUNDING * size, value
