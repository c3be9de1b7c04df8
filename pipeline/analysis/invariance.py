"""The largest control invariant set, by the paper's recursion, and the controls that keep a state in it.

The recursion closes in from outside, and an unstable plant magnifies whatever it has yet to remove. So once it has
nearly settled, each step aims a little inside the last one's set (Rungger and Tabuada, 2017). That ends in a set which
holds all of its own target, with room to spare.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pipeline.analysis.gridded import GridFilter, gridded_invariant
from pipeline.errors import InputError
from pipeline.geometry.containment import holding
from pipeline.geometry.difference import covered, thickened
from pipeline.geometry.erosion import eroded
from pipeline.geometry.images import projection
from pipeline.geometry.merging import simplified
from pipeline.geometry.scales import widths_of
from pipeline.geometry.shapes import Shapes, describe
from pipeline.marching.atlas import Atlas
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Flags, Floats, Integers, power_of_two
from pipeline.plant.loop import Loop
from pipeline.sets.cells import all_cells, state_domain
from pipeline.sets.checker import Evidence, confirmed, problems_of
from pipeline.sets.checker.probing import around
from pipeline.sets.disturbed import withstanding
from pipeline.sets.journal import Journal, Snapshot, pack_polyhedra, unpack_polyhedra
from pipeline.sets.preconditions import require_steps, state_count
from pipeline.sets.safety_filter import SafetyFilter, steering
from pipeline.sets.state_set import Membership, StateSet, membership_of
from pipeline.sets.union import EXACT, INNER, OUTER, PolyhedralSet, shapes_of

_NEARLY = 2.0**-18
_CONVEX_MARGIN = 2.0**-7
"""A convex set has no seams for rounding to open, so this share of the margin will do."""
_TRIAL_STEPS = 200


class ControlInvariantSet(StateSet):
    """If `invariant` is false, no set could be proved invariant, and this is only an outer bound."""

    def __init__(
        self,
        shapes: Shapes,
        facts: dict[str, Any],
        membership: Membership,
        is_disjoint: bool,
        atlas: Atlas,
    ) -> None:
        super().__init__(shapes, "control-invariant", facts, membership, is_disjoint=is_disjoint)
        self._atlas = atlas

    def admissible_controls(self, state: ArrayLike) -> PolyhedralSet:
        """All controls of the domain under which the next state is in this set. Empty for a state outside it."""
        return self._filter.admissible(state)

    def safe_control(self, states: ArrayLike, desired: ArrayLike | None = None) -> Floats:
        """For a state or rows of states, an admissible control, or NaN where there is none.

        It is the `desired` one where that is admissible, and otherwise one as far as possible from any that is not.
        """
        return self._filter.choose(states, desired)

    @cached_property
    def _filter(self) -> SafetyFilter | GridFilter:
        if not self.facts["controls"]:
            raise InputError("this system has no controls")
        if (loop := self._atlas.terrain.loop) and self._atlas.terrain.is_enclosed:
            return GridFilter(self._atlas, loop, self)
        return SafetyFilter(all_cells(self._atlas), withstanding(self._atlas.terrain, self._shapes))


def control_invariant_set(
    atlas: Atlas, controls: int | None = None, max_steps: int = 500, *, journal: Journal | None = None
) -> ControlInvariantSet:
    """The states from which some admissible controls keep the system in the domain forever. It may be empty.

    `controls` is the number of trailing inputs that are controls; by default, those beyond the number of outputs.
    With none, this is the largest invariant set. The `side` is "inner" for a set that is invariant with a margin,
    "exact" for one that admits none, as under a rotation, and "outer" if `invariant` is false.

    For a loop around formulas, `controls` frees the plant's controls from the controller, within their limits.
    """
    network, journal = atlas.terrain.dynamics, journal or Journal()
    require_steps(max_steps, 1, "max_steps")
    if isinstance(network, Loop) and atlas.terrain.is_enclosed:
        require_steps(0 if controls is None else controls, 0, "controls")
        found = confirmed(atlas, partial(gridded_invariant, atlas, network, controls or 0, max_steps, journal))
        return ControlInvariantSet(shapes_of(found, network.outputs), found.facts, found.membership, True, atlas)
    states = state_count(network, max(network.inputs - network.outputs, 0) if controls is None else controls)
    return confirmed(atlas, partial(_find, atlas, states, max_steps, journal))


@dataclass(frozen=True)
class _Iterate:
    step: int
    shapes: Shapes
    is_disjoint: bool = False
    inputs: Shapes | None = None
    """The states and controls that lead into the step's target."""
    owners: Integers | None = None


