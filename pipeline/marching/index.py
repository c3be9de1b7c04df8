"""What analyses ask of an atlas, in order to read only the regions that they need."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pipeline.geometry.boxes import BoxIndex
from pipeline.marching.blocks import Blocks, blocks_of, signs_of
from pipeline.marching.keys import ID, positions
from pipeline.marching.partition import PartitionProblem
from pipeline.marching.regions import Regions, determinants, may_hold_fixed_point
from pipeline.numerics.arrays import Array, Flags, Floats, Integers, gather, starts_of


class Orientation(NamedTuple):
    """The signs of the regions' determinants."""

    singular: int
    negative: int
    minors: list[int]
    """For each leading principal minor, the sum of those of its signs that are sure. The last is the determinant."""


class AtlasIndex(ABC):
    """Each answer is a list of regions' ids, or an aggregate. A store works them out by a query."""

    @abstractmethod
    def blocks(self) -> Blocks:
        """All of them, sorted by id."""

    @abstractmethod
    def regions_of(self, blocks: Array) -> tuple[Array, Integers]:
        """The regions of blocks whose ids are sorted, and the place of each one's block among those."""

    @abstractmethod
    def near(self, lower: Floats, upper: Floats, *, of_images: bool = False) -> Array:
        """At least the regions that meet one of some boxes, or whose images do."""

    @abstractmethod
    def may_be_fixed(self) -> Array:
        """At least the regions that hold a fixed point."""

    @abstractmethod
    def orientation(self) -> Orientation: ...

    @abstractmethod
    def largest_with_sign(self, sign: int, count: int) -> Array:
        """So many of the regions whose determinant has that sign."""

    @abstractmethod
    def on_boundary(self, count: int) -> Array:
        """Up to so many of the regions that are unbounded, or have a facet on the domain's edge."""


class ScannedIndex(AtlasIndex):
    """For regions that are in memory, or in a store that has no blocks of them."""

    def __init__(self, partition: PartitionProblem, scan: Callable[[], Iterable[Regions]]) -> None:
        self._partition, self._scan = partition, scan

    def blocks(self) -> Blocks:
        return self._table[0].take(np.argsort(self._table[0].ids))

    def regions_of(self, blocks: Array) -> tuple[Array, Integers]:
        table, regions, starts = self._table
        order = np.argsort(table.ids)
        members, starts = gather(starts, order[positions(table.ids[order], blocks)])
        return regions[members], np.repeat(np.arange(len(blocks)), np.diff(starts))

    def near(self, lower: Floats, upper: Floats, *, of_images: bool = False) -> Array:
        table, regions, starts = self._table
        boxes = (table.image_lower, table.image_upper) if of_images else (table.lower, table.upper)
        found = BoxIndex(lower, upper, np.full(lower.shape[1], np.finfo(float).eps)).overlapping(*boxes)[0]
        return regions[gather(starts, np.unique(found))[0]]

    def may_be_fixed(self) -> Array:
        return self._where(may_hold_fixed_point)

    def orientation(self) -> Orientation:
        sums = np.zeros(2 + self._partition.network.inputs, np.int64)
        singular, negative, *minors = sum((signs_of(regions).sum(axis=0) for regions in self._scan()), sums).tolist()
        return Orientation(singular, negative, minors)

    def largest_with_sign(self, sign: int, count: int) -> Array:
        ids, sizes = np.empty(0, ID), np.empty(0)
        for regions in self._scan():
            chosen = np.sign(determinants(regions.matrix)[0]) == sign
            ids = np.append(ids, regions.ids[chosen])
            sizes = np.append(sizes, np.where(np.isnan(regions.volume), regions.box_volume, regions.volume)[chosen])
            largest = np.lexsort((ids, -sizes))[:count]
            ids, sizes = ids[largest], sizes[largest]
        return ids

    def on_boundary(self, count: int) -> Array:
        return self._where(lambda regions: regions.on_boundary | np.isinf(regions.box_volume))[:count]

    def _where(self, condition: Callable[[Regions], Flags]) -> Array:
        return np.concatenate([np.empty(0, ID), *(regions.ids[condition(regions)] for regions in self._scan())])

    @cached_property
    def _table(self) -> tuple[Blocks, Array, Array]:
        parts = [blocks_of(self._partition, regions) for regions in self._scan() if len(regions)]
        blocks, contents = zip(*parts or [blocks_of(self._partition, self._partition.no_regions())], strict=True)
        counts = np.concatenate([np.diff(part.starts) for part in contents])
        return Blocks.join(blocks), np.concatenate([part.regions for part in contents]), starts_of(counts)
