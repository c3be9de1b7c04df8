"""Many polyhedra in one set of arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.geometry.halfspaces import HalfSpaces
from pipeline.numerics.arrays import (
    Array,
    Flags,
    Floats,
    Integers,
    gather,
    owners_of,
    picked,
    reduce_each,
    starts_of,
)


@dataclass(frozen=True, repr=False)
class Polyhedra:
    """Polyhedron k is normals[s] @ x ≤ offsets[s] for s from starts[k] up to starts[k + 1]."""

    normals: Floats
    offsets: Floats
    starts: Integers
    scale: Floats
    """The size of each coordinate. Tolerances are relative to it, and for points beyond it to their own coordinates."""

    @classmethod
    def of(cls, polyhedra: Sequence[HalfSpaces], scale: Floats) -> "Polyhedra":
        dimension = len(scale)
        normals = np.vstack([np.zeros((0, dimension)), *(polyhedron.A for polyhedron in polyhedra)])
        offsets = np.concatenate([np.zeros(0), *(polyhedron.b for polyhedron in polyhedra)])
        starts = starts_of([len(polyhedron.b) for polyhedron in polyhedra])
        return cls(normals, offsets, starts, scale)

    @classmethod
    def boxes(cls, lower: Floats, upper: Floats, scale: Floats) -> "Polyhedra":
        """One box for each row of corners, which may be infinite."""
        count, dimension = lower.shape
        normals = np.tile(np.vstack([-np.eye(dimension), np.eye(dimension)]), (count, 1))
        rows = cls(normals, np.hstack([-lower, upper]).ravel(), 2 * dimension * np.arange(count + 1), scale)
        return rows.keep_rows(np.isfinite(rows.offsets))

    @classmethod
    def join(cls, parts: Sequence["Polyhedra"]) -> "Polyhedra":
        if len(parts) == 1:
            return parts[0]
        scales = [part.scale for part in parts if len(part)] or [parts[0].scale]
        return cls(
            np.concatenate([part.normals for part in parts]),
            np.concatenate([part.offsets for part in parts]),
            starts_of(np.concatenate([part.counts for part in parts])),
            np.max(scales, axis=0),
        )

    @property
    def dimension(self) -> int:
        return self.normals.shape[1]

    @property
    def counts(self) -> Integers:
        return np.diff(self.starts)

    @property
    def owners(self) -> Integers:
        return owners_of(self.starts)

    @property
    def row_sizes(self) -> Floats:
        """The summed size of each row's terms."""
        return np.abs(self.normals) @ self.scale + np.abs(self.offsets)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def rows(self, index: int) -> tuple[Floats, Floats]:
        rows = slice(self.starts[index], self.starts[index + 1])
        return self.normals[rows], self.offsets[rows]

    def __iter__(self) -> Iterator[HalfSpaces]:
        return (HalfSpaces(*self.rows(index)) for index in range(len(self)))

    def take(self, items: Array) -> "Polyhedra":
        """The polyhedra at some indices, or under a mask."""
        rows, starts = gather(self.starts, items)
        return Polyhedra(picked(self.normals, rows), self.offsets[rows], starts, self.scale)

    def keep_rows(self, kept: Array) -> "Polyhedra":
        """The same number of polyhedra, with only the rows under a mask."""
        return Polyhedra(picked(self.normals, kept), self.offsets[kept], starts_of(kept)[self.starts], self.scale)

    def each_with(self, others: "Polyhedra") -> "Polyhedra":
        """Polyhedron k with the rows of the k-th of `others` behind its own."""
        order = np.argsort(np.concatenate([self.owners, others.owners]), kind="stable")
        normals, offsets = np.vstack([self.normals, others.normals]), np.concatenate([self.offsets, others.offsets])
        return Polyhedra(picked(normals, order), offsets[order], self.starts + others.starts, self.scale)

    def within(self, common: HalfSpaces) -> "Polyhedra":
        """Each polyhedron with the rows of `common` behind its own."""
        if not len(common.b):
            return self
        return self.each_with(Polyhedra.of([common], self.scale).take(np.zeros(len(self), np.int64)))

    def substituted(self, basis: Floats, origin: Floats, scale: Floats) -> "Polyhedra":
        """The polyhedra over u, where x = origin + basis @ u."""
        return Polyhedra(self.normals @ basis, self.offsets - self.normals @ origin, self.starts, scale)

    def extruded(self, scale: Floats) -> "Polyhedra":
        """The polyhedra in a space with further coordinates, which they leave free."""
        normals = np.pad(self.normals, ((0, 0), (0, len(scale) - self.dimension)))
        return Polyhedra(normals, self.offsets, self.starts, scale)

    def widened(self, share: float | Floats) -> "Polyhedra":
        """Each row moved outward by a share of its size; one share for all, or one for each polyhedron."""
        return self.moved(np.repeat(np.broadcast_to(share, len(self)), self.counts) * self.row_sizes)

    def moved(self, amounts: Floats) -> "Polyhedra":
        """Each row moved outward by an amount of its own."""
        return Polyhedra(self.normals, self.offsets + amounts, self.starts, self.scale)

    def stretched(self, sizes: Floats) -> "Polyhedra":
        """Polyhedron k over u, where x = sizes[k] * u."""
        return Polyhedra(self.normals * sizes[self.owners], self.offsets, self.starts, np.ones(self.dimension))

    def excess(self, points: Floats) -> Floats:
        """How far point k is outside polyhedron k, as a share of the rows' sizes. Negative inside."""
        each = np.repeat(points, self.counts, axis=0)
        sizes = np.einsum("ij,ij->i", np.abs(self.normals), np.maximum(np.abs(each), self.scale)) + np.abs(self.offsets)
        beyond = (np.einsum("ij,ij->i", self.normals, each) - self.offsets) / np.where(sizes > 0, sizes, 1.0)
        return reduce_each(np.maximum, beyond, self.starts, -np.inf)

    def holding(self, point: Floats, share: float) -> Flags:
        """Which polyhedra hold one point, or miss it by no more than a share of their rows' sizes."""
        sizes = np.abs(self.normals) @ np.maximum(self.scale, np.abs(point)) + np.abs(self.offsets)
        broken = starts_of(self.normals @ point - self.offsets > share * sizes)
        return broken[self.starts[1:]] == broken[self.starts[:-1]]

    def holds_boxes(self, lower: Floats, upper: Floats, share: float) -> Flags:
        """Whether polyhedron k holds box k, give or take a share of its rows' sizes."""
        return self._meets_corners(lower, upper, share, np.maximum)

    def may_meet_boxes(self, lower: Floats, upper: Floats, share: float) -> Flags:
        """False where a row of polyhedron k parts it from box k."""
        return self._meets_corners(lower, upper, share, np.minimum)

    def _meets_corners(self, lower: Floats, upper: Floats, share: float, extreme: np.ufunc) -> Flags:
        terms = extreme(self.normals * lower[self.owners], self.normals * upper[self.owners])
        is_beyond = terms.sum(axis=1) - self.offsets > share * (np.abs(terms).sum(axis=1) + np.abs(self.offsets))
        return np.bincount(self.owners, is_beyond, len(self)) == 0

    def __repr__(self) -> str:
        return f"<{len(self):,} polyhedra in R^{self.dimension}>"


def pack_polyhedra(polyhedra: Polyhedra, prefix: str = "") -> dict[str, Array]:
    return {prefix + name: array for name, array in vars(polyhedra).items()}


def unpack_polyhedra(snapshot: dict[str, Array], prefix: str = "") -> Polyhedra:
    return Polyhedra(*(snapshot[prefix + name] for name in ("normals", "offsets", "starts", "scale")))
