"""An ellipsoid or a box around a stable equilibrium, from which enclosures need go no further."""

from dataclasses import replace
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
from pipeline.numerics.arrays import Floats
from pipeline.numerics.deadline import checkpoint
from pipeline.numerics.plain import spell
from pipeline.sets.claims.attraction import Attracted
from pipeline.sets.claims.claim import ENCLOSURES
from pipeline.sets.union import INNER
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

    def box(self, scale: Floats, *, is_inner: bool) -> Polyhedra:
        if not (is_inner and self.transform.any()):
            return Polyhedra.boxes(self.lower[None], self.upper[None], scale)
        middle, half = (self.lower[None] + self.upper) / 2, box_within(self.transform)
        return Polyhedra.boxes(middle - half, middle + half, scale)


def round_seed(loop: ClosedLoop, atlas: Atlas, fixed: FixedPoint) -> RoundSeed:
    point, is_affine = fixed.point, loop.subject is Subject.NETWORK
    claim = Attracted(side=INNER, fixed_point=point.tolist(), steps=0, method=ENCLOSURES)
    if len(loop.disturbance):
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
    """A box that all disturbances bring back into itself in T steps.

    Then what it reaches from step T on is invariant, and is all reached by step 2T. That set's bounds are `settles`.
    """
    loop, units, point = system.step, system.space.units, fixed.point[None]
    steps = int(np.clip(6 / (1 - min(np.nan_to_num(fixed.spectral_radius), 0.999)), 8 * len(units), _MOST_STEPS))
    staying = Constraints.of(len(units), Constraint(system.space.exact, 0, 2 * steps))
    first = flowpipes(loop, point, point, steps, units, staying, with_tubes=True, symbols=64)
    least, most = first.tubes[0, -1]
    room = np.maximum(most - least, ((most - least) / units).max() * units / 64) / 2 + tolerance.THIN * units
    for factor in (0.5, 0.05) if first.verdicts[0] == CLEAR else ():
        box = least - factor * room, most + factor * room
        low, high = box[0][None], box[1][None]
        for halving in range(_MOST_HALVINGS + 1):
            found = flowpipes(loop, low, high, 2 * steps, units, staying, with_tubes=True, symbols=64)
            late = found.tubes[:, 2 * steps :: 2]
            if (
                (found.verdicts == CLEAR).all()
                and (late[:, 0, LOW] >= box[0]).all()
                and (late[:, 0, HIGH] <= box[1]).all()
            ):
                least, most = late[:, :, LOW].min(axis=(0, 1)), late[:, :, HIGH].max(axis=(0, 1))
                _require_own(loop, fixed, least, most, steps, units)
                settles = {"lower": least.tolist(), "upper": most.tolist()}
                return RoundSeed(*box, np.zeros((len(units),) * 2), replace(claim, settles=settles))
            low, high = halves(low, high, np.full(len(low), halving % len(units)))
    raise NoSeedError(
        f"no set around the fixed point {spell(fixed.point)} could be proved to withstand the disturbance"
    )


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
