"""The result of an analysis: a set of states, what is known of it, and the regions that it meets."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pipeline.errors import PolymarchError
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Shapes
from pipeline.marching.atlas import Atlas
from pipeline.marching.keys import ID, positions
from pipeline.numerics.arrays import Array, Flags, Floats, Integers
from pipeline.numerics.journal import Journal
from pipeline.sets.cell_graph import CellGraph
from pipeline.sets.claims.claim import Claim
from pipeline.sets.pieces import AffinePieces, Explorer, in_batches
from pipeline.sets.simulation.simulator import Hints
from pipeline.sets.union import PolyhedralSet

MAX_PIECES = 10_000_000
"""A growing set is given up beyond this, before it fills the memory."""


class Membership(NamedTuple):
    """The regions of an atlas that a set meets, and whether it fills each `whole`."""

    ids: Array
    step: Integers
    """The first step at which the growing set met the region."""
    whole: Flags

    @classmethod
    def none(cls) -> "Membership":
        return cls(np.empty(0, ID), np.empty(0, np.int64), np.empty(0, bool))


Members = Callable[[], Iterable[Membership]]
"""Gives a membership that is too large to keep, a batch at a time."""
Placing = tuple[Integers, Flags]
"""For each of some parts of the domain: the step at which a set met it, or else -1; and whether the set fills it."""
_BLOCKS_AT_ONCE = 8192


class StateSet(PolyhedralSet):
    """A `PolyhedralSet` from an analysis, with the `claim` that is made of it.

    `facts` holds what the summary says of it, such as `steps` and `invariant`. Each fact is an attribute too.
    """

    def __init__(
        self,
        shapes: Shapes,
        claim: Claim,
        membership: Membership | Members | None = None,
        *,
        is_disjoint: bool = False,
        source: Polyhedra | None = None,
        hints: Hints | None = None,
    ) -> None:
        super().__init__(shapes)
        self.claim, self.kind, self.facts, self.side = claim, claim.kind, claim.facts, claim.side
        self._members, self.is_disjoint = membership or Membership.none(), is_disjoint
        self.hints = hints or Hints()
        """For the simulation test, until that has been passed."""
        self.source = source
        """The set that this one was grown from: its start, its target or its seed."""
        self.has_known_source = True
        """False for a set from a store of format 1."""
        self.find_graph: Callable[[], CellGraph | None] = type(None)
        """For a stored set, what reads its `graph`."""
        self.recipe: str | None = None
        """For a stored set, the hash of the settings that made it."""

    @cached_property
    def graph(self) -> CellGraph | None:
        """The cells that prove it. Of sets that tile the domain, only `undecided` has them."""
        return self.find_graph()

    def members(self) -> Iterable[Membership]:
        """Its `membership` in batches."""
        return [self._members] if isinstance(self._members, Membership) else self._members()

    @cached_property
    def membership(self) -> Membership:
        if isinstance(self._members, Membership):
            return self._members
        return Membership._make(map(np.concatenate, zip(Membership.none(), *self._members(), strict=True)))

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("facts", ()):
            return self.facts[name]
        raise AttributeError(f"this set has no attribute or fact {name!r}")

    def __repr__(self) -> str:
        facts = "".join(f", {name}={self.facts[name]}" for name in ("side", "steps", "invariant") if name in self.facts)
        volume = "" if self.volume is None else f", volume {self.volume:.6g}"
        return f"<StateSet {self.kind}: {len(self):,} polyhedra in R^{self.dimension}{volume}{facts}>"


def check_count(pieces: int, step: int, steps: int, journal: Journal) -> None:
    if pieces > MAX_PIECES:
        raise PolymarchError(f"step {step} has over {MAX_PIECES:,} polyhedra: ask for fewer steps or a smaller set")
    journal.record(f"step {step} of {steps}: {pieces:,} polyhedra")


class FirstSteps:
    """When each region was first met."""

    def __init__(self, ids: Array | None = None, steps: Integers | None = None) -> None:
        self.ids = np.empty(0, ID) if ids is None else ids
        self.steps = np.empty(0, np.int64) if steps is None else steps

    def note(self, ids: Array, step: int) -> None:
        new = np.unique(ids[positions(self.ids, ids) < 0])
        places = np.searchsorted(self.ids, new)
        self.ids, self.steps = np.insert(self.ids, places, new), np.insert(self.steps, places, step)

    def of(self, ids: Array) -> Integers:
        return self.steps[positions(self.ids, ids)]


def membership_of(cells: AffinePieces, pieces: Shapes, owners: Integers, steps: FirstSteps | int) -> Membership:
    """The cells that hold pieces, where piece k lies in cell owners[k]."""
    members, whole = cells.filled_by(pieces, owners)
    ids = cells.ids[members]
    return Membership(ids, steps.of(ids) if isinstance(steps, FirstSteps) else np.full(len(ids), steps), whole)


def membership_by_search(
    atlas: Atlas, states: Shapes, steps: FirstSteps | int, explorer: Explorer | None = None
) -> Membership:
    """The same for pieces that may span several regions."""
    if not len(atlas):
        return Membership.none()
    cells = (explorer or Explorer.over(atlas)).near(states.lower, states.upper)
    parts = cells.meeting(states)
    return membership_of(cells, parts.shapes, parts.seconds, steps)


def members_by_blocks(
    atlas: Atlas, of_boxes: Callable[[Floats, Floats], Placing], of_regions: Callable[[AffinePieces], Placing]
) -> Iterator[Membership]:
    """Only the regions of the blocks on the set's border are read. The others get their block's step."""
    blocks = atlas.index.blocks()
    steps, is_whole = of_boxes(blocks.lower, blocks.upper)
    for start in range(0, len(blocks), _BLOCKS_AT_ONCE):
        some = np.arange(start, min(start + _BLOCKS_AT_ONCE, len(blocks)))
        inner, border = some[(steps[some] >= 0) & is_whole[some]], some[(steps[some] >= 0) & ~is_whole[some]]
        yield from whole_blocks(atlas, blocks.ids[inner], steps[inner])
        for cells in in_batches(atlas, atlas.index.regions_of(blocks.ids[border])[0]):
            own, is_filled = of_regions(cells)
            yield Membership(cells.ids[own >= 0], own[own >= 0], is_filled[own >= 0])


def whole_blocks(atlas: Atlas, blocks: Array, steps: Integers) -> Iterator[Membership]:
    """The regions of blocks that a set fills, each with the step of its block. Their ids must be sorted."""
    for start in range(0, len(blocks), _BLOCKS_AT_ONCE):
        ids, owners = atlas.index.regions_of(blocks[start : start + _BLOCKS_AT_ONCE])
        yield Membership(ids, steps[start + owners], np.ones(len(ids), bool))
