"""An ellipsoid or a box around a stable equilibrium, from which enclosures need go no further."""

from typing import Any, NamedTuple

import numpy as np

from pipeline.analysis.attraction.seed import NoSeedError, automatic_seed
from pipeline.analysis.equilibria.contraction import box_within, contracting_chart
from pipeline.analysis.equilibria.fixed_points import FixedPoint
from pipeline.analysis.equilibria.lyapunov import find_contraction
from pipeline.analysis.equilibria.stability import star_at
from pipeline.analysis.paved import staying_in_domain
from pipeline.geometry.difference import covered
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.shapes import describe
from pipeline.marching.atlas import Atlas
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats
from pipeline.numerics.deadline import checkpoint
from pipeline.numerics.plain import spell
from pipeline.plant.constraints import CLEAR, Constraints
from pipeline.plant.following import follow, halves
from pipeline.plant.loop import Loop
from pipeline.sets.paving import bounding_box
from pipeline.sets.preconditions import require_paveable

_MOST_STEPS, _MOST_HALVINGS = 2_000, 8
_ROOM = 2.0**-8
"""The share by which an ellipsoid is shrunk, which covers the rounding of its middle and of tests against it."""


class RoundSeed(NamedTuple):
    """The states of a box with |chart @ (x - its middle)| ≤ 1."""

    lower: Floats
    upper: Floats
    chart: Floats
    facts: dict[str, Any]

    def box(self, scale: Floats, *, is_inner: bool) -> Polyhedra:
        if not (is_inner and self.chart.any()):
            return Polyhedra.boxes(self.lower[None], self.upper[None], scale)
        middle, half = (self.lower[None] + self.upper) / 2, box_within(self.chart)
        return Polyhedra.boxes(middle - half, middle + half, scale)


def round_seed(atlas: Atlas, loop: Loop, fixed: FixedPoint) -> RoundSeed:
    require_paveable(atlas.terrain)
    point, facts = fixed.point, {"fixed_point": fixed.point.tolist(), "method": "enclosures", "invariant": False}
    if len(loop.disturbance):
        return _settling(atlas, loop, fixed, facts)
    chart = _on_cones(atlas, fixed) if loop.is_affine and len(fixed.regions) > 1 else None
    if (chart := _contracting(atlas, loop, point) if chart is None else chart) is not None:
        half = np.linalg.norm(np.linalg.inv(chart), axis=1)
        return RoundSeed(point - half, point + half, chart * (1 + _ROOM), facts)
    if loop.is_affine and (box := _inscribed(atlas, fixed)) is not None:
        return RoundSeed(point - box, point + box, np.zeros((len(box),) * 2), facts)
    raise NoSeedError(f"no set around the fixed point {spell(point)} could be proved to stay in the domain")


def _on_cones(atlas: Atlas, fixed: FixedPoint) -> Floats | None:
    """Where regions meet, a norm has to shrink only on each one's own cone."""
    star = star_at(atlas.terrain, fixed.point, fixed.blur)
    if len(fixed.point) < 2 or (contraction := find_contraction(star.cones, star.matrices)) is None:
        return None
    domain = atlas.domain
    allowed = star.surroundings & Polyhedron(domain.A * star.reach, domain.b - domain.A @ star.point)
    radius = (allowed.b / np.linalg.norm(allowed.A @ np.linalg.inv(contraction.chart), axis=1)).min()
    return contraction.chart / (radius * star.reach) if radius > tolerance.THIN else None


def _contracting(atlas: Atlas, loop: Loop, point: Floats) -> Floats | None:
    """The largest of some growing ellipsoids."""
    lower, upper, walls = bounding_box(atlas)
    units, best = (upper - lower) / 2, None
    room = ((walls.b - walls.A @ point) / (np.abs(walls.A) @ units)).min() * (1 - tolerance.THIN)
    for share in room * 0.25 ** np.arange(10, -1, -1) if room > tolerance.THIN else ():
        if (found := contracting_chart(loop, point, share * units, units)) is None and best is not None:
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


def _settling(atlas: Atlas, loop: Loop, fixed: FixedPoint, facts: dict[str, Any]) -> RoundSeed:
    """A box that all disturbances bring back into itself in T steps.

    Then what it reaches from step T on is invariant, and is all reached by step 2T. That set's bounds are `settles`.
    """
    lower, upper, _ = bounding_box(atlas)
    units, point = (upper - lower) / 2, fixed.point[None]
    steps = int(np.clip(6 / (1 - min(np.nan_to_num(fixed.spectral_radius), 0.999)), 8 * len(units), _MOST_STEPS))
    staying = Constraints.of(len(units), staying_in_domain(atlas, 2 * steps))
    first = follow(loop, point, point, steps, units, staying, with_tubes=True, symbols=64)
    least, most = first.tubes[0, -1]
    room = np.maximum(most - least, ((most - least) / units).max() * units / 64) / 2 + tolerance.THIN * units
    for factor in (0.5, 0.05) if first.verdicts[0] == CLEAR else ():
        box = least - factor * room, most + factor * room
        low, high = box[0][None], box[1][None]
        for halving in range(_MOST_HALVINGS + 1):
            found = follow(loop, low, high, 2 * steps, units, staying, with_tubes=True, symbols=64)
            late = found.tubes[:, 2 * steps :: 2]
            if (found.verdicts == CLEAR).all() and (late[:, 0, 0] >= box[0]).all() and (late[:, 0, 1] <= box[1]).all():
                least, most = late[:, :, 0].min(axis=(0, 1)), late[:, :, 1].max(axis=(0, 1))
                _require_own(loop, fixed, least, most, steps, units)
                settles = {"lower": least.tolist(), "upper": most.tolist()}
                return RoundSeed(*box, np.zeros((len(units),) * 2), facts | {"settles": settles})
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
