"""An atlas in a store: creating it, adding regions, reading them back, and dropping it."""

from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graphstore import tables
from graphstore.store import FORMAT_VERSION, Store, StoreError
from pipeline.errors import InputError
from pipeline.marching.atlas import Atlas, positions
from pipeline.marching.regions import Edges, RegionBatch, Regions
from pipeline.marching.terrain import Terrain
from pipeline.numerics.arrays import Array
from pipeline.numerics.deadline import checkpoint

_ONE_BY_ONE = 4
"""For so few regions, looking each up by its key beats one statement for all."""
_FEW_MISSED = 64
_DEGREES = pa.schema({"id": pa.string(), "degree": pa.int64()})


class StudyKey(NamedTuple):
    """Hashes of a study's path and of its text."""

    place: str
    text: str


class StoredAtlas(Atlas):
    def __init__(self, store: Store, record: dict[str, Any], terrain: Terrain) -> None:
        self.store, self.terrain, self.name = store, terrain, record["name"]
        self.complete = record["complete"]
        self.study: StudyKey | None = None
        """Whose sets its names stand for."""
        self._format = record["format_version"]
        self.totals = totals_of(store, record)
        """How many `regions` and `edges` there are, and their `volume` or NaN."""

    @classmethod
    def open(cls, store: Store, atlas: str) -> "StoredAtlas":
        known = store.open_atlases.get(atlas)
        if known is None or not known.complete:
            record = find_record(store, atlas)
            if record is None:
                raise InputError(f"{store.address}: there is no atlas {atlas}: run its study first")
            terrain = store.load_arrays(atlas, "terrain")
            if terrain is None:
                raise StoreError(f"{store.address}: atlas {atlas} has lost its network: drop it and run again")
            known = store.open_atlases[atlas] = cls(store, record, Terrain.from_arrays(terrain))
        return known

    @classmethod
    def open_or_create(cls, store: Store, terrain: Terrain, name: str) -> "StoredAtlas":
        network = terrain.network
        record = find_record(store, terrain.id)
        if record is None:
            record = {
                "id": terrain.id,
                "name": name,
                "network_sha256": network.sha256,
                "inputs": network.inputs,
                "outputs": network.outputs,
                "complete": False,
                "format_version": FORMAT_VERSION,
                "created": datetime.now(UTC).isoformat(timespec="milliseconds"),
                "regions": 0,
                "edges": 0,
                "volume": 0.0,
            }
            store.save_arrays(terrain.id, "terrain", terrain.to_arrays())
            store.insert({"Atlas": tables.one_row(**record)})
        store.open_atlases[terrain.id] = atlas = cls(store, record, terrain)
        return atlas

    def __len__(self) -> int:
        return int(self.totals["regions"])

    def scan(self) -> Iterator[Regions]:
        if "regions" in vars(self):
            yield self.regions
            return
        for page in self.pages():
            yield tables.read_regions(self.store.table("region-page", tables.REGIONS, **page), self.terrain)

    def scan_edges(self) -> Iterator[Edges]:
        for page in self.pages():
            yield tables.read_edges(self.store.table("edge-page", tables.EDGES, **page))

    def fetch(self, ids: Array) -> Regions:
        if "regions" in vars(self):
            places = np.unique(positions(self.regions.ids, ids))
            return self.regions.take(places[places >= 0])
        schema = tables.REGIONS.append(pa.field("atlas", pa.string()))
        parts = [self.store.table("regions", schema, ids=some) for some in self._in_parts(ids)]
        own = [tables.read_regions(part.filter(pc.field("atlas") == self.id), self.terrain) for part in parts]
        if 0 < len(np.unique(ids)) - sum(map(len, parts)) <= _FEW_MISSED:
            found = np.concatenate([tables.read_ids(part["id"]) for part in parts])
            if self.store.mend_index(np.setdiff1d(ids, found).astype(str).tolist()):
                return self.fetch(ids)
        return Regions.join(own or [self.terrain.no_regions()])

    def edges_at(self, ids: Array) -> Edges:
        if len(ids) <= _ONE_BY_ONE:
            parts = [self.store.table("edges-of", tables.EDGES, region=region) for region in ids.astype(str).tolist()]
        else:
            parts = [self.store.table("edges-at", tables.EDGES, ids=some) for some in self._in_parts(ids)]
        edges = Edges.join([Edges.none(), *map(tables.read_edges, parts)])
        return edges.take(np.unique(edges.pairs(), return_index=True)[1])

    def pages(self, rows: int | None = None) -> Iterator[dict[str, str]]:
        """Parameters that split the atlas into ranges of ids. Ids are hashes, so the ranges hold about as many each."""
        count = max(1, -(-len(self) // (rows or self.store.page_rows)))
        limits = [f"r{page * 16**8 // count:08x}" for page in range(count)]
        for low, high in pairwise([*limits, "s"]):
            checkpoint()
            yield {"atlas": self.id, "low": low, "high": high}

    def upgrade(self) -> None:
        """Before results are written: mark the atlas, so that an older polymarch does not misread them."""
        if self._format < FORMAT_VERSION:
            self.store.write("set-format", atlas=self.id, format=FORMAT_VERSION)
            self._format = FORMAT_VERSION

    def append(self, batch: RegionBatch) -> None:
        """Store regions with their edges to each other and to those stored before: all of them or none."""
        self.store.insert(
            {"Region": tables.region_table(self, batch.regions), "ADJACENT": tables.edge_table(batch.edges)}
        )
        self.totals["regions"] += len(batch)
        self.totals["edges"] += len(batch.edges)
        self.totals["volume"] += float(batch.regions.volume.sum())
        for cached in ("regions", "edges", "derived"):
            vars(self).pop(cached, None)

    def unknown_part(self, batch: RegionBatch) -> RegionBatch:
        """What of a batch is not stored yet."""
        stored = self.fetch(np.concatenate([batch.regions.ids, batch.edges.sources])).ids
        edges = batch.edges.take(~np.isin(batch.edges.pairs(), self.edges_at(stored).pairs()))
        return RegionBatch(batch.regions.take(~np.isin(batch.regions.ids, stored)), edges)

    def frontier(self) -> tuple[Array, Regions, Edges]:
        """What a walk resumes from: the ids of the regions that have all their edges, the others, and their edges."""
        pages = [self.store.table("degree-page", _DEGREES, **page) for page in self.pages()]
        ids = np.concatenate([tables.read_ids(page["id"]) for page in pages])
        order = np.argsort(ids)
        ids, missing = ids[order], np.concatenate([page["degree"].to_numpy() for page in pages])[order]
        for edges in self.scan_edges():
            missing -= np.bincount(positions(ids, np.concatenate([edges.sources, edges.targets])), minlength=len(ids))
        return ids[missing == 0], self.fetch(ids[missing != 0]), self.edges_at(ids[missing != 0])

    def recount(self) -> None:
        """Take the totals from the store again, after others have written."""
        self.totals = totals_of(self.store, {"id": self.id, "complete": False})

    def record_totals(self, complete: bool) -> None:
        self.complete = complete
        # The closing check has compared the two, and the last bits of the sum depend on the order of the batches.
        if complete:
            self.totals["volume"] = self.terrain.volume
        volume = None if np.isnan(self.totals["volume"]) else self.totals["volume"]
        self.store.write("set-totals", atlas=self.id, complete=complete, **self.totals | {"volume": volume})

    def drop(self) -> None:
        """Remove the atlas and its results, a batch at a time. If that is cut short, a partial atlas is left."""
        with self.store.writing(self.id):
            self.record_totals(complete=False)
            self.store.write("delete-results", atlas=self.id)
            for page in self.pages(self.store.batch_rows):
                self.store.write("delete-transitions", **page)
                self.store.write("delete-regions", **page)
            self.store.write("delete-atlas", atlas=self.id)
            self.store.delete_payloads(self.id)
            del self.store.open_atlases[self.id]

    def _in_parts(self, ids: Array) -> Iterator[list[str]]:
        wanted = np.unique(ids).astype(str).tolist()
        return (wanted[start : start + self.store.page_rows] for start in range(0, len(wanted), self.store.page_rows))


def find_record(store: Store, atlas: str) -> dict[str, Any] | None:
    return next((record for record in store.rows("atlases") if record["id"] == atlas), None)


def totals_of(store: Store, record: dict[str, Any]) -> dict[str, Any]:
    """A complete atlas states its totals. Those of a partial one are counted, as its run may have been killed."""
    if not record["complete"]:
        (counted,) = store.rows("count-regions", atlas=record["id"])
        volume = (counted["volume"] or 0.0) if counted["measured"] == counted["regions"] else None
        record = {"regions": counted["regions"], "volume": volume, **store.rows("count-edges", atlas=record["id"])[0]}
    volume = np.nan if record["volume"] is None else float(record["volume"])
    return {"regions": record["regions"], "edges": record["edges"], "volume": volume}
