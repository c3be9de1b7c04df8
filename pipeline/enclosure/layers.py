"""A network on affine forms: the zonotope abstraction of DeepZ (Singh et al., NeurIPS 2018).

Each neuron that may switch is replaced by a line and an error with a symbol of its own. A layer's units stand side by
side in a table, eight to a vector. Its rows are their centres (VALUE), a bound on their rounding (ERROR), and from
FIRST on a coefficient for the deviation of each input, and then one for each such symbol.
"""

from typing import NamedTuple

import numpy as np

from pipeline.enclosure.forms import CENTRE, REMAINDER, SUMMING, radius
from pipeline.enclosure.instructions import HIGH, LOW
from pipeline.network.network import Network
from pipeline.numerics import simd
from pipeline.numerics.arrays import Floats, Integers, starts_of
from pipeline.numerics.compiled import inlined, step
from pipeline.numerics.records import record
from pipeline.operations.intervals import LAST_BITS, TINY
from pipeline.operations.piecewise import across_kink

VALUE, ERROR, FIRST = range(3)
INPUTS, UNITS, PADDED, FIRST_WEIGHT, FIRST_UNIT = range(5)
"""The columns of `FlatNetwork.sizes`. PADDED is the number of units, filled up to whole vectors."""
_TERMS, REACH = range(2)
"""The rows of `LayerTables.sizes`: a bound on each unit's terms, and one on its distance from its centre."""
_TOGETHER, _MOST_SWITCHES, MOST_DIRECTIONS = 4, 256, 4


@record
class AffineEnclosures(NamedTuple):
    """Forms of one layer that hold on boxes of inputs, and stand in where the relaxed layers before it do worse."""

    layer: int
    boxes: Floats
    """The smallest first."""
    tables: Floats
    """For each box. A VALUE is that at the origin, and the last MOST_DIRECTIONS columns are errors."""


def no_enclosures() -> AffineEnclosures:
    return AffineEnclosures(-1, np.zeros((0, 2, 0)), np.zeros((0, 0, 0)))


@record
class FlatNetwork(NamedTuple):
    """A network's layers in three arrays."""

    sizes: Integers
    weights: Floats
    """Each layer's transpose, with the bias as a last row."""
    leaks: Floats
    underflow: float
    """What each sum's error starts from. It is zero unless a weight is so small that times TINY it could vanish."""
    enclosures: AffineEnclosures


@record
class LayerTables(NamedTuple):
    """Where a pass through the network keeps its values."""

    values: Floats
    """The tables of the layer before and of the present one, by turns."""
    sizes: Floats
    live: Integers
    """The units of the layer before that may be other than zero."""


def flattened(network: Network) -> FlatNetwork:
    tables, leaks = [], []
    for layer in network.layers:
        padding = (0, -len(layer.bias) % simd.WIDTH)
        tables.append(np.pad(np.vstack([layer.weights.T, layer.bias]), ((0, 0), padding)))
        leaks.append(np.pad(layer.off_gain, padding))
    shapes = [
        (layer.weights.shape[1], len(layer.bias), len(own)) for layer, own in zip(network.layers, leaks, strict=True)
    ]
    starts = starts_of([table.size for table in tables])[:-1], starts_of(list(map(len, leaks)))[:-1]
    weights = np.concatenate([table.ravel() for table in tables])
    factors = np.abs(np.concatenate([weights, *leaks]))
    underflow = TINY * bool(((factors > 0) & (factors < np.sqrt(TINY))).any())
    return FlatNetwork(np.column_stack([shapes, *starts]), weights, np.concatenate(leaks), underflow, no_enclosures())


def new_tables(network: FlatNetwork) -> LayerTables:
    inputs, width = int(network.sizes[0, INPUTS]), int(network.sizes[:, [INPUTS, PADDED]].max()) + simd.WIDTH
    count = FIRST + inputs + min(int(network.sizes[:-1, UNITS].sum()) + MOST_DIRECTIONS, _MOST_SWITCHES) + _TOGETHER
    return LayerTables(np.zeros((2, count, width)), np.zeros((2, width)), np.zeros(width, np.int64))


@inlined
def _multiply(
    weights: Floats, start: int, inputs: int, padded: int, before: Floats, after: Floats, live: Integers, alive: int,
    count: int, underflow: float,
) -> None:  # fmt: skip
    width, zero, rounding = after.shape[1], simd.spread(0.0), simd.spread((inputs + 8) * LAST_BITS)
    for block in range(0, padded, simd.WIDTH):
        value = simd.load(weights, start + inputs * padded + block)
        error = simd.multiply_add(simd.absolute(value), rounding, simd.spread(underflow))
        for place in range(alive):
            row = simd.load(weights, start + live[place] * padded + block)
            value = simd.multiply_add(row, simd.spread(before[VALUE, live[place]]), value)
            error = simd.multiply_add(simd.absolute(row), simd.spread(before[ERROR, live[place]]), error)
        simd.store(after, VALUE * width + block, value)
        simd.store(after, ERROR * width + block, error)
        for column in range(FIRST, count, _TOGETHER):
            first = second = third = fourth = zero
            for place in range(alive):
                unit = live[place]
                row = simd.load(weights, start + unit * padded + block)
                first = simd.multiply_add(row, simd.spread(before[column, unit]), first)
                second = simd.multiply_add(row, simd.spread(before[column + 1, unit]), second)
                third = simd.multiply_add(row, simd.spread(before[column + 2, unit]), third)
                fourth = simd.multiply_add(row, simd.spread(before[column + 3, unit]), fourth)
            simd.store(after, column * width + block, first)
            simd.store(after, (column + 1) * width + block, second)
            simd.store(after, (column + 2) * width + block, third)
            simd.store(after, (column + 3) * width + block, fourth)


