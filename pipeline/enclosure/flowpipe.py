"""Flowpipes: enclosures of all trajectories from boxes of starting states, and whether they keep to constraints."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

import numpy as np

from pipeline.enclosure.constraints import BETWEEN, CAUGHT, CLEAR, MARGIN, UNSURE, Constraints, judge
from pipeline.enclosure.forms import COLUMNS, SUMMING, radius
from pipeline.enclosure.instructions import HIGH, LOW
from pipeline.enclosure.stepping import advance
from pipeline.enclosure.symbols import start
from pipeline.enclosure.tape import Recording, Tape
from pipeline.enclosure.workspace import FLAGS, IS_CANCELLED, LEAST_LEVEL, SYMBOLS, TICKS, Workspace
from pipeline.numerics.arrays import Array, Floats, Integers, kernel_array
from pipeline.numerics.compiled import inlined, kernel
from pipeline.numerics.cores import cores
from pipeline.numerics.deadline import SLICE_SECONDS, checkpoint, paced
from pipeline.numerics.records import record
from pipeline.system.loop import Loop


@record
class Flowpipes(NamedTuple):
    """What became of some boxes of starting states. Each array has one entry for each box."""

    verdicts: Integers
    flags: Integers
    margins: Floats
    """The MARGIN and TIME of the closest approach to what is forbidden, and the constraint that may be BROKEN."""
    corners: Floats
    """The signs of the box's corner that comes closest at that time."""
    split_scores: Floats
    """How much each axis of the box has added to the sets' sizes."""
    end_forms: Floats
    """The LOW, HIGH, CENTRE, SPREAD and REMAINDER of each state at the end."""
    end_generators: Floats
    """If asked for, each state's generators at the end. The first are those of the box's own axes."""
    tubes: Floats
    """If asked for, the states' LOW and HIGH bounds: in row 2k at instant k, in row 2k + 1 for the period after."""

    def take(self, boxes: Array) -> "Flowpipes":
        return Flowpipes._make(part[boxes] for part in self)


def flowpipes(
    loop: Loop, lower: Floats, upper: Floats, steps: int, units: Floats, constraints: Constraints | None = None, *,
    disturbances: Floats | None = None, levels: Integers | int = 0, symbols: int = 16, floor: float = 2.0**-22,
    stops_in_doubt: bool = False, with_tubes: bool = False, with_ends: bool = False,
) -> Flowpipes:  # fmt: skip
    """Enclose the trajectories from each box for so many steps, on all cores.

    A CLEAR box has no trajectory that breaks a constraint, and a CAUGHT one has no other. `disturbances` fixes the
    disturbances of each box and step; otherwise all within their bounds count. Each period has at least 2^level
    substeps.
    """
    (count, size), recording = lower.shape, Recording.of(loop)
    tape, workspaces = recording.tape(units, floor), [recording.workspace(symbols) for _ in range(cores())]
    out = Flowpipes(
        verdicts=np.zeros(count, np.int64),
        flags=np.zeros(count, np.int64),
        margins=np.zeros((count, 3)),
        corners=np.zeros((count, size)),
        split_scores=np.zeros((count, size)),
        end_forms=np.zeros((count, size, len(COLUMNS) * with_ends)),
        end_generators=np.zeros((count, size, workspaces[0].generators.shape[1] * with_ends)),
        tubes=np.full((count, (2 * steps + 1) * with_tubes, 2, size), np.nan),
    )
    shape = count, steps, len(loop.disturbance)
    held = np.zeros((count, 0, 0)) if disturbances is None else np.broadcast_to(disturbances, shape)
    lower, upper, held, least = map(kernel_array, (lower, upper, held, np.broadcast_to(levels, count).astype(np.int64)))
    table, last = constraints or Constraints.of(size), int(steps)

    def run(thread: int, items: Integers) -> None:
        gaps = np.zeros(len(table.offsets))
        _flowpipes(tape, workspaces[thread], table, lower, upper, held, least, items, last, stops_in_doubt, gaps, out)

    in_threads(run, workspaces, count)
    return out


def halves(lower: Floats, upper: Floats, axes: Integers) -> tuple[Floats, Floats]:
    """Each box cut in two, in pairs."""
    each, (lower, upper) = 2 * np.arange(len(axes)), np.repeat([lower, upper], 2, axis=1)
    upper[each, axes] = lower[each + 1, axes] = lower[each, axes] / 2 + upper[each, axes] / 2
    return lower, upper


