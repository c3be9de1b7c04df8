"""An ellipsoid or a box around a stable equilibrium, from which enclosures need go no further."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from pipeline.enclosure.constraints import CLEAR, Constraint, Constraints
from pipeline.enclosure.flowpipe import flowpipes, halves
from pipeline.enclosure.instructions import HIGH, LOW
from pipeline.geometry.difference import covered
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.shapes import describe
from pipeline.marching.atlas import Atlas
from pipeline.methods.enclosing.contraction import box_within, contracting_coordinates
from pipeline.methods.exact.lyapunov import find_contraction
from pipeline.methods.exact.seed import automatic_seed
from pipeline.methods.exact.stability import star_at
from pipeline.methods.results import FixedPoint, NoSeedError
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Flags, Floats
from pipeline.numerics.deadline import checkpoint
from pipeline.numerics.plain import spell
from pipeline.sets.claims.attraction import Attracted
from pipeline.sets.claims.claim import ENCLOSURES
from pipeline.sets.union import INNER
from pipeline.system.angles import TURN
from pipeline.system.closed_loop import ClosedLoop, Subject
from pipeline.system.loop import Loop

_MOST_STEPS, _MOST_HALVINGS = 2_000, 8
_ROOM = 2.0**-8
"""The share by which an ellipsoid is shrunk, which covers the rounding of its middle and of tests against it."""


class RoundSeed(NamedTuple):
    """The states of a box with |transform @ (x - its middle)| ≤ 1, all of which converge or settle."""

    lower: Floats
    upper: Floats
    transform: Floats
    """Zero for the whole box."""
    claim: Attracted
    shifts: Floats | None = None
    """For one that lies across the seam of an angle, the whole turns by which it also counts."""

    @property
    def copies(self) -> tuple[Floats, Floats]:
        """The corners of its box for each of the shifts. They are a little smaller, as a turn is no float."""
        shifts = np.zeros((1, len(self.lower))) if self.shifts is None else self.shifts
        room = tolerance.SET * np.abs(shifts)
        return self.lower + shifts + room, self.upper + shifts - room

    def box(self, scale: Floats, *, is_inner: bool) -> Polyhedra:
        lower, upper = self.copies
        if not (is_inner and self.transform.any()):
            return Polyhedra.boxes(lower, upper, scale)
        middle, half = (lower + upper) / 2, box_within(self.transform)
        return Polyhedra.boxes(middle - half, middle + half, scale)


def round_seed(loop: ClosedLoop, atlas: Atlas, fixed: FixedPoint) -> RoundSeed:
    turned = loop.around(fixed.point)
    seed, (lower, upper) = _round_seed(turned, atlas, fixed), loop.space.bounds
    if turned is loop:
        return seed
    turns = [[0.0] for _ in lower]
    for axis in loop.space.circles:
        turns[axis] += [TURN] * int(seed.lower[axis] < lower[axis]) + [-TURN] * int(seed.upper[axis] > upper[axis])
    return seed._replace(shifts=np.array(list(product(*turns))))


def _round_seed(loop: ClosedLoop, atlas: Atlas, fixed: FixedPoint) -> RoundSeed:
    point, is_affine = fixed.point, loop.subject is Subject.NETWORK
    claim = Attracted(side=INNER, fixed_point=point.tolist(), steps=0, method=ENCLOSURES)
    if loop.step.is_uncertain:
        return _settling(loop, fixed, claim)
    transform = _on_cones(atlas, fixed) if is_affine and len(fixed.regions) > 1 else None
    if (transform := _contracting(loop, point) if transform is None else transform) is not None:
        half = np.linalg.norm(np.linalg.inv(transform), axis=1)
        return RoundSeed(point - half, point + half, transform * (1 + _ROOM), claim)
    if is_affine and (box := _inscribed(atlas, fixed)) is not None:
        return RoundSeed(point - box, point + box, np.zeros((len(box),) * 2), claim)
    raise NoSeedError(f"no set around the fixed point {spell(point)} could be proved to stay in the domain")


def _on_cones(atlas: Atlas, fixed: FixedPoint) -> Floats | None:
    """Where regions meet, a norm has to shrink only on each one's own cone."""
    star = star_at(atlas.partition, fixed.point, fixed.blur)
    if len(fixed.point) < 2 or (contraction := find_contraction(star.cones, star.matrices)) is None:
        return None
    domain = atlas.domain
    allowed = star.surroundings & Polyhedron(domain.A * star.reach, domain.b - domain.A @ star.point)
    radius = (allowed.b / np.linalg.norm(allowed.A @ np.linalg.inv(contraction.transform), axis=1)).min()
    return contraction.transform / (radius * star.reach) if radius > tolerance.THIN else None


