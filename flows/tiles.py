"""Marching on a Dask cluster: each tile of the domain is a Prefect task.

A tile stores the regions whose centre lies in it, with the edges among them. Ids come from patterns, so tiles need no
coordination. The edges between tiles are left to the walk that resumes afterwards, which also runs the closing check.
"""

import flows.prefect_prepared  # noqa: F401  # isort: skip

from collections.abc import Iterable
from typing import cast

from prefect import flow, task
from prefect.cache_policies import NO_CACHE
from prefect_dask import DaskTaskRunner
from prefect_dask.task_runners import PrefectDaskFuture

from flows.cluster import count_threads, finished
from flows.progress import tell
from graphstore.atlas import StoredAtlas
from graphstore.opening import open_store
from pipeline.marching.partition import PartitionProblem
from pipeline.marching.regions import RegionBatch
from pipeline.marching.tiling import Tile, march_tile, split_domain
from pipeline.numerics.arrays import Array

_TILES_FOR_EACH_THREAD = 4


def _march_tile(arrays: dict[str, Array], tile: Tile, shared_store: str | None) -> list[RegionBatch]:
    """Write to a store that takes several writers, and otherwise return what was found."""
    partition = PartitionProblem.from_arrays(arrays)
    if shared_store is None:
        return list(march_tile(partition, tile))
    with open_store(shared_store) as store:
        _add(StoredAtlas.open(store, partition), march_tile(partition, tile))
    return []


def _add(atlas: StoredAtlas, batches: Iterable[RegionBatch]) -> None:
    """A tile may have been begun before, by a worker or a run that was killed."""
    for batch in batches:
        new = atlas.unknown_part(batch)
        for part in new.split(range(atlas.most_at_once, len(new), atlas.most_at_once)):
            atlas.append(part)


def _march_tiles(atlas: str, store: str, count: int) -> None:
    with open_store(store) as opened:
        graph = opened.open_atlases[atlas]
        tiles, arrays = split_domain(graph.partition, count), graph.partition.to_arrays()
        futures = [_tile_task.submit(arrays, tile, store if opened.shared else None) for tile in tiles]
        on_cluster = [cast(PrefectDaskFuture, future).wrapped_future for future in futures]
        for done, place in enumerate(finished(on_cluster[0].client, on_cluster), 1):
            if batches := futures[place].result():
                _add(graph, [RegionBatch.join(batches)])
            tell("march", f"{done} of {len(tiles)} tiles")


# Both are sent to the workers, so they stand at module level and hold nothing.
_tile_task = task(name="polymarch-tile", cache_policy=NO_CACHE, persist_result=False, retries=1)(_march_tile)
_tiles_flow = flow(name="polymarch-tiles", persist_result=False)(_march_tiles)


def march_tiles(atlas: StoredAtlas, address: str) -> None:
    on_cluster = _tiles_flow.with_options(task_runner=DaskTaskRunner(address=address))
    try:
        on_cluster(atlas.id, atlas.store.address, _TILES_FOR_EACH_THREAD * count_threads(address))
    finally:
        atlas.recount()
