"""Affine arithmetic. A form is a centre, plus a generator times each shared symbol in ±1, plus a rest of its own.

Row r of `generators` and of `facts` is the form in register r. Each also keeps an interval, which may be sharper.
Every rounding error goes into the rest.
"""

import math

from pipeline.numerics import lanes
from pipeline.numerics.arrays import Floats, Integers
from pipeline.numerics.compiled import inlined, step
from pipeline.plant import expressions as ops
from pipeline.plant.intervals import LAST_BITS, TINY, line_near, line_near_kink, outward, range_of

LOW, HIGH, CENTRE, SPREAD, REST = range(5)
"""The columns of `facts`. SPREAD bounds the summed size of the generators."""
ROUNDING = 2.0**-49
SUMMING = 1 + 2.0**-42
"""Covers the rounding of a sum of up to a thousand sizes."""
_NEGLIGIBLE = 2.0**-24


@inlined
def radius(facts: Floats, register: int) -> float:
    return facts[register, SPREAD] + facts[register, REST]


@inlined
def size(facts: Floats, register: int) -> float:
    return abs(facts[register, CENTRE]) + radius(facts, register)


@inlined
def set_bounds(facts: Floats, register: int, low: float, high: float) -> None:
    """To the form's own, or to those given where they are sharper."""
    centre, reach = facts[register, CENTRE], radius(facts, register) * SUMMING
    bottom, top = outward(centre - reach, centre + reach, LAST_BITS)
    facts[register, LOW], facts[register, HIGH] = max(bottom, low), min(top, high)


@inlined
def combine(
    generators: Floats, facts: Floats, symbols: int, target: int, factor: float, one: int, gain: float, other: int,
    shift: float, error: float,
) -> None:  # fmt: skip
    """target = factor · one + gain · other + shift ± error, but for its bounds."""
    width, sizes = generators.shape[1], lanes.spread(0.0)
    for column in range(0, symbols, lanes.WIDTH):
        value = lanes.multiply_add(
            lanes.spread(factor), lanes.load(generators, one * width + column), lanes.spread(0.0)
        )
        value = lanes.multiply_add(lanes.spread(gain), lanes.load(generators, other * width + column), value)
        lanes.store(generators, target * width + column, value)
        sizes = lanes.multiply_add(lanes.absolute(value), lanes.spread(1.0), sizes)
    terms = abs(factor) * size(facts, one) + abs(gain) * size(facts, other) + abs(shift) + error
    rest = abs(factor) * facts[one, REST] + abs(gain) * facts[other, REST] + error + ROUNDING * terms + TINY
    facts[target, CENTRE] = factor * facts[one, CENTRE] + gain * facts[other, CENTRE] + shift
    facts[target, SPREAD], facts[target, REST] = lanes.total(sizes) * SUMMING, rest


@inlined
def _line_near_maximum(
    generators: Floats, facts: Floats, symbols: int, target: int, one: int, other: int
) -> tuple[float, float, float]:
    """max(one, other) is other + relu(one - other)."""
    combine(generators, facts, symbols, target, 1.0, one, -1.0, other, 0.0, 0.0)
    low, high = outward(facts[one, LOW] - facts[other, HIGH], facts[one, HIGH] - facts[other, LOW], LAST_BITS)
    set_bounds(facts, target, low, high)
    low, high = facts[target, LOW], facts[target, HIGH]
    return line_near_kink(low, high, 0.0) if low < 0.0 < high else (1.0 * (high > 0.0), 0.0, 0.0)


