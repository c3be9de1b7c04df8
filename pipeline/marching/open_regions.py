"""The frontier of a partial atlas, kept up to date as batches are added, so that resuming need not search for it."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from pipeline.marching.keys import order_of, positions
from pipeline.marching.regions import Edges, Regions
from pipeline.numerics.arrays import Array, Integers


class OpenRegions(NamedTuple):
    """The regions that lack some of their edges, and the edges that they have."""

    ids: Array
    degrees: Integers
    edges: Edges

    def after(self, regions: Regions, edges: Edges) -> "OpenRegions":
        """Once these have been added."""
        ids, degrees = np.append(self.ids, regions.ids), np.append(self.degrees, regions.degree)
        ids, degrees, edges = ids[order := order_of(ids)], degrees[order], Edges.join([self.edges, edges])
        ends = np.array([positions(ids, edges.sources), positions(ids, edges.targets)])
        is_open = np.bincount(ends[ends >= 0], minlength=len(ids)) != degrees
        return OpenRegions(ids[is_open], degrees[is_open], edges.take(np.append(is_open, False)[ends].any(axis=0)))

    def to_arrays(self) -> dict[str, Array]:
        return {"ids": self.ids, "degrees": self.degrees, **asdict(self.edges)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "OpenRegions":
        edges = Edges(*(arrays[name] for name in ("sources", "targets", "layer", "neuron")))
        return cls(arrays["ids"], arrays["degrees"], edges)
