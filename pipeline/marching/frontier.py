"""The patterns that a walk has met but not yet worked out, shared between threads."""

import threading
from collections import deque
from collections.abc import Callable

import numpy as np

from pipeline.numerics.arrays import Bytes

_CHUNK_SECONDS = 0.05
_OWN_SECONDS = 5e-3
_WORTH_SHARING_SECONDS = 3e-4


class Frontier:
    """First in, first out. All methods are called under `changed`.

    A thread takes all that waits, which is mostly what it has just found. So each keeps to its own stretch of the
    front, where patterns are alike and weights are in its cache, and shares only with a thread that has run dry.
    Of a long front it takes only its share, so that the others do not run dry meanwhile.
    """

    def __init__(self, workers: int) -> None:
        self.changed, self._workers = threading.Condition(), workers
        self.allowance = np.inf
        """How many more patterns may be taken."""
        self._waiting: deque[Bytes] = deque()
        self._queued = self._in_hand = self._idle = 0
        self._seconds_each = _CHUNK_SECONDS / 8

    def __len__(self) -> int:
        return self._queued + self._in_hand

    @property
    def is_spent(self) -> bool:
        return not self._in_hand and not (self._queued and self.allowance)

    def add(self, patterns: Bytes) -> None:
        if len(patterns):
            self._waiting.append(patterns)
            self._queued += len(patterns)

    def finish(self, count: int, seconds: float) -> None:
        """So many taken patterns are done, and their new neighbours added."""
        self._in_hand -= count
        self._seconds_each = (self._seconds_each + seconds / count) / 2
        self.changed.notify_all()

    def take(self, gives_up: Callable[[], bool]) -> Bytes | None:
        """Wait for patterns. None once no more can come, or the caller gives up."""
        self._idle += 1
        self.changed.wait_for(lambda: (self._queued and self.allowance) or self.is_spent or gives_up())
        self._idle -= 1
        if not (self._queued and self.allowance) or gives_up():
            return None
        own = min(self._queued / (1 + self._idle), _OWN_SECONDS / self._seconds_each)
        share = max(own, self._queued / self._workers, _WORTH_SHARING_SECONDS / self._seconds_each)
        size = max(1, int(min(share, _CHUNK_SECONDS / self._seconds_each, self._queued, self.allowance)))
        self._queued, self._in_hand, self.allowance = self._queued - size, self._in_hand + size, self.allowance - size
        parts = []
        while size > 0:
            part = self._waiting.popleft()
            if len(part) > size:
                self._waiting.appendleft(part[size:])
            parts.append(part[:size])
            size -= len(part)
        return np.concatenate(parts)
