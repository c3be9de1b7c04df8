"""The symbols of a set of states on its way: where they come from, and merging them when they get too many.

The first symbols are those of the starting box, one for each state, and are never merged.
"""

import math

from pipeline.numerics import lanes
from pipeline.numerics.arrays import Floats
from pipeline.numerics.compiled import inlined, step
from pipeline.plant.forms import CENTRE, HIGH, LOW, REST, ROUNDING, SPREAD, SUMMING, absorb, radius
from pipeline.plant.machine import FLAGS, LEAST_LEVEL, LEVEL, ROOM, SYMBOLS, TICKS, Work

_WORTH_A_SYMBOL, _NO_LENGTH = 2.0**-14, 1e-100


@inlined
def set_interval(generators: Floats, facts: Floats, register: int, low: float, high: float, symbol: int) -> None:
    """A form for an interval, with a symbol of its own unless that is -1."""
    for column in range(generators.shape[1]):
        generators[register, column] = 0.0
    half = (high - low) / 2
    facts[register, LOW], facts[register, HIGH], facts[register, CENTRE] = low, high, low / 2 + high / 2
    facts[register, SPREAD], facts[register, REST] = 0.0, ROUNDING * (abs(low) + abs(high)) * (half > 0.0)
    if symbol < 0:
        facts[register, REST] += half
    else:
        generators[register, symbol] = facts[register, SPREAD] = half


@step
def start(work: Work, lower: Floats, upper: Floats, has_symbols: bool) -> None:
    """Without symbols, only the centre is followed, as a simulation."""
    for axis in range(len(lower)):
        set_interval(work.generators, work.facts, axis, lower[axis], upper[axis], axis if has_symbols else -1)
    state = work.state
    state[SYMBOLS], state[TICKS], state[FLAGS], state[LEVEL] = len(lower) * has_symbols, 0, 0, state[LEAST_LEVEL]


@inlined
def copy(generators: Floats, facts: Floats, target: int, source: int, symbols: int) -> None:
    """Later columns become zero, as they must be before they are given a meaning."""
    for column in range(symbols):
        generators[target, column] = generators[source, column]
    for column in range(symbols, generators.shape[1]):
        generators[target, column] = 0.0
    for column in range(facts.shape[1]):
        facts[target, column] = facts[source, column]


@inlined
def promote(generators: Floats, facts: Floats, first: int, last: int, symbols: int) -> int:
    """Give the rests of some registers symbols, so that later steps can tell how they move. Returns the new count."""
    for row in range(first, last):
        if symbols > 0 and facts[row, REST] > _WORTH_A_SYMBOL * facts[row, SPREAD]:
            generators[row, symbols], symbols = facts[row, REST], symbols + 1
            facts[row, SPREAD], facts[row, REST] = radius(facts, row) * SUMMING, 0.0
        elif symbols == 0:
            facts[row, REST], facts[row, LOW], facts[row, HIGH] = 0.0, facts[row, CENTRE], facts[row, CENTRE]
    return symbols


@step
def _partner(work: Work, column: int, states: int, rows: int, symbols: int) -> tuple[int, float]:
    """The symbol that is most nearly parallel to one, and the multiple of it that comes closest. Sets what is left."""
    generators, units, squares, products = work.generators, work.stray[3], work.stray[4], work.stray[6]
    for block in range(0, symbols, lanes.WIDTH):
        product = lanes.spread(0.0)
        for row in range(rows):
            weight = lanes.spread(generators[row, column] / units[row] / units[row])
            product = lanes.multiply_add(weight, lanes.load(generators, row * generators.shape[1] + block), product)
        lanes.store(products, block, product)
    partner, shared, products[column] = column, 0.0, 0.0
    for other in range(states, symbols):
        if products[other] * products[other] > shared * squares[other] and squares[other] > _NO_LENGTH:
            partner, shared = other, products[other] * products[other] / squares[other]
    work.stray[7, column] = max(squares[column] - shared, 0.0)
    return partner, products[partner] / squares[partner] if partner != column else 0.0


@step
def make_room(work: Work, states: int, rows: int, needed: int) -> None:
    """If so many more symbols do not fit, merge some of those of the first `rows` registers.

    A symbol g is λh + p for its partner h, which grows by |λ|. A parallelotope encloses the p, which are small, as the
    errors of consecutive steps are nearly parallel.
    """
    generators, facts, symbols = work.generators, work.facts, work.state[SYMBOLS]
    if symbols + needed <= work.state[ROOM]:
        return
    units, squares, rests, costs = work.stray[3], work.stray[4], work.stray[5], work.stray[7]
    for row in range(rows):
        units[row] = facts[row, SPREAD] + 1e-100
    for column in range(states, symbols):
        squares[column] = 0.0
        for row in range(rows):
            squares[column] += (generators[row, column] / units[row]) ** 2
    for column in range(states, symbols):
        _partner(work, column, states, rows, symbols)
    kept, count = states + max(work.state[ROOM] - states - rows - needed, 0) * 2 // 3, 0
    while symbols > kept:
        chosen, least = symbols - 1, math.inf
        for column in range(states, symbols):
            if costs[column] < least:
                chosen, least = column, costs[column]
        partner, factor = _partner(work, chosen, states, rows, symbols)
        if costs[chosen] > 2 * least:  # its first partner is gone
            continue
        symbols, squares[partner] = symbols - 1, squares[partner] * (1 + abs(factor)) ** 2
        for row in range(rows):
            work.table[row, count] = generators[row, chosen] - factor * generators[row, partner]
            generators[row, partner] *= 1 + abs(factor)
            facts[row, REST] += ROUNDING * (abs(generators[row, chosen]) + 2 * abs(generators[row, partner]))
            generators[row, chosen] = generators[row, symbols]
            generators[row, symbols] = 0.0
        squares[chosen], costs[chosen], count = squares[symbols], costs[symbols], count + 1
    made = absorb(work.table, rows, count, units, work.box, rests)
    for row in range(rows):
        spread = 0.0
        for column in range(made):
            generators[row, symbols + column] = work.box[row, column]
        for column in range(symbols + made):
            spread += abs(generators[row, column])
        facts[row, SPREAD], facts[row, REST] = spread * SUMMING, (facts[row, REST] + rests[row]) * SUMMING
    work.state[SYMBOLS] = symbols + made
