"""Measuring the last release and this checkout by turns."""

import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.measure import ROUNDS, Measure

RELEASE = "907d95e"
_CHECKOUT = Path(__file__).parents[1]
_PACKAGES = "polymarch", "flows", "graphstore", "queries", "pipeline"


@contextmanager
def released() -> Iterator[None]:
    """Measurements within the block import the release, which is unpacked beside the dependencies once."""
    folder = _CHECKOUT / ".venv" / RELEASE
    if not (folder / "pipeline").is_dir():
        folder.mkdir(parents=True, exist_ok=True)
        archive = subprocess.run(
            ["git", "archive", RELEASE, *_PACKAGES], cwd=_CHECKOUT, check=True, capture_output=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def by_turns(take: Callable[[], dict[str, Measure]], rounds: int = ROUNDS) -> dict[str, tuple[Measure, Measure, float]]:
    """For each thing that is measured: ours, the release's, and the median of the ratios of their times."""
    ours, theirs = [], []
    for _ in range(rounds):
        with released():
            theirs.append(take())
        ours.append(take())
    pairs = {name: [(one[name], other[name]) for one, other in zip(ours, theirs, strict=True)] for name in ours[0]}
    return {
        name: (middle([one for one, _ in both]), middle([other for _, other in both]), ratio(both))
        for name, both in pairs.items()
    }


def middle(measures: list[Measure]) -> Measure:
    seconds, megabytes, answers = zip(*measures, strict=True)
    return Measure(statistics.median(seconds), statistics.median(megabytes), answers[0])


def ratio(pairs: list[tuple[Measure, Measure]]) -> float:
    """How many times as fast the first of each pair is."""
    return statistics.median(other.seconds / one.seconds for one, other in pairs)
