"""Compiled: from an activation pattern to its polyhedron (the paper's Algorithms 1 and 2, on vertices)."""

from typing import NamedTuple

import numpy as np

from pipeline.geometry import cone as cones
from pipeline.geometry.cone import CUT, EMPTY, END, FIRST, FLAT, FULL, KEPT, LINES, SLOTS, STATE_SIZE, Cone
from pipeline.marching.forms import Forms, PackedNetwork, bound_errors, drop_noise, is_on, magnitude, push_layer
from pipeline.numerics import lanes, tolerance
from pipeline.numerics.arrays import Bytes, Floats, Integers
from pipeline.numerics.compiled import inlined, step


class Trail(NamedTuple):
    """What is left of the last region, so that the next can start at the first layer where their patterns differ."""

    pattern: Bytes
    depth: Integers
    """One number: how many layers of `pattern` were clipped by, or -1 if not even the domain was."""
    states: Integers
    """The cone's state before each layer."""
    touching: Bytes
    """Neurons that cut nothing but were zero at some vertex."""
    silent: Bytes
    """Neurons that nothing reaches, whose form is exactly zero."""
    box: Floats
    """The middle and the half-widths of a box around the cone's generators."""


def new_trail(net: PackedNetwork) -> Trail:
    pattern, touching, silent = (np.zeros(len(net.neurons), np.uint8) for _ in range(3))
    states = np.zeros((len(net.starts), STATE_SIZE), np.int64)
    return Trail(pattern, np.full(1, -1), states, touching, silent, np.zeros((2, net.first_sizes.shape[1])))


@inlined
def _enclose(cone: Cone, box: Floats) -> None:
    first, end = cone.state[FIRST], cone.state[END]
    for axis in range(box.shape[1]):
        low = high = cone.points[first, axis]
        for generator in range(first + 1, end):
            low, high = min(low, cone.points[generator, axis]), max(high, cone.points[generator, axis])
        if cone.state[LINES] > 0:
            low, high = -1.0, 1.0
        box[0, axis], box[1, axis] = (high + low) / 2, (high - low) / 2


@inlined
def _unsettled(table: Floats, box: Floats, doubt: float, block: int, bits: np.int64) -> int:
    """Which of a block's eight units the box does not prove to have the sign that `bits` gives them."""
    width, units, zero = box.shape[1], table.shape[1], lanes.spread(0.0)
    middle = zero
    reach = lanes.multiply_add(lanes.absolute(lanes.load(table, width * units + 8 * block)), lanes.spread(doubt), zero)
    for axis in range(width):
        coefficient = lanes.load(table, axis * units + 8 * block)
        middle = lanes.multiply_add(coefficient, lanes.spread(box[0, axis]), middle)
        reach = lanes.multiply_add(lanes.absolute(coefficient), lanes.spread(box[1, axis] + doubt), reach)
    return ~(lanes.exceeds(lanes.absolute(middle), reach) & ~(lanes.exceeds(middle, zero) ^ bits))


@step
def _settle(net: PackedNetwork, forms: Forms, cone: Cone, pattern: Bytes, threshold: float) -> None:
    """Settle the pending row's unclear values, after bounding the errors of just the rows that this takes."""
    pending = cone.state[SLOTS]
    for generator in range(cone.state[FIRST], cone.state[END]):
        if abs(cone.values[generator]) <= threshold:
            for slot in range(pending + 1):
                if cone.errors[slot, 0] < 0.0 and (slot == pending or cones.lies_on(cone, generator, slot)):
                    bound_errors(net, forms, pattern, cone.owners[slot], cone.errors[slot])
    cones.settle(cone, threshold)


@inlined
def weigh(net: PackedNetwork, forms: Forms, cone: Cone, pattern: Bytes, unit: int, size: float) -> int:
    """Make a neuron's half-space the pending row, and leave its settled value at each generator in the cone."""
    slot, sign = cone.state[SLOTS], 1.0 if is_on(pattern, unit) else -1.0
    for axis in range(cone.rows.shape[1]):
        cone.rows[slot, axis] = sign * forms.table[axis, unit]
    cone.owners[slot], cone.errors[slot, 0] = unit, -1.0  # a negative error stands for one not yet bounded
    threshold = cones.doubt(cone) * size
    found = cones.evaluate(cone, threshold)
    if found & cones.UNCLEAR:
        _settle(net, forms, cone, pattern, threshold)
    return found


