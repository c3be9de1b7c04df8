"""Storing batches on a thread of their own while marching goes on."""

import math
import threading
import time
from collections import deque
from types import TracebackType

from graphstore.atlas import StoredAtlas
from pipeline.marching.regions import RegionBatch
from pipeline.numerics.deadline import seconds_left
from pipeline.numerics.memory import return_free_memory

# A run that must stop waits for the transaction in hand, and for as much of the queue as fits the last second.
_TRANSACTION_SECONDS, _LAST_SECONDS = 2.5, 1.0
_ENOUGH_TO_TIME, _USUAL_SECONDS_EACH = 4096, 3e-5


class BatchWriter:
    """Stores batches in the order given, joining those that have queued up. Leaving the block waits for the rest."""

    def __init__(self, atlas: StoredAtlas) -> None:
        self.seconds = 0.0
        self.has_dropped = False
        """Whether batches were left out at the end, because the run had to stop."""
        self._atlas, self._seconds_each = atlas, _USUAL_SECONDS_EACH
        # Each commit costs more as the atlas grows, so transactions are cut short only for a time limit.
        self._most_seconds = math.inf if seconds_left() is None else _TRANSACTION_SECONDS
        self._queue: deque[RegionBatch] = deque()
        self._changed = threading.Condition()
        self._closing = False
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._work, name="store", daemon=True)

    def __enter__(self) -> "BatchWriter":
        self._thread.start()
        return self

    def add(self, batch: RegionBatch, *, is_kept: bool = False) -> None:
        """Waits while a whole transaction is queued, which bounds the memory, unless the caller keeps all anyway."""
        limit = math.inf if is_kept else self._most_regions
        with self._changed:
            self._queue.append(batch)
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._failure or self._queued < limit, seconds_left())
        if self._failure:
            raise self._failure

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        try:
            self._thread.join(0 if kind else seconds_left())
        finally:
            with self._changed:
                while self._queue and self._queued * self._seconds_each > _LAST_SECONDS:
                    self._queue.pop()
                    self.has_dropped = True
            self._thread.join()
        return_free_memory()
        if self._failure and error is None:
            raise self._failure

    @property
    def _most_regions(self) -> int:
        return self._atlas.growth * self._atlas.fitting(self._atlas.store.batch_rows)

    @property
    def _queued(self) -> int:
        return sum(map(len, self._queue))

    def _work(self) -> None:
        try:
            while batches := self._take():
                started = time.perf_counter()
                self._atlas.append(RegionBatch.join(batches))
                self.seconds += (seconds := time.perf_counter() - started)
                if (regions := sum(map(len, batches))) >= _ENOUGH_TO_TIME:
                    self._seconds_each = seconds / regions
                    return_free_memory()
        except BaseException as failure:
            with self._changed:
                self._failure = failure
                self._changed.notify_all()

    def _take(self) -> list[RegionBatch]:
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._closing)
            batches = [self._queue.popleft()] if self._queue else []
            most = min(self._most_regions, self._most_seconds / self._seconds_each)
            while self._queue and sum(map(len, [*batches, self._queue[0]])) <= most:
                batches.append(self._queue.popleft())
            self._changed.notify_all()
            return batches
