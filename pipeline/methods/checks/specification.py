"""A specification: where a loop starts, and the sets that it must keep to at given times."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pipeline.enclosure.constraints import Constraint, Constraints
from pipeline.errors import InputError
from pipeline.geometry.inequalities import System, is_empty
from pipeline.geometry.membership import ExactSet, floats_near
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.scales import fitted
from pipeline.geometry.shapes import Shapes, describe
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats
from pipeline.sets.conditional import Conditions, Coordinates, ParsedSet, padded
from pipeline.sets.preconditions import require_steps
from pipeline.sets.union import SetLike, exact_set
from pipeline.system.loop import Loop
from pipeline.system.plant import MAX_STATES

MAX_STEPS, FOREVER = 10_000, "forever"
_FIRST_STEPS = 32


@dataclass(frozen=True)
class Specification:
    """All that a check is about. A witness must start in `start`, and a proof must hold for all of `cover`.

    Both have the parameters as further coordinates.
    """

    loop: Loop
    start: ExactSet
    cover: ExactSet
    """The pieces of `start`. One whose rows have no solution only because they were rounded is widened."""
    lower: Floats
    upper: Floats
    """The bounds of each piece of `cover`."""
    steps: int
    after: int
    sets: dict[str, ParsedSet]
    """Those of `always`, `avoid`, `end` and `reach` that are given."""
    coordinates: Coordinates
    is_endless: bool = False
    """For "forever". Then `steps` is only how far single trajectories are followed."""

    @classmethod
    def of(
        cls, loop: Loop, names: Sequence[str], initial: SetLike, steps: int | str, after: int,
        **sets: SetLike | Conditions | None,
    ) -> "Specification":  # fmt: skip
        require_steps(after, 0, "after")
        if is_endless := isinstance(steps, str) and steps == FOREVER:
            if sets.get("end") is not None and sets.get("reach") is None:
                raise InputError(
                    'a trajectory that goes on "forever" has no `end`: use `always` with `after`, or `reach`'
                )
            steps = MAX_STEPS if sets.get("reach") is not None else min(after + _FIRST_STEPS, MAX_STEPS)
        require_steps(steps, 1)
        assert not isinstance(steps, str)
        if not after <= steps <= MAX_STEPS:
            raise InputError(f"a check needs after ≤ steps ≤ {MAX_STEPS:,}, not {after} and {steps}")
        if loop.inputs != loop.outputs or loop.inputs > MAX_STATES:
            raise InputError(
                f"a check needs a closed loop of at most {MAX_STATES} states, "
                f"not {loop.inputs} inputs and {loop.outputs} outputs"
            )
        if (size := loop.inputs + len(loop.parameters)) > MAX_STATES:
            raise InputError(f"a check may have {MAX_STATES} states and parameters together, not {size}")
        coordinates = Coordinates(loop := loop.unfolded, names)
        given = {key: coordinates.read(states, key) for key, states in sets.items() if states is not None}
        if not given:
            raise InputError("a check needs at least one of always, avoid, end and reach")
        if isinstance(initial, Conditions):
            raise InputError("`from` must be made of polyhedra, and cannot be given by conditions")
        box = Polyhedron.box(loop.parameters.lower, loop.parameters.upper).inequalities() if size > loop.inputs else ()
        pieces = exact_set(initial, "from", loop.inputs).pieces
        start = ExactSet((padded(piece, size) + padded(box, size, loop.inputs) for piece in pieces), size)
        cover = ExactSet((_solvable(piece, size) for piece in start.pieces), size).without_empty_pieces()
        lower, upper = cover.bounding_boxes()
        if not len(cover) or not np.isfinite([lower, upper]).all():
            raise InputError("the starting set must be bounded, and not empty")
        return cls(loop, start, cover, lower, upper, int(steps), int(after), given, coordinates, is_endless)

    @property
    def is_polyhedral(self) -> bool:
        """Whether each constraint is about one instant's states alone, whatever came before."""
        return "reach" not in self.sets and len(self.coordinates) == self.loop.inputs

    @cached_property
    def ending_set(self) -> ExactSet | None:
        """`reach`, if it is given."""
        return self.coordinates.exact(self.sets["reach"]) if "reach" in self.sets else None

    @cached_property
    def constraints(self) -> list[Constraint]:
        """One for each of `sets`. A trajectory ends in `reach`: `end` is about that state, and the others no longer.

        In continuous time they cover the way into `reach`, and so also the state at its end.
        """
        found, goal = [], self.ending_set
        for key, parsed in self.sets.items():
            states = self.coordinates.exact(parsed)
            states = states.complement if key == "avoid" else states
            if key == "reach" or (key == "end" and goal is None):
                found.append(Constraint(states, self.steps, self.steps))
            elif key == "end" and goal is not None:
                found.append(Constraint(states | goal.complement, 0, self.steps))
            elif self.loop.period or goal is None:
                found.append(Constraint(states, self.after, self.steps, self.loop.period > 0))
            else:
                found.append(Constraint(states | goal, self.after, self.steps))
        return found

    @cached_property
    def table(self) -> Constraints:
        return self._table(*self.constraints)

    @cached_property
    def ending(self) -> Constraints:
        """Nothing is forbidden, but trajectories still end in `reach`."""
        return self._table()

    def _table(self, *constraints: Constraint) -> Constraints:
        return Constraints.of(
            len(self.coordinates), *constraints, goal=self.ending_set, measures=self.coordinates.measures
        )

    def key_of(self, constraint: int) -> str:
        return list(self.sets)[constraint]

    def broken(self, constraint: int, state: Floats) -> dict[str, Any]:
        """For a state with its parameters that breaks one of `constraints`: the `key`, and which limit of that set."""
        key = self.key_of(constraint)
        return {"key": key} | self.coordinates.broken(self.sets[key], state, is_inside=key == "avoid")

    @property
    def until(self) -> dict[str, Any] | None:
        """A set around `reach` in plain values: the rows of a box, and the conditions."""
        if "reach" not in self.sets:
            return None
        lower, upper = self.sets["reach"].polyhedra.without_empty_pieces().bounding_boxes()
        if not len(lower):
            return None
        box = Polyhedron.box(lower.min(axis=0), upper.max(axis=0))
        return {"A": box.A.tolist(), "b": box.b.tolist(), "where": list(self.sets["reach"].conditions)}

    @cached_property
    def starting_states(self) -> Polyhedra:
        """`rows` without the parameters."""
        size, rows = self.loop.inputs, self.rows
        rows = rows.keep_rows(np.count_nonzero(rows.normals[:, size:], axis=1) == 0)
        return Polyhedra(np.ascontiguousarray(rows.normals[:, :size]), rows.offsets, rows.starts, rows.scale[:size])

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
