"""The set from which a region of attraction is grown: found automatically, or given and then proved to converge."""

from typing import NamedTuple

import numpy as np
import scipy

from pipeline.errors import InputError
from pipeline.geometry.difference import covered, disjoint, subtract
from pipeline.geometry.merging import merge
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.shapes import Shapes, describe
from pipeline.marching.atlas import Atlas
from pipeline.methods.exact.lyapunov import find_contraction
from pipeline.methods.exact.stability import Star, Switching, star_at
from pipeline.methods.results import FixedPoint, NoSeedError
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats
from pipeline.numerics.deadline import checkpoint
from pipeline.numerics.plain import spell
from pipeline.sets.pieces import AffinePieces, Explorer
from pipeline.sets.preconditions import require_few_inputs
from pipeline.sets.union import PolyhedralSet

MAX_STEPS = 10_000
MAX_PIECES = 200_000
_MAX_FACETS, _MAX_SEED_WORK = 200, 24_000


class Seed(NamedTuple):
    """Disjoint pieces, all of whose states converge to the fixed point without leaving the domain."""

    shapes: Shapes
    invariant: bool


def automatic_seed(atlas: Atlas, fixed: FixedPoint) -> Seed:
    """The largest invariant set in the fixed point's region, or in a convex neighbourhood where regions meet.

    The neighbourhood is cut by its own preimages under the local map until nothing changes. A bounded invariant set
    of a stable map that scales with the state converges. Where that takes too many pieces, a smaller seed is taken,
    which need not be invariant.
    """
    partition, scale = atlas.partition, atlas.partition.frame.scale
    require_few_inputs(partition)
    if len(fixed.regions) == 1 and not partition.frame.bounded:
        cells = Explorer(atlas).visit(np.array(fixed.regions, "S"))
        if cells.shapes.polyhedra.excess(fixed.point[None])[0] < -fixed.blur:
            kept = cells.preimage(cells.shapes)
            if len(kept.was_cut) and not kept.was_cut.any():
                return Seed(cells.shapes, invariant=True)
    star = star_at(partition, fixed.point, fixed.blur)
    domain = Polyhedra.of([partition.domain], scale)
    boundary = domain.substituted(np.diag(star.reach), star.point, np.ones(len(scale)))
    room = np.where(np.abs(boundary.offsets) <= fixed.blur * domain.row_sizes, 0.0, boundary.offsets)
    allowed = Polyhedron(boundary.normals, room) & star.surroundings  # a flat domain first, which spares vertices
    for find in (_largest_invariant, _inscribed, _returning_box):
        if (found := find(star, allowed)) is not None:
            return Seed(
                describe(found[0].substituted(np.diag(1 / star.reach), -star.point / star.reach, scale)), found[1]
            )
    raise NoSeedError(f"no set around the fixed point {spell(fixed.point)} could be proved to stay in the domain")


def _largest_invariant(star: Star, allowed: Polyhedron) -> tuple[Polyhedra, bool] | None:
    goal = Polyhedra.of([allowed], star.cones.scale)
    for pieces in Switching(star, allowed, star.cones.within(allowed)).steps(MAX_STEPS):
        # A fixed point on the domain's boundary may lose states at every step, however close they have come.
        if (
            len(pieces) * len(star.point) ** 3 > _MAX_SEED_WORK
            or 0 < np.abs(pieces.maps.matrix).max() < tolerance.SET**1.5
        ):
            break
        if pieces.within(goal).all():
            is_small = len(pieces) * len(star.point) ** 5 <= 2 * _MAX_SEED_WORK
            return (merge(pieces.shapes)[0] if is_small else pieces.shapes).polyhedra, True
    return None


