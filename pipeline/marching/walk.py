"""The walk from neighbour to neighbour (the paper's Algorithm 4), for either engine and any number of threads."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from pipeline.arrays import Array, Bytes, Flags, Floats, Integers, starts_of
from pipeline.cores import worker_count
from pipeline.marching.engine import Expansion
from pipeline.marching.keys import ID, ids_of, in_order, keys_from, keys_of
from pipeline.marching.ledger import EDGE, NEW, Ledger
from pipeline.marching.regions import Edges, RegionBatch, Regions
from pipeline.marching.terrain import Terrain

BATCH_REGIONS = 8192
BATCH_SECONDS = 0.25
_CHUNK_SECONDS = 0.05
_WORTH_A_THREAD_SECONDS = 2e-4


class _Chunk(NamedTuple):
    """What one call of the engine gave, less the patterns that have no region."""

    patterns: Bytes
    keys: Array
    expansion: Expansion
    degrees: Integers
    neighbor_keys: Array
    void: int
    seconds: float


class Walk:
    """A breadth-first walk. Each region that it yields, but the first, is next to an earlier one."""

    def __init__(self, terrain: Terrain, workers: int | None = 1) -> None:
        self.terrain, self.workers = terrain, worker_count(workers)
        self.explored = 0
        """How many regions were worked out, whether they were kept or not."""
        self._ledger = Ledger()
        self._waiting: deque[Bytes] = deque()
        self._running: deque[tuple[Future[_Chunk], int]] = deque()
        self._queued = self._void = 0
        self._seconds_each = _CHUNK_SECONDS / 8
        self._known_regions, self._known_edges = np.empty(0, ID), np.empty(0, "S50")
        self._unconfirmed = Edges.none()

    def start(self, point: Floats | None = None) -> "Walk":
        """Begin at the region of `point`, or anywhere."""
        self._meet(self.terrain.engine.pattern_at(point)[None])
        return self

    def resume(self, closed: Array, open_regions: Regions, open_edges: Edges) -> "Walk":
        """Go on from stored regions: the ids of those that have all their edges, the others, and the others' edges.

        Only the open regions are worked out again, and nothing stored is yielded again.
        """
        self._ledger.restore(keys_from(closed))
        for one, other in ((open_edges.sources, open_edges.targets), (open_edges.targets, open_edges.sources)):
            is_closed = ~np.isin(one, open_regions.ids)
            self._ledger.expect(keys_from(one[is_closed]), keys_from(other[is_closed]))
        self._known_regions, self._known_edges = open_regions.ids, open_edges.pairs()
        self._unconfirmed = open_edges.take(
            np.isin([open_edges.sources, open_edges.targets], open_regions.ids).all(axis=0)
        )
        self._meet(self.terrain.padded(open_regions.patterns))
        return self

    @property
    def frontier(self) -> int:
        """How many regions have been met but not yet worked out."""
        return self._queued + sum(size for _, size in self._running)

    def defect(self) -> str | None:
        """Why a finished walk is not a sound tessellation, if it is not."""
        unmatched = np.concatenate([ids_of(self._ledger.unmatched()), self._unconfirmed.sources])
        if len(unmatched):
            return f"a facet of region {unmatched[0].decode()} is not matched from its other side"
        return "a neighbour's pattern has no region" if self._void else None

    def batches(
        self,
        keep: Callable[[Regions], Flags] | None = None,
        limit: int | None = None,
        window: tuple[Floats, Floats] | None = None,
    ) -> Iterator[RegionBatch]:
        """Walk on, for at most `limit` new regions.

        Only regions that `keep` accepts, and whose bounding box meets `window` in the frame, are yielded and left.
        """
        room = np.inf if limit is None else limit + len(self._known_regions)
        held: list[tuple[_Chunk, Array]] = []
        since, count = time.monotonic(), 0
        with ThreadPoolExecutor(self.workers, "march") as pool:
            while self._running or (self._queued and room > 0):
                room -= self._dispatch(pool, room)
                chunk = self._running.popleft()[0].result()
                self.explored += len(chunk.keys)
                self._void += chunk.void
                self._seconds_each = (self._seconds_each + chunk.seconds / (len(chunk.keys) + chunk.void)) / 2
                if window is not None:
                    lower, upper, _ = chunk.expansion.extents.transpose(1, 0, 2)
                    chunk = _select(chunk, ((upper >= window[0]) & (lower <= window[1])).all(axis=1))
                if keep is not None and len(chunk.keys):
                    chunk = _select(chunk, keep(self._regions(chunk)))
                verdicts = self._ledger.enter(chunk.keys, chunk.degrees, chunk.neighbor_keys)
                self._enqueue(chunk.expansion.neighbors[verdicts == NEW])
                held.append((chunk, verdicts == EDGE))
                count += len(chunk.keys)
                if count >= BATCH_REGIONS or time.monotonic() - since > BATCH_SECONDS:
                    if self.workers > 1:
                        room -= self._dispatch(pool, room)
                    yield from self._release(held)
                    held, since, count = [], time.monotonic(), 0
            yield from self._release(held)

    def _meet(self, patterns: Bytes) -> None:
        self._enqueue(patterns[self._ledger.meet(keys_of(patterns, self.terrain.seeds))])

    def _enqueue(self, patterns: Bytes) -> None:
        if len(patterns):
            self._waiting.append(patterns)
            self._queued += len(patterns)

    def _dispatch(self, pool: ThreadPoolExecutor, room: float) -> int:
        """Hand out waiting patterns until every worker has a chunk in hand and one more is ready."""
        depth, handed = 1 if self.workers == 1 else self.workers + 1, 0
        while self._queued and handed < room and len(self._running) < depth:
            share = -(-self.frontier // depth)
            size = max(share, _WORTH_A_THREAD_SECONDS / self._seconds_each)
            size = max(1, int(min(size, _CHUNK_SECONDS / self._seconds_each, self._queued, room - handed)))
            patterns = self._dequeue(size)
            future: Future[_Chunk] = Future()
            if self.workers == 1:
                future.set_result(self._work(patterns))
            else:
                future = pool.submit(self._work, patterns)
            self._running.append((future, size))
            handed += size
        return handed

    def _dequeue(self, size: int) -> Bytes:
        parts, self._queued = [], self._queued - size
        while size > 0:
            part = self._waiting.popleft()
            if len(part) > size:
                self._waiting.appendleft(part[size:])
            parts.append(part[:size])
            size -= len(part)
        return np.concatenate(parts)

    def _work(self, patterns: Bytes) -> _Chunk:
        started = time.perf_counter()
        # In sorted order, patterns that share their first layers come together, and share the work on them.
        patterns = patterns[np.argsort(patterns.view(f"S{patterns.shape[1]}").ravel())]
        expansion = self.terrain.engine.expand(patterns)
        void = expansion.facet_counts < 0
        if void.any():
            patterns = patterns[~void]
            expansion = Expansion._make([*(part[~void] for part in expansion[:4]), *expansion[4:]])
        degrees = np.diff(starts_of(expansion.owners >= 0)[starts_of(expansion.facet_counts)])
        keys, neighbor_keys = keys_of(patterns, self.terrain.seeds), keys_of(expansion.neighbors, self.terrain.seeds)
        return _Chunk(patterns, keys, expansion, degrees, neighbor_keys, void.sum(), time.perf_counter() - started)

    def _regions(self, chunk: _Chunk) -> Regions:
        return self.terrain.regions(ids_of(chunk.keys), chunk.patterns, chunk.expansion, chunk.degrees)

    def _release(self, held: list[tuple[_Chunk, Array]]) -> Iterator[RegionBatch]:
        if not held:
            return
        chunk, is_edge = _join([chunk for chunk, _ in held]), np.concatenate([flags for _, flags in held])
        regions, owners = self._regions(chunk), chunk.expansion.owners
        ends = np.repeat(chunk.keys, chunk.degrees, axis=0)[is_edge], chunk.neighbor_keys[is_edge]
        lesser, greater = in_order(*ends)
        edges = Edges(ids_of(lesser), ids_of(greater), *self.terrain.neurons(owners[owners >= 0][is_edge]))
        if self.explored - len(regions) < len(self._known_regions):  # stored regions are the first in the queue
            regions = regions.take(~np.isin(regions.ids, self._known_regions))
            self._unconfirmed = self._unconfirmed.take(~np.isin(self._unconfirmed.pairs(), edges.pairs()))
            edges = edges.take(~np.isin(edges.pairs(), self._known_edges))
        if len(regions) or len(edges):
            yield RegionBatch(regions, edges)


def _select(chunk: _Chunk, kept: Flags) -> _Chunk:
    expansion = chunk.expansion
    facets, inner = np.repeat(kept, expansion.facet_counts), np.repeat(kept, chunk.degrees)
    rest = expansion.rows[facets], expansion.owners[facets], expansion.neighbors[inner]
    expansion = Expansion._make([*(part[kept] for part in expansion[:4]), *rest])
    return _Chunk(
        chunk.patterns[kept], chunk.keys[kept], expansion, chunk.degrees[kept], chunk.neighbor_keys[inner], 0, 0
    )


def _join(chunks: list[_Chunk]) -> _Chunk:
    """All but the neighbours' patterns, which have served their purpose."""
    parts = zip(*((c.patterns, c.keys, c.degrees, c.neighbor_keys, *c.expansion[:-1]) for c in chunks), strict=True)
    patterns, keys, degrees, neighbor_keys, *rest = (np.concatenate(part) for part in parts)
    return _Chunk(patterns, keys, Expansion._make([*rest, patterns[:0]]), degrees, neighbor_keys, 0, 0)
