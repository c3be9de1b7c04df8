"""One substep of a plant in continuous time: a Taylor step on affine forms, with a proved remainder.

A box B holds the solutions throughout a substep of length h if the present box plus [0, h] · rate(B) lies in it. The
series is that for the middle disturbance, and its last coefficient is bounded over B. Across a kink only two
coefficients exist. Any other disturbance signal moves the solution by some e, whose derivative lies in
slopes(B) · (e, w - middle).
"""

import math

from pipeline.numerics.compiled import inlined, step
from pipeline.plant.forms import (
    CENTRE,
    HIGH,
    LOW,
    REST,
    ROUNDING,
    SPREAD,
    SUMMING,
    combine,
    radius,
    run_forms,
    set_bounds,
)
from pipeline.plant.intervals import (
    KINKED,
    LAST_BITS,
    NOWHERE_DEFINED,
    TINY,
    UNDEFINED,
    outward,
    product,
    run_intervals,
)
from pipeline.plant.machine import FLAGS, LEAST_LEVEL, LEVEL, ORDER, SERIES, SLOPES, SYMBOLS, TICKS, Machine, Work
from pipeline.plant.symbols import copy, make_room, promote, set_interval

LAST_LEVEL = 14
"""A substep is the period, halved as often as its level says."""
PERIOD_TICKS = 2**LAST_LEVEL
LOST = 8
"""The flag of an enclosure that cannot go on."""
_ACCURACY, _LAST_LEVEL_FOR_ACCURACY = 2.0**-8, 7
_DISTURBED_TURN = 2.0**-4


@step
def _enclose(machine: Machine, work: Work, length: float) -> int:
    """Find B, in `work.bounds`. Returns 0 or the flags of the failure."""
    facts, bounds, size = work.facts, work.bounds, len(machine.units)
    for axis in range(size):
        bounds[axis, 0], bounds[axis, 1] = facts[axis, LOW], facts[axis, HIGH]
    for attempt in range(size + 4):
        flags = run_intervals(machine.code, machine.sections[SERIES], machine.sections[SERIES + 1], bounds)
        if flags & UNDEFINED:
            return flags if attempt == 0 else UNDEFINED
        is_inside = attempt > 0
        for axis in range(size):
            low, high = product(0.0, length, bounds[machine.series[0, axis], 0], bounds[machine.series[0, axis], 1])
            low, high = outward(facts[axis, LOW] + low, facts[axis, HIGH] + high, LAST_BITS)
            work.stray[1, axis], work.stray[2, axis] = low, high
            is_inside &= bounds[axis, 0] < low and high < bounds[axis, 1]
        for axis in range(size):
            low, high = work.stray[1, axis], work.stray[2, axis]
            room = (
                ((high - low) - (facts[axis, HIGH] - facts[axis, LOW])) / 4 + ROUNDING * (abs(low) + abs(high)) + TINY
            )
            if is_inside:
                bounds[axis, 0], bounds[axis, 1] = low, high
            elif not (bounds[axis, 0] < low and high < bounds[axis, 1]):
                bounds[axis, 0], bounds[axis, 1] = low - room, high + room
        if is_inside:
            return 0
    return LOST


@inlined
def _largest(work: Work, register: int) -> float:
    return max(abs(work.bounds[register, 0]), abs(work.bounds[register, 1]))


@step
def _bound_deviation(machine: Machine, work: Work, length: float) -> float:
    """Bound |e| in `stray[0]`, and how far e is from length · slopes · (the mean of w - middle) in `stray[1]`.

    Returns the share of e that the second is, or inf if the substep is too long to tell.
    """
    size, first = len(machine.units), len(machine.units) + len(machine.commands)
    if run_intervals(machine.code, machine.sections[SLOPES], machine.sections[SLOPES + 1], work.bounds) & UNDEFINED:
        return math.inf
    deviation, beyond, direct = work.stray[0], work.stray[1], work.stray[2]
    for axis in range(size):
        direct[axis] = 0.0
        for push in range(work.pushes.shape[1]):
            direct[axis] += (
                length * _largest(work, machine.slopes[axis, first + push]) * radius(work.facts, first + push)
            )
        deviation[axis] = direct[axis] * 1.25 + TINY
    for _ in range(size + 4):
        is_inside = True
        for axis in range(size):
            beyond[axis] = 0.0
            for other in range(size):
                beyond[axis] += length * _largest(work, machine.slopes[axis, other]) * deviation[other] * SUMMING
            if not (direct[axis] + beyond[axis]) * SUMMING < deviation[axis]:
                deviation[axis], is_inside = (direct[axis] + beyond[axis]) * 1.25 + TINY, False
        if is_inside:
            most, whole = 0.0, TINY
            for axis in range(size):
                most, whole = (
                    max(most, beyond[axis] / machine.units[axis]),
                    max(whole, direct[axis] / machine.units[axis]),
                )
            return most / whole
    return math.inf


