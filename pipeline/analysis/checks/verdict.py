"""A check from start to end: look for a witness, refine until all is proved or a limit comes, and give the tube."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pipeline.analysis.checks.refinement import Boxes, Refinement, Spreader
from pipeline.analysis.checks.specification import Specification
from pipeline.analysis.checks.unrolled import exact_witness
from pipeline.analysis.checks.witnesses import Hunt, Witness
from pipeline.errors import INTERRUPTED, StoppedError, UnprovedError
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import describe
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, power_of_two
from pipeline.numerics.plain import plain, spell
from pipeline.plant.intervals import UNDEFINED
from pipeline.sets.checker.tubes import strays
from pipeline.sets.journal import Journal
from pipeline.sets.state_set import Membership, StateSet
from pipeline.sets.union import OUTER, PolyhedralSet

HOLDS, VIOLATED, UNKNOWN = "holds", "violated", "unknown"
MAX_BOX_STEPS = 10_000_000
"""Boxes times steps in one run."""
_BEFORE_EXACT, _FOR_A_TUBE, _MOST_OPEN, _CANDIDATES, _MOST_CORNERS = 500, 4_000, 250_000, 16, 2**21


@dataclass(frozen=True, eq=False)
class Verdict:
    verdict: str
    """"holds", which is proved; "violated", with a `witness` of `state`, `time` and `disturbances`; or "unknown"."""
    reason: str
    witness: Witness | None
    share: float
    """Of the starting set, by volume, from which the specification is proved."""
    tube: StateSet | None = field(repr=False)
    """An outer set of every state on the way. None if no enclosure lasted to the end."""
    stopped: str | None = None
    _boxes: Boxes | None = field(default=None, repr=False)

    @cached_property
    def unproved(self) -> PolyhedralSet | None:
        """For "unknown", boxes that hold the starting states which are not proved."""
        if self._boxes is None:
            return None
        return PolyhedralSet(describe(_as_rows(self._boxes.lower, self._boxes.upper, 0.0)))

    def summary(self) -> dict[str, Any]:
        found = {"verdict": self.verdict, "reason": self.reason, "witness": self.witness and self.witness.summary()}
        if (boxes := self._boxes) is None:
            return found
        rest = {"lower": boxes.lower.min(axis=0), "upper": boxes.upper.max(axis=0), "boxes": len(boxes.lower)}
        return dict(plain(found | {"share": self.share, "unproved": rest}))


def run_check(goal: Specification, journal: Journal, spread: Spreader | None = None) -> Verdict:
    """A time limit or Ctrl-C gives "unknown", with `stopped`."""
    hunt, witness, doubt, stopped, tubes = Hunt(goal), None, None, None, None
    boxes = Refinement(goal, goal.forbidden, hunt.units, spread)
    if (saved := journal.recall()) is not None:
        boxes.restore(saved)
    try:
        witness = hunt.sample()
        boxes.units = hunt.units
        witness, doubt = (witness, None) if witness else _refine(goal, boxes, hunt, journal)
        tubes = boxes.tubes if not len(boxes.unproved.lower) else _whole_tubes(goal, boxes)
    except (StoppedError, KeyboardInterrupt) as stop:
        stopped = getattr(stop, "cause", INTERRUPTED)
        doubt = "the run stopped before it was decided" if len(boxes.unproved.lower) else None
    tube, rest = None if tubes is None else _as_set(goal, tubes), boxes.unproved
    share = float(boxes.proved / (boxes.proved + rest.shares.sum()))
    for problem in strays(goal.loop, tube) if tube else ():
        tube, doubt, share, rest = (
            None,
            f"the tube that was found failed its check: {problem}",
            0.0,
            Refinement(goal, None, hunt.units, None).open,
        )
        break
    if witness is not None:
        when = f"time {witness.time:.6g}" if goal.loop.period else f"step {witness.time:g}"
        return Verdict(
            VIOLATED,
            f"from {spell(witness.state)}, the state {witness.failure} at {when}",
            witness,
            share,
            tube,
            stopped,
        )
    if doubt is not None:
        return Verdict(UNKNOWN, doubt, None, share, tube, stopped, rest)
    return Verdict(HOLDS, "every trajectory from the starting set meets the specification", None, 1.0, tube, stopped)


def _refine(goal: Specification, boxes: Refinement, hunt: Hunt, journal: Journal) -> tuple[Witness | None, str | None]:
    """A witness, or else what is left in doubt, if anything."""
    most = _BEFORE_EXACT if goal.loop.is_affine else MAX_BOX_STEPS // goal.steps
    while 0 < len(boxes.open.lower) <= _MOST_OPEN and boxes.tried < most:
        if witness := hunt.try_states(boxes.advance()[:_CANDIDATES]):
            return witness, None
        journal.record(f"{boxes.proved:.2%} proved, {len(boxes.unproved.lower):,} boxes open", boxes.snapshot())
        # Enclosures are cheaper than marching, but where one state is beyond them, so is the proof.
        if (
            boxes.tried >= most
            and goal.loop.is_affine
            and boxes.tried * goal.steps < MAX_BOX_STEPS // 16
            and not hunt.has_tie()
        ):
            most *= 2
        elif not goal.loop.is_affine and boxes.tried > _FOR_A_TUBE and hunt.has_tie():
            break
    if not len((rest := boxes.unproved).lower):
        return None, None
    if goal.loop.is_affine:
        try:
            return exact_witness(goal, rest.lower.min(axis=0), rest.upper.max(axis=0)), None
        except UnprovedError as error:
            return None, str(error)
    if boxes.flags & UNDEFINED:
        return None, "a formula may be undefined on the way, as log, sqrt, tan and 1/x can be"
    if hunt.has_tie():
        return None, "even the enclosure of one starting state touches what is forbidden, but no violation was found"
    return None, f"the enclosures were still too wide after {boxes.tried:,} boxes: run again to go on"


def _whole_tubes(goal: Specification, boxes: Refinement) -> Floats | None:
    """Also of the boxes that are not proved, whatever they meet."""
    rest = Refinement(goal, None, boxes.units, None)
    if len(boxes.unproved.lower) < _FOR_A_TUBE:
        rest.open, rest.tubes = boxes.unproved, boxes.tubes.copy()
    for _ in range(3 if not boxes.tried else 0):
        rest.halve_all()
    while len(rest.open.lower) and rest.tried < 8 * _FOR_A_TUBE and not len(rest.stuck.lower):
        rest.advance()
    return None if len(rest.unproved.lower) else rest.tubes


def _as_rows(lower: Floats, upper: Floats, share: float) -> Polyhedra:
    sizes = np.maximum(np.abs(lower), np.abs(upper))
    scale = power_of_two(np.median(sizes, axis=0))
    return Polyhedra.boxes(lower - share * np.maximum(sizes, scale), upper + share * np.maximum(sizes, scale), scale)


def _as_set(goal: Specification, tubes: Floats) -> StateSet:
    """For each instant, or in continuous time each period, a box for each group of starting states."""
    tubes = tubes[~np.isnan(tubes[:, 0, 0, 0]), 1 if goal.loop.period else 0 :: 2]
    if len(tubes) * tubes.shape[1] << goal.loop.inputs > _MOST_CORNERS // 8:
        tubes = np.stack([tubes[:, :, 0].min(axis=0), tubes[:, :, 1].max(axis=0)], axis=1)[None]
    stride = -(-(tubes.shape[1] << goal.loop.inputs) // _MOST_CORNERS)
    lower, upper = (
        extreme.reduceat(tubes[:, :, side], range(0, tubes.shape[1], stride), axis=1)
        for side, extreme in enumerate((np.minimum, np.maximum))
    )
    lower, upper = (part.swapaxes(0, 1).reshape(-1, goal.loop.inputs) for part in (lower, upper))
    rows = _as_rows(lower, upper, 16 * tolerance.SET)
    facts = {
        "side": OUTER,
        "steps": goal.steps,
        "period": goal.loop.period,
        "boxes_each": len(tubes),
        "steps_each": stride,
    }
    tube = StateSet(describe(rows), "tube", facts, Membership.none(), source=goal.start)
    if goal.loop.inputs > 2:  # cutting so many overlapping boxes apart would take longer than the check
        tube.volume = None
    return tube
