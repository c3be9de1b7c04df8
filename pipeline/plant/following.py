"""Following boxes of starting states for some steps, and whether they meet sets that are forbidden at given times."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from pipeline.geometry.difference import subtract
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.scales import fitted
from pipeline.geometry.shapes import describe
from pipeline.numerics.arrays import Floats, Integers, kernel_array
from pipeline.numerics.compiled import inlined, kernel, step
from pipeline.numerics.cores import cores
from pipeline.numerics.deadline import paced
from pipeline.numerics.records import record
from pipeline.plant.flow import PERIOD_TICKS
from pipeline.plant.forms import CENTRE, HIGH, LOW, REST, SUMMING, along, radius
from pipeline.plant.loop import Loop
from pipeline.plant.machine import FLAGS, LEAST_LEVEL, SYMBOLS, TICKS, Machine, Work, compiled
from pipeline.plant.stepping import advance
from pipeline.plant.symbols import start

CLEAR, CAUGHT, UNSURE, BETWEEN = range(4)
"""No trajectory of a box meets a forbidden set; all do; neither is known; only between instants is it in doubt."""
IS_OPEN, FIRST, LAST, IS_THROUGHOUT = range(4)


@record
class Forbidden(NamedTuple):
    normals: Floats
    offsets: Floats
    starts: Integers
    rules: Integers
    """For each polyhedron: whether it lacks its border, its FIRST and LAST step, and if the time between counts."""

    @classmethod
    def of(cls, size: int, *groups: tuple[Polyhedra, bool, int, int, bool]) -> "Forbidden":
        rows = Polyhedra.join([Polyhedra.of([], np.ones(size)), *(group[0] for group in groups)])
        rules = np.array([rule for parts, *rule in groups for _ in range(len(parts))], np.int64).reshape(-1, 4)
        return cls._make(map(kernel_array, (rows.normals, rows.offsets, rows.starts, rules)))


@record
class Outcome(NamedTuple):
    """One entry for each box."""

    verdicts: Integers
    flags: Integers
    margins: Floats
    """The least distance of the centre from a forbidden set, as its rows measure it; the time; the polyhedron."""
    corners: Floats
    """The signs of the box's corner that comes closest at that time."""
    blame: Floats
    """How much each axis of the box has added to the sets' sizes."""
    ends: Floats
    """For each state at the end: its bounds, its centre, its rest, and its generators."""
    tubes: Floats
    """If asked for, the bounds of each state at each instant, and then in each period."""


def follow(
    loop: Loop, lower: Floats, upper: Floats, steps: int, units: Floats, forbidden: Forbidden | None = None, *,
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
    forbidden = forbidden or Forbidden.of(size)

    def run(work: Work, items: Integers) -> None:
        gaps = np.zeros(len(forbidden.offsets))
        _follow(machine, work, forbidden, lower, upper, held, least, items, int(steps), stops_in_doubt, gaps, out)

    in_threads(run, works, np.arange(count))
    return out


def halves(lower: Floats, upper: Floats, axes: Integers) -> tuple[Floats, Floats]:
    """Each box cut in two, in pairs."""
    each, (lower, upper) = 2 * np.arange(len(axes)), np.repeat([lower, upper], 2, axis=1)
    upper[each, axes] = lower[each + 1, axes] = lower[each, axes] / 2 + upper[each, axes] / 2
    return lower, upper


def outside(region: Polyhedra) -> tuple[Polyhedra, bool]:
    """What a union of polyhedra leaves of all states, and whether those pieces are without their borders."""
    if len(region) == 1:
        rows = region.largest_at_one()
        return Polyhedra(-rows.normals, -rows.offsets, np.arange(len(rows.offsets) + 1), rows.scale), True
    shapes = describe(fitted(region))
    return subtract(describe(Polyhedra.of([Polyhedron.space(region.dimension)], shapes.scale)), shapes)[
        0
    ].polyhedra, False


def in_threads(run: Callable[[Any, Integers], None], works: list[Any], items: Integers) -> None:
    """Deal items out to threads that each have their own room, in stretches between which limits are noticed."""
    with ThreadPoolExecutor(len(works)) as pool:
        for some in paced(len(items)):
            shares = [items[some][place :: len(works)].copy() for place in range(len(works))]
            list(pool.map(run, works, shares) if some.stop - some.start > 2 else map(run, works, shares))


@step
def _meet(work: Work, forbidden: Forbidden, size: int, done: int, gaps: Floats, box: int, out: Outcome) -> int:
    """The verdict on the present set and the way to it. `gaps` carries each row's last distance."""
    generators, facts, symbols, ticks = work.generators, work.facts, work.state[SYMBOLS], work.state[TICKS]
    time, verdict = done + ticks / PERIOD_TICKS, CLEAR
    for piece in range(len(forbidden.rules)):
        first, last, is_open = (
            forbidden.rules[piece, FIRST],
            forbidden.rules[piece, LAST],
            forbidden.rules[piece, IS_OPEN],
        )
        is_throughout = forbidden.rules[piece, IS_THROUGHOUT]
        if not first <= time <= last or (ticks and not is_throughout):
            continue
        is_apart, is_inside, stays_apart, margin, nearest = (
            False,
            True,
            not is_throughout or time == first,
            -math.inf,
            -1,
        )
        for row in range(forbidden.starts[piece], forbidden.starts[piece + 1]):
            low, high = along(generators, facts, symbols, forbidden.normals[row])
            gap, stray, offset = low - forbidden.offsets[row], 0.0, forbidden.offsets[row]
            for axis in range(size):
                stray += abs(forbidden.normals[row, axis]) * work.stray[0, axis]
            is_apart |= gap > 0.0 or (gap == 0.0 and is_open > 0)
            is_inside &= high < offset or (high == offset and is_open == 0)
            stays_apart |= min(gap, gaps[row]) > stray * SUMMING
            gaps[row] = gap
            if (low + high) / 2 - offset > margin:
                margin, nearest = (low + high) / 2 - offset, row
        if margin < out.margins[box, 0] or is_inside:
            out.margins[box, 0], out.margins[box, 1], out.margins[box, 2] = margin, time, piece
            for symbol in range(size * (nearest >= 0)):
                slope = 0.0
                for axis in range(size):
                    slope += forbidden.normals[nearest, axis] * generators[axis, symbol]
                out.corners[box, symbol] = -1.0 if slope > 0.0 else 1.0
        if is_inside:
            return CAUGHT
        verdict = UNSURE if not is_apart or verdict == UNSURE else verdict if stays_apart else BETWEEN
    return verdict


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
    machine: Machine, work: Work, forbidden: Forbidden, lower: Floats, upper: Floats, pushes: Floats, levels: Integers,
    items: Integers, steps: int, stops_in_doubt: bool, gaps: Floats, out: Outcome,
) -> None:  # fmt: skip
    size, state = lower.shape[1], work.state
    for box in items:
        state[LEAST_LEVEL], out.margins[box, 0], done, verdict = levels[box], math.inf, 0, CLEAR
        start(work, lower[box], upper[box], True)
        while True:
            if state[TICKS] == 0 and verdict != UNSURE:
                blame(machine, work, out.blame[box])
            if out.tubes.shape[1]:
                _record(work, out.tubes[box], done, machine.period > 0.0)
            found = _meet(work, forbidden, size, done, gaps, box, out)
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
