"""Compiled: each unit's affine function of the input under one activation pattern, and how far to trust it.

Units are numbered through the whole network, with every layer padded to a multiple of eight, so byte k of a pattern
belongs to units 8k to 8k + 7. `Forms.table` has one row for each homogeneous coordinate and one more, the shadow: a
made-up rounding error that travels through the same weights. It tells cheaply when a value may be noise. Only then is
the sharp bound worked out, by `bound_errors`.
"""

from typing import NamedTuple

import numpy as np

from pipeline.geometry.frame import Frame
from pipeline.network.network import Network
from pipeline.numerics import lanes, tolerance
from pipeline.numerics.arrays import Bytes, Floats, Integers, starts_of
from pipeline.numerics.compiled import inlined, step

ROWS_AT_ONCE = 4


class PackedNetwork(NamedTuple):
    """A network over a frame, laid out for the kernels."""

    starts: Integers
    """The first unit of each layer, and the number of units."""
    weights: Floats
    """From the second layer on, each layer's matrix transposed."""
    weight_starts: Integers
    bias: Floats
    off_gain: Floats
    jitter: Floats
    neurons: Bytes
    """A pattern with a bit for each unit that can switch."""
    conducting: Bytes
    """A pattern with a bit for each unit that passes something on even when it is off."""
    first_sizes: Floats
    """The summed size of the terms of each coefficient of the first layer."""


class Forms(NamedTuple):
    table: Floats
    active: Integers
    coefficients: Floats
    slopes: Floats


def aligned_zeros(size: int) -> Floats:
    """Zeros that start on a cache line, so that no load of eight straddles two."""
    room = np.zeros(size + lanes.WIDTH)
    skip = -room.ctypes.data // 8 % lanes.WIDTH
    return room[skip : skip + size]