def _contracting(loop: ClosedLoop, point: Floats) -> Floats | None:
    """The largest of some growing ellipsoids."""
    boundary, units, best = loop.space.boundary, loop.space.units, None
    room = ((boundary.b - boundary.A @ point) / (np.abs(boundary.A) @ units)).min() * (1 - tolerance.THIN)
    for share in room * 0.25 ** np.arange(10, -1, -1) if room > tolerance.THIN else ():
        if (found := contracting_coordinates(loop.step, point, share * units, units)) is None and best is not None:
            break
        best = found
    return best


def _inscribed(atlas: Atlas, fixed: FixedPoint) -> Floats | None:
    """A box in the exact seed, which needs no one norm for all the regions that meet."""
    shapes = automatic_seed(atlas, fixed).shapes
    for half in np.outer(0.5 ** np.arange(1, 20), shapes.upper.max(axis=0) - shapes.lower.min(axis=0)):
        box = Polyhedra.boxes((fixed.point - half)[None], (fixed.point + half)[None], shapes.scale)
        if covered(describe(box), shapes).all():
            return half * (1 - tolerance.THIN)
    return None


def _settling(system: ClosedLoop, fixed: FixedPoint, claim: Attracted) -> RoundSeed:
    """A box that all disturbances bring back into itself in T steps, whatever the parameters.

    Then what it reaches from step T on is invariant, and is all reached by step 2T. That set's bounds are `settles`.
    """
    loop, units, size = system.step, system.space.units, system.space.dimension
    steps = int(np.clip(6 / (1 - min(np.nan_to_num(fixed.spectral_radius), 0.999)), 8 * size, _MOST_STEPS))
    staying = Constraints.of(size, Constraint(system.space.exact, 0, 2 * steps))

    def late_bounds(lower: Floats, upper: Floats, count: int, is_enough: Callable[[Floats], Flags]) -> Floats | None:
        """Those of the steps from T to `count`, for parts of a box and of the parameters that are small enough."""
        low, high = np.append(lower, loop.parameters.lower)[None], np.append(upper, loop.parameters.upper)[None]
        axes, found = np.flatnonzero(low[0] < high[0])[::-1], []
        for halving in range(_MOST_HALVINGS + 2 * len(loop.parameters) + 1 if len(axes) else 1):
            pipes = flowpipes(loop, low, high, count, units, staying, with_tubes=True, symbols=64)
            late = pipes.tubes[:, 2 * steps :: 2, :, :size]
            is_open = ~((pipes.verdicts == CLEAR) & is_enough(late[:, 0]))
            found.append(late[~is_open])
            if not is_open.any():
                bounds = np.concatenate(found)
                return np.array([bounds[:, :, LOW].min(axis=(0, 1)), bounds[:, :, HIGH].max(axis=(0, 1))])
            if len(axes):
                low, high = halves(low[is_open], high[is_open], np.full(is_open.sum(), axes[halving % len(axes)]))
        return None

    first = late_bounds(fixed.point, fixed.point, steps, lambda ends: np.ones(len(ends), bool))
    for factor in (0.5, 0.05) if first is not None else ():
        assert first is not None
        widths = first[HIGH] - first[LOW]
        room = np.maximum(widths, (widths / units).max() * units / 64) / 2 + tolerance.THIN * units
        lower, upper = first[LOW] - factor * room, first[HIGH] + factor * room
        if (late := late_bounds(lower, upper, 2 * steps, partial(_lie_within, lower, upper))) is not None:
            _require_own(loop, fixed, late[LOW], late[HIGH], steps, units)
            claim = replace(claim, settles={"lower": late[LOW].tolist(), "upper": late[HIGH].tolist()})
            if len(loop.parameters):
                claim = replace(
                    claim, despite="the parameters are" + " and the disturbance does" * bool(loop.disturbance)
                )
            return RoundSeed(lower, upper, np.zeros((size, size)), claim)
    what = "the disturbance" if not len(loop.parameters) else "all values of the parameters"
    raise NoSeedError(f"no set around the fixed point {spell(fixed.point)} could be proved to withstand {what}")


def _lie_within(lower: Floats, upper: Floats, boxes: Floats) -> Flags:
    return np.asarray(((boxes[:, LOW] >= lower) & (boxes[:, HIGH] <= upper)).all(axis=1))


def _require_own(loop: Loop, fixed: FixedPoint, least: Floats, most: Floats, steps: int, units: Floats) -> None:
    """A disturbance that excludes zero moves states off the fixed point, and may carry them over to another.

    The box where they settle is this one's only if the undisturbed loop leads from its middle back here.
    """
    if ((least <= fixed.point) & (fixed.point <= most)).all():
        return
    state = (least + most) / 2
    near = (np.abs(state - fixed.point) / units).max() / 64
    for _ in range(16 * steps):
        checkpoint()
        if not np.isfinite(state := loop(state)).all():
            break
        if (np.abs(state - fixed.point) <= near * units).all():
            return
    raise NoSeedError(
        f"the disturbance carries the states near {spell(fixed.point)} off to between {spell(least)} and {spell(most)}"
    )
