"""How many threads to work with."""

import os

from pipeline.errors import InputError

MAX_WORKERS = 1024


def worker_count(workers: int | None) -> int:
    """The given number, checked, or else one for each core that this process may use."""
    if workers is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if type(workers) is not int or not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"workers must be a whole number from 1 to {MAX_WORKERS}, not {workers!r}")
    return workers
