"""One consistent state of an atlas that another process may be writing to while it is read."""

from collections.abc import Iterator

import numpy as np

from pipeline.errors import PolymarchError
from pipeline.marching.atlas import Atlas
from pipeline.marching.keys import ID, positions
from pipeline.marching.regions import Edges, Regions
from pipeline.numerics.arrays import Array


class OneState(Atlas):
    """A view whose regions are scanned first, and whose edges are then all those between them.

    A run only adds to a partial atlas, and stores each region with its edges to those before it. So whichever regions
    a scan meets, the edges among them are there when it ends. A complete atlas changes only by being dropped, which
    its counts show.
    """

    def __init__(self, atlas: Atlas) -> None:
        self._atlas, self._count, self._ids = atlas, len(atlas), [np.empty(0, ID)]
        self.partition, self.complete, self.name = atlas.partition, atlas.complete, getattr(atlas, "name", atlas.id)
        self._ends = 0
        """How many ends of edges the scanned regions have."""

    def __len__(self) -> int:
        return self._count

    def scan(self) -> Iterator[Regions]:
        count = 0
        for regions in self._atlas.scan():
            count, self._ends = count + len(regions), self._ends + int(regions.degree.sum())
            self._ids += [] if self.complete else [regions.ids]
            yield regions
        self._require(count == self._count if self.complete else count >= self._count)

    def scan_edges(self) -> Iterator[Edges]:
        ids, count = np.sort(np.concatenate(self._ids)), 0
        for edges in self._atlas.scan_edges():
            if not self.complete:
                edges = edges.take((positions(ids, edges.sources) >= 0) & (positions(ids, edges.targets) >= 0))
            count += len(edges)
            yield edges
        self._require(2 * count == self._ends or not self.complete)

    def fetch(self, ids: Array) -> Regions:
        return self._atlas.fetch(ids)

    def edges_at(self, ids: Array) -> Edges:
        return self._atlas.edges_at(ids)

    def _require(self, is_whole: bool) -> None:
        if not is_whole:
            raise PolymarchError(f"atlas {self.id} lost regions or edges while it was exported: try again")
