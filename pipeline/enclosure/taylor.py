"""One substep of a plant in continuous time: a validated Taylor step on affine forms.

This is the two-stage method of Lohner (1987), as surveyed by Nedialkov, Jackson and Corliss (*Validated solutions of
initial value problems for ordinary differential equations*, 1999). First a box B is found that holds all solutions
throughout the substep. Then the solutions are a Taylor polynomial, whose last coefficient is bounded over B.
"""

import math

from pipeline.enclosure.forms import (
    CENTRE,
    REMAINDER,
    ROUNDING,
    SPREAD,
    SUMMING,
    combine,
    radius,
    run_forms,
    set_bounds,
)
from pipeline.enclosure.instructions import HIGH, LOW, run_intervals
from pipeline.enclosure.symbols import copy, make_room, promote, set_interval
from pipeline.enclosure.tape import ORDER, SERIES, SLOPES, Tape
from pipeline.enclosure.workspace import FLAGS, HAS_JUMPED, LEAST_LEVEL, LEVEL, SYMBOLS, TICKS, Workspace
from pipeline.numerics.arrays import Floats
from pipeline.numerics.compiled import inlined, step
from pipeline.operations.intervals import JUMPS, KINKED, LAST_BITS, NOWHERE_DEFINED, TINY, UNDEFINED, outward, product

LAST_LEVEL = 14
"""A substep is the period, halved as often as its level says."""
PERIOD_TICKS = 2**LAST_LEVEL
LOST = 8
"""The flag of an enclosure that cannot go on."""
_ACCURACY, _LAST_LEVEL_FOR_ACCURACY = 2.0**-8, 7
_MOST_INDIRECT_SHARE = 2.0**-4
_RATE, _CURVATURE = range(2)
"""The first two rows of `Tape.series`."""


@inlined
def _bound_sections(tape: Tape, workspace: Workspace, first: int, end: int) -> int:
    return run_intervals(tape.code, tape.sections[first], tape.sections[end], workspace.bounds)


@step
def _a_priori_enclosure(tape: Tape, workspace: Workspace, length: float) -> int:
    """Find B, in `workspace.bounds`. Returns 0, or the flags of the failure.

    If the present box plus [0, length] · rate(G) lies strictly inside a guess G, no solution can reach the border of G
    within the substep. So all stay in that sum, which is B (Picard's operator).
    """
    forms, bounds, scratch, size = workspace.forms, workspace.bounds, workspace.taylor, len(tape.units)
    for axis in range(size):
        bounds[axis, LOW], bounds[axis, HIGH] = forms[axis, LOW], forms[axis, HIGH]
    for attempt in range(size + 4):
        flags = _bound_sections(tape, workspace, SERIES, SERIES + 1)
        if flags & UNDEFINED:
            return flags if attempt == 0 else UNDEFINED
        is_inside = attempt > 0
        for axis in range(size):
            rate = tape.series[_RATE, axis]
            low, high = product(0.0, length, bounds[rate, LOW], bounds[rate, HIGH])
            low, high = outward(forms[axis, LOW] + low, forms[axis, HIGH] + high, LAST_BITS)
            scratch.next_low[axis], scratch.next_high[axis] = low, high
            is_inside &= bounds[axis, LOW] < low and high < bounds[axis, HIGH]
        for axis in range(size):
            low, high = scratch.next_low[axis], scratch.next_high[axis]
            growth = (high - low) - (forms[axis, HIGH] - forms[axis, LOW])
            room = growth / 4 + ROUNDING * (abs(low) + abs(high)) + TINY
            if is_inside:
                bounds[axis, LOW], bounds[axis, HIGH] = low, high
            elif not (bounds[axis, LOW] < low and high < bounds[axis, HIGH]):
                bounds[axis, LOW], bounds[axis, HIGH] = low - room, high + room
        if is_inside:
            return 0
    return LOST


@inlined
def _largest(workspace: Workspace, register: int) -> float:
    return max(abs(workspace.bounds[register, LOW]), abs(workspace.bounds[register, HIGH]))


@inlined
def _largest_share(tape: Tape, values: Floats) -> float:
    most = 0.0
    for axis in range(len(tape.units)):
        most = max(most, values[axis] / tape.units[axis])
    return most


