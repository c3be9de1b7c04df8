"""How a long analysis reports its steps and picks up from a saved one, without knowing who listens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pipeline.errors import StoppedError
from pipeline.numerics.arrays import Array

Snapshot = dict[str, Array]


class Journal:
    """This one remembers nothing."""

    def recall(self) -> Snapshot | None:
        """The last snapshot of this same analysis, if there is one."""
        return None

    def record(self, note: str, snapshot: Snapshot | None = None) -> None:
        """A step is done. Nothing may change the snapshot's arrays afterwards."""

    def salvage(self, finish: Callable[[], Any]) -> None:
        """The analysis is being stopped. `finish` would give the smaller result that it has proved by now."""

    @contextmanager
    def salvaging(self, finish: Callable[[], Any]) -> Iterator[None]:
        try:
            yield
        except (StoppedError, KeyboardInterrupt):
            self.salvage(finish)
            raise
