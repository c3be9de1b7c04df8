"""Which regions of an atlas the cells of a paving meet."""

import numpy as np

from pipeline.enclosure.instructions import HIGH, LOW
from pipeline.enclosure.paving import MAX_DEPTH
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Shapes, meets
from pipeline.numerics.arrays import Array, Floats, Integers, doubled, kernel_array
from pipeline.numerics.compiled import kernel, step
from pipeline.numerics.cores import in_parallel, stretches
from pipeline.numerics.deadline import checkpoint
from pipeline.sets.cell_graph import PavedGraph

_APART, _DOUBTFUL, _MET = range(3)
_SWEEPS, _DEPTH, _INWARD, _REGIONS_EACH_TASK = 32, 2.0**-9, 2.0**-10, 2048


def cells_meeting(graph: PavedGraph, regions: Shapes) -> tuple[Integers, Integers]:
    """A region's place and a cell's number, for each two that have more than a border in common."""
    parts = [np.arange(some.start, some.stop) for some in stretches(len(regions), _REGIONS_EACH_TASK)]
    places, cells = zip(*in_parallel(lambda some: _pairs(graph, regions.take(some)), parts), strict=True)
    return np.concatenate([some[own] for some, own in zip(parts, places, strict=True)]), np.concatenate(cells)


def _pairs(graph: PavedGraph, regions: Shapes) -> tuple[Integers, Integers]:
    corners = regions.generators
    inner = (1 - _INWARD) * corners.points[:, :-1] + _INWARD * np.repeat(
        regions.center, np.diff(corners.starts), axis=0
    )
    rows, cursor, pairs = (
        regions.polyhedra,
        np.zeros(2, np.int64),
        np.empty((8 * len(regions) + len(graph), 3), np.int64),
    )
    given = tuple(map(kernel_array, (rows.normals, rows.offsets, rows.starts, regions.lower, regions.upper)))
    given += kernel_array(inner), kernel_array(corners.starts)
    tree = tuple(map(kernel_array, (graph.children, graph.axes, graph.middles)))
    nodes, boxes = np.zeros(MAX_DEPTH, np.int64), np.zeros((MAX_DEPTH, 2, rows.dimension))
    work = np.zeros((int(np.diff(rows.starts).max(initial=0)) + 1, rows.dimension + 2))
    while not _descend(tree, given, nodes, boxes, work, pairs, cursor):
        checkpoint()
        pairs = doubled(pairs)
    places, leaves, answers = pairs[: cursor[1]].T
    cells = graph.numbers[leaves]
    is_met = (answers == _MET) & (cells >= 0)
    if len(doubtful := np.flatnonzero((answers == _DOUBTFUL) & (cells >= 0))):
        boxed = Polyhedra.boxes(graph.lower[cells[doubtful]], graph.upper[cells[doubtful]], rows.scale)
        is_met[doubtful] = meets(boxed, rows, np.arange(len(doubtful)), places[doubtful])
    return places[is_met], cells[is_met]


@kernel
def _descend(
    tree: tuple[Array, ...], regions: tuple[Array, ...], nodes: Integers, boxes: Floats, work: Floats, pairs: Integers,
    cursor: Integers,
) -> bool:  # fmt: skip
    """List each region with the leaves that may meet it, and whether that is sure. Each box is cut to its bounds.

    A region comes with its rows, its bounds, and a point just inside each corner.
    `cursor` has the regions that are done and the pairs that are found. False when `pairs` is full.
    """
    children, axes, middles = tree
    normals, offsets, starts, lower, upper, points, firsts = regions
    size = lower.shape[1]
    for region in range(cursor[0], len(lower)):
        nodes[0], depth, count = 0, 0, cursor[1]
        for axis in range(size):
            boxes[0, LOW, axis], boxes[0, HIGH, axis] = lower[region, axis], upper[region, axis]
        while depth >= 0:
            node = nodes[depth]
            cutting = _rows_across(normals, offsets, starts[region], starts[region + 1], boxes[depth], work)
            if cutting >= 0 and children[node]:
                cut, middle = axes[node], middles[node]
                is_below, is_above = boxes[depth, LOW, cut] < middle, boxes[depth, HIGH, cut] > middle
                nodes[depth] = children[node] + (not is_below)
                if is_below and is_above:
                    for axis in range(size):
                        for side in range(2):
                            boxes[depth + 1, side, axis] = boxes[depth, side, axis]
                    nodes[depth + 1], depth = children[node] + 1, depth + 1
                    boxes[depth - 1, HIGH, cut] = boxes[depth, LOW, cut] = middle
                continue
            depth -= 1
            # In the plane, two convex sets that no side of either parts must meet.
            answer = _APART if cutting < 0 else _MET if cutting <= 1 or size <= 2 else _DOUBTFUL
            for point in range(firsts[region], firsts[region + 1] * (answer == _DOUBTFUL)):
                is_inside = True
                for axis in range(size):
                    is_inside &= boxes[depth + 1, LOW, axis] < points[point, axis] < boxes[depth + 1, HIGH, axis]
                answer = _MET if is_inside else answer
            answer = _by_projections(work, cutting) if answer == _DOUBTFUL else answer
            if answer != _APART:
                if count == len(pairs):
                    return False
                pairs[count, 0], pairs[count, 1], pairs[count, 2] = region, node, answer
                count += 1
        cursor[0], cursor[1] = region + 1, count
    return True


@step
def _rows_across(normals: Floats, offsets: Floats, first: int, end: int, box: Floats, work: Floats) -> int:
    """How many rows cut a box, or -1 if one shuts it out. They go into `work`, as rows on the cube [-1, 1]ⁿ."""
    size, count = normals.shape[1], 0
    for row in range(first, end):
        offset, reach = offsets[row], 0.0
        for axis in range(size):
            work[count, axis] = normals[row, axis] * (box[HIGH, axis] - box[LOW, axis]) / 2
            offset -= normals[row, axis] * (box[HIGH, axis] + box[LOW, axis]) / 2
            reach += abs(work[count, axis])
        if offset <= -reach:
            return -1
        work[count, size] = offset
        count += offset < reach
    return count


@step
def _by_projections(work: Floats, count: int) -> int:
    """Seek a point of the cube a little within the rows, by Hildreth's method (1957).

    Each row's last entry is its multiplier, and the row after them is their weighted sum. If that one shuts the cube
    out, so do they.
    """
    size, total = work.shape[1] - 2, work[count]
    for axis in range(size + 1):
        total[axis] = 0.0
    for row in range(count):
        work[row, size + 1] = 0.0
    for _ in range(_SWEEPS):
        is_inside = True
        for row in range(count):
            excess, square = -work[row, size], 0.0
            for axis in range(size):
                excess += work[row, axis] * min(max(-total[axis], -1.0), 1.0)
                square += work[row, axis] ** 2
            is_inside &= excess < 0
            if not is_inside:
                change = max(1.9 * (excess + _DEPTH * np.sqrt(square)) / square, -work[row, size + 1])
                work[row, size + 1] += change
                for axis in range(size + 1):
                    total[axis] += change * work[row, axis]
        reach = 0.0
        for axis in range(size):
            reach += abs(total[axis])
        if is_inside or total[size] < -reach:
            return _MET if is_inside else _APART
    return _DOUBTFUL
