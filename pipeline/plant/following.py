"""Following boxes of starting states for some steps, and whether they keep to constraints."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

import numpy as np

from pipeline.numerics.arrays import Floats, Integers, kernel_array
from pipeline.numerics.compiled import inlined, kernel
from pipeline.numerics.cores import cores
from pipeline.numerics.deadline import SLICE_SECONDS, checkpoint, paced
from pipeline.numerics.records import record
from pipeline.plant.constraints import BETWEEN, CAUGHT, CLEAR, MARGIN, UNSURE, Constraints, judge
from pipeline.plant.forms import CENTRE, HIGH, LOW, REST, SUMMING, radius
from pipeline.plant.loop import Loop
from pipeline.plant.machine import FLAGS, IS_CANCELLED, LEAST_LEVEL, SYMBOLS, TICKS, Machine, Work, compiled
from pipeline.plant.stepping import advance
from pipeline.plant.symbols import start


@record
class Outcome(NamedTuple):
    """One entry for each box."""

    verdicts: Integers
    flags: Integers
    margins: Floats
    """The MARGIN and TIME of the closest approach to what is forbidden, and the constraint that may be BROKEN."""
    corners: Floats
    """The signs of the box's corner that comes closest at that time."""
    blame: Floats
    """How much each axis of the box has added to the sets' sizes."""
    ends: Floats
    """For each state at the end: its bounds, its centre, its rest, and its generators."""
    tubes: Floats
    """If asked for, the bounds of each state at each instant, and then in each period."""


def follow(
    loop: Loop, lower: Floats, upper: Floats, steps: int, units: Floats, constraints: Constraints | None = None, *,
    pushes: Floats | None = None, levels: Integers | int = 0, symbols: int = 16, floor: float = 2.0**-22,
    stops_in_doubt: bool = False, with_tubes: bool = False, with_ends: bool = False,
) -> Outcome:  # fmt: skip
    """`pushes` fixes the disturbances of each box and step. Each period has at least 2^level substeps."""
    (count, size), program = lower.shape, compiled(loop)
    machine, works = program.machine(units, floor), [program.work(symbols) for _ in range(cores())]
    out = Outcome(
        np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros((count, 3)), np.zeros((count, size)),
        np.zeros((count, size)),
        np.zeros((count, size, (4 + works[0].generators.shape[1]) * with_ends)),
        np.full((count, (2 * steps + 1) * with_tubes, 2, size), np.nan),
    )  # fmt: skip
    held = np.zeros((count, 0, 0)) if pushes is None else np.broadcast_to(pushes, (count, steps, len(loop.disturbance)))
    lower, upper, held, least = map(kernel_array, (lower, upper, held, np.broadcast_to(levels, count).astype(np.int64)))
    constraints = constraints or Constraints.of(size)

    def run(thread: int, items: Integers) -> None:
        work, gaps = works[thread], np.zeros(len(constraints.offsets))
        _follow(machine, work, constraints, lower, upper, held, least, items, int(steps), stops_in_doubt, gaps, out)

    in_threads(run, works, count)
    return out


def halves(lower: Floats, upper: Floats, axes: Integers) -> tuple[Floats, Floats]:
    """Each box cut in two, in pairs."""
    each, (lower, upper) = 2 * np.arange(len(axes)), np.repeat([lower, upper], 2, axis=1)
    upper[each, axes] = lower[each + 1, axes] = lower[each, axes] / 2 + upper[each, axes] / 2
    return lower, upper


def in_threads(run: Callable[[int, Integers], None], works: Sequence[Work], count: int) -> None:
    """Deal so many items out to numbered threads, one for each of `works`.

    One item of a stiff plant can take minutes, so this thread watches for the time limit and Ctrl-C, and then tells
    the kernels to return at their next substep.
    """
    with ThreadPoolExecutor(len(works)) as pool:
        try:
            for some in paced(count):
                threads = range(min(len(works), some.stop - some.start))
                tasks = [pool.submit(run, k, np.arange(some.start + k, some.stop, len(works))) for k in threads]
                while wait(tasks, SLICE_SECONDS).not_done:
                    checkpoint()
                for task in tasks:
                    task.result()
        except BaseException:
            for work in works:
                work.state[IS_CANCELLED] = 1
            raise


@inlined
def blame(machine: Machine, work: Work, shares: Floats) -> None:
    """Errors grow with the size of a set, so the axis that adds most to that is the one to split."""
    for symbol in range(len(shares)):
        for axis in range(len(shares)):
            shares[symbol] += abs(work.generators[axis, symbol]) / machine.units[axis]


@inlined
def _record(work: Work, tube: Floats, done: int, is_continuous: bool) -> None:
    """Row 2k is instant k, and row 2k + 1 the period after it, which gathers the chords of its substeps."""
    ticks = work.state[TICKS]
    for axis in range(tube.shape[2]):
        low, high, present = work.facts[axis, LOW], work.facts[axis, HIGH], 2 * done + 2 * (ticks > 0)
        if is_continuous and present:
            before = present if tube[present, 0, axis] <= tube[present, 1, axis] else present - 2
            stray, is_new = work.stray[0, axis] + SUMMING * 1e-15 * (abs(low) + abs(high)), before != present
            bottom, top = min(low, tube[before, 0, axis]) - stray, max(high, tube[before, 1, axis]) + stray
            tube[present - 1, 0, axis] = bottom if is_new else min(bottom, tube[present - 1, 0, axis])
            tube[present - 1, 1, axis] = top if is_new else max(top, tube[present - 1, 1, axis])
        tube[present, 0, axis], tube[present, 1, axis] = low, high


@kernel
def _follow(
    machine: Machine, work: Work, constraints: Constraints, lower: Floats, upper: Floats, pushes: Floats,
    levels: Integers, items: Integers, steps: int, stops_in_doubt: bool, gaps: Floats, out: Outcome,
) -> None:  # fmt: skip
    size, state = lower.shape[1], work.state
    for box in items:
        state[LEAST_LEVEL], out.margins[box, MARGIN], done, verdict = levels[box], math.inf, 0, CLEAR
        start(work, lower[box], upper[box], True)
        while True:
            if state[TICKS] == 0 and verdict != UNSURE:
                blame(machine, work, out.blame[box])
            if out.tubes.shape[1]:
                _record(work, out.tubes[box], done, machine.period > 0.0)
            found = judge(work, constraints, done, gaps, out.margins[box], out.corners[box])
            verdict = verdict if found == CLEAR or (found == BETWEEN and verdict == UNSURE) else found
            if verdict == CAUGHT or done == steps or (stops_in_doubt and verdict == UNSURE):
                break
            for push in range(pushes.shape[2]):
                work.pushes[0, push] = work.pushes[1, push] = pushes[box, done, push]
            is_alive = advance(machine, work)
            for axis in range(size * stops_in_doubt):
                is_alive &= radius(work.facts, axis) < 2 * machine.units[axis]
            if not is_alive:
                verdict = UNSURE
                break
            done += state[TICKS] == 0
        out.verdicts[box], out.flags[box] = verdict, state[FLAGS]
        for axis in range(size * (out.ends.shape[2] > 0)):
            end, facts = out.ends[box, axis], work.facts[axis]
            end[0], end[1], end[2], end[3] = facts[LOW], facts[HIGH], facts[CENTRE], facts[REST]
            for symbol in range(state[SYMBOLS]):
                end[4 + symbol] = work.generators[axis, symbol]
