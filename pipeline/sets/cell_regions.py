"""Which regions of an atlas the cells of a paving meet."""

import numpy as np

from pipeline.enclosure.paving import MAX_DEPTH
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import meets
from pipeline.marching.partition import PartitionProblem
from pipeline.marching.regions import Regions
from pipeline.numerics.arrays import Array, Floats, Integers, doubled, kernel_array
from pipeline.numerics.compiled import kernel
from pipeline.numerics.deadline import checkpoint
from pipeline.sets.cell_graph import PavedGraph
from pipeline.sets.pieces import AffinePieces

_REGION, _NODE, _IS_SURE = range(3)


def cells_meeting(graph: PavedGraph, partition: PartitionProblem, regions: Regions) -> tuple[Array, Integers]:
    """A region's id and a cell's number, for each two that have more than a border in common."""
    pieces = AffinePieces.of(partition, regions)
    rows, cursor, pairs = pieces.shapes.polyhedra, np.zeros(2, np.int64), np.empty((len(graph) + 1024, 3), np.int64)
    given = tuple(
        map(kernel_array, (rows.normals, rows.offsets, rows.starts, pieces.shapes.lower, pieces.shapes.upper))
    )
    tree = tuple(map(kernel_array, (graph.children, graph.axes, graph.middles)))
    nodes, boxes = np.zeros(MAX_DEPTH, np.int64), np.zeros((MAX_DEPTH, 2, rows.dimension))
    while not _descend(tree, given, nodes, boxes, pairs, cursor):
        checkpoint()
        pairs = doubled(pairs)
    pairs = pairs[: cursor[1]]
    pairs = pairs[graph.numbers[pairs[:, _NODE]] >= 0]
    places, cells, is_met = pairs[:, _REGION], graph.numbers[pairs[:, _NODE]], pairs[:, _IS_SURE] > 0
    if rows.dimension > 2 and len(doubtful := np.flatnonzero(~is_met)):
        boxed = Polyhedra.boxes(graph.lower[cells[doubtful]], graph.upper[cells[doubtful]], rows.scale)
        is_met[doubtful] = meets(boxed, rows, np.arange(len(doubtful)), places[doubtful])
        places, cells = places[is_met], cells[is_met]
    return pieces.ids[places], cells


@kernel
def _descend(
    tree: tuple[Array, ...],
    regions: tuple[Array, ...],
    nodes: Integers,
    boxes: Floats,
    pairs: Integers,
    cursor: Integers,
) -> bool:
    """List the leaves that no row and no bound of a region parts from it. In the plane, those all meet it.

    Elsewhere that is sure if at most one row cuts the leaf. `cursor` has the regions that are done and the pairs that
    are found. False when `pairs` is full.
    """
    children, axes, middles = tree
    normals, offsets, starts, lower, upper = regions
    size = lower.shape[1]
    for region in range(cursor[0], len(lower)):
        nodes[0], depth, count = 0, 1, cursor[1]
        for axis in range(size):
            boxes[0, 0, axis], boxes[0, 1, axis] = lower[region, axis], upper[region, axis]
        while depth > 0:
            depth -= 1
            node, cutting = nodes[depth], 0
            for row in range(starts[region], starts[region + 1]):
                least = most = -offsets[row]
                for axis in range(size):
                    low, high = normals[row, axis] * boxes[depth, 0, axis], normals[row, axis] * boxes[depth, 1, axis]
                    least, most = least + min(low, high), most + max(low, high)
                cutting += most > 0
                if least >= 0:
                    cutting = -1
                    break
            if cutting >= 0 and children[node] == 0:
                if count == len(pairs):
                    return False
                pairs[count, _REGION], pairs[count, _NODE], pairs[count, _IS_SURE] = region, node, cutting <= 1
                count += 1
            elif cutting >= 0:
                cut, middle = axes[node], middles[node]
                is_below, is_above = boxes[depth, 0, cut] < middle, boxes[depth, 1, cut] > middle
                nodes[depth] = children[node] + (not is_below)
                if is_below and is_above:
                    for axis in range(size):
                        boxes[depth + 1, 0, axis], boxes[depth + 1, 1, axis] = (
                            boxes[depth, 0, axis],
                            boxes[depth, 1, axis],
                        )
                    nodes[depth + 1], boxes[depth, 1, cut], boxes[depth + 1, 0, cut] = (
                        children[node] + 1,
                        middle,
                        middle,
                    )
                    depth += 1
                depth += 1
        cursor[0], cursor[1] = region + 1, count
    return True
