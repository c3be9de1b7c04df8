"""Interval arithmetic, rounded outward, and a line that each function stays close to on an interval."""

import math

from pipeline.numerics.arrays import Floats, Integers
from pipeline.numerics.compiled import inlined, kernel, step
from pipeline.plant import expressions as ops

LAST_BITS = 2.0**-51
LIBRARY = 2.0**-48
"""The relative error allowed for libm's functions, which are not correctly rounded: 16 units in the last place."""
TINY = 2.0**-500
"""Covers underflow."""
KINKED, UNDEFINED, NOWHERE_DEFINED = 1, 2, 4
"""Flags. Where a function is UNDEFINED on part of an interval, the result holds its values on the rest."""
_TURN, _FAR = 2 * math.pi, 2.0**30


@inlined
def outward(low: float, high: float, share: float) -> tuple[float, float]:
    low, high = low - abs(low) * share, high + abs(high) * share
    return (low, high) if low <= high else (-math.inf, math.inf)


@inlined
def product(low: float, high: float, least: float, most: float) -> tuple[float, float]:
    one, two, three, four = low * least, low * most, high * least, high * most
    if math.isnan(one + two + three + four):  # perhaps zero times an open end, which is zero
        one, two = 0.0 if math.isnan(one) else one, 0.0 if math.isnan(two) else two
        three, four = 0.0 if math.isnan(three) else three, 0.0 if math.isnan(four) else four
    bottom, top = outward(min(min(one, two), min(three, four)), max(max(one, two), max(three, four)), LAST_BITS)
    may_be_negative, may_be_positive = (low < 0 < most) or (least < 0 < high), (high > 0 < most) or (low < 0 > least)
    return bottom - TINY * may_be_negative, top + TINY * may_be_positive


@inlined
def _passes(low: float, high: float, place: float, period: float) -> bool:
    """Whether place + k · period may lie in the interval."""
    room = LIBRARY * (abs(low) + abs(high) + period)
    return (
        not abs(low) + abs(high) < _FAR or math.floor((high + room - place) / period) * period + place >= low - 2 * room
    )


@inlined
def at(operation: int, x: float) -> float:
    if operation == ops.SIN:
        return math.sin(x)
    if operation == ops.COS:
        return math.cos(x)
    if operation == ops.SQUARE:
        return x * x
    if operation == ops.RECIPROCAL:
        return 1.0 / x
    if operation == ops.TANH:
        return math.tanh(x)
    if operation == ops.EXP:
        return math.exp(x)
    if operation == ops.SQRT:
        return math.sqrt(max(x, 0.0))
    if operation == ops.LOG:
        return math.log(max(x, 0.0))
    return math.tan(x) if operation == ops.TAN else math.atan(x)


@step
def smooth_range(operation: int, low: float, high: float, first: float, last: float) -> tuple[float, float, int]:
    """The range of a smooth function, given its values at the ends."""
    if operation == ops.RECIPROCAL and low <= 0.0 <= high:
        return -math.inf, math.inf, UNDEFINED
    if operation == ops.TAN and _passes(low, high, math.pi / 2, math.pi):
        return -math.inf, math.inf, UNDEFINED
    bottom, top = outward(min(first, last), max(first, last), LIBRARY)
    bottom, top = bottom - TINY * (low != 0.0), top + TINY * (high != 0.0)
    if operation == ops.SIN or operation == ops.COS:
        peak = math.pi / 2 if operation == ops.SIN else 0.0
        bottom = -1.0 if _passes(low, high, peak + math.pi, _TURN) else max(bottom, -1.0)
        top = 1.0 if _passes(low, high, peak, _TURN) else min(top, 1.0)
    elif operation == ops.TANH:
        bottom, top = max(bottom, -1.0), min(top, 1.0)
    elif operation == ops.SQUARE or operation == ops.SQRT or operation == ops.EXP:
        bottom = 0.0 if operation == ops.SQUARE and low <= 0.0 <= high else max(bottom, 0.0)
        top += TINY
    if (operation == ops.SQRT and low < 0.0) or (operation == ops.LOG and low <= 0.0):
        return bottom, top, UNDEFINED | NOWHERE_DEFINED * (high < 0.0 or (high == 0.0 and operation == ops.LOG))
    return bottom, top, 0


