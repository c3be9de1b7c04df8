"""A network on affine forms. Each neuron that may switch is replaced by a line and an error with a symbol of its own.

A layer's values are columns of a table, eight neurons to a vector: a centre, a bound on rounding, a coefficient for
the deviation of each input, and one for each such error.
"""

from typing import NamedTuple

import numpy as np

from pipeline.network.network import Network
from pipeline.numerics import lanes
from pipeline.numerics.arrays import Floats, Integers, starts_of
from pipeline.numerics.compiled import inlined, step
from pipeline.numerics.records import record
from pipeline.plant.forms import CENTRE, HIGH, LOW, REST, SUMMING, radius
from pipeline.plant.intervals import LAST_BITS, line_near_kink

VALUE, ERROR, FIRST = range(3)
_TOGETHER, _MOST_SWITCHES, MOST_DIRECTIONS = 4, 256, 4


@record
class Fits(NamedTuple):
    """Forms of one layer that hold on boxes of inputs, and stand in where the relaxed layers before it do worse."""

    layer: int
    boxes: Floats
    """The smallest first."""
    tables: Floats
    """For each box. A VALUE is that at the origin, and the last MOST_DIRECTIONS columns are errors."""


def no_fits() -> Fits:
    return Fits(-1, np.zeros((0, 2, 0)), np.zeros((0, 0, 0)))


@record
class Net(NamedTuple):
    sizes: Integers
    """For each layer: its inputs, its units, those padded to whole vectors, and where its weights and units start."""
    weights: Floats
    """Each layer's transpose, with the bias as a last row."""
    leaks: Floats
    fits: Fits


@record
class Columns(NamedTuple):
    tables: Floats
    """One for the layer before, and one for the present."""
    sizes: Floats
    """For each unit, a bound on its terms, and then on its distance from the centre."""
    live: Integers


def flattened(network: Network) -> Net:
    tables, leaks = [], []
    for layer in network.layers:
        padding = (0, -len(layer.bias) % lanes.WIDTH)
        tables.append(np.pad(np.vstack([layer.weights.T, layer.bias]), ((0, 0), padding)))
        leaks.append(np.pad(layer.off_gain, padding))
    shapes = [
        (layer.weights.shape[1], len(layer.bias), len(own)) for layer, own in zip(network.layers, leaks, strict=True)
    ]
    starts = starts_of([table.size for table in tables])[:-1], starts_of(list(map(len, leaks)))[:-1]
    weights = np.concatenate([table.ravel() for table in tables])
    return Net(np.column_stack([shapes, *starts]), weights, np.concatenate(leaks), no_fits())


def new_columns(net: Net) -> Columns:
    inputs, width = int(net.sizes[0, 0]), int(net.sizes[:, [0, 2]].max()) + lanes.WIDTH
    count = FIRST + inputs + min(int(net.sizes[:-1, 1].sum()) + MOST_DIRECTIONS, _MOST_SWITCHES) + _TOGETHER
    return Columns(np.zeros((2, count, width)), np.zeros((2, width)), np.zeros(width, np.int64))


@inlined
def _multiply(
    weights: Floats, start: int, inputs: int, padded: int, before: Floats, after: Floats, live: Integers, alive: int,
    count: int,
) -> None:  # fmt: skip
    width, zero, rounding = after.shape[1], lanes.spread(0.0), lanes.spread((inputs + 8) * LAST_BITS)
    for block in range(0, padded, lanes.WIDTH):
        value = lanes.load(weights, start + inputs * padded + block)
        error = lanes.multiply_add(lanes.absolute(value), rounding, zero)
        for place in range(alive):
            row = lanes.load(weights, start + live[place] * padded + block)
            value = lanes.multiply_add(row, lanes.spread(before[VALUE, live[place]]), value)
            error = lanes.multiply_add(lanes.absolute(row), lanes.spread(before[ERROR, live[place]]), error)
        lanes.store(after, VALUE * width + block, value)
        lanes.store(after, ERROR * width + block, error)
        for column in range(FIRST, count, _TOGETHER):
            first = second = third = fourth = zero
            for place in range(alive):
                unit = live[place]
                row = lanes.load(weights, start + unit * padded + block)
                first = lanes.multiply_add(row, lanes.spread(before[column, unit]), first)
                second = lanes.multiply_add(row, lanes.spread(before[column + 1, unit]), second)
                third = lanes.multiply_add(row, lanes.spread(before[column + 2, unit]), third)
                fourth = lanes.multiply_add(row, lanes.spread(before[column + 3, unit]), fourth)
            lanes.store(after, column * width + block, first)
            lanes.store(after, (column + 1) * width + block, second)
            lanes.store(after, (column + 2) * width + block, third)
            lanes.store(after, (column + 3) * width + block, fourth)