def _find(atlas: Atlas, states: int, max_steps: int, journal: Journal) -> tuple[ControlInvariantSet, Evidence]:
    recursion = _Recursion(atlas, states, max_steps, journal)
    before, outer = recursion.from_outside(recursion.resumed(), _NEARLY)
    if not len(outer.shapes):
        return recursion.result(outer, EXACT)
    has_ended = _loses_under(before, outer, 0.0)
    inner = recursion.with_margin(before, outer)
    if inner is not None and not (has_ended and not _loses_under(outer, inner, 1 / tolerance.WIDE)):
        return recursion.result(inner, INNER)
    if has_ended:
        found, evidence = recursion.result(outer, EXACT)
        # Without a margin, rounding must be seen not to grow.
        if not any(problems_of(atlas, found, replace(evidence, steps=_TRIAL_STEPS))):
            return found, evidence
    if inner is not None:
        return recursion.result(inner, INNER)
    outer = recursion.from_outside(outer, 0.0)[1] if outer.step < max_steps and not has_ended else outer
    return recursion.result(outer, OUTER if len(outer.shapes) else EXACT)


class _Recursion:
    def __init__(self, atlas: Atlas, states: int, max_steps: int, journal: Journal) -> None:
        self._cells, self._domain = all_cells(atlas), state_domain(atlas, states)
        self._max_steps, self._journal, self._saved = max_steps, journal, journal.recall()
        self._walls = next(iter(self._domain.polyhedra))
        self._atlas, self._grain = atlas, atlas.terrain.grain
        self._states, self._controls = states, atlas.network.inputs - states

    def resumed(self) -> _Iterate:
        """From the set before the last step, which is taken again to learn whether it has settled."""
        if self._saved is None or self._saved["step"] >= self._max_steps:
            self._saved = None
            return _Iterate(0, self._domain)
        return _Iterate(int(self._saved["step"]), describe(unpack_polyhedra(self._saved)))

    def from_outside(self, current: _Iterate, share: float) -> tuple[_Iterate, _Iterate]:
        """The last two sets of the plain recursion, which stops once a step loses no more than a share of the scale."""
        while True:
            inputs, owners = self._cells.mapping_into(
                withstanding(self._atlas.terrain, _with_room(current.shapes)), zoom=self._zoom(current.shapes)
            )
            shadows = simplified(projection(inputs, self._states), in_haste=True)
            following = _Iterate(current.step + 1, *shadows, inputs, owners)
            self._record(following.step, following.shapes, _snapshot(current) if share else None)
            if following.step >= self._max_steps or _loses_under(current, following, share):
                return current, following
            current = following

    def with_margin(self, before: _Iterate, outer: _Iterate) -> _Iterate | None:
        """A set that holds its own target, if one is reached within the limit."""
        share = tolerance.SHRINK * (_CONVEX_MARGIN if len(outer.shapes) == 1 else 1)
        zoom = self._zoom(outer.shapes)
        step, target = outer.step, eroded(outer.shapes, share, self._domain, self._crossed_walls)
        if self._saved is not None and self._saved.get("inner_step", np.inf) < self._max_steps:
            step, target = int(self._saved["inner_step"]), describe(unpack_polyhedra(self._saved, "inner_"))
        while len(target) and step < self._max_steps:
            inputs, owners = self._cells.mapping_into(
                withstanding(self._atlas.terrain, target), keep_flat=False, zoom=zoom
            )
            shadows = projection(inputs, self._states)
            shadows = shadows.take(shadows.dimension == target.dimension.max())
            aim = {"inner_step": np.array(step)} | pack_polyhedra(target.polyhedra, "inner_")
            self._record(step := step + 1, target, _snapshot(before) | aim)
            following = eroded(shadows, share, self._domain, self._crossed_walls, target.volume.sum())
            if _holds(following, target, share / 2):
                # The proof: each state of the shadows can reach the target, which lies in them with room to spare.
                shapes, is_disjoint = simplified(shadows)
                room = describe(thickened(target, share / 16 * target.sizes).polyhedra.within(self._walls))
                if _holds(shapes, room, 0.0):
                    return _Iterate(step, shapes, is_disjoint, inputs, owners)
            target = following
        return None

    def result(self, last: _Iterate, side: str) -> tuple[ControlInvariantSet, Evidence]:
        assert last.inputs is not None and last.owners is not None
        facts = {"side": side, "steps": last.step, "invariant": side != OUTER, "controls": self._controls}
        membership, cells = membership_of(self._cells, last.inputs, last.owners, last.step), self._cells
        found = ControlInvariantSet(last.shapes, facts, membership, last.is_disjoint, self._atlas)
        steer = steering(last.inputs, self._states) if self._controls else None
        return found, Evidence(around(cells.shapes, last.inputs), steer=steer)

    def _zoom(self, shapes: Shapes) -> float:
        """A set that is small in a wide domain is measured by its own extent, as far as the atlas is accurate."""
        extent = (np.maximum(np.abs(shapes.lower), np.abs(shapes.upper)) / self._domain.scale).max(initial=0.0)
        return float(power_of_two(min(max(8 * extent, self._grain, tolerance.THIN**3), 1.0)))

    def _record(self, step: int, shapes: Shapes, snapshot: Snapshot | None) -> None:
        self._journal.record(f"step {step}: {len(shapes):,} polyhedra", snapshot)

    @cached_property
    def _crossed_walls(self) -> Flags:
        """A wall that no step can cross needs no margin, and a state may rest on it."""
        walls, images = self._domain.polyhedra, self._cells.shapes.generators.mapped(self._cells.maps)
        each = np.arange(len(self._cells))
        reach = np.array([images.support(np.tile(normal, (len(each), 1)), each).max() for normal in walls.normals])
        return (reach > walls.widened(tolerance.ROUNDING).offsets) | (self._atlas.terrain.loop is not None)


