"""Timing work in a process of its own, so that peak memory is that work's alone."""

import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

REPEATS = 3
ROUNDS = int(os.environ.get("POLYMARCH_BENCH_ROUNDS", 3))


class Measure(NamedTuple):
    seconds: float
    megabytes: float
    answer: Any


def measure(
    prepare: Callable[..., Callable[[], Any]], *arguments: Any, one_core: bool = False, repeats: int = REPEATS
) -> Measure:
    """`prepare` loads and warms up, and returns the work. The time is the median."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_measure, prepare, arguments, one_core, repeats).result()


def _measure(prepare: Callable[..., Callable[[], Any]], arguments: tuple, one_core: bool, repeats: int) -> Measure:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # peers print, and the tables must stay clean
    if one_core and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    work, times = prepare(*arguments), []
    for _ in range(repeats):
        started = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - started)
    return Measure(statistics.median(times), _peak_bytes() / 1e6, answer)


def _peak_bytes() -> int:
    if sys.platform == "linux":  # there `ru_maxrss` starts from the parent's peak
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def table(title: str, *columns: str) -> Callable[..., None]:
    """Print a Markdown table's head, and return what prints its rows."""

    def row(*cells: Any) -> None:
        words = (f"{cell:,.0f}" if cell >= 100 else f"{cell:.3g}" for cell in cells if isinstance(cell, int | float))
        print(
            "| " + " | ".join(next(words) if isinstance(cell, int | float) else str(cell) for cell in cells) + " |",
            flush=True,
        )

    print(f"\n## {title}\n")
    row(*columns)
    row(*["---"] * len(columns))
    return row