@inlined
def _measure(
    table: Floats, sizes: Floats, padded: int, count: int, inputs: Integers, generators: Floats, facts: Floats,
    symbols: int,
) -> None:  # fmt: skip
    """A rough distance from the centre, and the sharp one for the vectors in which that leaves a sign open."""
    width, one, own = table.shape[1], lanes.spread(1.0), min(FIRST + len(inputs), count)
    for block in range(0, padded, lanes.WIDTH):
        sharp = lanes.load(table, ERROR * width + block)
        for column in range(own, count):
            sharp = lanes.multiply_add(lanes.absolute(lanes.load(table, column * width + block)), one, sharp)
        rough, centre = sharp, lanes.absolute(lanes.load(table, VALUE * width + block))
        for column in range(FIRST, own):
            slope = lanes.absolute(lanes.load(table, column * width + block))
            rough = lanes.multiply_add(slope, lanes.spread(radius(facts, inputs[column - FIRST])), rough)
            sharp = lanes.multiply_add(slope, lanes.spread(facts[inputs[column - FIRST], REST]), sharp)
        terms = lanes.multiply_add(centre, one, rough)
        lanes.store(sizes, block, terms)
        if own > FIRST and lanes.exceeds(rough, centre):
            for symbol in range(symbols):
                value = lanes.spread(0.0)
                for column in range(FIRST, own):
                    generator = lanes.spread(generators[inputs[column - FIRST], symbol])
                    value = lanes.multiply_add(lanes.load(table, column * width + block), generator, value)
                sharp = lanes.multiply_add(lanes.absolute(value), one, sharp)
            rough = sharp
        lanes.store(sizes, width + block, lanes.multiply_add(terms, lanes.spread(SUMMING - 1), rough))


@step
def _take_fit(fits: Fits, table: Floats, count: int, inputs: Integers, facts: Floats) -> int:
    """Replace the layer by the first fit that holds, if its errors are smaller. Returns the new count of columns."""
    own, units = FIRST + len(inputs), fits.tables.shape[2]
    for box in range(len(fits.boxes)):
        holds, fit = True, fits.tables[box]
        for axis in range(len(inputs)):
            holds &= fits.boxes[box, 0, axis] <= facts[inputs[axis], LOW]
            holds &= facts[inputs[axis], HIGH] <= fits.boxes[box, 1, axis]
        if not holds:
            continue
        gain, used = 0.0, own
        for unit in range(units):
            gain += table[ERROR, unit] - fit[ERROR, unit]
            for column in range(own, count):
                gain += abs(table[column, unit])
            for column in range(own, len(fit)):
                gain, used = gain - abs(fit[column, unit]), max(used, (column + 1) * (fit[column, unit] != 0.0))
        if not gain > 0.0:
            break
        for unit in range(units):
            for column in range(used):
                table[column, unit] = fit[column, unit]
            for axis in range(len(inputs)):
                table[VALUE, unit] += fit[FIRST + axis, unit] * facts[inputs[axis], CENTRE]
        return used
    return count


@step
def run_network(net: Net, columns: Columns, inputs: Integers, generators: Floats, facts: Floats, symbols: int) -> int:
    """On the forms in the registers `inputs`. Returns how many columns of table `layers % 2` hold the outputs."""
    tables, sizes, live = columns.tables, columns.sizes, columns.live
    count, alive = FIRST + len(inputs) * (symbols > 0), len(inputs)
    for unit in range(alive):
        for column in range(FIRST, count + _TOGETHER):
            tables[0, column, unit] = column - FIRST == unit and column < count
        reach = radius(facts, inputs[unit])
        tables[0, VALUE, unit], live[unit] = facts[inputs[unit], CENTRE], unit
        tables[0, ERROR, unit] = (alive + 8) * LAST_BITS * (abs(tables[0, VALUE, unit]) + reach) + reach * (
            symbols == 0
        )
    for layer in range(len(net.sizes)):
        units, padded, table = net.sizes[layer, 1], net.sizes[layer, 2], tables[1 - layer % 2]
        _multiply(
            net.weights, net.sizes[layer, 3], net.sizes[layer, 0], padded, tables[layer % 2], table, live, alive, count
        )
        if layer == net.fits.layer and count > FIRST + len(inputs):
            count = _take_fit(net.fits, table, count, inputs, facts)
        _measure(table, sizes, padded, count, inputs, generators, facts, symbols)
        alive, rounding = 0, (units + len(inputs) + 16) * LAST_BITS
        for unit in range(units):
            centre, reach, leak = table[VALUE, unit], sizes[1, unit], net.leaks[net.sizes[layer, 4] + unit]
            if centre + reach <= 0.0 and leak == 0.0:
                continue
            live[alive], alive = unit, alive + 1
            if centre - reach >= 0.0 or leak == 1.0:
                table[ERROR, unit] += rounding * sizes[0, unit]
                continue
            slope, shift, error = (
                (leak, 0.0, 0.0) if centre + reach <= 0.0 else line_near_kink(centre - reach, centre + reach, leak)
            )
            for column in range(FIRST, count):
                table[column, unit] *= slope
            table[VALUE, unit] = slope * centre + shift
            table[ERROR, unit] = abs(slope) * (table[ERROR, unit] + rounding * sizes[0, unit]) + rounding * 2 * error
            if error > 0.0 and symbols > 0 and count + _TOGETHER < len(table):
                for block in range(0, padded, lanes.WIDTH):
                    lanes.store(table, count * table.shape[1] + block, lanes.spread(0.0))
                table[count, unit], count = error, count + 1
            else:
                table[ERROR, unit] += error
    return count
