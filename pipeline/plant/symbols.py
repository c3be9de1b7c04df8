"""The symbols of a set of states on its way: where they come from, and merging them when they get too many.

The first symbols are those of the starting box, one for each state, and are never merged.
"""

import math

from pipeline.numerics.arrays import Floats
from pipeline.numerics.compiled import inlined, step
from pipeline.plant.forms import CENTRE, HIGH, LOW, REST, ROUNDING, SPREAD, SUMMING, absorb, radius
from pipeline.plant.machine import FLAGS, LEAST_LEVEL, LEVEL, ROOM, SYMBOLS, TICKS, Work

_WORTH_A_SYMBOL = 2.0**-14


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
def make_room(work: Work, states: int, rows: int, needed: int) -> None:
    """If so many more symbols do not fit, enclose the smaller ones of the first `rows` registers in a parallelotope."""
    generators, facts, symbols = work.generators, work.facts, work.state[SYMBOLS]
    if symbols + needed <= work.state[ROOM]:
        return
    units, lengths, rests = work.stray[3], work.stray[4], work.stray[5]
    for row in range(rows):
        units[row] = facts[row, SPREAD] + 1e-100
    for column in range(states, symbols):
        lengths[column] = 0.0
        for row in range(rows):
            lengths[column] += (generators[row, column] / units[row]) ** 2
    kept, count = states + max(work.state[ROOM] - states - rows - needed, 0) * 2 // 3, 0
    while symbols > kept:
        chosen, shortest = symbols - 1, math.inf
        for column in range(states, symbols):
            if lengths[column] < shortest:
                chosen, shortest = column, lengths[column]
        symbols -= 1
        for row in range(rows):
            work.table[row, count] = generators[row, chosen]
            generators[row, chosen] = generators[row, symbols]
            generators[row, symbols] = 0.0
        lengths[chosen], count = lengths[symbols], count + 1
    made = absorb(work.table, rows, count, units, work.box, rests)
    for row in range(rows):
        spread = 0.0
        for column in range(made):
            generators[row, symbols + column] = work.box[row, column]
        for column in range(symbols + made):
            spread += abs(generators[row, column])
        facts[row, SPREAD], facts[row, REST] = spread * SUMMING, (facts[row, REST] + rests[row]) * SUMMING
    work.state[SYMBOLS] = symbols + made