@step
def _bound_deviation(tape: Tape, workspace: Workspace, length: float) -> float:
    """Bound the distance e of any disturbed solution from the one under the middle disturbance. Given B.

    By the mean value theorem, e' lies in slopes(B) · (e, w - middle). So a `deviation` bounds |e| if it exceeds the
    `direct` part, which comes from w, plus the `indirect` part, which comes from itself. Returns the size of the
    indirect part beside the direct one, or inf if the substep is too long for such a bound.
    """
    size, first, scratch = len(tape.units), len(tape.units) + len(tape.commands), workspace.taylor
    if _bound_sections(tape, workspace, SLOPES, SLOPES + 1) & UNDEFINED:
        return math.inf
    deviation, indirect, direct = scratch.deviation, scratch.indirect, scratch.direct
    for axis in range(size):
        direct[axis] = 0.0
        for register in range(first, first + workspace.disturbances.shape[1]):
            direct[axis] += (
                length * _largest(workspace, tape.slopes[axis, register]) * radius(workspace.forms, register)
            )
        deviation[axis] = direct[axis] * 1.25 + TINY
    for _ in range(size + 4):
        is_inside = True
        for axis in range(size):
            indirect[axis] = 0.0
            for other in range(size):
                indirect[axis] += length * _largest(workspace, tape.slopes[axis, other]) * deviation[other] * SUMMING
            if not (direct[axis] + indirect[axis]) * SUMMING < deviation[axis]:
                deviation[axis], is_inside = (direct[axis] + indirect[axis]) * 1.25 + TINY, False
        if is_inside:
            return _largest_share(tape, indirect) / max(_largest_share(tape, direct), TINY)
    return math.inf


@step
def _plan(tape: Tape, workspace: Workspace, length: float, is_disturbed: bool) -> tuple[int, float, bool]:
    """A substep's order, or minus the flags of its failure; its error as a share of that allowed; and whether it jumps.

    It leaves B, and bounds over B of the coefficients up to that order. Across a kink only two coefficients exist.
    Across a jump there is only the rate, whose bounds also hold every mix of its sides (Filippov) and all disturbances.
    """
    size, first, bounds = len(tape.units), len(tape.units) + len(tape.commands), workspace.bounds
    for register in range(size, first + workspace.disturbances.shape[1]):
        bounds[register, LOW], bounds[register, HIGH] = workspace.forms[register, LOW], workspace.forms[register, HIGH]
    flags = _a_priori_enclosure(tape, workspace, length)
    if flags:
        return -flags, math.inf, False
    allowed = tape.floor
    for axis in range(size):
        allowed = max(allowed, _ACCURACY * radius(workspace.forms, axis) / tape.units[axis])
        workspace.taylor.deviation[axis] = workspace.taylor.indirect[axis] = 0.0
    order, flags = ORDER, _bound_sections(tape, workspace, SERIES, SERIES + 2)
    jumps = flags & JUMPS > 0
    excess = _bound_deviation(tape, workspace, length) / _MOST_INDIRECT_SHARE if is_disturbed and not jumps else 0.0
    if excess == math.inf:
        return -LOST, excess, False
    if flags & (UNDEFINED | JUMPS):
        order = 1
    elif flags or _bound_sections(tape, workspace, SERIES + 2, SERIES + ORDER):
        order = 2
    excess *= min(1.0, 4 * _largest_share(tape, workspace.taylor.indirect) / allowed * tape.period / length)
    for axis in range(size):
        last = tape.series[order - 1, axis]
        error = (bounds[last, HIGH] - bounds[last, LOW]) / 2 * length ** (order - 1) * tape.period
        excess = max(excess, error / (allowed * tape.units[axis])) if error < math.inf else math.inf
    return order, excess, jumps


