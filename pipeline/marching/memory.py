"""Marching in memory."""

import warnings
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pipeline.errors import InputError, PolymarchError, PolymarchWarning
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.marching.atlas import Atlas
from pipeline.marching.keys import positions
from pipeline.marching.regions import Edges, RegionBatch, Regions
from pipeline.marching.terrain import Terrain
from pipeline.marching.walk import Walk
from pipeline.network.network import Network
from pipeline.numerics.arrays import Array, Integers, as_floats, gather, starts_of
from pipeline.plant.loop import Loop


class MemoryAtlas(Atlas):
    def __init__(self, terrain: Terrain, batches: list[RegionBatch], complete: bool) -> None:
        self.terrain, self.complete, self._batches = terrain, complete, batches

    def __len__(self) -> int:
        return sum(map(len, self._batches))

    def scan(self) -> Iterator[Regions]:
        return (batch.regions for batch in self._batches)

    def scan_edges(self) -> Iterator[Edges]:
        return (batch.edges for batch in self._batches)

    def fetch(self, ids: Array) -> Regions:
        return self.regions.among(ids)

    def edges_at(self, ids: Array) -> Edges:
        edges, starts = self._incident
        return self.edges.take(np.unique(edges[gather(starts, self.regions.places_of(ids))[0]]))

    @cached_property
    def _incident(self) -> tuple[Integers, Integers]:
        ends = positions(self.regions.ids, np.concatenate([self.edges.sources, self.edges.targets]))
        return np.argsort(ends) % max(len(self.edges), 1), starts_of(np.bincount(ends, minlength=len(self)))


def march(
    network: Network | Loop,
    domain: Polyhedron | None = None,
    *,
    workers: int | None = 1,
    engine: str = "auto",
    start: ArrayLike | None = None,
) -> Iterator[RegionBatch]:
    """Stream the network's regions over the domain (default: all of Rⁿ), each next to an earlier one.

    `workers` is the number of threads, or None for all cores. `engine` is "vertex", "lp", or "auto" to choose by
    dimension. `start` is a state to begin at. After the last batch, a tessellation that fails its closing check raises
    `PolymarchError`.
    """
    return _checked_batches(_begin(network, domain, workers, engine, start))


def enumerate_regions(
    network: Network | Loop,
    domain: Polyhedron | None = None,
    *,
    workers: int | None = 1,
    engine: str = "auto",
    start: ArrayLike | None = None,
) -> Atlas:
    """All that `march` finds, in memory and in any order. If the closing check fails, it warns and is not `complete`.

    >>> absolute = Network([([[1], [-1]], [0, 0]), ([[1, 1]], [0])])
    >>> atlas = enumerate_regions(absolute, Polyhedron.box([-1], [2]))
    >>> len(atlas), len(atlas.edges), atlas.locate([-0.5]).C.tolist()
    (2, 1, [[-1.0]])
    """
    walk = _begin(network, domain, workers, engine, start)
    found = list(walk.batches())
    defect = walk.defect() or walk.terrain.volume_defect(sum(float(batch.regions.volume.sum()) for batch in found))
    if defect:
        warnings.warn(f"the atlas is not complete: {defect}", PolymarchWarning, stacklevel=2)
    return MemoryAtlas(walk.terrain, found, complete=defect is None)


def _begin(
    network: Network | Loop, domain: Polyhedron | None, workers: int | None, engine: str, start: ArrayLike | None
) -> Walk:
    terrain = Terrain(network, domain, engine)
    terrain.warn_beyond_limits()
    point = None if start is None else as_floats(start, "start", 1)
    if point is not None and not terrain.domain.contains(point):
        raise InputError("start must be a state of the domain")
    return Walk(terrain, workers).start(point)


def _checked_batches(walk: Walk) -> Iterator[RegionBatch]:
    volume = 0.0
    for batch in walk.batches():
        volume += float(batch.regions.volume.sum())
        yield batch
    if defect := walk.defect() or walk.terrain.volume_defect(volume):
        raise PolymarchError(f"the march failed its closing check: {defect}")
