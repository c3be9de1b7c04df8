"""The first stage: march a network into the store, going on from whatever is there."""

import logging
import time
from contextlib import suppress
from typing import Any

from flows.progress import tell
from flows.study.study import Study
from graphstore.atlas import StoredAtlas
from graphstore.loops import save_loop
from graphstore.opening import open_store
from graphstore.writer import BatchWriter
from pipeline.analysis.transitions import own_successors
from pipeline.errors import (
    INTERRUPTED,
    OUT_OF_REGIONS,
    OUT_OF_TIME,
    InputError,
    PolymarchError,
    StoppedError,
    UnprovedError,
)
from pipeline.marching.atlas import Atlas
from pipeline.marching.memory import MemoryAtlas
from pipeline.marching.regions import Edges, RegionBatch
from pipeline.marching.terrain import Terrain
from pipeline.marching.walk import Walk
from pipeline.numerics.cores import cores, worker_count, working_with
from pipeline.numerics.deadline import seconds_left, time_limit
from pipeline.numerics.plain import plain
from pipeline.sets.cells import all_cells

_KEPT_BYTES = 256 << 20


def check_limits(workers: int | None, max_regions: int | None, max_seconds: float | None, dask: str | None) -> None:
    worker_count(workers)
    if max_regions is not None and (type(max_regions) is not int or max_regions < 1):
        raise InputError(f"max_regions must be a whole number of at least 1, not {max_regions!r}")
    if max_seconds is not None and not max_seconds >= 0:
        raise InputError(f"max_seconds must not be negative, but is {max_seconds!r}")
    if dask and (max_regions is not None or max_seconds is not None):
        raise InputError("a march on Dask runs whole tiles, so it cannot keep to max_regions or max_seconds")


def enumerate_study(
    study: str,
    store: str | None = None,
    workers: int | None = None,
    max_regions: int | None = None,
    max_seconds: float | None = None,
    dask: str | None = None,
) -> dict[str, Any]:
    """Store the atlas of a study's network and domain. Returns its `atlas` summary, `seconds`, and why it `stopped`."""
    check_limits(workers, max_regions, max_seconds, dask)
    loaded = Study(study)
    with time_limit(max_seconds), open_store(store, create=True) as opened, opened.writing(loaded.terrain.id):
        atlas, started = StoredAtlas.open_or_create(opened, loaded.terrain, loaded.name), time.perf_counter()
        atlas.study = loaded.key
        save_loop(atlas, loaded.terrain.loop)
        reused, found_before, stopped, storing = atlas.complete, len(atlas), None, 0.0
        marched, ready = started, None
        if not reused:
            writer = BatchWriter(atlas)
            try:
                if dask and loaded.terrain.has_regions:
                    from flows.tiles import march_tiles

                    march_tiles(atlas, dask)
                with writer:
                    walk = _walk(atlas, worker_count(workers))
                    kept = _Kept(is_wanted=not len(atlas) and (loaded.is_autonomous or bool(loaded.file.backward)))
                    stopped = _march(walk, writer, kept, len(atlas), max_regions)
                    marched = time.perf_counter()
                    if kept.batches and not stopped and not walk.defect():
                        ready = _prepared(loaded, kept.batches)
            except (KeyboardInterrupt, StoppedError) as stop:
                stopped, marched = getattr(stop, "cause", INTERRUPTED), time.perf_counter()
            stopped = stopped or (OUT_OF_TIME if writer.has_dropped else None)
            defect = None if stopped else walk.defect() or atlas.terrain.volume_defect(atlas.totals["volume"])
            defect = defect or (None if stopped else atlas.storage_defect())
            if not stopped and len(atlas) - found_before > opened.batch_rows:
                opened.mend_index()  # users' own Cypher would not notice a lost key
            atlas.record_totals(complete=not stopped and not defect)
            if defect:
                raise PolymarchError(f"atlas {atlas.id} failed its closing check and is not complete: {defect}")
            if ready is not None and atlas.complete:
                atlas.regions, atlas.derived = ready.regions, ready.derived
            storing = writer.seconds
        summary = {"id": atlas.id, **atlas.totals, "complete": atlas.complete, "reused": reused}
        summary |= {} if loaded.terrain.loop is None else {"of": _subject(loaded.terrain)}
        seconds = {"march": marched - started, "store": storing}
        return {
            "atlas": plain(summary | {"marched": len(atlas) - found_before}),
            "seconds": seconds,
            "stopped": stopped,
        }


def _subject(terrain: Terrain) -> str:
    """What the regions are those of."""
    return "nothing" if not terrain.has_regions else "controller" if terrain.is_enclosed else "undisturbed loop"


def _walk(atlas: StoredAtlas, workers: int) -> Walk:
    walk = Walk(atlas.terrain, workers)
    if not len(atlas):
        return walk.start()
    logging.getLogger("polymarch").info("Resuming atlas %s from %d stored regions.", atlas.id, len(atlas))
    return walk.resume(*atlas.frontier())


class _Kept:
    """The batches of a whole march, while they are few enough to spare the analyses reading them back."""

    def __init__(self, is_wanted: bool) -> None:
        self.batches: list[RegionBatch] = []
        self._room = _KEPT_BYTES if is_wanted else 0

    def add(self, batch: RegionBatch) -> bool:
        self._room -= batch.regions.nbytes
        self.batches = [*self.batches, RegionBatch(batch.regions, Edges.none())] if self._room > 0 else []
        return self._room > 0


def _prepared(study: Study, batches: list[RegionBatch]) -> Atlas:
    """The regions, with what the analyses begin by working out. A core is free for that while the store writes."""
    batches[:] = [RegionBatch.join(batches)]
    batches[:] = [RegionBatch(batches[0].regions.by_id(), Edges.none())]
    atlas, roa = MemoryAtlas(study.terrain, batches, complete=True), study.file.roa
    if roa and roa.method == "complete" and study.terrain.loop is None and atlas.network.inputs <= 2:
        with suppress(StoppedError, UnprovedError), working_with(max(cores() - 1, 1)):
            _ = all_cells(atlas).index, all_cells(atlas).image_bounds
            if roa.steps == "converge":
                own_successors(atlas)
    return atlas


def _march(walk: Walk, writer: BatchWriter, kept: _Kept, regions: int, max_regions: int | None) -> str | None:
    """Returns what stopped the walk, if anything did."""
    tell("march")
    for batch in walk.batches(limit=max_regions):
        writer.add(batch, is_kept=kept.add(batch))
        regions += len(batch)
        tell("march", f"{regions:,} regions, {walk.frontier:,} on the frontier")
        if seconds_left() == 0 and walk.frontier:
            return OUT_OF_TIME
    tell("store", "the last batches")
    return OUT_OF_REGIONS if walk.frontier else None
