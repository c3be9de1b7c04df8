"""The set from which a region of attraction is grown: found automatically, or given and then proved to converge."""

from typing import NamedTuple

import numpy as np

from pipeline.analysis.equilibria.fixed_points import FixedPoint
from pipeline.analysis.equilibria.stability import Pieces, star_at
from pipeline.errors import InputError, PolymarchError
from pipeline.geometry.difference import covered, disjoint, subtract
from pipeline.geometry.merging import merge
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.shapes import Maps, Shapes, describe, intersect
from pipeline.marching.atlas import Atlas
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats
from pipeline.numerics.plain import spell
from pipeline.sets.cells import Explorer, index_of, require_few_inputs, solid, without_repeats
from pipeline.sets.union import PolyhedralSet

MAX_STEPS = 10_000
MAX_PIECES = 200_000


class NoSeedError(PolymarchError):
    """No invariant set was found around a stable fixed point."""


class Seed(NamedTuple):
    """Disjoint pieces, all of whose states converge to the fixed point without leaving the domain."""

    shapes: Shapes
    invariant: bool


def automatic_seed(atlas: Atlas, fixed: FixedPoint) -> Seed:
    """The largest invariant set in the fixed point's region, or in a convex neighbourhood where regions meet.

    The neighbourhood is cut by its own preimages under the local map until nothing changes. A bounded invariant set
    of a stable map that scales with the state converges.
    """
    terrain, scale = atlas.terrain, atlas.terrain.frame.scale
    require_few_inputs(terrain)
    if len(fixed.regions) == 1 and not terrain.frame.bounded:
        cells = Explorer(atlas).visit(np.array(fixed.regions, "S"))
        if cells.shapes.polyhedra.excess(fixed.point[None])[0] < -fixed.blur:
            kept = cells.preimage(cells.shapes)
            if len(kept.was_cut) and not kept.was_cut.any():
                return Seed(cells.shapes, invariant=True)
    star = star_at(terrain, fixed.point, fixed.blur)
    domain = Polyhedra.of([terrain.domain], scale)
    walls = domain.substituted(np.diag(star.reach), star.point, np.ones(len(scale)))
    room = np.where(np.abs(walls.offsets) <= fixed.blur * domain.row_sizes, 0.0, walls.offsets)
    allowed = Polyhedron(walls.normals, room) & star.surroundings  # a flat domain first, which spares vertices
    pieces, cones = Pieces.starting(allowed), star.cones.within(allowed)
    for _ in range(MAX_STEPS):
        pieces = pieces.advanced(cones, star.matrices)
        if pieces.out_of_hand or not len(pieces.shapes):
            break
        if pieces.within(allowed).all():
            local = merge(pieces.shapes)[0].polyhedra
            return Seed(describe(local.substituted(np.diag(1 / star.reach), -star.point / star.reach, scale)), True)
    raise NoSeedError(f"no set around the fixed point {spell(fixed.point)} could be proved to stay in the domain")


def proved_seed(atlas: Atlas, fixed: FixedPoint, given: Shapes) -> Seed:
    """Follow all of a user's seed forward until it is inside the automatic one. Raises `InputError` if that fails."""
    goal, explorer = automatic_seed(atlas, fixed).shapes, Explorer(atlas)
    domain, scale = describe(Polyhedra.of([atlas.domain], goal.scale)), goal.scale
    seed = disjoint(given)[0]
    pieces, maps, invariant = seed, Maps.same(len(seed), np.eye(len(scale))), False
    corners = seed.generators.points[seed.generators.points[:, -1] > 0, :-1]
    if (stray := _first_stray(atlas, np.vstack([seed.center, corners]), goal)) is not None:
        raise InputError(f"the seed is refused: its state {spell(stray)} does not converge to {spell(fixed.point)}")
    for step in range(MAX_STEPS):
        outside = _not_mapped_into(pieces, maps, domain)
        if len(outside):
            how = f"leaves the domain after {step} steps" if step else "is outside the domain"
            raise InputError(f"the seed is refused: its state {spell(outside.center[0])} {how}")
        if step == 1:
            invariant = not len(_not_mapped_into(pieces, maps, seed))
        if step:
            remains = ~covered(pieces, *_pulled_back(pieces, maps, goal))
            pieces, maps = pieces.take(remains), maps.take(remains)
        if not len(pieces):
            return Seed(seed, invariant)
        stretch = np.abs(maps.matrix * scale / scale[:, None]).max(axis=(1, 2))
        if len(pieces) > MAX_PIECES or stretch.max() > tolerance.STRETCH:
            pieces = pieces.take(np.argsort(-stretch))
            break
        lower, upper = pieces.generators.mapped(maps).bounds()
        cells = explorer.cover(lower.min(axis=0), upper.max(axis=0), maps.apply(pieces.center)[0])
        found = intersect(pieces.polyhedra, cells.shapes.polyhedra, *cells.index.overlapping(lower, upper), maps)
        found = solid(found, pieces)
        pieces, origins = without_repeats(found)
        maps = cells.maps.take(found.seconds[origins]).after(maps.take(found.firsts[origins]))
    raise InputError(
        f"the seed is refused: states near {spell(pieces.center[0])} could not be proved to converge "
        f"to {spell(fixed.point)}"
    )


def _first_stray(atlas: Atlas, states: Floats, goal: Shapes) -> Floats | None:
    """A state that simulation does not bring into the goal. That spares a proof which is bound to fail."""
    target, present = PolyhedralSet(goal), states
    for step in range(MAX_STEPS):
        if step % 16 == 0:
            remains = ~target.contains(present)
            states, present = states[remains], present[remains]
        if not len(states) or not atlas.domain.contains(present).all():  # the proof will name a state that leaves
            return None
        present = atlas.network(present)
        if np.abs(present / goal.scale).max() > tolerance.STRETCH**2:
            return states[np.abs(present / goal.scale).max(axis=1).argmax()]
    return states[0]


def _pulled_back(pieces: Shapes, maps: Maps, target: Shapes) -> tuple[Shapes, tuple[np.ndarray, np.ndarray]]:
    """The parts of the pieces that map into `target`, and which piece each belongs to."""
    pairs = index_of(target).overlapping(*pieces.generators.mapped(maps).bounds())
    found = intersect(pieces.polyhedra, target.polyhedra, *pairs, maps)
    return found.shapes, (found.firsts, np.arange(len(found.firsts)))


def _not_mapped_into(pieces: Shapes, maps: Maps, target: Shapes) -> Shapes:
    return subtract(pieces, *_pulled_back(pieces, maps, target))[0]
