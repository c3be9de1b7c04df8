"""How stages tell a display what they are doing, and keep their steps when a run stops early."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from graphstore.atlas import StoredAtlas
from graphstore.store import DamageError
from pipeline.errors import INTERRUPTED, PolymarchError, StoppedError
from pipeline.numerics.deadline import checkpoint, overtime
from pipeline.numerics.journal import Journal, Snapshot

Listener = Callable[[str, str], None]
"""Takes the name of a stage and a note on how far it is."""

LOG_SECONDS, _SAVE_SECONDS = 15.0, 1.0
_UNITS = ("years", 365 * 86_400), ("days", 86_400), ("hours", 3_600), ("minutes", 60), ("seconds", 1)
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def tell(stage: str, note: str = "") -> None:
    if listener := _listener.get():
        listener(stage, note)


@contextmanager
def logged() -> Iterator[None]:
    """Unless something listens already, put a plain line of progress into the log every so often."""
    due = time.monotonic() + LOG_SECONDS

    def log(stage: str, note: str) -> None:
        nonlocal due
        if note and time.monotonic() >= due:
            due = time.monotonic() + LOG_SECONDS
            logging.getLogger("polymarch").info("%s: %s", stage, note)

    with listening(_listener.get() or log):
        yield


def roughly(number: float) -> str:
    """To two digits."""
    return f"{float(f'{number:.2g}'):,.{int(number < 10)}f}".removesuffix(".0") if number < 1e15 else f"{number:.1e}"


def duration(seconds: float) -> str:
    unit, length = next((pair for pair in _UNITS if seconds >= 2 * pair[1]), _UNITS[-1])
    return f"{roughly(max(seconds / length, 2))} {unit}"


class StoredJournal(Journal):
    """Keeps an analysis's last step in the store, so that a later run resumes or extends it.

    Steps that follow each other faster than they could be stored are saved together, and leaving the block saves the
    last one whatever ended it.
    """

    def __init__(self, atlas: StoredAtlas, stage: str, recipe: str) -> None:
        self._atlas, self._stage, self._name = atlas, stage, f"steps-{recipe[-32:]}"
        self._unsaved: Snapshot | None = None
        self._next_save = time.monotonic() + _SAVE_SECONDS
        self.salvaged: Any = None
        """What a stopped analysis had proved, if there was time to finish that."""

    def recall(self) -> Snapshot | None:
        try:
            return self._atlas.store.load_arrays(self._atlas.id, self._name)
        except DamageError as damage:
            logging.getLogger("polymarch").warning("%s. Starting %s afresh.", damage.what, self._stage)
            return None

    def salvage(self, finish: Callable[[], Any]) -> None:
        self._save()
        tell(self._stage, "what is proved so far")
        with suppress(PolymarchError, KeyboardInterrupt), overtime():
            self.salvaged = finish()

    def record(self, note: str, snapshot: Snapshot | None = None) -> None:
        tell(self._stage, note)
        self._unsaved = snapshot or self._unsaved
        if time.monotonic() >= self._next_save:
            self._save()
        checkpoint(grace=0.0)

    def __enter__(self) -> "StoredJournal":
        tell(self._stage)
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if kind in (None, StoppedError, KeyboardInterrupt):
            self._save()
        if kind is KeyboardInterrupt:
            raise StoppedError(INTERRUPTED) from None

    def _save(self) -> None:
        if self._unsaved is not None:
            started = time.monotonic()
            self._atlas.store.save_arrays(self._atlas.id, self._name, self._unsaved)
            self._unsaved, self._next_save = (
                None,
                time.monotonic() + max(_SAVE_SECONDS, 4 * (time.monotonic() - started)),
            )
