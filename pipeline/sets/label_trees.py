"""Compiled: labelling states by the label of their successors, with one binary space partition for each region.

A region whose states all share a label is that label alone. Otherwise its tree is built anew from the trees of the
regions that its image meets, and any split with one label on both sides is undone. So trees hold only the borders
between labels, however many steps have passed.
"""

from typing import NamedTuple

from pipeline.geometry import cone as cones
from pipeline.geometry.clipping import OUT_OF_ROOM, Operand, build, finish_row, load_mapped
from pipeline.geometry.cone import END, FIRST, FULL, KEPT, SLOTS, STATE_SIZE, Cone
from pipeline.geometry.faces import find_extent, find_facets, volume_of
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, Integers
from pipeline.numerics.compiled import kernel, step

# A reference in a tree is a node's place within that tree, or a label, which is negative. Basin k is BASINS - k.
UNDECIDED, ESCAPES, BASINS = -1, -2, -3

# A frame of the stack: what is left to decide for one cell, and the state of the cone that holds the cell.
_STAGE, _ROW, _START, _STOP, _PHASE, _INSIDE, _CONE = range(7)
FRAME_SIZE = _CONE + STATE_SIZE
# Stages: test wall ROW; test row ROW of the first of the candidates START to STOP; follow that one's tree from ROW.
_WALLS, _CHOOSING, _FOLLOWING = range(3)
_FRESH, _IN_FIRST_HALF, _IN_SECOND_HALF = range(3)


class Forest(NamedTuple):
    roots: Integers
    planes: Operand
    """Each node's row; the rows of one tree stand together, as those of one polyhedron would."""
    children: Integers
    """The references for inside and outside the row."""


class Targets(NamedTuple):
    """Where images fall: labelled cells that tile the domain."""

    walls: Operand
    cells: Operand
    corners: Floats
    corner_starts: Integers
    forest: Forest


class Sources(NamedTuple):
    cells: Operand
    matrix: Floats
    shift: Floats
    candidates: Integers
    """For each cell, the targets that its image meets."""
    candidate_starts: Integers


class Memory(NamedTuple):
    stack: Integers
    lists: Integers
    facets: Integers
    extent: Floats


@step
def _volume(cone: Cone, memory: Memory) -> float:
    """That of the bounding box above three dimensions."""
    find_extent(cone, memory.extent)
    if memory.extent.shape[1] <= 3:
        return volume_of(cone, memory.facets, find_facets(cone, memory.facets), memory.extent)
    volume = 1.0
    for axis in range(memory.extent.shape[1]):
        volume *= memory.extent[1, axis] - memory.extent[0, axis]
    return volume


@step
def _reaches(targets: Targets, cell: int, row: int, side: float) -> bool:
    """Whether a target has a corner clearly inside (`side` 1) or outside (-1) a row of the targets."""
    rows = targets.cells
    for corner in range(targets.corner_starts[cell], targets.corner_starts[cell + 1]):
        value, size = rows.offsets[row], abs(rows.offsets[row])
        for axis in range(len(rows.scale)):
            value -= rows.normals[row, axis] * targets.corners[corner, axis]
            size += abs(rows.normals[row, axis]) * rows.scale[axis]
        if side * value > tolerance.SET * size:
            return True
    return False


@step
def _label_of(targets: Targets, lists: Integers, frame: Integers) -> int:
    """Move a frame on to its next row to test and return 0, or return its label if nothing is left to test."""
    if frame[_STAGE] == _WALLS:
        if frame[_ROW] < len(targets.walls.offsets):
            return 0
        frame[_STAGE], frame[_ROW] = _CHOOSING, 0
    if frame[_STAGE] == _CHOOSING:
        if frame[_START] == frame[_STOP]:
            return UNDECIDED
        cell, others = lists[frame[_START]], lists[frame[_START] + 1 : frame[_STOP]]
        root, alike = targets.forest.roots[cell], True
        for other in others:
            alike &= root < 0 and targets.forest.roots[other] == root
        while not alike and targets.cells.starts[cell] + frame[_ROW] < targets.cells.starts[cell + 1]:
            for other in others:
                if _reaches(targets, other, targets.cells.starts[cell] + frame[_ROW], -1.0):
                    return 0
            frame[_ROW] += 1
        frame[_STAGE], frame[_ROW] = _FOLLOWING, root
    return min(frame[_ROW], 0)


@step
def _load_row(cone: Cone, sources: Sources, source: int, targets: Targets, lists: Integers, frame: Integers) -> float:
    rows, row = targets.walls, frame[_ROW]
    if frame[_STAGE] != _WALLS:
        rows = targets.cells if frame[_STAGE] == _CHOOSING else targets.forest.planes
        row += rows.starts[lists[frame[_START]]]
    load_mapped(cone, rows, row, sources.cells.scale, sources.matrix[source], sources.shift[source])
    return finish_row(cone, 0)


