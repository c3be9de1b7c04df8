"""How many threads to work with, and dealing work out to them."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

from pipeline.errors import InputError
from pipeline.numerics.deadline import abandoned_after

Item = TypeVar("Item")
Result = TypeVar("Result")
Spreader = Callable[[Callable[..., Any], list], Iterable[Any]]
"""Calls a function on each of some items, as `map` does, but perhaps on other machines."""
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


def in_parallel(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The results in order. Each thread keeps to the caller's time limit, and starts no threads of its own."""
    if len(items) < 2 or (threads := cores()) < 2:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads) as pool, abandoned_after(), working_with(1):
        futures = [pool.submit(copy_context().run, work, item) for item in items]
        try:
            return [future.result() for future in futures]
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def meanwhile(work: Callable[[], object]) -> Iterator[None]:
    """Do `work` on another thread during the block. Leaving the block waits for it."""
    with ThreadPoolExecutor(1) as pool, abandoned_after():
        done = pool.submit(copy_context().run, work)
        yield
        done.result()


def stretches(count: int, least: int) -> list[slice]:
    """At least one, and each of about `least` to twice as many items. They do not depend on the number of threads."""
    parts = max(count // least, 1)
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
