"""Regions and edges as structs of arrays, in the user's units."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np

from pipeline.geometry.polyhedra import Polyhedra
from pipeline.marching.keys import ID, keys_from, order_of, positions
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Array, Bytes, Flags, Floats, Integers, picked


class Region(NamedTuple):
    """One region A x ≤ b, on which the network is C x + d."""

    id: str
    A: Floats
    b: Floats
    C: Floats
    d: Floats
    center: Floats
    volume: float


class Columns:
    """A dataclass whose fields all have one entry for each item."""

    def _columns(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self._columns()[0])

    def take(self, items: Any) -> Self:
        """The items at some indices, or under a mask."""
        return type(self)(*(c.take(items) if isinstance(c, Polyhedra) else picked(c, items) for c in self._columns()))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        columns = zip(*(part._columns() for part in parts), strict=True)
        return cls(*(Polyhedra.join(c) if isinstance(c[0], Polyhedra) else np.concatenate(c) for c in columns))


@dataclass(frozen=True, repr=False)
class Edges(Columns):
    """Pairs of regions that share a facet, the lesser id first. Iterating gives pairs of ids."""

    sources: Array
    targets: Array
    layer: Integers
    neuron: Integers
    """With `layer`, the first neuron that switches at the facet. Both count from 0."""

    @classmethod
    def none(cls) -> "Edges":
        return cls(np.empty(0, ID), np.empty(0, ID), np.empty(0, np.int64), np.empty(0, np.int64))

    def pairs(self) -> Array:
        """One value for each edge, to sort and compare by."""
        return np.char.add(self.sources, self.targets)

    def by_ends(self) -> "Edges":
        """Sorted by the first words of their ids."""
        order = np.argsort(keys_from(self.targets)[:, 0])
        return self.take(order[np.argsort(keys_from(self.sources)[:, 0][order], kind="stable")])

    def distinct(self) -> "Edges":
        """Each once, in the order of `pairs`."""
        edges = self.by_ends()  # which leaves the stable sort next to nothing to do
        return edges.take(np.unique(edges.pairs(), return_index=True)[1])

    def __iter__(self) -> Iterator[tuple[str, str]]:
        return zip(self.sources.astype(str).tolist(), self.targets.astype(str).tolist(), strict=True)

    def __repr__(self) -> str:
        return f"<{len(self):,} edges>"


@dataclass(frozen=True, repr=False)
class Regions(Columns):
    """Many regions. On a flat domain the rows leave out the domain's equations, which all regions share."""

    ids: Array
    """As ASCII bytes."""
    patterns: Bytes
    polyhedra: Polyhedra
    matrix: Floats
    shift: Floats
    center: Floats
    volume: Floats
    """Within the domain's own dimension; inf if unbounded, and NaN above three dimensions."""
    box_volume: Floats
    degree: Integers
    """The number of facets that are not on the domain's edge."""
    extents: Floats
    """The lower and the upper bounds in the frame's coordinates, which only regions that come from a march have."""

    @property
    def nbytes(self) -> int:
        """Of the parts that grow with the network."""
        return self.polyhedra.normals.nbytes + self.matrix.nbytes + 2 * self.patterns.nbytes

    def by_id(self) -> "Regions":
        return self if (self.ids[:-1] <= self.ids[1:]).all() else self.take(order_of(self.ids))

    def places_of(self, ids: Array) -> Integers:
        """Those of `ids` that are there, in order. The regions must be sorted by id."""
        places = np.unique(positions(self.ids, ids))
        return places[places >= 0]

    def among(self, ids: Array) -> "Regions":
        return self.take(self.places_of(ids))

    def without_patterns(self) -> "Regions":
        return replace(self, patterns=np.empty((len(self), 0), np.uint8))

    def bare(self) -> "Regions":
        """Without the extents too."""
        return replace(self.without_patterns(), extents=np.empty((len(self), 0, 0)))

    @property
    def actions(self) -> Integers:
        """The place of the largest output at each centre, and of several that tie, the first."""
        return np.asarray(((self.matrix @ self.center[..., None])[..., 0] + self.shift).argmax(axis=1))

    @property
    def on_boundary(self) -> Flags:
        return self.degree < self.polyhedra.counts

    def __iter__(self) -> Iterator[Region]:
        return (self.region(index) for index in range(len(self)))

    def region(self, index: int) -> Region:
        normals, offsets = self.polyhedra.rows(index)
        rest = self.matrix[index], self.shift[index], self.center[index], float(self.volume[index])
        return Region(self.ids[index].decode(), normals, offsets, *rest)

    def __repr__(self) -> str:
        return f"<{len(self):,} regions>"


