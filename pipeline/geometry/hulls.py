"""Convex hulls of vertices and directions, on a line or in the plane."""

import numpy as np

from pipeline.geometry import clipping
from pipeline.geometry.cone import FULL, KEPT, enlarged, new_cone
from pipeline.geometry.generators import Generators
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, Integers, doubled, kernel_array, owners_of, reduce_each, starts_of
from pipeline.numerics.compiled import kernel, step
from pipeline.numerics.deadline import paced


def hull(generators: Generators, scale: Floats) -> Polyhedra:
    """The convex hull of each list. It may be flat or unbounded."""
    scaled = Generators(generators.points / np.append(scale, 1.0), generators.starts)
    is_polygon = (reduce_each(np.minimum, scaled.points[:, -1], scaled.starts, 0) > 0) & (len(scale) == 2)
    if is_polygon.all() and len(scale) == 2:
        rows = _polygons(scaled)
    elif is_polygon.any():
        both = Polyhedra.join([_polygons(scaled.take(is_polygon)), _by_cuts(scaled.take(~is_polygon))])
        rows = both.take(np.argsort(np.argsort(~is_polygon, kind="stable")))
    else:
        rows = _by_cuts(scaled)
    return Polyhedra(rows.normals / scale, rows.offsets, rows.starts, scale)


def _polygons(generators: Generators) -> Polyhedra:
    corners, count = generators.points[:, :2], len(generators.starts) - 1
    corners = kernel_array(corners[np.lexsort((corners[:, 1], corners[:, 0], owners_of(generators.starts)))])
    rows, counts = np.empty((2 * len(corners) + 4 * count, 3)), np.zeros(count, np.int64)
    _chain(corners, kernel_array(generators.starts), np.empty(2 * len(corners) + 1, np.int64), rows, counts)
    rows = rows[: counts.sum()]
    return Polyhedra(rows[:, :2], rows[:, 2], starts_of(counts), np.ones(2))


@step
def _turn(corners: Floats, before: int, at: int, after: int) -> float:
    across, up = corners[at, 0] - corners[before, 0], corners[at, 1] - corners[before, 1]
    return across * (corners[after, 1] - corners[at, 1]) - up * (corners[after, 0] - corners[at, 0])


@step
def _push(corners: Floats, ring: Integers, size: int, least: int, corner: int) -> int:
    while size > least and _turn(corners, ring[size - 2], ring[size - 1], corner) <= 0.0:
        size -= 1
    ring[size] = corner
    return size + 1


@step
def _add_row(rows: Floats, row: int, across: float, up: float, corners: Floats, ring: Integers) -> int:
    """A row of that direction, resting on the outermost corner."""
    length, offset = max(abs(across), abs(up)), -np.inf
    if length == 0.0:
        return row
    for corner in ring:
        offset = max(offset, across / length * corners[corner, 0] + up / length * corners[corner, 1])
    rows[row, 0], rows[row, 1], rows[row, 2] = across / length, up / length, offset
    return row + 1


@kernel
def _chain(corners: Floats, starts: Integers, ring: Integers, rows: Floats, counts: Integers) -> None:
    """Andrew's monotone chain, on sorted corners. A sliver gets its bounding box too, against rounding."""
    row = 0
    for item in range(len(counts)):
        size, first_row, area, span = 0, row, 0.0, 0.0
        for corner in range(starts[item], starts[item + 1]):
            size = _push(corners, ring, size, 1, corner)
        lower_half = size
        for corner in range(starts[item + 1] - 2, starts[item] - 1, -1):
            size = _push(corners, ring, size, lower_half, corner)
        for place in range(1, size):
            area += _turn(corners, ring[0], ring[place - 1], ring[place])
            for axis in range(2):
                span = max(span, abs(corners[ring[place], axis] - corners[ring[0], axis]))
        if area <= tolerance.THIN * span * span + tolerance.POINT * span:
            for across, up in ((-1.0, 0.0), (0.0, -1.0), (1.0, 0.0), (0.0, 1.0)):
                row = _add_row(rows, row, across, up, corners, ring[:size])
        for place in range(1, size):
            start, end = corners[ring[place - 1]], corners[ring[place]]
            if max(abs(end[0] - start[0]), abs(end[1] - start[1])) > tolerance.ROUNDING * span:
                row = _add_row(rows, row, end[1] - start[1], start[0] - end[0], corners, ring[:size])
        counts[item] = row - first_row


def _by_cuts(generators: Generators) -> Polyhedra:
    points, starts = generators
    width = points.shape[1]
    # Vertices go first: the kernel cannot hold a cone of nothing but lines, which two opposite directions would make.
    points = points[np.lexsort((points[:, -1] == 0, owners_of(starts)))]
    lengths = np.abs(points).max(axis=1, keepdims=True, initial=0.0)
    points = kernel_array(points / np.where(lengths > 0, lengths, 1.0))
    counts, cursor = np.zeros(len(starts) - 1, np.int64), np.zeros(4, np.int64)
    cone, rows = new_cone(width, 512, 63), np.empty((len(points) + 64, width))
    for some in paced(len(counts)):
        cursor[clipping.PAIRS] = some.start
        while (outcome := clipping.wrap(cone, points, starts, rows, counts[: some.stop], cursor)) != KEPT:
            cone, rows = (enlarged(cone), rows) if outcome == FULL else (cone, doubled(rows))
    rows = rows[: cursor[clipping.ROWS]]
    rows[np.abs(rows) < tolerance.ROUNDING] = 0.0
    return Polyhedra(0.0 - rows[:, :-1], rows[:, -1], starts_of(counts), np.ones(width - 1))
