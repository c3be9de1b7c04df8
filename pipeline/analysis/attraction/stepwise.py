"""The t-step region of attraction: the states that are in a seed after exactly t steps, never leaving the domain."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pipeline.analysis.attraction.round_seed import round_seed
from pipeline.analysis.attraction.seed import Seed, automatic_seed, proved_seed
from pipeline.analysis.attraction.unrolled import march_unrolled
from pipeline.analysis.equilibria.fixed_points import FixedPoint, fixed_points
from pipeline.analysis.paved import first_paving, label_arriving
from pipeline.errors import InputError, PolymarchError
from pipeline.geometry.difference import covered
from pipeline.geometry.membership import ExactSet
from pipeline.geometry.polyhedron import as_points
from pipeline.geometry.scales import zoomed
from pipeline.geometry.shapes import Overlaps, Shapes, describe, describe_each
from pipeline.marching.atlas import Atlas
from pipeline.marching.keys import positions
from pipeline.marching.terrain import Terrain
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Array, Integers
from pipeline.numerics.plain import spell
from pipeline.sets.cells import Cells, Explorer, all_cells, index_of, without_repeats
from pipeline.sets.checker import Evidence, confirmed
from pipeline.sets.journal import Journal, Snapshot, pack_polyhedra, unpack_polyhedra
from pipeline.sets.paving import MEMBER, Paving
from pipeline.sets.preconditions import require_complete, require_square, require_steps
from pipeline.sets.state_set import MAX_PIECES, FirstSteps, StateSet, membership_of
from pipeline.sets.union import INNER, PolyhedralSet, SetLike, polyhedra_of

METHODS = ("complete", "connected", "unrolled")


def grow_roa(
    atlas: Atlas, fixed: FixedPoint, steps: int, method: str, given: Shapes | None, journal: Journal
) -> StateSet:
    return confirmed(atlas, partial(_grow, atlas, fixed, steps, method, given, journal))


def _grow(
    atlas: Atlas, fixed: FixedPoint, steps: int, method: str, given: Shapes | None, journal: Journal
) -> tuple[StateSet, Evidence]:
    require_complete(atlas)
    require_steps(steps, 0)
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    if (loop := atlas.terrain.loop) is not None:
        require_automatic(atlas.terrain, method, given is not None)
        found = round_seed(atlas, loop, fixed)
        box = found.box(atlas.terrain.frame.scale, is_inner=True)
        about = {"side": INNER, "steps": int(steps)} | found.facts

        def paved(paving: Paving) -> tuple[StateSet, Evidence]:
            return paving.as_set(atlas, MEMBER, "roa", about, box), Evidence()

        paving = first_paving(atlas, steps)
        with journal.salvaging(lambda: confirmed(atlas, partial(paved, paving))):
            label_arriving(paving, atlas, loop, ExactSet.of(box, loop.inputs), steps, INNER, journal)
        return paved(paving)
    seed = automatic_seed(atlas, fixed) if given is None else proved_seed(atlas, fixed, given)
    facts: dict[str, Any] = {"side": INNER, "fixed_point": fixed.point.tolist(), "steps": int(steps), "method": method}
    if method == "unrolled" and steps:
        return _unrolled(atlas, fixed, seed, facts), Evidence()
    growth = _Growth(atlas, fixed, seed.shapes, connected=method != "complete")
    saved = journal.recall()
    if saved is not None and saved["step"] <= steps:
        growth.restore(saved)

    def as_set() -> tuple[StateSet, Evidence]:
        # A step keeps all that the last one had if the seed is invariant, and each piece maps into the last step's set.
        step, pieces, owners = done
        about, source = facts | {"steps": step, "invariant": seed.invariant}, seed.shapes.polyhedra
        membership = membership_of(growth.cells, pieces, owners, growth.first_steps)
        return StateSet(pieces, "roa", about, membership, is_disjoint=True, source=source), Evidence()

    done = growth.step, growth.pieces, growth.owners
    with journal.salvaging(lambda: confirmed(atlas, as_set)):
        while growth.step < steps:
            growth.advance()
            done = growth.step, growth.pieces, growth.owners
            journal.record(f"step {growth.step} of {steps}: {len(growth.pieces):,} polyhedra", growth.snapshot())
    return as_set()


def require_automatic(terrain: Terrain, method: str, has_seed: bool) -> None:
    if terrain.loop is not None and (has_seed or method != "complete"):
        raise InputError("a seed of your own, or another method, needs a piecewise affine loop without a disturbance")


def choose_fixed_point(
    atlas: Atlas, wanted: FixedPoint | ArrayLike | None, seed: Shapes | None, known: list[FixedPoint] | None = None
) -> FixedPoint:
    """The stable fixed point that was named, or lies in the seed, or is the only one."""
    require_square(atlas, "a region of attraction")
    candidates = [wanted] if isinstance(wanted, FixedPoint) else fixed_points(atlas) if known is None else known
    if wanted is not None and not isinstance(wanted, FixedPoint):
        point = as_points(wanted, atlas.network.inputs)
        gaps = [np.abs((fixed.point - point) / atlas.terrain.frame.scale).max() for fixed in candidates]
        if min(gaps, default=np.inf) > 1 / tolerance.WIDE:
            raise InputError(f"there is no fixed point at {spell(point.ravel())}")
        candidates = [candidates[int(np.argmin(gaps))]]
    if seed is not None:
        candidates = [fixed for fixed in candidates if PolyhedralSet(seed).contains(fixed.point)]
        if len(candidates) != 1:
            raise InputError(f"the seed is refused: it must hold one fixed point, but holds {len(candidates)}")
    stable = [fixed for fixed in candidates if fixed.stability == "stable"]
    if len(candidates) == 1 and not stable:
        prefix = "" if seed is None else "the seed is refused: "
        raise InputError(
            f"{prefix}the fixed point {spell(candidates[0].point)} is {candidates[0].stability}, not stable"
        )
    if len(stable) != 1:
        raise InputError(f"the network has {len(stable)} stable fixed points, so a `fixed_point` must be named")
    return stable[0]


def seed_shapes(atlas: Atlas, seed: SetLike | None) -> Shapes | None:
    if seed is None:
        return None
    require_automatic(atlas.terrain, "complete", has_seed=True)
    return describe(zoomed(polyhedra_of(seed, "the seed", atlas.terrain.frame.scale), atlas.terrain.grain)[0])


class _Growth:
    """One preimage after another, over all regions or over those that a traversal from the seed reaches."""

    def __init__(self, atlas: Atlas, fixed: FixedPoint, seed: Shapes, connected: bool) -> None:
        self._atlas, self._explorer = atlas, Explorer(atlas) if connected else None
        if self._explorer:
            self._explorer.cover(seed.lower.min(axis=0), seed.upper.max(axis=0), fixed.point)
        parts = self.cells.meeting(seed)
        self.step, self.pieces, self.owners, self.first_steps = 0, parts.shapes, parts.seconds, FirstSteps()
        self._target, self._zoom = seed, float((seed.scale / atlas.terrain.frame.scale).min())
        self.first_steps.note(self.cells.ids[np.unique(self.owners)], 0)

    @property
    def cells(self) -> Cells:
        return self._explorer.cells if self._explorer else all_cells(self._atlas)

    def advance(self) -> None:
        index, parts, owners = index_of(self._target.in_scale(self._target.scale / self._zoom)), [], []

        def pull_back(cells: Cells) -> Integers:
            found = _without_slivers(cells.preimage(self._target, index, zoom=self._zoom), cells)
            pieces, origins = without_repeats(found)
            parts.append(pieces)
            owners.append(len(self.cells) - len(cells) + found.firsts[origins])  # a frontier is the last cells read
            return found.firsts

        if self._explorer:
            self._explorer.spread(pull_back)
        else:
            pull_back(self.cells)
        if sum(map(len, parts)) > MAX_PIECES:
            raise PolymarchError(
                f'step {self.step + 1} has over {MAX_PIECES:,} polyhedra: ask for fewer steps, or for "converge"'
            )
        self.step, self.pieces, self.owners = self.step + 1, Shapes.join(parts), np.concatenate(owners)
        self._target = self.pieces
        self.first_steps.note(self.cells.ids[np.unique(self.owners)], self.step)

    def snapshot(self) -> Snapshot:
        history = {"ids": self.first_steps.ids, "steps": self.first_steps.steps, "read": self.cells.ids[:0]}
        if self._explorer:
            history["read"] = self.cells.ids
        owners = np.searchsorted(np.unique(self.owners), self.owners)
        history["holders"] = self.cells.ids[np.unique(self.owners)]
        return {"step": np.array(self.step), "owners": owners, **history, **pack_polyhedra(self.pieces.polyhedra)}

    def restore(self, saved: Snapshot) -> None:
        if self._explorer:
            self._explorer.visit(saved["read"])
        self.step, self.first_steps = int(saved["step"]), FirstSteps(saved["ids"], saved["steps"])
        self.pieces, kept = describe_each(unpack_polyhedra(saved))
        self._target, self.owners = self.pieces, _places(self.cells.ids, saved["holders"])[saved["owners"][kept]]


def _without_slivers(found: Overlaps, cells: Cells) -> Overlaps:
    """Preimages close in on an unstable equilibrium in ever thinner strips. They must stop short of it.

    Otherwise rounding would take it in, and with it any dead zone that the loop maps onto it.
    """
    shapes, scale = found.shapes, cells.shapes.scale
    gains = (np.abs(cells.maps.matrix[found.firsts]) @ scale / scale).max(axis=1, initial=1.0)
    is_sliver = shapes.polyhedra.excess(shapes.center) > -4 * tolerance.SET * gains.clip(None, tolerance.WIDE**2)
    is_sliver &= shapes.dimension == len(scale)
    return found.take(~is_sliver) if is_sliver.any() else found


def _places(ids: Array, wanted: Array) -> Integers:
    order = np.argsort(ids)
    return order[positions(ids[order], wanted)]


def _unrolled(atlas: Atlas, fixed: FixedPoint, seed: Seed, facts: dict[str, Any]) -> StateSet:
    pieces, facts["explored"] = march_unrolled(atlas.terrain, fixed.point, seed.shapes, facts["steps"])
    cells = Explorer(atlas).cover(pieces.lower.min(axis=0), pieces.upper.max(axis=0), fixed.point)
    parts = cells.meeting(pieces)
    # Keeping only a connected part can cost invariance, so it is checked on the result.
    facts["invariant"] = seed.invariant and bool(covered(pieces, cells.preimage(pieces).shapes).all())
    membership = membership_of(cells, parts.shapes, parts.seconds, facts["steps"])
    return StateSet(pieces, "roa", facts, membership, is_disjoint=True, source=seed.shapes.polyhedra)
