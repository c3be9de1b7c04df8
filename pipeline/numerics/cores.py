"""How many threads to work with."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pipeline.errors import InputError

MAX_WORKERS = 1024
_chosen: ContextVar[int | None] = ContextVar("workers", default=None)


def worker_count(workers: int | None) -> int:
    """The given number, checked, or else one for each core that this process may use."""
    if workers is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if type(workers) is not int or not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"workers must be a whole number from 1 to {MAX_WORKERS}, not {workers!r}")
    return workers


def cores() -> int:
    """How many threads an analysis works with."""
    return worker_count(_chosen.get())


@contextmanager
def working_with(workers: int | None) -> Iterator[None]:
    token = _chosen.set(workers or _chosen.get())
    try:
        yield
    finally:
        _chosen.reset(token)
