"""The walk from neighbour to neighbour (the paper's Algorithm 4), for either engine and any number of threads."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from pipeline.marching.engine import Expansion
from pipeline.marching.frontier import Frontier
from pipeline.marching.keys import ID, ids_of, in_order, keys_from, keys_of
from pipeline.marching.ledger import EDGE, NEW, Ledger
from pipeline.marching.regions import Edges, RegionBatch, Regions
from pipeline.marching.terrain import Terrain
from pipeline.numerics.arrays import Array, Bytes, Flags, Floats, Integers, starts_of
from pipeline.numerics.cores import worker_count
from pipeline.numerics.deadline import checkpoint

BATCH_REGIONS = 8192
BATCH_SECONDS = 0.25
_BATCHES_AHEAD = 3
_STARTS_EACH = 48


class _Chunk(NamedTuple):
    """What one call of the engine gave."""

    patterns: Bytes
    keys: Array
    expansion: Expansion
    degrees: Integers
    neighbor_keys: Array


class Walk:
    """A breadth-first walk. Each region that it yields, but the first, is next to an earlier one.

    Only the regions that `keep` accepts, and whose bounding box in the frame meets `window`, are yielded and left.
    """

    def __init__(
        self,
        terrain: Terrain,
        workers: int | None = 1,
        keep: Callable[[Regions], Flags] | None = None,
        window: tuple[Floats, Floats] | None = None,
    ) -> None:
        self.terrain, self._workers, self._keep, self._window = terrain, worker_count(workers), keep, window
        self.explored = 0
        """How many regions were worked out, whether they were kept or not."""
        self._ledger, self._frontier = Ledger(), Frontier(self._workers)
        self._held: list[tuple[_Chunk, Flags]] = []
        self._held_regions = self._void = 0
        self._is_stopping = False
        self._known_regions, self._known_edges, self._unconfirmed = np.empty(0, ID), Edges.none().pairs(), Edges.none()

    def start(self, point: Floats | None = None) -> "Walk":
        """Begin at the region of `point`, or anywhere."""
        self._meet(self.terrain.engine.pattern_at(point)[None])
        return self

    def resume(self, closed: Array, open_regions: Regions, open_edges: Edges) -> "Walk":
        """Go on from stored regions: the ids of those that have all their edges, the others, and the others' edges.

        Only the open regions are worked out again, and nothing stored is yielded again.
        """
        self._ledger.restore(keys_from(closed))
        is_open = np.isin([open_edges.sources, open_edges.targets], open_regions.ids)
        ends = keys_from(open_edges.sources), keys_from(open_edges.targets)
        for side in (0, 1):
            self._ledger.expect(ends[side][~is_open[side]], ends[1 - side][~is_open[side]])
        self._known_regions, self._known_edges = open_regions.ids, open_edges.pairs()
        self._unconfirmed = open_edges.take(is_open.all(axis=0))
        self._meet(self.terrain.padded(open_regions.patterns))
        return self

    @property
    def frontier(self) -> int:
        """How many regions have been met but not yet yielded."""
        with self._frontier.changed:
            return len(self._frontier) + self._held_regions

    def defect(self) -> str | None:
        """Why a finished walk is not a sound tessellation, if it is not."""
        unmatched = np.concatenate([ids_of(self._ledger.unmatched()), self._unconfirmed.sources])
        if len(unmatched):
            return f"a facet of region {unmatched[0].decode()} is not matched from its other side"
        return "a neighbour's pattern has no region" if self._void else None

    def batches(self, limit: int | None = None) -> Iterator[RegionBatch]:
        """Walk, for at most `limit` new regions. The calling thread is one of the workers."""
        frontier, since = self._frontier, time.monotonic()
        frontier.allowance = np.inf if limit is None else limit + len(self._known_regions)

        def is_due() -> bool:
            is_late = self._held_regions > 0 and time.monotonic() - since > BATCH_SECONDS
            return is_late or self._held_regions >= BATCH_REGIONS or self._is_stopping

        with ThreadPoolExecutor(self._workers, "march") as pool:
            try:
                helpers = [pool.submit(self._help) for _ in range(self._workers - 1)]
                is_over = False
                while not is_over:
                    checkpoint()
                    while self._advance(is_due):
                        pass
                    with frontier.changed:
                        held, self._held, self._held_regions = self._held, [], 0
                        is_over = frontier.is_spent or self._is_stopping
                    for place, helper in enumerate(helpers):
                        if helper.done() and not helper.exception():
                            helpers[place] = pool.submit(self._help)
                    yield from self._release(held)
                    since = time.monotonic()
            finally:
                self._stop()
            for helper in helpers:
                helper.result()

    def widen(self) -> None:
        """Between batches, begin at more places too, which gives up the connected order.

        In the plane one front is too short to keep several threads busy.
        """
        frame, engine = self.terrain.frame, self.terrain.engine
        if self._workers > 1 and frame.dimension <= 2:
            patterns = [engine.pattern_at(frame.inputs_at(u)) for u in frame.sample(_STARTS_EACH * self._workers)]
            with self._frontier.changed:
                self._meet(np.array(patterns, np.uint8).reshape(-1, engine.pattern_size))
                self._frontier.changed.notify_all()

    def _meet(self, patterns: Bytes) -> None:
        self._frontier.add(patterns[self._ledger.meet(keys_of(patterns, self.terrain.seeds))])

    def _stop(self) -> None:
        with self._frontier.changed:
            self._is_stopping = True
            self._frontier.changed.notify_all()

    def _help(self) -> None:
        """Work until a few batches ahead. Waiting for a consumer that has left would hang the process at exit."""
        try:
            while self._advance(lambda: self._is_stopping or self._held_regions >= _BATCHES_AHEAD * BATCH_REGIONS):
                pass
        except BaseException:
            self._stop()
            raise

    def _advance(self, gives_up: Callable[[], bool]) -> bool:
        """Work out one chunk of the frontier, if there is one to be had."""
        with self._frontier.changed:
            patterns = self._frontier.take(gives_up)
        if patterns is None:
            return False
        started = time.perf_counter()
        chunk = self._work(patterns)
        explored = len(chunk.keys)
        if self._window is not None:
            lower, upper, _ = chunk.expansion.extents.transpose(1, 0, 2)
            chunk = _select(chunk, ((upper >= self._window[0]) & (lower <= self._window[1])).all(axis=1))
        if self._keep is not None and len(chunk.keys):
            chunk = _select(chunk, self._keep(self._regions(chunk)))
        seconds = time.perf_counter() - started
        with self._frontier.changed:
            verdicts = self._ledger.enter(chunk.keys, chunk.degrees, chunk.neighbor_keys)
            self._frontier.add(chunk.expansion.neighbors[verdicts == NEW])
            self._held.append((chunk, verdicts == EDGE))
            self._held_regions += len(chunk.keys)
            self.explored, self._void = self.explored + explored, self._void + len(patterns) - explored
            self._frontier.finish(len(patterns), seconds)
        return True

    def _work(self, patterns: Bytes) -> _Chunk:
        # In sorted order, patterns that share their first layers come together, and share the work on them.
        patterns = patterns[np.argsort(patterns.view(f"S{patterns.shape[1]}").ravel())]
        expansion = self.terrain.engine.expand(patterns)
        void = expansion.facet_counts < 0
        if void.any():
            patterns = patterns[~void]
            expansion = Expansion._make([*(part[~void] for part in expansion[:4]), *expansion[4:]])
        degrees = np.diff(starts_of(expansion.owners >= 0)[starts_of(expansion.facet_counts)])
        keys, neighbor_keys = keys_of(patterns, self.terrain.seeds), keys_of(expansion.neighbors, self.terrain.seeds)
        return _Chunk(patterns, keys, expansion, degrees, neighbor_keys)

    def _regions(self, chunk: _Chunk) -> Regions:
        return self.terrain.regions(ids_of(chunk.keys), chunk.patterns, chunk.expansion, chunk.degrees)

    def _release(self, held: list[tuple[_Chunk, Flags]]) -> Iterator[RegionBatch]:
        if not held:
            return
        chunk, is_edge = _join([chunk for chunk, _ in held]), np.concatenate([flags for _, flags in held])
        regions, owners = self._regions(chunk), chunk.expansion.owners
        lesser, greater = in_order(np.repeat(chunk.keys, chunk.degrees, axis=0)[is_edge], chunk.neighbor_keys[is_edge])
        edges = Edges(ids_of(lesser), ids_of(greater), *self.terrain.neurons(owners[owners >= 0][is_edge]))
        if len(self._known_regions):
            is_known = np.isin(regions.ids, self._known_regions)
            self._known_regions = np.setdiff1d(self._known_regions, regions.ids[is_known])
            self._unconfirmed = self._unconfirmed.take(~np.isin(self._unconfirmed.pairs(), edges.pairs()))
            regions, edges = regions.take(~is_known), edges.take(~np.isin(edges.pairs(), self._known_edges))
        if len(regions) or len(edges):
            yield RegionBatch(regions, edges)


def _select(chunk: _Chunk, kept: Flags) -> _Chunk:
    expansion = chunk.expansion
    facets, inner = np.repeat(kept, expansion.facet_counts), np.repeat(kept, chunk.degrees)
    rest = expansion.rows[facets], expansion.owners[facets], expansion.neighbors[inner]
    expansion = Expansion._make([*(part[kept] for part in expansion[:4]), *rest])
    return _Chunk(chunk.patterns[kept], chunk.keys[kept], expansion, chunk.degrees[kept], chunk.neighbor_keys[inner])


def _join(chunks: list[_Chunk]) -> _Chunk:
    """All but the neighbours' patterns, which have served their purpose."""
    parts = zip(*((c.patterns, c.keys, c.degrees, c.neighbor_keys, *c.expansion[:-1]) for c in chunks), strict=True)
    patterns, keys, degrees, neighbor_keys, *rest = (np.concatenate(part) for part in parts)
    return _Chunk(patterns, keys, Expansion._make([*rest, patterns[:0]]), degrees, neighbor_keys)
