"""What the bounds of smooth functions of one number have in common."""

import math

from pipeline.numerics.deferred import inlined, step
from pipeline.operations.intervals import LIBRARY, TINY, LinearBound, Operand, Range, constant_bound, outward

_FAR = 2.0**30


@inlined
def between(x: Operand, first: float, last: float) -> tuple[float, float]:
    """The range of a function that is monotone on x, given libm's values at the ends. Those at 0 are exact."""
    low, high = outward(min(first, last), max(first, last), LIBRARY)
    return low - TINY * (x.low != 0.0), high + TINY * (x.high != 0.0)


@inlined
def may_hold(x: Operand, place: float, period: float) -> bool:
    """Whether place + k · period may lie in x, for some whole k."""
    size = abs(x.low) + abs(x.high)
    room = LIBRARY * (size + period)
    return not size < _FAR or math.floor((x.high + room - place) / period) * period + place >= x.low - 2 * room


@inlined
def beside_chord(x: Operand, first: float, last: float, least: float, most: float) -> tuple[float, float, float]:
    """Given f at the ends of x, and least ≤ f'' ≤ most: the chord's slope, and the range of f - slope · x.

    By the error formula of linear interpolation, f leaves its chord by -f''(ξ) · (x - low) · (high - x) / 2.
    """
    slope, sag = (last - first) / (x.high - x.low), (x.high - x.low) ** 2 / 8 * (1 + 8 * LIBRARY)
    return slope, first - slope * x.low - max(most, 0.0) * sag, first - slope * x.low - min(least, 0.0) * sag


@inlined
def strip(
    x: Operand, first: float, last: float, slope: float, below: float, above: float, values: Range
) -> LinearBound:
    """Given below ≤ f - slope · x ≤ above up to rounding: that strip with room for it, or else the thinner range."""
    terms = abs(first) + abs(last) + abs(slope) * (abs(x.low) + abs(x.high)) + above - below
    error = (above - below) / 2 + 4 * LIBRARY * terms
    if values.flags or not error < (values.high - values.low) / 2:
        return constant_bound(values)
    return LinearBound(slope, 0.0, (below + above) / 2, error, values)


@step
def chord(x: Operand, first: float, last: float, least: float, most: float, values: Range) -> LinearBound:
    """A linear bound on f, given its values at the ends of x, least ≤ f'' ≤ most, and its range."""
    slope, below, above = beside_chord(x, first, last, least, most)
    return strip(x, first, last, slope, below, above, values)
