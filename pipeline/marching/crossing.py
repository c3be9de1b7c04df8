"""Compiled: the pattern across a facet (the paper's Algorithm 3), and the pattern at a point.

A neuron that is not zero on the whole facet keeps its sign. One that is has, on the far side, a multiple of the
facet's own form, so the sign of that multiple decides it; it is off if the multiple is zero. No hyperplanes are
compared.
"""

import numpy as np

from pipeline.geometry import cone as cones
from pipeline.geometry.cone import END, FIRST, Cone
from pipeline.marching.forms import (
    Forms,
    PackedNetwork,
    bound_errors,
    drop_noise,
    is_on,
    layer_of,
    magnitude,
    propagate_forms,
    weight_at,
)
from pipeline.marching.region import LastRegion, weigh
from pipeline.numerics import simd, tolerance
from pipeline.numerics.arrays import Bytes, Floats, Integers
from pipeline.numerics.compiled import kernel, step


@step
def mark_vanishing(
    net: PackedNetwork, forms: Forms, cone: Cone, previous: LastRegion, facets: Integers, count: int, marks: Bytes
) -> bool:
    """Give each facet a pattern of the neurons, other than its owner, that are zero on all of it.

    Silent neurons are left out. Returns False, and writes nothing, when no neuron can be zero on a facet.
    """
    touched = 0
    for block in range(len(previous.touching)):
        touched |= previous.touching[block]
    if touched == 0:
        return False
    for block in range(len(previous.touching)):
        for facet in range(count):
            marks[facet, block] = 0
        remaining = np.int64(previous.touching[block])
        while remaining:
            lane = simd.lowest_bit(remaining)
            remaining &= remaining - 1
            unit = 8 * block + lane
            weigh(net, forms, cone, previous.pattern, unit, magnitude(forms.table, cone.rows.shape[1], unit))
            for facet in range(count):
                vanishes = True
                for generator in range(cone.state[FIRST], cone.state[END]):
                    vanishes &= cone.values[generator] == 0.0 or not cones.lies_on(cone, generator, facets[facet])
                if vanishes:
                    marks[facet, block] |= 1 << lane
    return True


@step
def wakes_silent(net: PackedNetwork, previous: LastRegion, owner: int, layer: int) -> bool:
    """Whether switching `owner`, a neuron of `layer`, may give a silent neuron an input: at once, or by a carrier."""
    start, stop = net.starts[layer + 1], net.starts[layer + 2]
    zero, later = simd.spread(0.0), 0
    for block in range(stop >> 3, len(previous.silent)):
        later |= previous.silent[block]
    for block in range(start >> 3, stop >> 3):
        silent = np.int64(previous.silent[block]) | (255 - np.int64(net.neurons[block]) if later else 0)
        place = weight_at(net, layer + 1, owner - net.starts[layer], 8 * block - start)
        if silent and silent & simd.exceeds(simd.absolute(simd.load(net.weights, place)), zero):
            return True
    return False


@step
def cross(
    net: PackedNetwork,
    forms: Forms,
    spare: Forms,
    previous: LastRegion,
    owner: int,
    marks: Bytes,
    result: Bytes,
    errors: Floats,
) -> None:
    """Decide anew, in `result`, each neuron that is marked or silent. `owner` has been switched in it already."""
    width, hidden, first = len(errors), len(net.starts) - 2, layer_of(net, owner)
    outward = -1.0 if is_on(previous.pattern, owner) else 1.0
    for row in range(width + 1):
        for place in range(row * forms.table.shape[1], row * forms.table.shape[1] + net.starts[first + 1], 8):
            simd.store(spare.table, place, simd.load(forms.table, place))
    last = len(marks) - 1
    while last >= 0 and marks[last] | previous.silent[last] == 0:
        last -= 1
    for layer in range(first, hidden):
        if net.starts[layer] > 8 * last:
            break
        if layer > first:
            propagate_forms(net, spare, result, layer)
        for block in range(net.starts[layer] >> 3, net.starts[layer + 1] >> 3):
            remaining = np.int64(marks[block] | previous.silent[block])
            while remaining:
                lane = simd.lowest_bit(remaining)
                remaining &= remaining - 1
                slope = 0.0
                if not drop_noise(net, spare, result, 8 * block + lane, errors, False):
                    for row in range(width):
                        slope += outward * spare.table[row, 8 * block + lane] * forms.table[row, owner]
                result[block] = (result[block] & ~(1 << lane)) | ((1 if slope > 0.0 else 0) << lane)


@step
def _is_positive(net: PackedNetwork, forms: Forms, pattern: Bytes, unit: int, probes: Floats, errors: Floats) -> bool:
    """The sign of a unit's form at the first probe where it is not zero."""
    width = len(errors)
    size = magnitude(forms.table, width, unit)
    for probe in range(len(probes)):
        value, bound = 0.0, 0.0
        for row in range(width):
            value += forms.table[row, unit] * probes[probe, row]
        if 0.0 < abs(value) <= tolerance.DOUBT * size:
            bound_errors(net, forms, pattern, unit, errors)
            for row in range(width):
                bound += errors[row] * abs(probes[probe, row])
        if abs(value) > bound:
            return value > 0.0
    return False


@kernel
def find_pattern(net: PackedNetwork, forms: Forms, probes: Floats, pattern: Bytes, errors: Floats) -> None:
    """The pattern at the first probe, with ties broken by moving ever so slightly toward each later one in turn.

    The probes span the space, so the pattern is that of a full-dimensional region even on a facet or vertex.
    """
    for layer in range(len(net.starts) - 2):
        if layer > 0:
            propagate_forms(net, forms, pattern, layer)
        for unit in range(net.starts[layer], net.starts[layer + 1]):
            if is_on(net.neurons, unit) and _is_positive(net, forms, pattern, unit, probes, errors):
                pattern[unit >> 3] |= 1 << (unit & 7)
