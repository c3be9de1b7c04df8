"""Affine arithmetic (de Figueiredo and Stolfi, *Affine arithmetic: concepts and applications*, 2004).

An affine form stands for a value that is its centre, plus a generator times each symbol, plus at most its remainder.
Each symbol is an unknown number from -1 to 1 that all forms share, so several forms together are a zonotope. Each form
also keeps an interval, which may be sharper. Every rounding error goes into the remainder.
"""

import math

from pipeline.enclosure.instructions import FIRST, HIGH, LOW, OPERATION, SECOND, TARGET, THIRD, note_caveats
from pipeline.numerics import simd
from pipeline.numerics.arrays import Floats, Integers
from pipeline.numerics.compiled import inlined, step
from pipeline.operations.intervals import LAST_BITS, TINY, Operand, outward
from pipeline.operations.table import linear_bound_of

_, _, CENTRE, SPREAD, REMAINDER, _ = COLUMNS = range(6)
"""The columns of `forms`, between LOW and HIGH and the CAVEATS. SPREAD bounds the summed size of the generators."""
ROUNDING = 2.0**-49
"""Covers the rounding of a few sums and products, as a share of their terms."""
SUMMING = 1 + 2.0**-42
"""Covers the rounding of a sum of up to a thousand sizes."""
_NEGLIGIBLE = 2.0**-24


@inlined
def radius(forms: Floats, register: int) -> float:
    return forms[register, SPREAD] + forms[register, REMAINDER]


@inlined
def size(forms: Floats, register: int) -> float:
    return abs(forms[register, CENTRE]) + radius(forms, register)


@inlined
def set_bounds(forms: Floats, register: int, low: float, high: float) -> None:
    """To the form's own, or to those given where they are sharper."""
    centre, reach = forms[register, CENTRE], radius(forms, register) * SUMMING
    bottom, top = outward(centre - reach, centre + reach, LAST_BITS)
    forms[register, LOW], forms[register, HIGH] = max(bottom, low), min(top, high)


@inlined
def combine(
    generators: Floats, forms: Floats, symbols: int, target: int, factor: float, one: int, gain: float, other: int,
    shift: float, error: float,
) -> None:  # fmt: skip
    """Set the form `target` to hold factor · one + gain · other + shift ± error. Its interval is left to the caller."""
    width, sizes = generators.shape[1], simd.spread(0.0)
    for column in range(0, symbols, simd.WIDTH):
        value = simd.multiply_add(simd.spread(factor), simd.load(generators, one * width + column), simd.spread(0.0))
        value = simd.multiply_add(simd.spread(gain), simd.load(generators, other * width + column), value)
        simd.store(generators, target * width + column, value)
        sizes = simd.multiply_add(simd.absolute(value), simd.spread(1.0), sizes)
    terms = abs(factor) * size(forms, one) + abs(gain) * size(forms, other) + abs(shift) + error
    remainder = (
        abs(factor) * forms[one, REMAINDER] + abs(gain) * forms[other, REMAINDER] + error + ROUNDING * terms + TINY
    )
    forms[target, CENTRE] = factor * forms[one, CENTRE] + gain * forms[other, CENTRE] + shift
    forms[target, SPREAD], forms[target, REMAINDER] = simd.total(sizes) * SUMMING, remainder


@inlined
def _operand(forms: Floats, register: int) -> Operand:
    return Operand(forms[register, LOW], forms[register, HIGH], forms[register, CENTRE], radius(forms, register))


@step
def run_forms(code: Integers, start: int, end: int, generators: Floats, forms: Floats, symbols: int) -> int:
    """Given forms in the registers that some instructions read: fills the others, and returns the results' flags.

    For the values of the symbols at which the given forms hold the true inputs, each new form holds the true result,
    since it is its operation's linear bound applied to the operands' forms.
    """
    flags = 0
    for line in range(start, end):
        target, first, second = code[line, TARGET], code[line, FIRST], code[line, SECOND]
        third = _operand(forms, code[line, THIRD])
        bound = linear_bound_of(code[line, OPERATION], _operand(forms, first), _operand(forms, second), third)
        factor, gain = bound.first_slope, bound.second_slope
        # An operand that does not count may be NaN, which a factor of zero would not hide.
        one, other = first if factor != 0.0 else second, second if gain != 0.0 else first
        combine(generators, forms, symbols, target, factor, one, gain, other, bound.shift, bound.error)
        set_bounds(forms, target, bound.values.low, bound.values.high)
        flags |= note_caveats(code, line, forms, bound.values.flags)
    return flags


@step
def along(generators: Floats, forms: Floats, symbols: int, normal: Floats, axes: Integers) -> tuple[float, float]:
    """An interval that holds normal @ x for all x in the zonotope of the registers `axes`: its support function.

    Along one axis, that is the form's own interval with no rounding added, so a state that is clipped stays in bounds.
    """
    width, sizes, centre, remainder, terms, low, high = generators.shape[1], simd.spread(0.0), 0.0, 0.0, 0.0, 0.0, 0.0
    for column in range(0, symbols, simd.WIDTH):
        value = simd.spread(0.0)
        for row in range(len(normal)):
            if normal[row] != 0.0:
                entries = simd.load(generators, axes[row] * width + column)
                value = simd.multiply_add(simd.spread(normal[row]), entries, value)
        sizes = simd.multiply_add(simd.absolute(value), simd.spread(1.0), sizes)
    used, is_exact = 0, True
    for axis in range(len(normal)):
        weight, row = normal[axis], axes[axis]
        if weight != 0.0:
            centre, remainder = centre + weight * forms[row, CENTRE], remainder + abs(weight) * forms[row, REMAINDER]
            terms, used, is_exact = terms + abs(weight) * size(forms, row), used + 1, abs(weight) == 1.0
            low += min(weight * forms[row, LOW], weight * forms[row, HIGH])
            high += max(weight * forms[row, LOW], weight * forms[row, HIGH])
    if used == 1 and is_exact:
        return low, high
    room = 4 * ROUNDING * terms
    reach = (simd.total(sizes) + remainder) * SUMMING
    return max(centre - reach, low) - room, min(centre + reach, high) + room


@step
def absorb(table: Floats, rows: int, count: int, units: Floats, box: Floats, remainders: Floats) -> int:
    """Enclose the first `count` columns of `table` in at most `rows` columns of `box`, and `remainders`.

    Returns how many.

    Each new column points along the longest of what is left, in the given units, and is as long as the parts of all
    columns along it together. What then remains of the columns is summed into the remainders. So the zonotope of the
    table lies in that of the result. This is Lohner's QR factorisation with pivoting (1987).
    """
    made, longest_of_all = 0, 0.0
    for row in range(rows):
        remainders[row] = 0.0
        for column in range(count):
            remainders[row] += abs(table[row, column]) * ROUNDING * rows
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
            remainders[row] += abs(box[row, made]) * ROUNDING * rows
        made += 1
    for row in range(rows):
        for column in range(count):
            remainders[row] += abs(table[row, column]) * SUMMING
    return made