@inlined
def _clip_by_neuron(net: PackedNetwork, forms: Forms, cone: Cone, trail: Trail, unit: int) -> int:
    pattern, bit = trail.pattern, 1 << (unit & 7)
    size = magnitude(forms.table, cone.rows.shape[1], unit)
    if size == 0.0:
        trail.silent[unit >> 3] |= bit
        return EMPTY if is_on(pattern, unit) else KEPT
    found = weigh(net, forms, cone, pattern, unit, size)
    if found == 0:
        return KEPT
    if found & cones.UNCLEAR and drop_noise(net, forms, pattern, unit, cone.work[0, : cone.rows.shape[1]], False):
        trail.touching[unit >> 3] |= bit
        return EMPTY if is_on(pattern, unit) else KEPT
    outcome = cones.split(cone, size)
    if outcome == KEPT:
        trail.touching[unit >> 3] |= bit
    return EMPTY if cone.state[FLAT] else outcome


@inlined
def _clip_by_layer(net: PackedNetwork, forms: Forms, cone: Cone, trail: Trail, layer: int) -> int:
    _enclose(cone, trail.box)
    for block in range(net.starts[layer] >> 3, net.starts[layer + 1] >> 3):
        trail.touching[block] = trail.silent[block] = 0
        bits = np.int64(trail.pattern[block])
        candidates = _unsettled(forms.table, trail.box, cones.doubt(cone), block, bits) & np.int64(net.neurons[block])
        shrunk = False
        while candidates:
            outcome = _clip_by_neuron(net, forms, cone, trail, 8 * block + lanes.lowest_bit(candidates))
            candidates &= candidates - 1
            if outcome >= EMPTY:
                return outcome
            shrunk |= outcome == CUT
        if shrunk and 8 * block + 8 < net.starts[layer + 1]:
            _enclose(cone, trail.box)
    return KEPT


@step
def _clip_by_domain(cone: Cone, walls: Floats) -> int:
    """`walls` holds each row of the domain, and under it the sizes of its terms. Wall k is owner -2 - k."""
    cones.reset(cone)
    for wall in range(len(walls)):
        slot, size = cone.state[SLOTS], 0.0
        for axis in range(cone.rows.shape[1]):
            cone.rows[slot, axis] = walls[wall, 0, axis]
            cone.errors[slot, axis] = tolerance.ROUNDING * walls[wall, 1, axis]
            size += walls[wall, 1, axis]
        cone.owners[slot] = -2 - wall
        outcome = cones.cut(cone, size)
        if outcome >= EMPTY:
            return outcome
    return KEPT


@step
def _shared_layers(net: PackedNetwork, trail: Trail, pattern: Bytes) -> int:
    for layer in range(trail.depth[0]):
        for block in range(net.starts[layer] >> 3, net.starts[layer + 1] >> 3):
            if pattern[block] != trail.pattern[block]:
                return layer
    return trail.depth[0]


@step
def find_region(net: PackedNetwork, forms: Forms, cone: Cone, trail: Trail, walls: Floats, pattern: Bytes) -> int:
    """Leave the region of `pattern` in the cone and its forms in the table. Returns KEPT, or else EMPTY or FULL."""
    hidden = len(net.starts) - 2
    if trail.depth[0] < 0:
        outcome = _clip_by_domain(cone, walls)
        if outcome != KEPT:
            return outcome
        for entry in range(STATE_SIZE):
            trail.states[0, entry] = cone.state[entry]
        trail.depth[0] = 0
    trail.depth[0] = shared = _shared_layers(net, trail, pattern)
    for entry in range(STATE_SIZE):
        cone.state[entry] = trail.states[shared, entry]
    for block in range(net.starts[shared] >> 3, net.starts[hidden] >> 3):
        trail.pattern[block] = pattern[block]
    for layer in range(shared, hidden):
        outcome = _clip_by_layer(net, forms, cone, trail, layer)
        if outcome in (EMPTY, FULL):
            return outcome
        push_layer(net, forms, pattern, layer + 1)
        for entry in range(STATE_SIZE):
            trail.states[layer + 1, entry] = cone.state[entry]
        trail.depth[0] = layer + 1
    return KEPT
