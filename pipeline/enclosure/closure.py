"""The cells of a grid that can be reached from some, found breadth first until no edge leads to a new one."""

import numpy as np

from pipeline.enclosure.cell_images import CellMap, Edges, Images
from pipeline.numerics.arrays import Integers
from pipeline.numerics.journal import Snapshot

_CELLS_AT_ONCE = 2048


class Closure:
    """Once it `is_closed`, a trajectory in its cells comes back to them for ever, and keeps to the constraints.

    That follows by induction over the edges, each of which takes at least one step and ends in one of the cells.
    """

    def __init__(self, cells: CellMap, keys: Integers) -> None:
        self._cells, self.keys = cells, np.unique(keys)
        self.waiting, self.work = self.keys, 0
        self.failed: Images | None = None
        """What became of the last cells that were tried, if one of them is not clear."""
        self._edges: list[Edges] = []
        self._done, self._bounds = [np.zeros(0, np.int64)], [np.zeros((0, 2, len(cells.rules.grid.counts)))]

    @property
    def is_closed(self) -> bool:
        return not len(self.waiting)

    @property
    def edges(self) -> Edges:
        """Between places in `keys`. They are all there only if the rules list those to known cells."""
        sources, targets, steps = Edges.join(self._edges)
        return Edges(np.searchsorted(self.keys, sources), np.searchsorted(self.keys, targets), steps).distinct()

    def advance(self) -> None:
        some = self.waiting[:_CELLS_AT_ONCE]
        images = self._cells.under(known=self.keys).of_cells(some)
        self.work += int(images.work.sum())
        if not images.is_clear.all():
            self.failed = images
            return
        if self._cells.rules.lists_known:
            self._edges.append(images.edges._replace(sources=some[images.edges.sources]))
        met = np.unique(images.edges.targets)
        places = np.searchsorted(self.keys, met)
        is_new = self.keys.take(places, mode="clip") != met
        self._done, self._bounds = [*self._done, some], [*self._bounds, images.bounds]
        self.waiting = np.append(self.waiting[len(some) :], met[is_new])
        self.keys = np.insert(self.keys, places[is_new], met[is_new])

    def snapshot(self) -> Snapshot:
        """`done` has the cells that have their edges, and `ways` the bounds of the states on the way from each."""
        self._done, self._bounds = [np.concatenate(self._done)], [np.concatenate(self._bounds)]
        return {"waiting": self.waiting, "done": self._done[0], "ways": self._bounds[0]}

    def restore(self, saved: Snapshot) -> None:
        self.waiting, self._done, self._bounds = saved["waiting"], [saved["done"]], [saved["ways"]]
        self.keys = np.union1d(saved["done"], self.waiting)