@inlined
def _measure(
    table: Floats, sizes: Floats, padded: int, count: int, inputs: Integers, generators: Floats, forms: Floats,
    symbols: int,
) -> None:  # fmt: skip
    """A rough distance from the centre, and the sharp one for the vectors in which that leaves a sign open."""
    width, one, own = table.shape[1], simd.spread(1.0), min(FIRST + len(inputs), count)
    for block in range(0, padded, simd.WIDTH):
        sharp = simd.load(table, ERROR * width + block)
        for column in range(own, count):
            sharp = simd.multiply_add(simd.absolute(simd.load(table, column * width + block)), one, sharp)
        rough, centre = sharp, simd.absolute(simd.load(table, VALUE * width + block))
        for column in range(FIRST, own):
            slope = simd.absolute(simd.load(table, column * width + block))
            rough = simd.multiply_add(slope, simd.spread(radius(forms, inputs[column - FIRST])), rough)
            sharp = simd.multiply_add(slope, simd.spread(forms[inputs[column - FIRST], REMAINDER]), sharp)
        terms = simd.multiply_add(centre, one, rough)
        simd.store(sizes, _TERMS * width + block, terms)
        if own > FIRST and simd.exceeds(rough, centre):
            for symbol in range(symbols):
                value = simd.spread(0.0)
                for column in range(FIRST, own):
                    generator = simd.spread(generators[inputs[column - FIRST], symbol])
                    value = simd.multiply_add(simd.load(table, column * width + block), generator, value)
                sharp = simd.multiply_add(simd.absolute(value), one, sharp)
            rough = sharp
        simd.store(sizes, REACH * width + block, simd.multiply_add(terms, simd.spread(SUMMING - 1), rough))


@step
def _take_enclosure(enclosures: AffineEnclosures, table: Floats, count: int, inputs: Integers, forms: Floats) -> int:
    """Replace the layer by the first affine enclosure that holds, if its errors are smaller.

    Returns the new count of columns.
    """
    own, units = FIRST + len(inputs), enclosures.tables.shape[2]
    for box in range(len(enclosures.boxes)):
        holds, fit = True, enclosures.tables[box]
        for axis in range(len(inputs)):
            holds &= enclosures.boxes[box, LOW, axis] <= forms[inputs[axis], LOW]
            holds &= forms[inputs[axis], HIGH] <= enclosures.boxes[box, HIGH, axis]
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
                table[VALUE, unit] += fit[FIRST + axis, unit] * forms[inputs[axis], CENTRE]
        return used
    return count


@step
def run_network(
    network: FlatNetwork, layers: LayerTables, inputs: Integers, generators: Floats, forms: Floats, symbols: int
) -> int:
    """Given forms in the registers `inputs`: fills the last layer's table, and returns how many rows that has.

    The table then holds the network's true outputs for all those inputs. A neuron whose sign is settled is linear, any
    other lies in the strip of `across_kink`, and ERROR gains a bound on the rounding of each sum. That is at least
    TINY, which covers underflow, unless all of the sum's terms are exactly zero.
    """
    tables, sizes, live = layers.values, layers.sizes, layers.live
    count, alive = FIRST + len(inputs) * (symbols > 0), len(inputs)
    for unit in range(alive):
        for column in range(FIRST, count + _TOGETHER):
            tables[0, column, unit] = column - FIRST == unit and column < count
        reach = radius(forms, inputs[unit])
        tables[0, VALUE, unit], live[unit] = forms[inputs[unit], CENTRE], unit
        terms = abs(tables[0, VALUE, unit]) + reach
        tables[0, ERROR, unit] = (alive + 8) * LAST_BITS * terms + reach * (symbols == 0) + TINY * (terms > 0.0)
    for layer in range(len(network.sizes)):
        units, padded, table = network.sizes[layer, UNITS], network.sizes[layer, PADDED], tables[1 - layer % 2]
        _multiply(
            network.weights,
            network.sizes[layer, FIRST_WEIGHT],
            network.sizes[layer, INPUTS],
            padded,
            tables[layer % 2],
            table,
            live,
            alive,
            count,
            network.underflow,
        )
        for unit in range(units):
            table[ERROR, unit] += TINY * (table[ERROR, unit] > 0.0)
        if layer == network.enclosures.layer and count > FIRST + len(inputs):
            count = _take_enclosure(network.enclosures, table, count, inputs, forms)
        _measure(table, sizes, padded, count, inputs, generators, forms, symbols)
        alive, rounding = 0, (units + len(inputs) + 16) * LAST_BITS
        for unit in range(units):
            centre, reach, leak = (
                table[VALUE, unit],
                sizes[REACH, unit],
                network.leaks[network.sizes[layer, FIRST_UNIT] + unit],
            )
            if centre + reach <= 0.0 and leak == 0.0:
                continue
            live[alive], alive = unit, alive + 1
            if centre - reach >= 0.0 or leak == 1.0:
                table[ERROR, unit] += rounding * sizes[_TERMS, unit]
                continue
            slope, shift, error = (
                (leak, 0.0, 0.0) if centre + reach <= 0.0 else across_kink(centre - reach, centre + reach, leak)
            )
            for column in range(FIRST, count):
                table[column, unit] *= slope
            table[VALUE, unit] = slope * centre + shift
            table[ERROR, unit] = (
                abs(slope) * (table[ERROR, unit] + rounding * sizes[_TERMS, unit]) + rounding * 2 * error
            )
            if error > 0.0 and symbols > 0 and count + _TOGETHER < len(table):
                for block in range(0, padded, simd.WIDTH):
                    simd.store(table, count * table.shape[1] + block, simd.spread(0.0))
                table[count, unit], count = error, count + 1
            else:
                table[ERROR, unit] += error
    return count
