"""Checking a set against the network itself, in plain NumPy. No kernel runs here.

The finder may suggest states and controls to try, but each is judged by simulation and by the set's rows alone.
"""

import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from pipeline.errors import RefutedError
from pipeline.marching.atlas import Atlas
from pipeline.numerics.deadline import checkpoint
from pipeline.sets.checker.claims import Claim, Evidence, wrong_partition
from pipeline.sets.state_set import StateSet

__all__ = ["Evidence", "confirm", "confirmed", "problems_of", "wrong_partition"]

Found = TypeVar("Found", bound=StateSet)
_LAST_ROUND = 4096
_SHARE_OF_TIME = 0.04


def problems_of(
    atlas: Atlas, states: StateSet, evidence: Evidence, seconds: float = 0.0, first_round: int = 48
) -> Iterator[str]:
    """What contradicts a set. After a first round of states, rounds of twice as many follow while there is time."""
    claim, random, count = Claim(atlas.terrain, states, evidence), np.random.default_rng(0), first_round
    deadline = time.perf_counter() + seconds
    yield from claim.wrong_bounds()
    while count <= _LAST_ROUND:
        checkpoint()
        started = time.perf_counter()
        yield from claim.contradictions(random, count)
        if (now := time.perf_counter()) + 2 * (now - started) > deadline:
            break
        count *= 2


def confirm(atlas: Atlas, states: StateSet, evidence: Evidence, seconds_to_find: float) -> None:
    """Raise `RefutedError` unless a set passes a check that is short beside the time it took to find."""
    for problem in problems_of(atlas, states, evidence, _SHARE_OF_TIME * seconds_to_find):
        raise RefutedError(f"the set that was found failed its check: {problem}")


def confirmed(atlas: Atlas, find: Callable[[], tuple[Found, Evidence]]) -> Found:
    """The set that `find` gives, once it has passed."""
    started = time.perf_counter()
    states, evidence = find()
    confirm(atlas, states, evidence, time.perf_counter() - started)
    return states
