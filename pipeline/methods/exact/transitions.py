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
from pipeline.sets.claims.transitions import Leaving, Recurrent
from pipeline.sets.pieces import AffinePieces, all_regions, index_of
from pipeline.sets.simulation.probing import around
from pipeline.sets.simulation.simulator import Hints
from pipeline.sets.simulation_test import tested
from pipeline.sets.state_set import Membership, StateSet, membership_of
from pipeline.sets.union import EXACT, OUTER
from pipeline.system.closed_loop import ClosedLoop

_CELLS_AT_ONCE = 5_000


@dataclass(frozen=True, repr=False)
class Transitions:
    """Pairs of regions where the first one's image meets the second, even if only in a point."""

    _loop: ClosedLoop
    _cells: AffinePieces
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
        return tested(self._loop, self.untested_recurrent())

    def leaving(self) -> StateSet:
        """The inputs whose output is outside the domain, with their border."""
        return tested(self._loop, self.untested_leaving())

    def untested_recurrent(self) -> StateSet:
        members, labels = self._recurrent
        membership = Membership(self._cells.ids[members], np.zeros(len(members), np.int64), np.ones(len(members), bool))
        claim, shapes = Recurrent(side=OUTER, strong_components=len(np.unique(labels))), self._cells.shapes
        return StateSet(shapes.take(members), claim, membership, is_disjoint=True, hints=Hints(around(shapes)))

    def untested_leaving(self) -> StateSet:
        staying = self._cells.preimage(self._domain)
        pieces, owners = subtract(self._cells.shapes, staying.shapes, (staying.firsts, np.arange(len(staying.firsts))))
        membership = membership_of(self._cells, pieces, owners, 1)
        hints = Hints(around(self._cells.shapes, pieces))
        return StateSet(pieces, Leaving(side=EXACT), membership, is_disjoint=True, hints=hints)

    @cached_property
    def _recurrent(self) -> tuple[Integers, Integers]:
        size = len(self._cells)
        links = scipy.sparse.coo_array((np.ones(len(self), bool), (self._firsts, self._seconds)), shape=(size, size))
        labels = scipy.sparse.csgraph.connected_components(links, connection="strong")[1]
        members = np.unique(self._firsts[labels[self._firsts] == labels[self._seconds]])
        return members, labels[members]

    def __repr__(self) -> str:
        return f"<{len(self):,} transitions among {len(self._cells):,} regions>"


def transitions(loop: ClosedLoop, atlas: Atlas, controls: int) -> Transitions:
    states, cells = loop.count_states(controls), all_regions(atlas)
    return Transitions(loop, cells, loop.space.states(states), *successors(cells, projection(cells.shapes, states)))


def own_successors(atlas: Atlas) -> tuple[Integers, Integers]:
    """The `successors` among an atlas's regions. They are worked out once and kept with it."""
    if "successors" not in atlas.derived:
        atlas.derived["successors"] = successors(all_regions(atlas), all_regions(atlas).shapes)
    return atlas.derived["successors"]


def successors(cells: AffinePieces, targets: Shapes) -> tuple[Integers, Integers]:
    """The pairs of a cell and a target that its image meets, sorted by the cell."""
    index, (lower, upper) = cells.index if targets is cells.shapes else index_of(targets), cells.image_bounds

    def pairs(some: slice) -> Integers:
        firsts, seconds = index.overlapping(lower[some], upper[some])
        met = meets(cells.shapes.polyhedra, targets.polyhedra, some.start + firsts, seconds, cells.maps)
        return np.array([some.start + firsts[met], seconds[met]])

    firsts, seconds = np.concatenate(in_parallel(pairs, stretches(len(cells), _CELLS_AT_ONCE)), axis=1)
    return firsts, seconds
