"""Which regions map into which: the graph of the dynamics."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pipeline.geometry.difference import subtract
from pipeline.geometry.images import projection
from pipeline.geometry.shapes import Shapes, meets
from pipeline.marching.atlas import Atlas
from pipeline.numerics.arrays import Array, Integers
from pipeline.numerics.cores import in_parallel, stretches
from pipeline.sets.cells import Cells, all_cells, index_of, state_domain
from pipeline.sets.checker import Evidence, confirmed
from pipeline.sets.checker.probing import around
from pipeline.sets.preconditions import require_exact, state_count
from pipeline.sets.state_set import Membership, StateSet, membership_of
from pipeline.sets.union import EXACT, OUTER

_CELLS_AT_ONCE = 5_000


@dataclass(frozen=True, repr=False)
class Transitions:
    """Pairs of regions where the first one's image meets the second, even if only in a point."""

    _atlas: Atlas
    _cells: Cells
    _domain: Shapes
    _firsts: Integers
    _seconds: Integers

    def __len__(self) -> int:
        return len(self._firsts)

    @property
    def sources(self) -> Array:
        return self._cells.ids[self._firsts]

    @property
    def targets(self) -> Array:
        return self._cells.ids[self._seconds]

    def cycles(self) -> list[list[str]]:
        """The regions of each strongly connected component that holds a cycle. Recurrence can be nowhere else."""
        members, labels = self._recurrent
        return [self._cells.ids[members[labels == label]].astype(str).tolist() for label in np.unique(labels)]

    def recurrent(self) -> StateSet:
        """The regions of `cycles` as one set."""
        return confirmed(self._atlas, self._find_recurrent)

    def leaving(self) -> StateSet:
        """The inputs whose output is outside the domain, with their border."""
        return confirmed(self._atlas, self._find_leaving)

    def _find_recurrent(self) -> tuple[StateSet, Evidence]:
        members, labels = self._recurrent
        membership = Membership(self._cells.ids[members], np.zeros(len(members), np.int64), np.ones(len(members), bool))
        facts = {"side": OUTER, "strong_components": len(np.unique(labels))}
        found = StateSet(self._cells.shapes.take(members), "recurrent", facts, membership, is_disjoint=True)
        return found, Evidence(around(self._cells.shapes))

    def _find_leaving(self) -> tuple[StateSet, Evidence]:
        staying = self._cells.preimage(self._domain)
        pieces, owners = subtract(self._cells.shapes, staying.shapes, (staying.firsts, np.arange(len(staying.firsts))))
        membership = membership_of(self._cells, pieces, owners, 1)
        found = StateSet(pieces, "leaving", {"side": EXACT, "steps": 1}, membership, is_disjoint=True)
        return found, Evidence(around(self._cells.shapes, pieces))

    @cached_property
    def _recurrent(self) -> tuple[Integers, Integers]:
        size = len(self._cells)
        links = scipy.sparse.coo_array((np.ones(len(self), bool), (self._firsts, self._seconds)), shape=(size, size))
        labels = scipy.sparse.csgraph.connected_components(links, connection="strong")[1]
        members = np.unique(self._firsts[labels[self._firsts] == labels[self._seconds]])
        return members, labels[members]

    def __repr__(self) -> str:
        return f"<{len(self):,} transitions among {len(self._cells):,} regions>"


def transitions(atlas: Atlas, *, controls: int = 0) -> Transitions:
    """With `controls`, a region maps to each one that its image meets under some choice of the next control."""
    require_exact(atlas.terrain, "the graph of transitions")
    states, cells = state_count(atlas.network, controls), all_cells(atlas)
    return Transitions(atlas, cells, state_domain(atlas, states), *successors(cells, projection(cells.shapes, states)))


def own_successors(atlas: Atlas) -> tuple[Integers, Integers]:
    """The `successors` among an atlas's regions. They are worked out once and kept with it."""
    if "successors" not in atlas.derived:
        atlas.derived["successors"] = successors(all_cells(atlas), all_cells(atlas).shapes)
    return atlas.derived["successors"]


def successors(cells: Cells, targets: Shapes) -> tuple[Integers, Integers]:
    """The pairs of a cell and a target that its image meets, sorted by the cell."""
    index, (lower, upper) = cells.index if targets is cells.shapes else index_of(targets), cells.image_bounds

    def pairs(some: slice) -> Integers:
        firsts, seconds = index.overlapping(lower[some], upper[some])
        met = meets(cells.shapes.polyhedra, targets.polyhedra, some.start + firsts, seconds, cells.maps)
        return np.array([some.start + firsts[met], seconds[met]])

    firsts, seconds = np.concatenate(in_parallel(pairs, stretches(len(cells), _CELLS_AT_ONCE)), axis=1)
    return firsts, seconds