def _inscribed(star: Star, allowed: Polyhedron) -> tuple[Polyhedra, bool] | None:
    """Where too many regions meet to follow: a polytope in a ball that shrinks.

    It is invariant once it holds the ball that this shrinks to, which may take too many facets.
    """
    size = len(star.point)
    if size < 2 or (allowed.b <= 0).any() or (contraction := find_contraction(star.cones, star.matrices)) is None:
        return None
    radius = (allowed.b / np.linalg.norm(allowed.A @ np.linalg.inv(contraction.transform), axis=1)).min()
    corners = np.vstack([np.eye(size), -np.eye(size)])
    while True:
        facets = np.unique(scipy.spatial.ConvexHull(corners).equations.round(13), axis=0)
        shallow = facets[-facets[:, -1] <= contraction.rate + tolerance.THIN]
        if not len(shallow) or len(facets) > _MAX_FACETS:
            rows = facets[:, :-1] @ contraction.transform, -radius * facets[:, -1], np.array([0, len(facets)])
            return Polyhedra(*rows, star.cones.scale), not len(shallow)
        corners = np.vstack([corners, shallow[np.argsort(-shallow[:, -1])[: 1 + len(corners) // 4], :-1]])


def _returning_box(star: Star, allowed: Polyhedron) -> tuple[Polyhedra, bool] | None:
    """A box whose states all come back into it, made so small that they stay in `allowed` on the way."""
    ones = np.ones((1, len(star.point)))
    box, reach = Polyhedra.boxes(-ones, ones, ones[0]), np.abs(allowed.A).sum(axis=1)
    switching = Switching(star, next(iter(box)), star.cones)
    for pieces in switching.steps(MAX_STEPS) if (allowed.b > 0).all() else ():
        reach = np.maximum(
            reach, (pieces.shapes.generators.mapped(pieces.maps).points[:, :-1] @ allowed.A.T).max(axis=0)
        )
        switching.pieces = pieces.take(~pieces.within(box))
        if not len(switching.pieces):
            half = (allowed.b / reach).min() * ones
            return Polyhedra.boxes(-half, half, ones[0]), False
    return None


def proved_seed(atlas: Atlas, fixed: FixedPoint, given: Shapes) -> Seed:
    """Follow all of a user's seed forward until it is inside the automatic one. Raises `InputError` if that fails."""
    goal, explorer = automatic_seed(atlas, fixed).shapes, Explorer(atlas)
    domain, scale = describe(Polyhedra.of([atlas.domain], goal.scale)), goal.scale
    seed = disjoint(given)[0]
    pieces, invariant = AffinePieces.still(seed), False
    corners = seed.generators.points[seed.generators.points[:, -1] > 0, :-1]
    if (state := _first_not_converging(atlas, np.vstack([seed.center, corners]), goal)) is not None:
        raise InputError(f"the seed is refused: its state {spell(state)} does not converge to {spell(fixed.point)}")
    for step in range(MAX_STEPS):
        outside = _not_mapped_into(pieces, domain)
        if len(outside):
            how = f"leaves the domain after {step} steps" if step else "is outside the domain"
            raise InputError(f"the seed is refused: its state {spell(outside.center[0])} {how}")
        if step == 1:
            invariant = not len(_not_mapped_into(pieces, seed))
        if step:
            pieces = pieces.take(~covered(pieces.shapes, *_pulled_back(pieces, goal)))
        if not len(pieces):
            return Seed(seed, invariant)
        stretch = np.abs(pieces.maps.matrix * scale / scale[:, None]).max(axis=(1, 2))
        if len(pieces) > MAX_PIECES or stretch.max() > tolerance.STRETCH:
            pieces = pieces.take(np.argsort(-stretch))
            break
        lower, upper = pieces.image_bounds
        cells = explorer.cover(lower.min(axis=0), upper.max(axis=0), pieces.maps.apply(pieces.shapes.center)[0])
        pieces = pieces.advanced(cells)[0]
    raise InputError(
        f"the seed is refused: states near {spell(pieces.shapes.center[0])} could not be proved to converge "
        f"to {spell(fixed.point)}"
    )


def _first_not_converging(atlas: Atlas, states: Floats, goal: Shapes) -> Floats | None:
    """A state that simulation does not bring into the goal. That spares a proof which is bound to fail."""
    target, present = PolyhedralSet(goal), states
    for step in range(MAX_STEPS):
        if step % 16 == 0:
            checkpoint()
            remains = ~target.contains(present)
            states, present = states[remains], present[remains]
        if not len(states) or not atlas.domain.contains(present).all():  # the proof will name a state that leaves
            return None
        present = atlas.network(present)
        if np.abs(present / goal.scale).max() > tolerance.STRETCH**2:
            return states[np.abs(present / goal.scale).max(axis=1).argmax()]
    return states[0]


def _pulled_back(pieces: AffinePieces, target: Shapes) -> tuple[Shapes, tuple[np.ndarray, np.ndarray]]:
    """The parts of the pieces that map into `target`, and which piece each belongs to."""
    found = pieces.preimage(target)
    return found.shapes, (found.firsts, np.arange(len(found.firsts)))


def _not_mapped_into(pieces: AffinePieces, target: Shapes) -> Shapes:
    return subtract(pieces.shapes, *_pulled_back(pieces, target))[0]
