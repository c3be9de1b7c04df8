"""Checking a stored basin, or the states that escape, by simulating the network."""

from collections.abc import Iterator

import numpy as np

from pipeline.marching.atlas import Atlas
from pipeline.numerics import tolerance
from pipeline.numerics.plain import spell
from pipeline.sets.state_set import StateSet
from pipeline.sets.union import shapes_of

SAMPLES = 2000
MAX_STEPS = 100_000


class Simulation:
    def __init__(self, atlas: Atlas, name: str, states: StateSet) -> None:
        self._atlas, self._name, self._states = atlas, name, states

    def contradictions(self) -> Iterator[str]:
        """The middles of pieces drawn at random must converge without leaving the domain, or else leave it."""
        centers, scale = shapes_of(self._states, self._states.dimension).center, self._atlas.terrain.frame.scale
        starts = present = np.random.default_rng(0).permutation(centers)[:SAMPLES]
        goal = self._states.facts.get("fixed_point")
        for _ in range(MAX_STEPS):
            if not len(starts):
                return
            ended = ~self._atlas.domain.contains(present) | (np.abs(present / scale).max(axis=1) > 1e100)
            if goal is not None:
                yield from (f"set {self._name}: the state {spell(start)} leaves the domain" for start in starts[ended])
                ended |= np.abs((present - goal) / scale).max(axis=1) <= tolerance.DOUBT
            starts, present = starts[~ended], self._atlas.network(present[~ended])
        fate = "leave the domain" if goal is None else "converge"
        yield from (f"set {self._name}: the state {spell(start)} does not {fate}" for start in starts)
