"""A specification: where a loop starts, and the sets that it must keep to at given times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pipeline.enclosure.constraints import Constraint, Constraints
from pipeline.errors import InputError
from pipeline.geometry.inequalities import System, is_empty
from pipeline.geometry.membership import ExactSet, floats_near
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.scales import fitted
from pipeline.geometry.shapes import Shapes, describe
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats
from pipeline.sets.preconditions import require_steps
from pipeline.sets.union import SetLike, exact_set
from pipeline.system.loop import Loop
from pipeline.system.plant import MAX_STATES

MAX_STEPS = 10_000
_FAILURES = {"always": "is outside `always`", "avoid": "is in `avoid`", "end": "is outside `end`"}


@dataclass(frozen=True)
class Specification:
    """All that a check is about. A witness must start in `start`, and a proof must hold for all of `cover`."""

    loop: Loop
    start: ExactSet
    cover: ExactSet
    """The pieces of `start`. One whose rows have no solution only because they were rounded is widened."""
    lower: Floats
    upper: Floats
    """The bounds of each piece of `cover`."""
    steps: int
    after: int
    sets: dict[str, ExactSet]
    """Those of `always`, `avoid` and `end` that are given."""

    @classmethod
    def of(cls, loop: Loop, initial: SetLike, steps: int, after: int, **sets: SetLike | None) -> "Specification":
        require_steps(steps, 1)
        require_steps(after, 0, "after")
        if not after <= steps <= MAX_STEPS:
            raise InputError(f"a check needs after ≤ steps ≤ {MAX_STEPS:,}, not {after} and {steps}")
        if (size := loop.inputs) != loop.outputs or size > MAX_STATES:
            raise InputError(
                f"a check needs a closed loop of at most {MAX_STATES} states, "
                f"not {loop.inputs} inputs and {loop.outputs} outputs"
            )
        given = {name: exact_set(states, name, size) for name, states in sets.items() if states is not None}
        if not given:
            raise InputError("a check needs at least one of always, avoid and end")
        start = exact_set(initial, "from", size)
        cover = ExactSet((_solvable(piece, size) for piece in start.pieces), size).without_empty_pieces()
        lower, upper = cover.bounding_boxes()
        if not len(cover) or not np.isfinite([lower, upper]).all():
            raise InputError("the starting set must be bounded, and not empty")
        return cls(loop.unfolded, start, cover, lower, upper, int(steps), int(after), given)

    @cached_property
    def constraints(self) -> list[Constraint]:
        is_continuous = self.loop.period > 0
        return [
            Constraint(states, self.steps, self.steps)
            if name == "end"
            else Constraint(states.complement if name == "avoid" else states, self.after, self.steps, is_continuous)
            for name, states in self.sets.items()
        ]

    @cached_property
    def table(self) -> Constraints:
        return Constraints.of(self.loop.inputs, *self.constraints)

    def failure(self, constraint: int) -> str:
        """What it means to break one of `constraints`."""
        return _FAILURES[list(self.sets)[constraint]]

    @cached_property
    def rows(self) -> Polyhedra:
        """Those of `cover`, in floats."""
        return fitted(self.cover.rounded)

    @cached_property
    def shapes(self) -> Shapes:
        return describe(self.rows)

    def starts_near(self, state: Floats) -> Floats:
        """The state itself if it is a starting state, and those of its substitutes that are."""
        middles = np.vstack([self.shapes.center, self.lower / 2 + self.upper / 2][: 1 if len(self.shapes) else 2])
        nearest = middles[np.abs(middles - state).max(axis=1).argmin()]
        near = floats_near(state, nearest, np.maximum(-self.lower, self.upper).max(axis=0))
        return near[self.start.contains(near)]


def _solvable(piece: System, size: int) -> System:
    if not is_empty(piece):
        return piece
    return ExactSet.of(fitted(ExactSet([piece], size).rounded).widened(tolerance.ROUNDING), size).pieces[0]
