"""A check from start to end: look for a witness, refine until all is proved or a limit comes, and give the tube."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from pipeline.errors import INTERRUPTED, RefutedError, StoppedError, UnprovedError
from pipeline.geometry.shapes import describe
from pipeline.methods.checks import tubes
from pipeline.methods.checks.endgame import Endgame
from pipeline.methods.checks.falsifier import Falsifier, Witness
from pipeline.methods.checks.refinement import Boxes, Refinement, Spreader
from pipeline.methods.checks.specification import Specification
from pipeline.numerics.deadline import seconds_left, time_limit
from pipeline.numerics.journal import Journal
from pipeline.numerics.plain import plain, rounded_down, spell
from pipeline.sets.simulation.tubes import TimedBoxes, states_outside
from pipeline.sets.state_set import StateSet
from pipeline.sets.union import PolyhedralSet

HOLDS, VIOLATED, UNKNOWN = "holds", "violated", "unknown"
NO_TIME_FOR_A_TUBE = "there was no time left for its tube"
_MOST_OPEN, _CANDIDATES = 250_000, 16


@dataclass(frozen=True, eq=False)
class Verdict:
    """Whether a loop meets a specification, with the proved share, a witness or a tube."""

    verdict: str
    """"holds", which is proved; "violated", with a `witness`; or "unknown"."""
    reason: str
    witness: Witness | None
    share: float
    """Of the starting set, by volume, from which the specification is proved."""
    tube: StateSet | None = field(repr=False)
    """An outer set of every state on the way, or None for the reason in `why_no_tube`."""
    stopped: str | None = None
    _boxes: Boxes | None = field(default=None, repr=False)
    why_no_tube: str | None = field(default=None, repr=False)

    @cached_property
    def unproved(self) -> PolyhedralSet | None:
        """For "unknown", boxes that hold the starting states which are not proved, with any parameters after them."""
        if self._boxes is None:
            return None
        return PolyhedralSet(describe(tubes.as_rows(self._boxes.lower, self._boxes.upper, 0.0)))

    def summary(self) -> dict[str, Any]:
        found = {"verdict": self.verdict, "reason": self.reason, "witness": self.witness and self.witness.summary()}
        if (boxes := self._boxes) is None:
            return found
        rest = {"lower": boxes.lower.min(axis=0), "upper": boxes.upper.max(axis=0), "boxes": len(boxes.lower)}
        return dict(plain(found | {"share": self.share, "unproved": rest}))


def run_check(
    goal: Specification,
    endgame: Endgame,
    journal: Journal,
    spread: Spreader | None = None,
    announce: Callable[[Verdict], None] = lambda verdict: None,
) -> Verdict:
    """A time limit or Ctrl-C gives "unknown", with `stopped`.

    The verdict goes to `announce` as soon as it is known. The tube comes after that, and gets half of the time that is
    left. Only a tube that simulation refutes changes a verdict: a proof rests on the same enclosures.
    """
    falsifier = Falsifier(goal)
    boxes = Refinement(goal, falsifier.units, spread, is_judged=False)
    try:
        boxes = Refinement(goal, falsifier.units, spread, is_judged=True)
        if (saved := journal.recall()) is not None:
            boxes.restore(saved)
        verdict = _decided(goal, endgame, boxes, falsifier, journal)
    except (StoppedError, KeyboardInterrupt) as stop:
        verdict = replace(_unknown("the run stopped before it was decided", boxes), why_no_tube=NO_TIME_FOR_A_TUBE)
        verdict = replace(
            verdict if len(boxes.unproved.lower) else _HOLDING, stopped=getattr(stop, "cause", INTERRUPTED)
        )
    announce(verdict)
    if verdict.stopped:
        return verdict
    try:
        with time_limit(None if (left := seconds_left()) is None else left / 2):
            if (tube := tubes.whole_tube(goal, boxes)) is None:
                return replace(verdict, why_no_tube="no enclosure lasted to the last step")
            _simulate(goal, tube)
            return replace(verdict, tube=tubes.as_set(goal, tube))
    except RefutedError as error:
        if verdict.witness is None:
            announce(verdict := _unknown(str(error), Refinement(goal, falsifier.units, None, is_judged=False)))
        return replace(verdict, why_no_tube=str(error))
    except (StoppedError, KeyboardInterrupt) as stop:
        is_interrupted = isinstance(stop, KeyboardInterrupt)
        return replace(verdict, why_no_tube=NO_TIME_FOR_A_TUBE, stopped=INTERRUPTED if is_interrupted else None)


_HOLDING = Verdict(HOLDS, "every trajectory from the starting set meets the specification", None, 1.0, None)


def _unknown(reason: str, boxes: Refinement) -> Verdict:
    return Verdict(UNKNOWN, reason, None, boxes.share, None, None, boxes.unproved)


def _decided(
    goal: Specification, endgame: Endgame, boxes: Refinement, falsifier: Falsifier, journal: Journal
) -> Verdict:
    witness = falsifier.sample()
    boxes.units = falsifier.units
    while not witness and 0 < len(boxes.open.lower) <= _MOST_OPEN and endgame.goes_on(goal, boxes, falsifier):
        if not (witness := falsifier.try_states(boxes.advance()[:_CANDIDATES])):
            note = f"{rounded_down(100 * boxes.proved, 4)}% proved, {len(boxes.unproved.lower):,} boxes open"
            journal.record(note, boxes.snapshot())
    try:
        witness = witness or (endgame.witness(goal, boxes, falsifier) if len(boxes.unproved.lower) else None)
    except UnprovedError as error:
        return _unknown(str(error), boxes)
    if witness is None:
        return _HOLDING
    when = f"time {witness.time:.6g}" if goal.loop.period else f"step {witness.time:g}"
    values = ", ".join(map("{} = {:.6g}".format, goal.loop.parameters.names, witness.parameters))
    reason = f"from {spell(witness.state)}{f' with {values}' if values else ''}, the state {witness.failure} at {when}"
    if "limit" in witness.broken and witness.broken["key"] in ("always", "end"):
        reason += f", where it breaks {witness.broken['limit']}"
    return Verdict(VIOLATED, reason, witness, boxes.share, None)


def _simulate(goal: Specification, tube: TimedBoxes) -> None:
    """The simulation test only adds to a proof, so a tube is given also if there is no time to finish that."""
    with suppress(StoppedError), time_limit(None if (left := seconds_left()) is None else left / 2):
        for problem in states_outside(goal.loop, goal.coordinates.names, goal.starting_states, tube):
            raise RefutedError(f"the tube that was found failed its check: {problem}")