def _with_room(shapes: Shapes) -> Shapes:
    """A strip that closes in on a line is kept wider than rounding, which would cut it short or lose it."""
    is_thin = (shapes.dimension == len(shapes.scale)) & (widths_of(shapes, shapes.scale) < 4 * tolerance.POINT)
    if not is_thin.any():
        return shapes
    thin = shapes.take(is_thin)
    return Shapes.join([shapes.take(~is_thin), describe(thickened(thin, tolerance.POINT / 4 * thin.sizes).polyhedra)])


def _loses_under(current: _Iterate, following: _Iterate, share: float) -> bool:
    """Whether no state has been lost that is farther than a share of the scale from those that are left."""
    if not len(following.shapes):
        return True
    return _holds(following.shapes, current.shapes, share)


def _holds(outer: Shapes, inner: Shapes, share: float) -> bool:
    """Whether `outer`, thickened by a share of its size, covers `inner`. Its vertices mostly show that it does not."""
    cover = thickened(outer, share * outer.sizes) if share else outer
    corners = inner.generators.points[inner.generators.points[:, -1] > 0, :-1]
    return bool(holding(cover, corners).all() and covered(inner, cover).all())


def _snapshot(iterate: _Iterate) -> Snapshot:
    return {"step": np.array(iterate.step)} | pack_polyhedra(iterate.shapes.polyhedra)