@dataclass(frozen=True)
class RegionBatch:
    """New regions of a walk, and their edges to each other and to the regions of earlier batches."""

    regions: Regions
    edges: Edges

    @property
    def ids(self) -> list[str]:
        return self.regions.ids.astype(str).tolist()

    def __len__(self) -> int:
        return len(self.regions)

    def __iter__(self) -> Iterator[Region]:
        return iter(self.regions)

    @classmethod
    def join(cls, parts: Sequence["RegionBatch"]) -> "RegionBatch":
        return cls(Regions.join([part.regions for part in parts]), Edges.join([part.edges for part in parts]))

    def split(self, cuts: Sequence[int]) -> Iterator["RegionBatch"]:
        """The same regions as batches that begin at 0 and at each cut. An edge goes with the later of its ends."""
        regions, edges, order = self.regions, self.edges, order_of(self.regions.ids)
        parts = np.searchsorted(cuts, np.arange(len(self)), "right")
        sorted_parts, ids = np.append(parts[order], 0), regions.ids[order]  # the last is for earlier batches' regions
        later = np.maximum(*(sorted_parts[positions(ids, ends)] for ends in (edges.sources, edges.targets)))
        for part in range(len(cuts) + 1):
            yield RegionBatch(regions.take(parts == part), edges.take(later == part))


def determinants(matrices: Floats) -> tuple[Floats, Floats]:
    """Each determinant, made zero where it is only rounding noise, and its size as a share of the most it could be.

    Rows and columns are balanced first, so the share does not depend on units.
    """
    balanced = matrices
    for axis in (2, 1, 2):
        largest = np.expand_dims(reduce(np.maximum, np.moveaxis(np.abs(balanced), axis, 0)), axis)
        balanced = balanced / np.where(largest > 0, largest, 1.0)
    shares = np.abs(_determinants(balanced))
    return np.where(shares <= tolerance.ROUNDING * matrices.shape[1], 0.0, _determinants(matrices)), shares


def sure_signs(matrices: Floats) -> Floats:
    """The sign of each determinant, or 0 where rounding could change it."""
    values, shares = determinants(matrices)
    return np.sign(values) * (shares > tolerance.MARGIN)


def gaps_to_identity(regions: Regions) -> Floats:
    """I - C in scaled coordinates."""
    scale = regions.polyhedra.scale
    return np.eye(len(scale)) - regions.matrix * scale / scale[:, None]


def may_hold_fixed_point(regions: Regions) -> Flags:
    """False for the regions whose own fixed point is well determined and well outside them."""
    gaps, scale = gaps_to_identity(regions), regions.polyhedra.scale
    sure = np.abs(_determinants(gaps)) > (1 + np.einsum("kij->ki", np.abs(gaps))).prod(axis=1) / tolerance.STRETCH
    points = np.zeros((len(regions), len(scale)))
    points[sure] = np.linalg.solve(gaps[sure], (regions.shift[sure] / scale)[..., None])[..., 0] * scale
    return ~sure | (regions.polyhedra.excess(points) < tolerance.POINT * tolerance.STRETCH)


def _determinants(matrices: Floats) -> Floats:
    if matrices.shape[1] != 2:
        return np.linalg.det(matrices)
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    return a * d - b * c


def spectral_radii(matrices: Floats) -> Floats:
    if matrices.shape[1] != 2:
        return np.abs(np.linalg.eigvals(matrices)).max(axis=1)
    (a, b), (c, d) = matrices.transpose(1, 2, 0)  # the closed form is twenty times faster than LAPACK
    mean, discriminant = (a + d) / 2, ((a - d) / 2) ** 2 + b * c
    root = np.sqrt(np.abs(discriminant))
    return np.where(discriminant >= 0, np.abs(mean) + root, np.hypot(mean, root))
