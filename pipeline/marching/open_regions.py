"""The frontier of a partial atlas, kept up to date as batches are added, so that resuming need not search for it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from pipeline.marching.keys import order_of, positions
from pipeline.marching.regions import Edges, RegionBatch
from pipeline.numerics.arrays import Array, Integers


class OpenRegions(NamedTuple):
    """The regions that lack some of their edges, and the edges that they have."""

    ids: Array
    degrees: Integers
    edges: Edges

    def after(self, batches: Sequence[RegionBatch]) -> "OpenRegions":
        """Once these have been added."""
        ids = np.concatenate([self.ids, *(batch.regions.ids for batch in batches)])
        degrees = np.concatenate([self.degrees, *(batch.regions.degree for batch in batches)])
        edges = Edges.join([self.edges, *(batch.edges for batch in batches)])
        ids, degrees = ids[order := order_of(ids)], degrees[order]
        ends = np.array([positions(ids, edges.sources), positions(ids, edges.targets)])
        is_open = np.bincount(ends[ends >= 0], minlength=len(ids)) != degrees
        return OpenRegions(ids[is_open], degrees[is_open], edges.take(np.append(is_open, False)[ends].any(axis=0)))

    def to_arrays(self) -> dict[str, Array]:
        return {"ids": self.ids, "degrees": self.degrees, **asdict(self.edges)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "OpenRegions":
        edges = Edges(*(arrays[name] for name in ("sources", "targets", "layer", "neuron")))
        return cls(arrays["ids"], arrays["degrees"], edges)
