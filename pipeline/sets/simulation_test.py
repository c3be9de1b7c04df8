"""The simulation test: sampled trajectories must not contradict a set. It is a net under the proofs, and not one."""

import time
from collections.abc import Iterable, Iterator

import numpy as np

from pipeline.errors import RefutedError
from pipeline.numerics import tolerance
from pipeline.numerics.deadline import checkpoint
from pipeline.sets.simulation.simulator import Hints, Simulator
from pipeline.sets.state_set import StateSet
from pipeline.sets.union import shapes_of
from pipeline.system.closed_loop import ClosedLoop

SHARE_OF_TIME = 0.04
"""Of the time that it took to find a set, for testing it."""
_FIRST_ROUND, _LAST_ROUND = 48, 4096


def contradictions(
    loop: ClosedLoop, states: StateSet, hints: Hints, seconds: float = 0.0, count: int = _FIRST_ROUND
) -> Iterator[str]:
    """After a first round of so many states, rounds of twice as many follow while there is time."""
    simulator = Simulator(loop, shapes_of(states, states.dimension), states.source, hints)
    random, deadline = np.random.default_rng(0), time.perf_counter() + seconds
    yield from states.claim.wrong_bounds(simulator)
    while count <= _LAST_ROUND:
        checkpoint()
        started = time.perf_counter()
        with np.errstate(over="ignore", invalid="ignore"):
            found = list(states.claim.contradictions(simulator, random, count))
        yield from found
        if (now := time.perf_counter()) + 2 * (now - started) > deadline:
            break
        count *= 2


def wrong_partition(loop: ClosedLoop, parts: Iterable[StateSet]) -> Iterator[str]:
    """The volumes of sets that tile the domain must add up to its own."""
    parts = [part for part in parts if part.claim.is_part]
    total = sum(vars(part).get("volume") or float(shapes_of(part, part.dimension).volume.sum()) for part in parts)
    if abs(total - (volume := loop.partition.volume)) > tolerance.THIN * volume:
        yield f"the volumes of its parts add up to {total!r}, but the domain's is {volume!r}"


def refuse(problems: Iterable[str]) -> None:
    for problem in problems:
        raise RefutedError(f"what was found failed its check: {problem}")


def tested(loop: ClosedLoop, states: StateSet) -> StateSet:
    """The set, once it has passed a first round."""
    refuse(contradictions(loop, states, states.hints))
    return states
