"""The largest control invariant set, by the paper's recursion, and the controls that keep a state in it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pipeline.geometry.difference import covered
from pipeline.geometry.images import projection
from pipeline.geometry.merging import simplified
from pipeline.geometry.shapes import Shapes, describe
from pipeline.marching.atlas import Atlas
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats
from pipeline.sets.cells import Cells, all_cells, require_steps, state_count, state_domain
from pipeline.sets.journal import Journal, Snapshot, pack_polyhedra, unpack_polyhedra
from pipeline.sets.safety_filter import SafetyFilter
from pipeline.sets.state_set import Membership, StateSet, membership_of
from pipeline.sets.union import PolyhedralSet


class ControlInvariantSet(StateSet):
    """If `invariant` is false, the step limit came first, and this is only an outer bound."""

    def __init__(
        self,
        shapes: Shapes,
        facts: dict[str, Any],
        membership: Membership,
        is_disjoint: bool,
        cells: Callable[[], Cells],
    ) -> None:
        super().__init__(shapes, "control-invariant", facts, membership, is_disjoint=is_disjoint)
        self._cells = cells

    def admissible_controls(self, state: ArrayLike) -> PolyhedralSet:
        """All controls of the domain under which the next state is in this set. Empty for a state outside it."""
        return self._filter.admissible(state)

    def safe_control(self, states: ArrayLike, desired: ArrayLike | None = None) -> Floats:
        """For a state or rows of states, an admissible control, or NaN where there is none.

        It is the `desired` one where that is admissible, and otherwise one as far as possible from any that is not.
        """
        return self._filter.choose(states, desired)

    @cached_property
    def _filter(self) -> SafetyFilter:
        return SafetyFilter(self._cells(), self._shapes)


def control_invariant_set(
    atlas: Atlas, controls: int | None = None, max_steps: int = 500, *, journal: Journal | None = None
) -> ControlInvariantSet:
    """The states from which some admissible controls keep the system in the domain forever. It may be empty.

    `controls` is the number of trailing inputs that are controls; by default, those beyond the number of outputs.
    With none, this is the largest invariant set. Each step keeps the states that can stay in the last step's set.
    """
    network, journal = atlas.network, journal or Journal()
    states = state_count(atlas.network, max(network.inputs - network.outputs, 0) if controls is None else controls)
    require_steps(max_steps, 1, "max_steps")
    cells, saved = all_cells(atlas), journal.recall()
    step, current, is_disjoint = 0, state_domain(atlas, states), False
    if saved is not None and saved["step"] < max_steps:
        step, current = int(saved["step"]), describe(unpack_polyhedra(saved))
    while True:
        inputs, owners = cells.mapping_into(current)
        was_disjoint, (following, is_disjoint) = is_disjoint, simplified(projection(inputs, states))
        invariant = _has_settled(current, following, was_disjoint and is_disjoint)
        journal.record(f"step {step + 1}: {len(following):,} polyhedra", _snapshot(step, current))
        step, current = step + 1, following
        if invariant or step >= max_steps:
            break
    facts = {"steps": step, "invariant": invariant, "controls": network.inputs - states}
    return ControlInvariantSet(current, facts, membership_of(cells, inputs, owners, step), is_disjoint, lambda: cells)


def _has_settled(current: Shapes, following: Shapes, both_disjoint: bool) -> bool:
    """Whether nothing was lost, to within rounding. Then all of the set can stay in it."""
    if not len(following):
        return True
    if both_disjoint and following.volume.sum() < current.volume.sum() * (1 - np.sqrt(tolerance.VOLUME)):
        return False
    return bool(covered(current, describe(following.polyhedra.widened(tolerance.POINT))).all())


def _snapshot(step: int, shapes: Shapes) -> Snapshot:
    """Of the set before the last step, which a resumed run takes again to learn whether it has settled."""
    return {"step": np.array(step)} | pack_polyhedra(shapes.polyhedra)