@step
def _descend(targets: Targets, lists: Integers, frame: Integers, child: Integers, inside: bool) -> None:
    """Make `child`, which may be `frame` itself, what is left to decide on one side of the frame's row."""
    stage, row, start, stop = frame[_STAGE], frame[_ROW], frame[_START], frame[_STOP]
    child[_STAGE], child[_ROW], child[_START], child[_STOP], child[_PHASE] = stage, row + 1, start, stop, _FRESH
    if stage == _WALLS and not inside:
        child[_STAGE], child[_ROW] = _FOLLOWING, ESCAPES
    elif stage == _FOLLOWING:
        child[_ROW] = targets.forest.children[targets.forest.planes.starts[lists[start]] + row, 0 if inside else 1]
    elif stage == _CHOOSING:
        end, plane = stop, targets.cells.starts[lists[start]] + row
        for place in range(start, stop):
            if inside if place == start else _reaches(targets, lists[place], plane, 1.0 if inside else -1.0):
                lists[end] = lists[place]
                end += 1
        child[_ROW], child[_START], child[_STOP] = row + 1 if inside else 0, stop, end


@step
def _sides(cone: Cone, size: float) -> tuple[bool, bool]:
    """Whether the cell has states inside the pending row, and outside. A cell that lies on the row is inside."""
    threshold = cones.doubt(cone) * size
    if cones.evaluate(cone, threshold) & cones.UNCLEAR:
        cones.settle(cone, threshold)
    inside, outside = False, False
    for generator in range(cone.state[FIRST], cone.state[END]):
        inside |= cone.values[generator] > 0.0
        outside |= cone.values[generator] < 0.0
    return inside or not outside, outside


@step
def _write_node(cone: Cone, out: Forest, node: int, inside: int, outside: int) -> None:
    """The pending row as a node, in the user's units."""
    slot, scale, largest = cone.state[SLOTS], out.planes.scale, 0.0
    for axis in range(len(scale)):
        largest = max(largest, abs(cone.rows[slot, axis]))
    for axis in range(len(scale)):
        out.planes.normals[node, axis] = -cone.rows[slot, axis] / (largest * scale[axis])
    out.planes.offsets[node] = cone.rows[slot, len(scale)] / largest
    out.children[node, 0], out.children[node, 1] = inside, outside


@step
def _grow_tree(
    cone: Cone, memory: Memory, sources: Sources, source: int, targets: Targets, out: Forest, volumes: Floats
) -> int:
    stack, lists, base = memory.stack, memory.lists, out.planes.starts[source]
    depth, nodes, result = 0, base, UNDECIDED
    for column in range(volumes.shape[1]):
        volumes[source, column] = 0.0
    while depth >= 0:
        frame = stack[depth]
        if depth + 1 == len(stack) or 2 * frame[_STOP] - frame[_START] > len(lists) or nodes == len(out.children):
            return OUT_OF_ROOM
        if frame[_PHASE] == _FRESH:
            result = _label_of(targets, lists, frame)
            if result < 0:
                volumes[source, ~result] += _volume(cone, memory)
                depth -= 1
                continue
        else:
            for entry in range(STATE_SIZE):
                cone.state[entry] = frame[_CONE + entry]
        size = _load_row(cone, sources, source, targets, lists, frame)
        if frame[_PHASE] == _IN_SECOND_HALF:
            depth -= 1
            if result >= 0 or result != frame[_INSIDE]:
                _write_node(cone, out, nodes, frame[_INSIDE], result)
                nodes, result = nodes + 1, nodes - base
            continue
        inside, outside = _sides(cone, size)
        if frame[_PHASE] == _FRESH and not (inside and outside):
            _descend(targets, lists, frame, frame, inside)
            continue
        if frame[_PHASE] == _FRESH:
            for entry in range(STATE_SIZE):
                frame[_CONE + entry] = cone.state[entry]
        else:
            frame[_INSIDE] = result
            cones.reverse_pending(cone)
        if cones.split(cone, size) == FULL:
            return FULL
        frame[_PHASE] += 1
        _descend(targets, lists, frame, stack[depth + 1], frame[_PHASE] == _IN_FIRST_HALF)
        depth += 1
    out.roots[source], out.planes.starts[source + 1] = result, nodes
    return KEPT


@kernel
def relabel(
    cone: Cone, memory: Memory, sources: Sources, targets: Targets, out: Forest, volumes: Floats, cursor: Integers
) -> int:
    """Build each source's tree, from the cursor on. Returns KEPT, or that the cone is FULL or all else OUT_OF_ROOM."""
    for source in range(cursor[0], len(out.roots)):
        cursor[0] = source
        candidates = sources.candidates[sources.candidate_starts[source] : sources.candidate_starts[source + 1]]
        if len(candidates) > len(memory.lists):
            return OUT_OF_ROOM
        for place in range(len(candidates)):
            memory.lists[place] = candidates[place]
        frame = memory.stack[0]
        frame[_STAGE], frame[_ROW], frame[_START], frame[_STOP], frame[_PHASE] = _WALLS, 0, 0, len(candidates), _FRESH
        if build(cone, sources.cells, source) == FULL:
            return FULL
        outcome = _grow_tree(cone, memory, sources, source, targets, out, volumes)
        if outcome != KEPT:
            return outcome
    return KEPT