@inlined
def range_of(operation: int, low: float, high: float, least: float, most: float) -> tuple[float, float, int]:
    """An operation on one or two intervals, and its flags."""
    if operation == ops.ADD:
        bottom, top = outward(low + least, high + most, LAST_BITS)
        return bottom, top, 0
    if operation == ops.MULTIPLY:
        bottom, top = product(low, high, least, most)
        return bottom, top, 0
    if operation == ops.NEGATE:
        return -high, -low, 0
    if operation == ops.MAXIMUM:
        return max(low, least), max(high, most), 0
    if operation == ops.ABS:
        return max(max(low, -high), 0.0), max(-low, high), 0
    if operation == ops.STEP:
        return 1.0 * (low > 0.0), 1.0 * (high >= 0.0), KINKED * (low <= 0.0 <= high)
    if operation == ops.PI:
        return math.pi, math.pi * (1 + LAST_BITS), 0
    return smooth_range(operation, low, high, at(operation, low), at(operation, high))


@step
def run_intervals(code: Integers, start: int, end: int, bounds: Floats) -> int:
    """Instructions are rows of a register, an operation and its operands' registers. Returns their flags."""
    flags = 0
    for line in range(start, end):
        target, one, other = code[line, 0], code[line, 2], code[line, 3]
        low, high, more = range_of(code[line, 1], bounds[one, 0], bounds[one, 1], bounds[other, 0], bounds[other, 1])
        bounds[target, 0], bounds[target, 1] = low, high
        flags |= more
    return flags


@kernel
def evaluate(code: Integers, bounds: Floats) -> int:
    return run_intervals(code, 0, len(code), bounds)


@inlined
def _curvature(operation: int, low: float, high: float, bottom: float, top: float) -> tuple[float, float]:
    """The range of the second derivative, from those of the operand and the function, up to rounding."""
    if operation == ops.SIN or operation == ops.COS:
        return -top, -bottom
    if operation == ops.SQUARE:
        return 2.0, 2.0
    if operation == ops.EXP:
        return bottom, top
    if operation == ops.RECIPROCAL:
        return 2 * bottom**3, 2 * top**3
    if operation == ops.SQRT:
        return -0.25 / bottom**3, 0.0
    if operation == ops.LOG:
        return -1.0 / low**2, 0.0
    if operation == ops.TAN:
        return 2 * bottom * (1 + bottom**2), 2 * top * (1 + top**2)
    if operation == ops.TANH:
        return product(-2 * top, -2 * bottom, 0.0, 1 + LIBRARY - max(max(bottom, -top), 0.0) ** 2)
    return product(-2 * high, -2 * low, 0.0, 1 / (1 + max(max(low, -high), 0.0) ** 2) ** 2)


@step
def line_near(operation: int, low: float, high: float) -> tuple[float, float, float, float, float, int]:
    """A slope, a shift and an error with |f(x) - slope · x - shift| ≤ error on the interval; f's range; the flags.

    f is within -f'' · (x - low)(high - x) / 2 of its chord.
    """
    first, last = at(operation, low), at(operation, high)
    bottom, top, flags = smooth_range(operation, low, high, first, last)
    slope, (least, most) = (last - first) / (high - low), _curvature(operation, low, high, bottom, top)
    sag = (high - low) ** 2 / 8 * (1 + 8 * LIBRARY)
    below, above = first - slope * low - max(most, 0.0) * sag, first - slope * low - min(least, 0.0) * sag
    if operation == ops.TANH and 2.0**-30 < slope < 1.0:  # each half is concave or convex, and has one extreme
        touch = math.sqrt(1.0 - slope)
        extreme = touch - slope * math.atanh(touch) + LIBRARY
        below = max(below, min(first - slope * low, -extreme if low < 0.0 else math.inf))
        above = min(above, max(first - slope * low, extreme if high > 0.0 else -math.inf))
    error = (above - below) / 2 + 4 * LIBRARY * (
        abs(first) + abs(last) + abs(slope) * (abs(low) + abs(high)) + above - below
    )
    if flags or not error < (top - bottom) / 2:
        return 0.0, bottom / 2 + top / 2, top / 2 - bottom / 2, bottom, top, flags
    return slope, (below + above) / 2, error, bottom, top, flags


@inlined
def line_near_kink(low: float, high: float, leak: float) -> tuple[float, float, float]:
    """The same for x ↦ x if x > 0 else leak · x, on an interval around 0."""
    slope = (high - leak * low) / (high - low)
    left, right = (leak - slope) * low, (1.0 - slope) * high
    below, above = min(min(left, right), 0.0), max(max(left, right), 0.0)
    return slope, (below + above) / 2, (above - below) / 2 + LIBRARY * (high - low) * (1.0 + abs(leak))
