"""The largest control invariant set, by the paper's recursion.

The recursion closes in from outside, and an unstable plant magnifies whatever it has yet to remove. So once it has
nearly settled, each step aims a little inside the last one's set (Rungger and Tabuada, 2017). That ends in a set which
holds all of its own target, with room to spare.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pipeline.geometry.containment import holding
from pipeline.geometry.difference import covered, thickened
from pipeline.geometry.erosion import eroded
from pipeline.geometry.images import projection
from pipeline.geometry.merging import simplified
from pipeline.geometry.polyhedra import pack_polyhedra, unpack_polyhedra
from pipeline.geometry.scales import widths_of
from pipeline.geometry.shapes import Shapes, describe
from pipeline.marching.atlas import Atlas
from pipeline.methods.exact.disturbed import withstanding
from pipeline.methods.exact.safety_filter import steering
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Flags, Integers, power_of_two
from pipeline.numerics.journal import Journal, Snapshot
from pipeline.sets.claims.invariance import Viable
from pipeline.sets.pieces import all_regions
from pipeline.sets.simulation.probing import around
from pipeline.sets.simulation.simulator import Hints
from pipeline.sets.simulation_test import contradictions
from pipeline.sets.state_set import StateSet, membership_of
from pipeline.sets.union import EXACT, INNER, OUTER
from pipeline.system.closed_loop import ClosedLoop

_NEARLY = 2.0**-18
_CONVEX_MARGIN = 2.0**-7
"""A convex set has no seams for rounding to open, so this share of the margin will do."""
_TRIAL_STEPS = 200


@dataclass(frozen=True)
class _Iterate:
    step: int
    shapes: Shapes
    is_disjoint: bool = False
    inputs: Shapes | None = None
    """The states and controls that lead into the step's target."""
    owners: Integers | None = None


def invariant_set(loop: ClosedLoop, atlas: Atlas, states: int, max_steps: int, journal: Journal) -> StateSet:
    """It is "inner" if it is invariant with a margin, "exact" if it admits none, and else "outer"."""
    recursion = _Recursion(loop, atlas, states, max_steps, journal)
    before, outer = recursion.from_outside(recursion.resumed(), _NEARLY)
    if not len(outer.shapes):
        return recursion.result(outer, EXACT)
    has_ended = _loses_under(before, outer, 0.0)
    inner = recursion.with_margin(before, outer)
    if inner is not None and not (has_ended and not _loses_under(outer, inner, 1 / tolerance.WIDE)):
        return recursion.result(inner, INNER)
    if has_ended:
        found = recursion.result(outer, EXACT)
        # Without a margin, rounding must be seen not to grow.
        if not any(contradictions(loop, found, replace(found.hints, steps=_TRIAL_STEPS))):
            return found
    if inner is not None:
        return recursion.result(inner, INNER)
    outer = recursion.from_outside(outer, 0.0)[1] if outer.step < max_steps and not has_ended else outer
    return recursion.result(outer, OUTER if len(outer.shapes) else EXACT)


class _Recursion:
    def __init__(self, loop: ClosedLoop, atlas: Atlas, states: int, max_steps: int, journal: Journal) -> None:
        self._cells, self._domain = all_regions(atlas), loop.space.states(states)
        self._max_steps, self._journal, self._saved = max_steps, journal, journal.recall()
        self._boundary = next(iter(self._domain.polyhedra))
        self._disturbance, self._grain = loop.disturbance, atlas.partition.grain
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
                withstanding(self._disturbance, _with_room(current.shapes)), zoom=self._zoom(current.shapes)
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
        step, target = outer.step, eroded(outer.shapes, share, self._domain, self._crossed_constraints)
        if self._saved is not None and self._saved.get("inner_step", np.inf) < self._max_steps:
            step, target = int(self._saved["inner_step"]), describe(unpack_polyhedra(self._saved, "inner_"))
        while len(target) and step < self._max_steps:
            inputs, owners = self._cells.mapping_into(
                withstanding(self._disturbance, target), keep_flat=False, zoom=zoom
            )
            shadows = projection(inputs, self._states)
            shadows = shadows.take(shadows.dimension == target.dimension.max())
            aim = {"inner_step": np.array(step)} | pack_polyhedra(target.polyhedra, "inner_")
            self._record(step := step + 1, target, _snapshot(before) | aim)
            following = eroded(shadows, share, self._domain, self._crossed_constraints, target.volume.sum())
            if _holds(following, target, share / 2):
                # The proof: each state of the shadows can reach the target, which lies in them with room to spare.
                shapes, is_disjoint = simplified(shadows)
                room = describe(thickened(target, share / 16 * target.sizes).polyhedra.within(self._boundary))
                if _holds(shapes, room, 0.0):
                    return _Iterate(step, shapes, is_disjoint, inputs, owners)
            target = following
        return None

    def result(self, last: _Iterate, side: str) -> StateSet:
        assert last.inputs is not None and last.owners is not None
        claim = Viable(side=side, steps=last.step, invariant=side != OUTER, controls=self._controls)
        membership = membership_of(self._cells, last.inputs, last.owners, last.step)
        steer = steering(last.inputs, self._states) if self._controls else None
        hints = Hints(around(self._cells.shapes, last.inputs), steer=steer)
        return StateSet(last.shapes, claim, membership, is_disjoint=last.is_disjoint, hints=hints)

    def _zoom(self, shapes: Shapes) -> float:
        """A set that is small in a wide domain is measured by its own extent, as far as the atlas is accurate."""
        extent = (np.maximum(np.abs(shapes.lower), np.abs(shapes.upper)) / self._domain.scale).max(initial=0.0)
        return float(power_of_two(min(max(8 * extent, self._grain, tolerance.THIN**3), 1.0)))

    def _record(self, step: int, shapes: Shapes, snapshot: Snapshot | None) -> None:
        self._journal.record(f"step {step}: {len(shapes):,} polyhedra", snapshot)

    @cached_property
    def _crossed_constraints(self) -> Flags:
        """A constraint that no step can cross needs no margin, and a state may rest on it."""
        boundary, images = self._domain.polyhedra, self._cells.shapes.generators.mapped(self._cells.maps)
        each = np.arange(len(self._cells))
        reach = np.array([images.support(np.tile(normal, (len(each), 1)), each).max() for normal in boundary.normals])
        return (reach > boundary.widened(tolerance.ROUNDING).offsets) | (len(self._disturbance) > 0)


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
