"""The fast engine: compiled, and working on vertices where the paper solves linear programs."""

import threading
from typing import NamedTuple

import numpy as np

from pipeline.geometry.cone import FULL, KEPT, Cone, enlarged, new_cone
from pipeline.geometry.faces import find_extent, find_facets, new_facet_list, volume_of
from pipeline.geometry.frame import Frame
from pipeline.marching.crossing import cross, find_pattern, mark_vanishing, wakes_silent
from pipeline.marching.engine import Engine, Expansion
from pipeline.marching.forms import Forms, PackedNetwork, drop_noise, layer_of, new_forms, pack
from pipeline.marching.region import Trail, find_region, new_trail
from pipeline.network.network import Network
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Bytes, Floats, Integers, doubled
from pipeline.numerics.compiled import kernel, step

MAX_DIMENSION = 9
"""Above this many free inputs a region has too many vertices, and linear programs are faster."""

# Entries of the cursor: how many patterns are done, and how many facets and neighbours they gave.
_REGIONS, _FACETS, _NEIGHBORS = range(3)
_OUT_OF_ROOM = -1


class _Scratch(NamedTuple):
    facets: Integers
    marks: Bytes
    no_marks: Bytes
    errors: Floats


class VertexEngine(Engine):
    def __init__(self, network: Network, frame: Frame) -> None:
        super().__init__(network, frame)
        self._net, self._first = pack(network, frame)
        self._threads = threading.local()
        self._facets_each = 2 * frame.dimension + 4

    def expand(self, patterns: Bytes) -> Expansion:
        if not hasattr(self._threads, "memory"):
            self._equip(new_cone(self.frame.dimension + 1, 1024, 63, tolerance.FLOOR))
        patterns = np.ascontiguousarray(patterns)
        out, cursor = self.new_expansion(len(patterns), self._facets_each * len(patterns) + 64), np.zeros(3, np.int64)
        while True:
            forms, spare, cone, trail, scratch = self._threads.memory
            outcome = _expand(self._net, forms, spare, cone, trail, scratch, self.walls, patterns, out, cursor)
            if outcome == KEPT:
                break
            if outcome == FULL:
                self._equip(enlarged(cone))
            else:
                out = out._replace(rows=doubled(out.rows), owners=doubled(out.owners), neighbors=doubled(out.neighbors))
                self._facets_each = max(self._facets_each, int(cursor[_FACETS] // (cursor[_REGIONS] + 1)) + 4)
        facets, neighbors = slice(cursor[_FACETS]), slice(cursor[_NEIGHBORS])
        return out._replace(rows=out.rows[facets], owners=out.owners[facets], neighbors=out.neighbors[neighbors])

    def pattern_from(self, probes: Floats) -> Bytes:
        pattern = np.zeros(self.pattern_size, np.uint8)
        find_pattern(self._net, new_forms(self._net, self._first), probes, pattern, np.zeros(probes.shape[1]))
        return pattern

    def _equip(self, cone: Cone) -> None:
        marks = np.zeros((len(cone.rows) + 1, len(self._net.neurons)), np.uint8)
        scratch = _Scratch(new_facet_list(cone), marks[:-1], marks[-1], np.zeros(self.frame.dimension + 1))
        forms, spare = new_forms(self._net, self._first), new_forms(self._net, self._first)
        self._threads.memory = (forms, spare, cone, new_trail(self._net), scratch)


@step
def _write_map(net: PackedNetwork, forms: Forms, pattern: Bytes, errors: Floats, target: Floats) -> None:
    for output in range(len(target)):
        unit = net.starts[len(net.starts) - 2] + output
        drop_noise(net, forms, pattern, unit, errors, True)
        for axis in range(len(errors)):
            target[output, axis] = forms.table[axis, unit]


@step
def _write_facets(
    net: PackedNetwork,
    forms: Forms,
    spare: Forms,
    cone: Cone,
    trail: Trail,
    scratch: _Scratch,
    count: int,
    pattern: Bytes,
    out: Expansion,
    cursor: Integers,
) -> None:
    degenerate = mark_vanishing(net, forms, cone, trail, scratch.facets, count, scratch.marks)
    for facet in range(count):
        slot = scratch.facets[facet]
        if slot == 0:  # the face at infinity
            continue
        owner = out.owners[cursor[_FACETS]] = cone.owners[slot]
        for axis in range(cone.rows.shape[1]):
            out.rows[cursor[_FACETS], axis] = cone.rows[slot, axis]
        cursor[_FACETS] += 1
        if owner < 0:
            continue
        neighbor = out.neighbors[cursor[_NEIGHBORS]]
        cursor[_NEIGHBORS] += 1
        for block in range(len(pattern)):
            neighbor[block] = pattern[block]
        neighbor[owner >> 3] ^= 1 << (owner & 7)
        marks, marked = scratch.marks[facet] if degenerate else scratch.no_marks, 0
        for block in range(len(marks) if degenerate else 0):
            marked |= marks[block]
        if marked or wakes_silent(net, trail, owner, layer_of(net, owner)):
            cross(net, forms, spare, trail, owner, marks, neighbor, scratch.errors)


@kernel
def _expand(
    net: PackedNetwork,
    forms: Forms,
    spare: Forms,
    cone: Cone,
    trail: Trail,
    scratch: _Scratch,
    walls: Floats,
    patterns: Bytes,
    out: Expansion,
    cursor: Integers,
) -> int:
    """Go on from the cursor until all patterns are done (KEPT), the cone is FULL, or `out` is out of room."""
    for region in range(cursor[_REGIONS], len(patterns)):
        cursor[_REGIONS] = region
        outcome = find_region(net, forms, cone, trail, walls, patterns[region])
        if outcome == FULL:
            return FULL
        if outcome != KEPT or not find_extent(cone, out.extents[region]):
            out.facet_counts[region] = -1
            continue
        count, before = find_facets(cone, scratch.facets), cursor[_FACETS]
        if before + count > len(out.rows):
            return _OUT_OF_ROOM
        out.volumes[region] = volume_of(cone, scratch.facets, count, out.extents[region])
        _write_map(net, forms, patterns[region], scratch.errors, out.maps[region])
        _write_facets(net, forms, spare, cone, trail, scratch, count, patterns[region], out, cursor)
        out.facet_counts[region] = cursor[_FACETS] - before
    cursor[_REGIONS] = len(patterns)
    return KEPT
