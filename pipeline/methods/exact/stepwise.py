"""The t-step region of attraction: the states that are in a seed after exactly t steps, never leaving the domain."""

from dataclasses import replace

import numpy as np

from pipeline.errors import PolymarchError
from pipeline.geometry.difference import covered
from pipeline.geometry.polyhedra import pack_polyhedra, unpack_polyhedra
from pipeline.geometry.shapes import Overlaps, Shapes, describe_each
from pipeline.marching.atlas import Atlas
from pipeline.marching.keys import positions
from pipeline.methods.exact.seed import Seed, automatic_seed, proved_seed
from pipeline.methods.exact.unrolled import march_unrolled
from pipeline.methods.results import FixedPoint
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Array, Integers
from pipeline.numerics.journal import Journal, Snapshot
from pipeline.sets.claims.attraction import Attracted
from pipeline.sets.pieces import AffinePieces, Explorer, index_of, without_repeats
from pipeline.sets.preconditions import require_complete
from pipeline.sets.state_set import MAX_PIECES, FirstSteps, StateSet, membership_of
from pipeline.sets.union import INNER

TRAVERSALS = ("complete", "connected", "unrolled")


def grown(
    atlas: Atlas, fixed: FixedPoint, steps: int, traversal: str, given: Shapes | None, journal: Journal
) -> StateSet:
    """All states of the seed converge, so all those of its preimages do. They are taken one step at a time."""
    require_complete(atlas)
    seed = automatic_seed(atlas, fixed) if given is None else proved_seed(atlas, fixed, given)
    # A step keeps all that the last one had if the seed is invariant, and each piece maps into the last step's set.
    claim = Attracted(
        side=INNER, fixed_point=fixed.point.tolist(), steps=steps, method=traversal, invariant=seed.invariant
    )
    if traversal == "unrolled" and steps:
        return _unrolled(atlas, fixed, seed, claim)
    growth = _Growth(atlas, fixed, seed.shapes, connected=traversal != "complete")
    saved = journal.recall()
    if saved is not None and saved["step"] <= steps:
        growth.restore(saved)

    def as_set() -> StateSet:
        step, pieces, owners = done
        membership = membership_of(growth.cells, pieces, owners, growth.first_steps)
        return StateSet(pieces, replace(claim, steps=step), membership, is_disjoint=True, source=seed.shapes.polyhedra)

    done = growth.step, growth.pieces, growth.owners
    with journal.salvaging(as_set):
        while growth.step < steps:
            growth.advance()
            done = growth.step, growth.pieces, growth.owners
            journal.record(f"step {growth.step} of {steps}: {len(growth.pieces):,} polyhedra", growth.snapshot())
    return as_set()


class _Growth:
    """One preimage after another, over the regions that map into the last, or that a walk from the seed reaches."""

    def __init__(self, atlas: Atlas, fixed: FixedPoint, seed: Shapes, connected: bool) -> None:
        self._is_connected, self._explorer = connected, Explorer(atlas) if connected else Explorer.over(atlas)
        if connected:
            self._explorer.cover(seed.lower.min(axis=0), seed.upper.max(axis=0), fixed.point)
        else:
            self._explorer.near(seed.lower, seed.upper)
        parts = self.cells.meeting(seed)
        self.step, self.pieces, self.owners, self.first_steps = 0, parts.shapes, parts.seconds, FirstSteps()
        self._target, self._zoom = seed, float((seed.scale / atlas.partition.frame.scale).min())
        self.first_steps.note(self.cells.ids[np.unique(self.owners)], 0)

    @property
    def cells(self) -> AffinePieces:
        return self._explorer.cells

    def advance(self) -> None:
        index, parts, owners = index_of(self._target.in_scale(self._target.scale / self._zoom)), [], []

        def pull_back(cells: AffinePieces) -> Integers:
            found = _without_slivers(cells.preimage(self._target, index, zoom=self._zoom), cells)
            pieces, origins = without_repeats(found)
            parts.append(pieces)
            owners.append(len(self.cells) - len(cells) + found.firsts[origins])  # a frontier is the last cells read
            return found.firsts

        if self._is_connected:
            self._explorer.spread(pull_back)
        else:
            pull_back(self._explorer.near(self._target.lower, self._target.upper, of_images=True))
        if sum(map(len, parts)) > MAX_PIECES:
            raise PolymarchError(
                f'step {self.step + 1} has over {MAX_PIECES:,} polyhedra: ask for fewer steps, or for "converge"'
            )
        self.step, self.pieces, self.owners = self.step + 1, Shapes.join(parts), np.concatenate(owners)
        self._target = self.pieces
        self.first_steps.note(self.cells.ids[np.unique(self.owners)], self.step)

    def snapshot(self) -> Snapshot:
        history = {"ids": self.first_steps.ids, "steps": self.first_steps.steps, "read": self.cells.ids[:0]}
        if self._is_connected:
            history["read"] = self.cells.ids
        owners = np.searchsorted(np.unique(self.owners), self.owners)
        history["holders"] = self.cells.ids[np.unique(self.owners)]
        return {"step": np.array(self.step), "owners": owners, **history, **pack_polyhedra(self.pieces.polyhedra)}

    def restore(self, saved: Snapshot) -> None:
        self._explorer.visit(saved["read" if self._is_connected else "holders"])
        self.step, self.first_steps = int(saved["step"]), FirstSteps(saved["ids"], saved["steps"])
        self.pieces, kept = describe_each(unpack_polyhedra(saved))
        self._target, self.owners = self.pieces, _places(self.cells.ids, saved["holders"])[saved["owners"][kept]]


def _without_slivers(found: Overlaps, cells: AffinePieces) -> Overlaps:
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


def _unrolled(atlas: Atlas, fixed: FixedPoint, seed: Seed, claim: Attracted) -> StateSet:
    pieces, explored = march_unrolled(atlas.partition, fixed.point, seed.shapes, claim.steps)
    cells = Explorer(atlas).cover(pieces.lower.min(axis=0), pieces.upper.max(axis=0), fixed.point)
    parts = cells.meeting(pieces)
    # Keeping only a connected part can cost invariance, so it is checked on the result.
    invariant = seed.invariant and bool(covered(pieces, cells.preimage(pieces).shapes).all())
    claim = replace(claim, explored=explored, invariant=invariant)
    membership = membership_of(cells, parts.shapes, parts.seconds, claim.steps)
    return StateSet(pieces, claim, membership, is_disjoint=True, source=seed.shapes.polyhedra)