@step
def run_forms(code: Integers, start: int, end: int, generators: Floats, facts: Floats, symbols: int) -> int:
    """As `run_intervals`, on forms of so many symbols."""
    flags = 0
    for line in range(start, end):
        target, operation, one, other = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
        low, high, factor, gain, shift, error = facts[one, LOW], facts[one, HIGH], 1.0, 0.0, 0.0, 0.0
        if operation >= ops.SQUARE:
            factor, shift, error, bottom, top, more = line_near(operation, low, high)
        else:
            bottom, top, more = range_of(operation, low, high, facts[other, LOW], facts[other, HIGH])
            if operation == ops.ADD:
                gain = 1.0
            elif operation == ops.MULTIPLY:
                factor, gain, error = (
                    facts[other, CENTRE],
                    facts[one, CENTRE],
                    radius(facts, one) * radius(facts, other),
                )
                shift = -factor * gain
            elif operation == ops.MAXIMUM:
                factor, shift, error = _line_near_maximum(generators, facts, symbols, target, one, other)
                gain, error = 1.0 - factor, error + ROUNDING * size(facts, other) * (error > 0.0)
            elif operation == ops.STEP:
                factor, shift, error = 0.0, (bottom + top) / 2, (top - bottom) / 2
            elif operation == ops.ABS and low < 0.0 < high:
                factor, shift, error = line_near_kink(low, high, -1.0)
            elif operation == ops.NEGATE or low < 0.0:
                factor = -1.0
        combine(generators, facts, symbols, target, factor, one, gain, other, shift, error)
        set_bounds(facts, target, bottom, top)
        flags |= more
    return flags


@step
def along(generators: Floats, facts: Floats, symbols: int, normal: Floats) -> tuple[float, float]:
    """The range of normal @ the first registers."""
    width, sizes, centre, rest, terms, low, high = generators.shape[1], lanes.spread(0.0), 0.0, 0.0, 0.0, 0.0, 0.0
    for column in range(0, symbols, lanes.WIDTH):
        value = lanes.spread(0.0)
        for row in range(len(normal)):
            value = lanes.multiply_add(lanes.spread(normal[row]), lanes.load(generators, row * width + column), value)
        sizes = lanes.multiply_add(lanes.absolute(value), lanes.spread(1.0), sizes)
    used, is_exact = 0, True
    for row in range(len(normal)):
        weight = normal[row]
        if weight != 0.0:
            centre, rest = centre + weight * facts[row, CENTRE], rest + abs(weight) * facts[row, REST]
            terms, used, is_exact = terms + abs(weight) * size(facts, row), used + 1, abs(weight) == 1.0
            low += min(weight * facts[row, LOW], weight * facts[row, HIGH])
            high += max(weight * facts[row, LOW], weight * facts[row, HIGH])
    if used == 1 and is_exact:
        return low, high
    room = 4 * ROUNDING * terms
    reach = (lanes.total(sizes) + rest) * SUMMING
    return max(centre - reach, low) - room, min(centre + reach, high) + room


@step
def absorb(table: Floats, rows: int, count: int, units: Floats, box: Floats, rests: Floats) -> int:
    """Enclose the first `count` columns of `table` in at most `rows` columns of `box`, and `rests`. Returns how many.

    Each new column points along the longest of what is left, in the given units, and the table keeps what remains.
    """
    made, longest_of_all = 0, 0.0
    for row in range(rows):
        rests[row] = 0.0
        for column in range(count):
            rests[row] += abs(table[row, column]) * ROUNDING * rows
    while made < rows:
        longest, chosen = 0.0, 0
        for column in range(count):
            length = 0.0
            for row in range(rows):
                length += (table[row, column] / units[row]) ** 2
            if length > longest:
                longest, chosen = length, column
        longest_of_all = max(longest, longest_of_all)
        if not longest > _NEGLIGIBLE**2 * longest_of_all or longest == math.inf:
            break
        extent = 0.0
        for row in range(rows):
            box[row, made] = table[row, chosen]
        for column in range(count):
            share = 0.0
            for row in range(rows):
                share += table[row, column] * box[row, made] / units[row] ** 2
            share /= longest
            extent += abs(share)
            for row in range(rows):
                table[row, column] -= share * box[row, made]
        for row in range(rows):
            box[row, made] *= extent * SUMMING
            rests[row] += abs(box[row, made]) * ROUNDING * rows
        made += 1
    for row in range(rows):
        for column in range(count):
            rests[row] += abs(table[row, column]) * SUMMING
    return made
