"""Checks of the stored regions and edges that use none of the compiled geometry."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy

from pipeline.errors import PolymarchError
from pipeline.geometry.shapes import hull_volume
from pipeline.marching.atlas import Atlas
from pipeline.marching.keys import ids_of, keys_of, positions
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Flags, Floats, Integers, gather, owners_of, reduce_each, starts_of, unit_length

_AT_ONCE = 4096
_ROWS_IN_A_PROGRAM = 4000


class Tessellation:
    """Each method yields what is wrong. Rows are taken in the frame's coordinates, where the domain is solid."""

    def __init__(self, atlas: Atlas) -> None:
        self._atlas, self._regions, frame = atlas, atlas.regions, atlas.partition.frame
        self._rows = self._regions.polyhedra.substituted(frame.basis, frame.origin, np.ones(frame.dimension))
        self._centers = frame.coordinates(self._regions.center)
        self._slack = self._rows.offsets - np.einsum("ij,ij->i", self._rows.normals, self._centers[self._rows.owners])
        self._noise = tolerance.SET * self._regions.polyhedra.row_sizes

    def wrong_maps(self) -> Iterator[str]:
        """A stored map must be that of its pattern, and agree with the network at the region's centre."""
        network, partition, frame = self._atlas.network, self._atlas.partition, self._atlas.partition.frame
        for start in range(0, len(self._regions), _AT_ONCE):
            regions = self._regions.take(np.arange(start, min(start + _AT_ONCE, len(self._regions))))
            expected = network.affine_maps(regions.patterns, np.column_stack([frame.basis, frame.origin]))
            stored = regions.matrix @ np.column_stack([frame.basis, frame.origin])
            stored[:, :, -1] += regions.shift
            at_centers = np.einsum("kij,kj->ki", regions.matrix, regions.center) + regions.shift
            sizes = np.abs(regions.matrix) @ frame.scale + np.abs(regions.shift) + np.abs(expected).max(axis=(0, 2))
            room = tolerance.MARGIN * sizes + tolerance.POINT * sizes.max(axis=1, keepdims=True)
            right = (np.abs(stored - expected).max(axis=2) <= room) & (
                np.abs(at_centers - network.before_squash(regions.center)) <= room
            )
            yield from self._named(start + np.flatnonzero(~right.all(axis=1)), "its map is not the network's")
            misnamed = ids_of(keys_of(partition.padded(regions.patterns), partition.seeds)) != regions.ids
            yield from self._named(start + np.flatnonzero(misnamed), "its id is not that of its pattern")

    def redundant_rows(self) -> Iterator[str]:
        yield from self._named(np.flatnonzero(~self._sound), "its centre is not inside it")
        redundant = ~(self._facet_points[1] > 0) & self._sound[self._rows.owners]
        yield from self._named(np.unique(self._rows.owners[redundant]), "it has a redundant row")

    def unmatched_facets(self) -> Iterator[str]:
        """Each facet must lie on the domain's boundary, or be opposite a neighbour's, with its middle in that one."""
        edges, ids, rows = self._atlas.edges, self._regions.ids, self._rows
        ones = positions(ids, np.concatenate([edges.sources, edges.targets]))
        others = np.roll(ones, len(edges))
        ones, others = (ends[(ones >= 0) & (others >= 0)] for ends in (ones, others))
        matches = np.zeros(len(rows.offsets), np.int64)
        for start in range(0, len(ones), _AT_ONCE):
            own, other = ones[start : start + _AT_ONCE], others[start : start + _AT_ONCE]
            facets, fits = self._shared_facets(own, other)
            np.add.at(matches, facets[fits], 1)
            for one, neighbor in zip(own[~fits], other[~fits], strict=True):
                yield f"region {ids[one].decode()}: it shares no facet with its neighbour {ids[neighbor].decode()}"
        boundary = np.bincount(rows.owners[(matches == 0) & self._on_boundary()], minlength=len(ids))
        inner = np.bincount(rows.owners[matches == 1], minlength=len(ids))
        for index in np.flatnonzero((inner != self._regions.degree) | (inner + boundary != rows.counts)):
            lost = "".join(f" (region {name} should be there)" for name in self._absent_neighbors(int(index))[:3])
            yield f"region {ids[index].decode()}: a facet has no neighbour, or more than one{lost}"

    def wrong_volumes(self) -> Iterator[str]:
        partition, stored = self._atlas.partition, self._regions.volume
        volumes = np.full(len(stored), np.nan)
        for members, rows in self._groups():
            volumes[members] = _volumes(self._charts[1][rows]) * np.abs(np.linalg.det(self._charts[0][members]))
        volumes *= partition.frame.stretch
        # A row is known only to its rounding error, which is a large share of a sliver.
        blur = reduce_each(np.add, self._noise / np.abs(self._slack), self._rows.starts, 0.0)
        wrong = ~(np.abs(volumes - stored) <= (np.sqrt(tolerance.VOLUME) + blur) * stored)
        yield from self._named(np.flatnonzero(wrong), "its volume is not that of its rows")
        if defect := partition.volume_defect(float(np.nansum(volumes))):
            yield defect

    def _named(self, indices: Integers, problem: str) -> Iterator[str]:
        return (f"region {name.decode()}: {problem}" for name in self._regions.ids[indices])

    @cached_property
    def _sound(self) -> Flags:
        return reduce_each(np.minimum, self._slack, self._rows.starts, 1.0) > 0

    def _groups(self) -> Iterator[tuple[Integers, Integers]]:
        """Sound regions with the same number of rows, and the indices of those rows."""
        counts = self._rows.counts
        for count in np.unique(counts[counts > 0]):
            members = np.flatnonzero((counts == count) & self._sound)
            yield members, self._rows.starts[members, None] + np.arange(count)

    @cached_property
    def _charts(self) -> tuple[Floats, Floats]:
        """Axes around each centre in which the region is round, and each row there as normal @ v ≤ 1."""
        size = self._rows.dimension
        axes, normals = np.zeros((len(self._regions), size, size)), np.zeros_like(self._rows.normals)
        for members, rows in self._groups():
            scaled = self._rows.normals[rows] / self._slack[rows, None]
            limits = np.eye(size) / (1 + np.abs(self._centers[members]).max(axis=1))[:, None, None]
            axes[members] = np.linalg.inv(np.linalg.qr(np.concatenate([scaled, limits], axis=1), mode="r"))
            normals[rows] = scaled @ axes[members]
        return axes, normals

    @cached_property
    def _facet_points(self) -> tuple[Floats, Floats]:
        """For each row, the point on it that is farthest inside the region's other rows, and by how much."""
        (axes, normals), owners = self._charts, self._rows.owners
        points, margins = np.zeros_like(normals), np.full(len(normals), np.nan)
        for _, rows in self._groups():
            size = max(1, _ROWS_IN_A_PROGRAM // rows.shape[1] ** 2)
            for some in (rows[start : start + size] for start in range(0, len(rows), size)):
                points[some], margins[some] = _middles_of_facets(normals[some])
        return self._centers[owners] + np.einsum("kij,kj->ki", axes[owners], points), margins

    def _shared_facets(self, ones: Integers, others: Integers) -> tuple[Integers, Flags]:
        """For each pair the row of the first region that best fits a row of the second, and whether it does fit."""
        rows = self._rows
        own, own_starts = gather(rows.starts, ones)
        theirs, starts = gather(rows.starts, others[owners_of(own_starts)])
        each = own[owners_of(starts)]
        points = self._facet_points[0][each]
        beyond = np.einsum("ij,ij->i", rows.normals[theirs], points) - rows.offsets[theirs]
        outside = reduce_each(np.maximum, beyond - self._room(theirs, points), starts, -np.inf) > 0
        misfit = reduce_each(np.minimum, _mismatch(self._unit_rows[each], -self._unit_rows[theirs]), starts, np.inf)
        order = np.lexsort((misfit + outside, owners_of(own_starts)))
        best = np.append(order, 0)[own_starts[:-1]]
        fits = (np.diff(own_starts) > 0) & (np.append(misfit + outside, 1.0)[best] <= tolerance.DOUBT)
        return np.append(own, 0)[best], fits

    def _room(self, rows: Integers, points: Floats) -> Floats:
        return tolerance.WIDE * self._noise[rows] * np.maximum(np.abs(points).max(axis=1, initial=0), 1)

    @cached_property
    def _unit_rows(self) -> Floats:
        return unit_length(np.column_stack([self._rows.normals, -self._rows.offsets]))

    def _on_boundary(self) -> Flags:
        frame, found = self._atlas.partition.frame, np.zeros(len(self._slack), bool)
        for constraint in unit_length(frame.pull(frame.boundary.A, -frame.boundary.b)[0]):
            found |= _mismatch(self._unit_rows, constraint) <= tolerance.DOUBT
        return found

    def _absent_neighbors(self, index: int) -> list[str]:
        """The ids of the patterns just beyond a region's facets that the atlas lacks."""
        partition, rows = self._atlas.partition, slice(*self._rows.starts[index : index + 2])
        beyond = self._centers[index] + (self._facet_points[0][rows] - self._centers[index]) * (
            1 + 1 / tolerance.STRETCH
        )
        states = partition.frame.inputs_at(beyond)
        patterns = partition.network.patterns_at(states[partition.domain.contains(states)])
        ids = np.unique(ids_of(keys_of(partition.padded(patterns), partition.seeds)))
        return list(ids[positions(self._regions.ids, ids) < 0].astype(str))


def _mismatch(ones: Floats, others: Floats) -> Floats:
    return np.abs(ones - others).max(axis=-1)


def _middles_of_facets(normals: Floats) -> tuple[Floats, Floats]:
    """For each row of each region: maximise t where that row is 1 and the others are at most 1 - t.

    HiGHS solves many of these small programs as one, much faster than one by one.
    """
    regions, count, size = normals.shape
    is_own = np.broadcast_to(np.eye(count, dtype=bool), (regions, count, count))
    blocks = np.concatenate([np.repeat(normals[:, None], count, axis=1), ~is_own[..., None]], axis=3)
    columns = (size + 1) * np.arange(regions * count)[:, None, None] + np.arange(size + 1) + np.zeros((count, 1), int)
    matrix = scipy.sparse.csr_array((blocks.ravel(), columns.ravel(), starts_of(np.full(is_own.size, size + 1))))
    solution = scipy.optimize.linprog(
        np.tile(-np.eye(size + 1)[-1], regions * count),
        matrix[~is_own.ravel()], np.ones((~is_own).sum()),
        matrix[is_own.ravel()], np.ones(is_own.sum()),
        bounds=np.tile([*[[-np.inf, np.inf]] * size, [-np.inf, 1.0]], (regions * count, 1)),
        method="highs-ds",
        options={"presolve": False, "primal_feasibility_tolerance": tolerance.SOLVER},
    )  # fmt: skip
    if not solution.success:
        if regions == 1 and solution.status == 2:  # a zero row
            return np.zeros_like(normals), np.zeros((1, count))
        if regions == 1:
            raise PolymarchError(f"HiGHS could not check a region: {solution.message}")
        halves = _middles_of_facets(normals[: regions // 2]), _middles_of_facets(normals[regions // 2 :])
        return np.concatenate([half[0] for half in halves]), np.concatenate([half[1] for half in halves])
    points = solution.x.reshape(regions, count, size + 1)[..., :-1]
    margins = np.where(is_own, np.inf, 1 - points @ normals.transpose(0, 2, 1)).min(axis=2)
    return points, margins - tolerance.ROUNDING


def _volumes(normals: Floats) -> Floats:
    """Of regions normals @ v ≤ 1, which have the same number of rows."""
    if normals.shape[2] == 1:
        return 1 / normals.max(axis=(1, 2)) - 1 / normals.min(axis=(1, 2))
    if normals.shape[2] == 2:
        lines = normals[..., 0] + 1j * normals[..., 1]
        lines = np.take_along_axis(lines, np.argsort(np.angle(lines)), axis=1)
        following = np.roll(lines, -1, axis=1)
        with np.errstate(all="ignore"):
            corners = 1j * (lines - following) / (lines.conj() * following).imag
            return (corners.conj() * np.roll(corners, -1, axis=1)).imag.sum(axis=1) / 2
    return np.array([_solid_volume(rows) for rows in normals])


def _solid_volume(normals: Floats) -> float:
    try:
        halfspaces = np.column_stack([normals, -np.ones(len(normals))])
        return hull_volume(scipy.spatial.HalfspaceIntersection(halfspaces, np.zeros(3)).intersections)
    except (scipy.spatial.QhullError, ValueError):
        return np.nan
