"""Storing batches on a thread of their own while marching goes on."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from types import TracebackType

from graphstore.atlas import StoredAtlas
from pipeline.marching.regions import RegionBatch
from pipeline.numerics.deadline import seconds_left
from pipeline.numerics.memory import return_free_memory

# A run that must stop waits for the transaction in hand, and for as much of the queue as fits the last second.
_TRANSACTION_SECONDS, _LAST_SECONDS = 2.5, 1.0
_PATIENCE_SECONDS = 2.0
"""How long regions may wait for enough others to fill a transaction."""
_ENOUGH_TO_TIME, _USUAL_SECONDS_EACH = 4096, 3e-5


class BatchWriter:
    """Stores batches in the order given, joining those that have queued up. Leaving the block waits for the rest."""

    def __init__(self, atlas: StoredAtlas) -> None:
        self.seconds = 0.0
        self._atlas, self._seconds_each = atlas, _USUAL_SECONDS_EACH
        # Each commit costs more as the atlas grows, so transactions are cut short only for a time limit.
        self._most_seconds, self._patience = (
            (math.inf, _PATIENCE_SECONDS) if seconds_left() is None else (_TRANSACTION_SECONDS, 0.0)
        )
        self._queue: deque[RegionBatch] = deque()
        self._changed = threading.Condition()
        self._closing = False
        self._last_task: Callable[[], None] | None = None
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._work, name="store", daemon=True)

    def __enter__(self) -> "BatchWriter":
        self._thread.start()
        return self

    def add(self, batch: RegionBatch, *, is_kept: bool = False) -> None:
        """Waits while a whole transaction is queued, which bounds the memory, unless the caller keeps all anyway."""
        limit = math.inf if is_kept else self._atlas.most_at_once
        with self._changed:
            self._queue.append(batch)
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._failure or self._queued < limit, seconds_left())
        if self._failure:
            raise self._failure

    def finish(self, last_task: Callable[[], None] | None) -> None:
        """No more batches will come. The task runs on the writer's thread, if all of them have been stored."""
        with self._changed:
            self._closing, self._last_task = True, last_task
            self._changed.notify_all()

    def wait_until_queued(self, regions: int) -> None:
        """Until no more than so many regions wait for their transaction."""
        with self._changed:
            self._changed.wait_for(lambda: self._failure or self._queued <= regions)
        if self._failure:
            raise self._failure

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if not self._closing:
            self.finish(None)
        try:
            self._thread.join(0 if kind else seconds_left())
        finally:
            with self._changed:
                while self._queue and self._queued * self._seconds_each > _LAST_SECONDS:
                    self._queue.pop()
                    self._last_task = None
            self._thread.join()
        return_free_memory()
        if self._failure and error is None:
            raise self._failure

    @property
    def _queued(self) -> int:
        return sum(map(len, self._queue))

    def _work(self) -> None:
        try:
            while batches := self._take():
                started, regions = time.perf_counter(), sum(map(len, batches))
                self._atlas.append(*batches)
                del batches
                self.seconds += (seconds := time.perf_counter() - started)
                if regions >= _ENOUGH_TO_TIME:
                    self._seconds_each = seconds / regions
                    return_free_memory()
            if self._last_task:
                self._last_task()
        except BaseException as failure:
            with self._changed:
                self._failure = failure
                self._changed.notify_all()

    def _take(self) -> list[RegionBatch]:
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._closing)
            self._changed.wait_for(lambda: self._queued >= self._atlas.most_at_once or self._closing, self._patience)
            store, in_time = self._atlas.store, max(self._most_seconds / self._seconds_each, 1)
            most = min(max(self._atlas.most_at_once, min(store.rewritten_rows, store.batch_rows)), in_time)
            room, batches = store.regions_at_once(int(min(self._queued, most))), []
            while self._queue and (room or not len(self._queue[0])):
                if len(batch := self._queue.popleft()) > room:
                    batch, rest = batch.split([room])
                    self._queue.appendleft(rest)
                batches.append(batch)
                room -= len(batch)
            self._changed.notify_all()
            return batches
