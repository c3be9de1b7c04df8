"""Marching in memory."""

import warnings
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pipeline.errors import PolymarchError, PolymarchWarning
from pipeline.marching.atlas import Atlas
from pipeline.marching.keys import positions
from pipeline.marching.partition import PartitionProblem
from pipeline.marching.regions import Edges, RegionBatch, Regions
from pipeline.marching.walk import Walk
from pipeline.numerics.arrays import Array, Floats, Integers, gather, starts_of


class ClosingError(PolymarchError):
    """The regions that a march has found do not fit together, or do not fill the domain."""

    def __init__(self, defect: str) -> None:
        super().__init__(f"the march failed its closing check: {defect}")
        self.defect = defect


class MemoryAtlas(Atlas):
    """An atlas whose batches of regions are all in memory."""

    def __init__(self, partition: PartitionProblem, batches: list[RegionBatch], complete: bool) -> None:
        self.partition, self.complete, self.batches = partition, complete, batches

    def __len__(self) -> int:
        return sum(map(len, self.batches))

    def scan(self) -> Iterator[Regions]:
        return (batch.regions for batch in self.batches)

    def scan_edges(self) -> Iterator[Edges]:
        return (batch.edges for batch in self.batches)

    def fetch(self, ids: Array) -> Regions:
        return self.regions.among(ids)

    def edges_at(self, ids: Array) -> Edges:
        edges, starts = self._incident
        return self.edges.take(np.unique(edges[gather(starts, self.regions.places_of(ids))[0]]))

    @cached_property
    def _incident(self) -> tuple[Integers, Integers]:
        ends = positions(self.regions.ids, np.concatenate([self.edges.sources, self.edges.targets]))
        return np.argsort(ends) % max(len(self.edges), 1), starts_of(np.bincount(ends, minlength=len(self)))


def checked_batches(partition: PartitionProblem, workers: int | None, start: Floats | None) -> Iterator[RegionBatch]:
    """The regions as they are found. After the last, a tessellation that fails its closing check raises an error."""
    if partition.is_empty:
        return
    walk, volume = Walk(partition, workers).start(start), 0.0
    for batch in walk.batches():
        volume += float(batch.regions.volume.sum())
        yield batch
    if defect := walk.defect() or partition.volume_defect(volume):
        raise ClosingError(defect)


def marched(partition: PartitionProblem, workers: int | None = 1, start: Floats | None = None) -> MemoryAtlas:
    """The whole atlas. If its closing check fails, that gives a warning, and it is not `complete`."""
    atlas = MemoryAtlas(partition, [], complete=False)
    try:
        atlas.batches.extend(checked_batches(partition, workers, start))
        atlas.complete = True
    except ClosingError as error:
        warnings.warn(f"the atlas is not complete: {error.defect}", PolymarchWarning, stacklevel=3)
    return atlas