@inlined
def _sum_series(tape: Tape, workspace: Workspace, axis: int, order: int, length: float) -> None:
    """One state's Taylor polynomial and Lagrange remainder, into a spare register; and its `chord_gap`."""
    generators, forms, symbols, scratch = (
        workspace.generators,
        workspace.forms,
        workspace.status[SYMBOLS],
        workspace.taylor,
    )
    target, last, power = len(forms) - 1 - axis, workspace.bounds[tape.series[order - 1, axis]], length**order
    middle, half = (last[LOW] + last[HIGH]) / 2, (last[HIGH] - last[LOW]) / 2
    error = half * power + scratch.indirect[axis]
    combine(generators, forms, symbols, target, 1.0, axis, 0.0, axis, middle * power, error)
    for degree in range(1, order):
        coefficient = tape.series[degree - 1, axis]
        combine(generators, forms, symbols, target, 1.0, target, length**degree, coefficient, 0.0, 0.0)
    bend = _largest(workspace, tape.series[_CURVATURE, axis]) * length**2 / 4 if order > 1 else 2 * half * length
    workspace.chord_gap[axis] = (scratch.deviation[axis] + bend) * SUMMING


@step
def substep(tape: Tape, workspace: Workspace) -> None:
    """Given forms of the states and the held controls: advance as far as is accurate, but not beyond the period.

    Unless it flags LOST, the states' forms then hold every solution, under every disturbance signal within its bounds.
    The series is that for the middle disturbance. The mean of any other signal gets a new symbol, and the indirect part
    of its effect goes into the remainder.
    """
    generators, forms, bounds, status = workspace.generators, workspace.forms, workspace.bounds, workspace.status
    size, first, signals = len(tape.units), len(tape.units) + len(tape.commands), workspace.disturbances.shape[1]
    make_room(workspace, size, first, size + signals)
    symbols, is_disturbed = status[SYMBOLS], False
    for signal in range(signals):
        low, high = workspace.disturbances[LOW, signal], workspace.disturbances[HIGH, signal]
        set_interval(generators, forms, first + signal, low, high, -1)
        is_disturbed |= low < high and symbols > 0
    while True:
        length = tape.period / 2 ** status[LEVEL]
        order, excess, jumps = _plan(tape, workspace, length, is_disturbed)
        if order > 0 and (excess <= 1.0 or (status[LEVEL] >= _LAST_LEVEL_FOR_ACCURACY and excess < math.inf)):
            break
        if status[LEVEL] == LAST_LEVEL or (order < 0 and -order & NOWHERE_DEFINED):
            status[FLAGS] |= LOST | max(-order, 0)
            return
        status[LEVEL] += 1
    is_disturbed, status[HAS_JUMPED] = is_disturbed and not jumps, status[HAS_JUMPED] | jumps
    for signal in range(signals):
        middle, workspace.taylor.half_widths[signal] = forms[first + signal, CENTRE], radius(forms, first + signal)
        set_interval(generators, forms, first + signal, middle, middle, -1)
    flags = run_forms(tape.code, tape.sections[SERIES], tape.sections[SERIES + order - 1], generators, forms, symbols)
    status[FLAGS] |= LOST * (flags > KINKED)
    for axis in range(size):
        _sum_series(tape, workspace, axis, order, length)
    for axis in range(size):
        copy(generators, forms, axis, len(forms) - 1 - axis, symbols)
        for signal in range(signals * is_disturbed):
            slope, effect = tape.slopes[axis, first + signal], length * workspace.taylor.half_widths[signal]
            generators[axis, symbols + signal] = effect * (bounds[slope, LOW] + bounds[slope, HIGH]) / 2
            forms[axis, SPREAD] = (forms[axis, SPREAD] + abs(generators[axis, symbols + signal])) * SUMMING
            doubt = (bounds[slope, HIGH] - bounds[slope, LOW]) / 2 + ROUNDING * _largest(workspace, slope)
            forms[axis, REMAINDER] += effect * doubt
        set_bounds(forms, axis, bounds[axis, LOW], bounds[axis, HIGH])
    status[SYMBOLS] = promote(generators, forms, 0, size, symbols + signals * is_disturbed)
    ticks = PERIOD_TICKS >> status[LEVEL]
    status[TICKS] = (status[TICKS] + ticks) % PERIOD_TICKS
    if excess * 2 ** (order - 1) < 0.7 and status[LEVEL] > status[LEAST_LEVEL] and status[TICKS] % (2 * ticks) == 0:
        status[LEVEL] -= 1