def pack(network: Network, frame: Frame) -> tuple[PackedNetwork, Floats]:
    """The packed network, and the first layer's part of a table of forms."""
    widths = np.array([-(-len(layer.bias) // 8) * 8 for layer in network.layers])
    starts, weight_starts = starts_of(widths), starts_of([0, *(widths[:-1] * widths[1:])])
    weights = aligned_zeros(weight_starts[-1])
    bias, off_gain, neurons = aligned_zeros(starts[-1]), np.zeros(starts[-1]), np.zeros(starts[-1], bool)
    for index, layer in enumerate(network.layers):
        units = slice(starts[index], starts[index] + len(layer.bias))
        bias[units], off_gain[units] = layer.bias, layer.off_gain
        neurons[starts[index] : starts[index] + layer.neurons] = True
        if index:
            block = weights[weight_starts[index] : weight_starts[index + 1]].reshape(-1, widths[index])
            block[: layer.weights.shape[1], : len(layer.bias)] = layer.weights.T
    random = np.random.default_rng(0)
    jitter = random.uniform(0.5, 1.5, starts[-1]) * random.choice([-1.0, 1.0], starts[-1])
    rows, sizes = frame.pull(network.layers[0].weights, network.layers[0].bias)
    first, first_sizes = np.zeros((frame.dimension + 2, widths[0])), np.zeros((widths[0], frame.dimension + 1))
    first[:-1, : len(rows)], first_sizes[: len(rows)] = rows.T, sizes
    first[-1] = jitter[: widths[0]] * first_sizes.sum(axis=1)
    masks = np.packbits(neurons, bitorder="little"), np.packbits(off_gain != 0, bitorder="little")
    return PackedNetwork(starts, weights, weight_starts, bias, off_gain, jitter, *masks, first_sizes), first


def new_forms(net: PackedNetwork, first: Floats) -> Forms:
    rows, units = -(-len(first) // ROWS_AT_ONCE) * ROWS_AT_ONCE, len(net.bias)
    table = aligned_zeros(rows * units).reshape(rows, units)
    table[: len(first), : first.shape[1]] = first
    widest = int(np.diff(net.starts).max())
    return Forms(table, np.zeros(widest, np.int64), np.zeros((widest, rows)), np.zeros(units))


@step
def is_on(pattern: Bytes, unit: int) -> bool:
    return (pattern[unit >> 3] >> (unit & 7)) & 1 == 1


@step
def magnitude(table: Floats, width: int, unit: int) -> float:
    """A rough size of the terms behind a unit's form: its coefficients and its shadow."""
    total = 0.0
    for row in range(width + 1):
        total += abs(table[row, unit])
    return total


@inlined
def _gather_active(net: PackedNetwork, forms: Forms, pattern: Bytes, layer: int) -> int:
    """List what the units of `layer` pass on, leaving out those that pass on nothing."""
    width, start, count = net.first_sizes.shape[1], net.starts[layer], 0
    for block in range(start >> 3, net.starts[layer + 1] >> 3):
        live = np.int64(pattern[block] | net.conducting[block])
        while live:
            lane = lanes.lowest_bit(live)
            live &= live - 1
            unit = 8 * block + lane
            gain = 1.0 if (pattern[block] >> lane) & 1 else net.off_gain[unit]
            size = 0.0
            for row in range(width):
                size += abs(forms.table[row, unit])
                forms.coefficients[count, row] = gain * forms.table[row, unit]
            forms.coefficients[count, width] = gain * (forms.table[width, unit] + net.jitter[unit] * size)
            forms.active[count] = unit - start
            count += 1
    return count


@step
def push_layer(net: PackedNetwork, forms: Forms, pattern: Bytes, layer: int) -> None:
    """Work out the forms of `layer` from those of the layer before it."""
    count = _gather_active(net, forms, pattern, layer - 1)
    table, coefficients, weights = forms.table, forms.coefficients, net.weights
    start, stride, units = net.starts[layer], net.starts[layer + 1] - net.starts[layer], table.shape[1]
    width, zero = net.first_sizes.shape[1], lanes.spread(0.0)
    for column in range(0, stride, lanes.WIDTH):
        base, unit = net.weight_starts[layer] + column, start + column
        for row in range(0, table.shape[0], ROWS_AT_ONCE):
            first = second = third = fourth = zero
            for source in range(count):
                weight = lanes.load(weights, base + forms.active[source] * stride)
                first = lanes.multiply_add(weight, lanes.spread(coefficients[source, row]), first)
                second = lanes.multiply_add(weight, lanes.spread(coefficients[source, row + 1]), second)
                third = lanes.multiply_add(weight, lanes.spread(coefficients[source, row + 2]), third)
                fourth = lanes.multiply_add(weight, lanes.spread(coefficients[source, row + 3]), fourth)
            lanes.store(table, row * units + unit, first)
            lanes.store(table, (row + 1) * units + unit, second)
            lanes.store(table, (row + 2) * units + unit, third)
            lanes.store(table, (row + 3) * units + unit, fourth)
        bias, constant, shadow = lanes.load(net.bias, unit), (width - 1) * units + unit, width * units + unit
        lanes.store(table, constant, lanes.multiply_add(bias, lanes.spread(1.0), lanes.load(table, constant)))
        lanes.store(table, shadow, lanes.multiply_add(bias, lanes.load(net.jitter, unit), lanes.load(table, shadow)))


@step
def layer_of(net: PackedNetwork, unit: int) -> int:
    layer = 0
    while net.starts[layer + 1] <= unit:
        layer += 1
    return layer


@step
def bound_errors(net: PackedNetwork, forms: Forms, pattern: Bytes, unit: int, errors: Floats) -> None:
    """How far each coefficient of a unit's form moves when the last bits of all weights before it change.

    The slopes are back-propagated with their signs, so the bound does not grow with depth unless the error does.
    """
    width, slopes, last = len(errors), forms.slopes, layer_of(net, unit)
    for row in range(width):
        errors[row] = 0.0
    for earlier in range(net.starts[last + 1]):
        slopes[earlier] = 0.0
    slopes[unit] = 1.0
    for layer in range(last, 0, -1):
        start, stride, count = net.starts[layer], net.starts[layer + 1] - net.starts[layer], 0
        for target in range(stride):
            if slopes[start + target] != 0.0:
                errors[width - 1] += abs(slopes[start + target] * net.bias[start + target])
                forms.active[count] = target
                count += 1
        for source in range(net.starts[layer - 1], start):
            gain = 1.0 if is_on(pattern, source) else net.off_gain[source]
            if gain == 0.0:
                continue
            base, size = net.weight_starts[layer] + (source - net.starts[layer - 1]) * stride, 0.0
            for target in forms.active[:count]:
                term = gain * net.weights[base + target] * slopes[start + target]
                slopes[source] += term
                size += abs(term)
            for row in range(width):
                errors[row] += size * abs(forms.table[row, source])
    for row in range(width):
        for source in range(net.starts[1]):
            errors[row] += abs(slopes[source]) * net.first_sizes[source, row]
        errors[row] *= tolerance.ROUNDING


@step
def drop_noise(net: PackedNetwork, forms: Forms, pattern: Bytes, unit: int, errors: Floats, each: bool) -> bool:
    """Make a form zero if all of it is rounding noise, or else with `each` its noisy coefficients. True if zero."""
    width, table = len(errors), forms.table
    threshold = tolerance.DOUBT * magnitude(table, width, unit)
    clear, suspect = 0, 0
    for row in range(width):
        if abs(table[row, unit]) > threshold:
            clear += 1
        elif table[row, unit] != 0.0:
            suspect += 1
    if suspect == 0 or (clear > 0 and not each):
        return clear == 0
    bound_errors(net, forms, pattern, unit, errors)
    vanishes = True
    for row in range(width):
        vanishes &= abs(table[row, unit]) <= errors[row]
    for row in range(width):
        if (vanishes or each) and abs(table[row, unit]) <= errors[row]:
            table[row, unit] = 0.0
    return vanishes
