"""The graph of regions as analyses see it, wherever it is kept."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pipeline.errors import InputError
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.marching.index import AtlasIndex, ScannedIndex
from pipeline.marching.keys import ID
from pipeline.marching.partition import PartitionProblem
from pipeline.marching.regions import Edges, Region, Regions, determinants, spectral_radii
from pipeline.network.network import Network
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Array, as_floats

if TYPE_CHECKING:
    import networkx

MOST_IN_MEMORY = 300_000
"""No analysis that can do without, and no report, holds more regions than this at a time."""


class Atlas(ABC):
    """An atlas: the regions of one network over one domain, and which of them share a facet.

    Iterating gives each `Region`, and `atlas[id]` gives one.
    """

    partition: PartitionProblem
    complete: bool
    """Whether the regions cover the domain and passed the closing check."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def scan(self) -> Iterator[Regions]:
        """All regions, a batch at a time."""

    @abstractmethod
    def scan_edges(self) -> Iterator[Edges]:
        """All edges, each once, a batch at a time."""

    @abstractmethod
    def fetch(self, ids: Array) -> Regions:
        """Those of the given regions that the atlas has, sorted by id."""

    @abstractmethod
    def edges_at(self, ids: Array) -> Edges:
        """The edges that have an end among the given regions, each once."""

    @property
    def id(self) -> str:
        return self.partition.id

    @property
    def network(self) -> Network:
        return self.partition.network

    @property
    def domain(self) -> Polyhedron:
        return self.partition.domain

    @cached_property
    def regions(self) -> Regions:
        """All regions at once, sorted by id, so that results do not depend on the order of the walk."""
        return Regions.join(list(self.scan()) or [self.partition.no_regions()]).by_id()

    @cached_property
    def bare_regions(self) -> Regions:
        """The same, but perhaps without the patterns, which may be most of their bytes and which no analysis needs."""
        return self.regions

    def fetch_bare(self, ids: Array) -> Regions:
        """Likewise for `fetch`."""
        return self.bare_regions.among(ids) if "bare_regions" in vars(self) else self.fetch(ids)

    def scan_bare(self) -> Iterator[Regions]:
        """Likewise for `scan`. An atlas that fits in memory comes as one batch, which is kept."""
        return iter([self.bare_regions]) if self.fits_in_memory else self.scan()

    @property
    def fits_in_memory(self) -> bool:
        return len(self) <= MOST_IN_MEMORY

    @property
    def is_at_hand(self) -> bool:
        """Whether taking all its regions costs no more than choosing some."""
        return self.fits_in_memory

    @property
    def index(self) -> AtlasIndex:
        """What chooses the regions that a question needs."""
        if self.fits_in_memory:
            return ScannedIndex(self.partition, self.scan_bare)
        return self.derived.setdefault("index", ScannedIndex(self.partition, self.scan))

    @cached_property
    def edges(self) -> Edges:
        return Edges.join([Edges.none(), *self.scan_edges()])

    @cached_property
    def derived(self) -> dict[Any, Any]:
        """Where analyses keep what they have worked out from the regions, for the next one to use."""
        return {}

    def __iter__(self) -> Iterator[Region]:
        for regions in self.scan():
            yield from self._whole(regions)

    def __getitem__(self, region: str) -> Region:
        for found in self._whole(self.fetch_bare(as_ids([region]))):
            return found
        raise KeyError(region)

    def neighbors(self, region: str) -> list[str]:
        """The ids of the regions that share a facet with `region`."""
        return sorted({end for edge in self.edges_at(as_ids([self[region].id])) for end in edge} - {region})

    def locate(self, state: ArrayLike) -> Region | None:
        """The region of a state, found through its activation pattern. On a facet, one of the regions there.

        None if the state is outside the domain, or in a part that a partial atlas has not reached.
        """
        point = as_floats(state, "the state", 1)
        if len(point) != self.network.inputs:
            raise InputError(
                f"the state has {len(point)} coordinates, but the network has {self.network.inputs} inputs"
            )
        if Polyhedra.of([self.domain], self.partition.frame.scale).excess(point[None])[0] > tolerance.ROUNDING:
            return None
        ids = [self.partition.id_at(point)] if len(self) else []
        return next(self._whole(self.fetch_bare(as_ids(ids))), None)

    def measures(self, regions: Regions) -> dict[str, Array]:
        """The numbers that the graph gives each region. NaN stands for one that does not apply."""
        square = self.network.inputs == self.network.outputs and not self.partition.frame.flat
        missing = np.full(len(regions), np.nan)
        return {
            "volume": regions.volume,
            "box_volume": regions.box_volume,
            "facets": regions.polyhedra.counts,
            "degree": regions.degree,
            "determinant": determinants(regions.matrix)[0] if square else missing,
            "spectral_radius": spectral_radii(regions.matrix) if square else missing,
            "on_boundary": regions.on_boundary,
        } | ({"action": regions.actions} if self.network.picks_action else {})

    def to_networkx(self) -> "networkx.Graph":
        """Nodes are ids, with A, b, C, d, center and the measures. Edges have layer and neuron."""
        import networkx

        graph = networkx.Graph(id=self.id)
        for regions in self.scan():
            measures = {name: values.tolist() for name, values in self.measures(regions).items()}
            for index, region in enumerate(self._whole(regions)):
                numbers = {name: values[index] for name, values in measures.items()}
                graph.add_node(
                    region.id, A=region.A, b=region.b, C=region.C, d=region.d, center=region.center, **numbers
                )
        for edges in self.scan_edges():
            for ends, layer, neuron in zip(edges, edges.layer.tolist(), edges.neuron.tolist(), strict=True):
                graph.add_edge(*ends, layer=layer, neuron=neuron)
        return graph

    def _whole(self, regions: Regions) -> Iterator[Region]:
        """Each region, with the equations of a flat domain among its rows."""
        equalities = self.partition.frame.equalities
        for region in regions:
            if len(equalities.b):
                region = region._replace(A=np.vstack([region.A, equalities.A]), b=np.append(region.b, equalities.b))
            yield region

    def __repr__(self) -> str:
        state = "" if self.complete else ", incomplete"
        return f"<Atlas {self.id}: {len(self):,} regions of R^{self.network.inputs} → R^{self.network.outputs}{state}>"


def as_ids(ids: Iterable[str]) -> Array:
    """Text that cannot be an id matches nothing."""
    return np.array([text for text in ids if text.isascii() and len(text) == ID.itemsize], ID)