@step
def _plan(machine: Machine, work: Work, length: float, is_pushed: bool) -> tuple[int, float]:
    """A substep's order, or minus the flags of its failure; and its error as a share of that allowed."""
    size, first, bounds = len(machine.units), len(machine.units) + len(machine.commands), work.bounds
    for register in range(size, first + work.pushes.shape[1]):
        bounds[register, 0], bounds[register, 1] = work.facts[register, LOW], work.facts[register, HIGH]
    flags = _enclose(machine, work, length)
    if flags:
        return -flags, math.inf
    reach = machine.floor
    for axis in range(size):
        reach, work.stray[0, axis], work.stray[1, axis] = (
            max(reach, _ACCURACY * radius(work.facts, axis) / machine.units[axis]),
            0.0,
            0.0,
        )
    excess = _bound_deviation(machine, work, length) / _DISTURBED_TURN if is_pushed else 0.0
    if excess == math.inf:
        return -LOST, excess
    order, flags = ORDER, run_intervals(machine.code, machine.sections[SERIES], machine.sections[SERIES + 2], bounds)
    if flags & UNDEFINED:
        order = 1
    elif flags or run_intervals(machine.code, machine.sections[SERIES + 2], machine.sections[SERIES + ORDER], bounds):
        order = 2
    excess *= min(1.0, 4 * _spread_of(machine, work) / reach * machine.period / length)
    for axis in range(size):
        last = machine.series[order - 1, axis]
        error = (bounds[last, 1] - bounds[last, 0]) / 2 * length ** (order - 1) * machine.period
        excess = max(excess, error / (reach * machine.units[axis])) if error < math.inf else math.inf
    return order, excess


@inlined
def _spread_of(machine: Machine, work: Work) -> float:
    most = 0.0
    for axis in range(len(machine.units)):
        most = max(most, work.stray[1, axis] / machine.units[axis])
    return most


@step
def substep(machine: Machine, work: Work) -> None:
    """Advance as far as is accurate, but not beyond the period. `stray[0]` then bounds the distance from the chord."""
    generators, facts, bounds, state = work.generators, work.facts, work.bounds, work.state
    size, first, pushes = len(machine.units), len(machine.units) + len(machine.commands), work.pushes.shape[1]
    make_room(work, size, first, size + pushes)
    symbols, is_pushed = state[SYMBOLS], False
    for push in range(pushes):
        set_interval(generators, facts, first + push, work.pushes[0, push], work.pushes[1, push], -1)
        is_pushed |= work.pushes[0, push] < work.pushes[1, push] and symbols > 0
    while True:
        length = machine.period / 2 ** state[LEVEL]
        order, excess = _plan(machine, work, length, is_pushed)
        if order > 0 and (excess <= 1.0 or (state[LEVEL] >= _LAST_LEVEL_FOR_ACCURACY and excess < math.inf)):
            break
        if state[LEVEL] == LAST_LEVEL or (order < 0 and -order & NOWHERE_DEFINED):
            state[FLAGS] |= LOST | max(-order, 0)
            return
        state[LEVEL] += 1
    for push in range(pushes):
        middle, half = facts[first + push, CENTRE], radius(facts, first + push)
        set_interval(generators, facts, first + push, middle, middle, -1)
        work.stray[2, push] = half
    flags = run_forms(
        machine.code, machine.sections[SERIES], machine.sections[SERIES + order - 1], generators, facts, symbols
    )
    state[FLAGS] |= LOST * (flags > KINKED)
    for axis in range(size):
        target, last, power = len(facts) - 1 - axis, machine.series[order - 1, axis], length**order
        middle, error = (bounds[last, 0] + bounds[last, 1]) / 2, (bounds[last, 1] - bounds[last, 0]) / 2
        combine(
            generators,
            facts,
            symbols,
            target,
            1.0,
            axis,
            0.0,
            axis,
            middle * power,
            error * power + work.stray[1, axis],
        )
        for degree in range(1, order):
            combine(
                generators,
                facts,
                symbols,
                target,
                1.0,
                target,
                length**degree,
                machine.series[degree - 1, axis],
                0.0,
                0.0,
            )
        bend = _largest(work, machine.series[1, axis]) * length**2 / 4 if order > 1 else 2 * error * length
        work.stray[0, axis] = (work.stray[0, axis] + bend) * SUMMING
    for axis in range(size):
        copy(generators, facts, axis, len(facts) - 1 - axis, symbols)
        for push in range(pushes * is_pushed):
            slope, effect = machine.slopes[axis, first + push], length * work.stray[2, push]
            generators[axis, symbols + push] = effect * (bounds[slope, 0] + bounds[slope, 1]) / 2
            facts[axis, SPREAD] = (facts[axis, SPREAD] + abs(generators[axis, symbols + push])) * SUMMING
            facts[axis, REST] += effect * ((bounds[slope, 1] - bounds[slope, 0]) / 2 + ROUNDING * _largest(work, slope))
        set_bounds(facts, axis, bounds[axis, 0], bounds[axis, 1])
    state[SYMBOLS] = promote(generators, facts, 0, size, symbols + pushes * is_pushed)
    ticks = PERIOD_TICKS >> state[LEVEL]
    state[TICKS] = (state[TICKS] + ticks) % PERIOD_TICKS
    if excess * 2 ** (order - 1) < 0.7 and state[LEVEL] > state[LEAST_LEVEL] and state[TICKS] % (2 * ticks) == 0:
        state[LEVEL] -= 1
