"""How long a check's starting set is refined, and what becomes of the boxes that are then still open."""

from abc import ABC, abstractmethod

from pipeline.errors import UnprovedError
from pipeline.methods.checks.falsifier import Falsifier, Witness
from pipeline.methods.checks.refinement import Refinement
from pipeline.methods.checks.specification import Specification
from pipeline.methods.checks.tubes import FEW_BOXES
from pipeline.numerics.plain import spell
from pipeline.operations.intervals import UNDEFINED

MAX_BOX_STEPS = 10_000_000
"""Boxes times steps in one run."""


class Endgame(ABC):
    """The part of a check that depends on the kind of loop."""

    @abstractmethod
    def goes_on(self, goal: Specification, boxes: Refinement, falsifier: Falsifier) -> bool:
        """Whether halving more boxes is worth its time."""

    @abstractmethod
    def witness(self, goal: Specification, boxes: Refinement, falsifier: Falsifier) -> Witness | None:
        """From the boxes that are not proved; None if they have none. Raises `UnprovedError` if that stays open."""


class OpenEndgame(Endgame):
    """Enclosures are all that there is, so what they leave open stays unknown."""

    def goes_on(self, goal: Specification, boxes: Refinement, falsifier: Falsifier) -> bool:
        return boxes.work < MAX_BOX_STEPS and not (boxes.tried > FEW_BOXES and falsifier.has_tie())

    def witness(self, goal: Specification, boxes: Refinement, falsifier: Falsifier) -> Witness | None:
        if boxes.flags & UNDEFINED:
            raise UnprovedError("a formula may be undefined on the way, as log, sqrt, tan and 1/x can be")
        if falsifier.has_tie():
            raise UnprovedError(
                "even the enclosure of one starting state touches what is forbidden, but no violation was found"
            )
        if not len(boxes.open.lower):
            state = spell(boxes.stuck.lower[0, : goal.loop.inputs])
            raise UnprovedError(
                f"the enclosures stay too wide even for the smallest boxes, as at {state}: the loop may magnify "
                "rounding there, or meet a limit or a jump exactly"
            )
        raise UnprovedError(f"the enclosures were still too wide after {boxes.tried:,} boxes: run again to go on")