def in_threads(run: Callable[[int, Integers], None], workspaces: Sequence[Workspace], count: int) -> None:
    """Deal so many items out to numbered threads, one for each of `workspaces`.

    One item of a stiff plant can take minutes, so this thread watches for the time limit and Ctrl-C, and then tells
    the kernels to return at their next substep.
    """
    with ThreadPoolExecutor(len(workspaces)) as pool:
        try:
            for some in paced(count):
                threads = range(min(len(workspaces), some.stop - some.start))
                tasks = [pool.submit(run, k, np.arange(some.start + k, some.stop, len(workspaces))) for k in threads]
                while wait(tasks, SLICE_SECONDS).not_done:
                    checkpoint()
                for task in tasks:
                    task.result()
        except BaseException:
            for workspace in workspaces:
                workspace.status[IS_CANCELLED] = 1
            raise


@inlined
def add_split_scores(tape: Tape, workspace: Workspace, shares: Floats) -> None:
    """The splitting heuristic: errors grow with a set's size, so split the axis that adds most to that."""
    for symbol in range(len(shares)):
        for axis in range(len(shares)):
            shares[symbol] += abs(workspace.generators[axis, symbol]) / tape.units[axis]


@inlined
def _record(workspace: Workspace, tube: Floats, done: int, is_continuous: bool) -> None:
    """Note the present bounds. A period's row gathers the chords of its substeps, each widened by its `chord_gap`."""
    ticks = workspace.status[TICKS]
    for axis in range(tube.shape[2]):
        low, high, present = workspace.forms[axis, LOW], workspace.forms[axis, HIGH], 2 * done + 2 * (ticks > 0)
        if is_continuous and present:
            before = present if tube[present, LOW, axis] <= tube[present, HIGH, axis] else present - 2
            gap, is_new = workspace.chord_gap[axis] + SUMMING * 1e-15 * (abs(low) + abs(high)), before != present
            bottom, top = min(low, tube[before, LOW, axis]) - gap, max(high, tube[before, HIGH, axis]) + gap
            tube[present - 1, LOW, axis] = bottom if is_new else min(bottom, tube[present - 1, LOW, axis])
            tube[present - 1, HIGH, axis] = top if is_new else max(top, tube[present - 1, HIGH, axis])
        tube[present, LOW, axis], tube[present, HIGH, axis] = low, high


@kernel
def _flowpipes(
    tape: Tape, workspace: Workspace, constraints: Constraints, lower: Floats, upper: Floats, disturbances: Floats,
    levels: Integers, items: Integers, steps: int, stops_in_doubt: bool, gaps: Floats, out: Flowpipes,
) -> None:  # fmt: skip
    """Given boxes of starting states: carry each forward as a zonotope, and judge it after every substep.

    `advance` keeps all trajectories from the box within the zonotope, and `judge` covers the time between substeps. So
    a box that ends CLEAR has no trajectory that breaks a constraint. This is the reachability of sampled-data loops
    with zonotopes (Girard, HSCC 2005; Althoff et al., CDC 2008).
    """
    size, status = lower.shape[1], workspace.status
    for box in items:
        status[LEAST_LEVEL], out.margins[box, MARGIN], done, verdict = levels[box], math.inf, 0, CLEAR
        start(workspace, lower[box], upper[box], True)
        while True:
            if status[TICKS] == 0 and verdict != UNSURE:
                add_split_scores(tape, workspace, out.split_scores[box])
            if out.tubes.shape[1]:
                _record(workspace, out.tubes[box], done, tape.period > 0.0)
            found = judge(workspace, constraints, done, gaps, out.margins[box], out.corners[box])
            verdict = verdict if found == CLEAR or (found == BETWEEN and verdict == UNSURE) else found
            if verdict == CAUGHT or done == steps or (stops_in_doubt and verdict == UNSURE):
                break
            for signal in range(disturbances.shape[2]):
                held = disturbances[box, done, signal]
                workspace.disturbances[LOW, signal] = workspace.disturbances[HIGH, signal] = held
            is_alive = advance(tape, workspace)
            for axis in range(size * stops_in_doubt):
                is_alive &= radius(workspace.forms, axis) < 2 * tape.units[axis]
            if not is_alive:
                verdict = UNSURE
                break
            done += status[TICKS] == 0
        out.verdicts[box], out.flags[box] = verdict, status[FLAGS]
        for axis in range(size * (out.end_forms.shape[2] > 0)):
            for column in range(out.end_forms.shape[2]):
                out.end_forms[box, axis, column] = workspace.forms[axis, column]
            for symbol in range(status[SYMBOLS]):
                out.end_generators[box, axis, symbol] = workspace.generators[axis, symbol]
