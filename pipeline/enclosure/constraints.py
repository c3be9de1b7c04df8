"""Sets that states must be in at given times, and the test of an enclosure against them."""

import math
from typing import NamedTuple

import numpy as np

from pipeline.enclosure.forms import SUMMING, along
from pipeline.enclosure.taylor import PERIOD_TICKS
from pipeline.enclosure.workspace import SYMBOLS, TICKS, Workspace
from pipeline.geometry.membership import ExactSet
from pipeline.numerics.arrays import Flags, Floats, Integers, kernel_array, starts_of
from pipeline.numerics.compiled import inlined, step
from pipeline.numerics.records import record

CLEAR, CAUGHT, UNSURE, BETWEEN = range(4)
"""No trajectory of a box breaks a constraint; all do; neither is known; only between instants is it in doubt."""
MARGIN, TIME, BROKEN = range(3)
"""The closest approach of a box's centre to a forbidden set, as its rows measure it; when; and whose set that is."""
_FIRST_STEP, _LAST_STEP, _IS_THROUGHOUT, _FORBIDDEN, _ALLOWED, _END = range(6)
_APART, _INSIDE, _STRADDLING = range(3)


class Constraint(NamedTuple):
    """From the first step to the last, and perhaps between the sampling instants too, the state is in `allowed`."""

    allowed: ExactSet
    first: int
    last: int
    is_throughout: bool = False


@record
class Constraints(NamedTuple):
    """Constraints as arrays for the kernels: the convex pieces of each forbidden set, and then of its allowed set."""

    normals: Floats
    offsets: Floats
    is_strict: Flags
    starts: Integers
    """The first row of each piece."""
    rules: Integers
    """For each constraint: its times, its first forbidden and allowed piece, and the end of its pieces."""

    @classmethod
    def of(cls, size: int, *constraints: Constraint) -> "Constraints":
        sides = [side for allowed, *_ in constraints for side in (allowed.complement, allowed)]
        joined, ends = ExactSet((p for side in sides for p in side.pieces), size), starts_of(list(map(len, sides)))
        rules = [(*constraint[1:], *ends[2 * k : 2 * k + 3]) for k, constraint in enumerate(constraints)]
        rows = joined.rounded
        arrays = rows.normals, rows.offsets, joined.is_strict, rows.starts, np.array(rules, np.int64).reshape(-1, 6)
        return cls._make(map(kernel_array, arrays))


@inlined
def _side(constraints: Constraints, row: int, low: float, high: float) -> int:
    """Of a row's half-space, given the range of its normal over an enclosure."""
    offset, is_strict = constraints.offsets[row], constraints.is_strict[row]
    if low > offset or (low == offset and is_strict):
        return _APART
    return _INSIDE if high < offset or (high == offset and not is_strict) else _STRADDLING


@step
def _side_of_union(workspace: Workspace, constraints: Constraints, first_piece: int, end: int) -> int:
    found = _APART
    for piece in range(first_piece, end):
        is_apart, is_inside = False, True
        for row in range(constraints.starts[piece], constraints.starts[piece + 1]):
            low, high = along(
                workspace.generators, workspace.forms, workspace.status[SYMBOLS], constraints.normals[row]
            )
            side = _side(constraints, row, low, high)
            is_apart, is_inside = is_apart or side == _APART, is_inside and side == _INSIDE
        if is_inside:
            return _INSIDE
        found = found if is_apart else _STRADDLING
    return found


@step
def judge(
    workspace: Workspace, constraints: Constraints, done: int, gaps: Floats, closest: Floats, corner: Floats
) -> int:
    """The verdict on the enclosure in `workspace` after `done` whole steps, and on the way from the last substep.

    The forbidden and the allowed pieces are exact complements. So the enclosure is clear if it is apart from all the
    former or inside one of the latter, and caught if it is the other way round; a seam within either side does not
    matter. Between two substeps, a state is within `chord_gap` of its chord, so it stays out of a piece if one row
    has that much room at both ends. `gaps` carries each row's room to the next call.

    `closest` and `corner` note the closest approach so far, and the signs of the starting box's corner that makes it.
    """
    generators, size, ticks = workspace.generators, len(corner), workspace.status[TICKS]
    time, verdict = done + ticks / PERIOD_TICKS, CLEAR
    for number in range(len(constraints.rules)):
        rule = constraints.rules[number]
        if not rule[_FIRST_STEP] <= time <= rule[_LAST_STEP] or (ticks and not rule[_IS_THROUGHOUT]):
            continue
        is_clear, stays_clear, is_caught = True, True, False
        for piece in range(rule[_FORBIDDEN], rule[_ALLOWED]):
            is_apart, is_inside, margin, nearest = False, True, -math.inf, -1
            stays_apart = not rule[_IS_THROUGHOUT] or time == rule[_FIRST_STEP]
            for row in range(constraints.starts[piece], constraints.starts[piece + 1]):
                low, high = along(generators, workspace.forms, workspace.status[SYMBOLS], constraints.normals[row])
                side, offset, gap = _side(constraints, row, low, high), constraints.offsets[row], 0.0
                for axis in range(size):
                    gap += abs(constraints.normals[row, axis]) * workspace.chord_gap[axis]
                is_apart, is_inside = is_apart or side == _APART, is_inside and side == _INSIDE
                stays_apart |= min(low - offset, gaps[row]) > gap * SUMMING
                gaps[row] = low - offset
                if (low + high) / 2 - offset > margin:
                    margin, nearest = (low + high) / 2 - offset, row
            if margin < closest[MARGIN]:
                closest[MARGIN], closest[TIME], closest[BROKEN] = margin, time, number
                for symbol in range(size * (nearest >= 0)):
                    slope = 0.0
                    for axis in range(size):
                        slope += constraints.normals[nearest, axis] * generators[axis, symbol]
                    corner[symbol] = -1.0 if slope > 0.0 else 1.0
            is_clear, stays_clear, is_caught = (
                is_clear and is_apart,
                stays_clear and stays_apart,
                is_caught or is_inside,
            )
        if not (is_clear or is_caught):
            side = _side_of_union(workspace, constraints, rule[_ALLOWED], rule[_END])
            is_clear, is_caught = side == _INSIDE, side == _APART
        if is_caught:
            closest[TIME], closest[BROKEN] = time, number
            return CAUGHT
        verdict = UNSURE if not is_clear or verdict == UNSURE else verdict if stays_clear else BETWEEN
    return verdict
