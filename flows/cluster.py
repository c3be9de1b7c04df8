"""Working with a Dask cluster, which may be unreachable, or have no workers to do what it is given."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import distributed

from pipeline.errors import InputError, PolymarchError

WORKER_SECONDS = 30
"""How long tasks may wait while there is no worker. An adaptive cluster starts its workers only once it has tasks."""


@contextmanager
def connected(address: str) -> Iterator[distributed.Client]:
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"{address}: the Dask scheduler is unreachable") from None
    with client:
        yield client


def count_threads(address: str) -> int:
    """Of all workers, once there is one."""
    with connected(address) as client:
        if not client.nthreads():
            logging.getLogger("polymarch").warning("Waiting up to %d s for a Dask worker.", WORKER_SECONDS)
            list(finished(client, [client.submit(int, pure=False)]))
        return max(sum(client.nthreads().values()), 1)


def finished(client: distributed.Client, futures: Sequence[distributed.Future]) -> Iterator[int]:
    """The place of each future as it finishes. All are cancelled if the cluster stays without workers."""
    waiting, last_seen, changed = dict(enumerate(futures)), time.monotonic(), threading.Event()
    for future in futures:
        future.add_done_callback(lambda _: changed.set())
    while waiting:
        changed.wait(1)
        changed.clear()
        if done := [place for place, future in waiting.items() if future.done()]:
            waiting = {place: future for place, future in waiting.items() if place not in done}
            yield from done
        if done or client.nthreads():
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > WORKER_SECONDS:
            for future in waiting.values():
                future.cancel()
            address = client.scheduler_info()["address"]
            raise PolymarchError(f"{address}: the Dask cluster has had no workers for {WORKER_SECONDS} s: start some")


def mapped(client: distributed.Client, function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    futures = client.map(function, items, pure=False)
    list(finished(client, futures))
    return list(client.gather(futures))
