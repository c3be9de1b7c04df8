"""The claims of the two sets that go with the graph of transitions between regions."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pipeline.numerics import tolerance
from pipeline.sets.claims.claim import Claim
from pipeline.sets.claims.wording import PROVED, Extent, Statement, counted
from pipeline.sets.simulation.probing import beyond
from pipeline.sets.simulation.simulator import CLEARLY, Simulator, named

_LONGEST_CYCLE = 12


@dataclass(frozen=True, kw_only=True)
class Leaving(Claim):
    """The inputs whose output is outside the domain, with their border."""

    kind = "leaving"
    steps: int = 1

    def describe(self, name: str, extent: Extent) -> Statement:
        return Statement(
            PROVED, f"In one step, {'nothing' if extent.is_empty else extent.share} leads out of the domain."
        )

    def contradictions(self, simulator: Simulator, random: np.random.Generator, count: int) -> Iterator[str]:
        inputs, space = simulator.probes(random, count), simulator.space
        inputs, members = inputs[~space.has_left(inputs, 0.0)], simulator.members(random, count)
        rows = simulator.state_constraints(simulator.loop.step.outputs)
        leaving = inputs[beyond(rows, simulator.next(inputs), rows.scale) > tolerance.MARGIN]
        yield from named(leaving[simulator.beyond(leaving) > CLEARLY], "leaves the domain, but is missing")
        # Rows on states and controls together bound the states too, in ways that no one of them shows.
        if len(rows.offsets) == np.count_nonzero(space.domain.A[:, : rows.dimension].any(axis=1)):
            staying = beyond(rows, simulator.next(members), rows.scale) < -tolerance.MARGIN
            yield from named(members[staying], "does not leave the domain")


@dataclass(frozen=True, kw_only=True)
class Recurrent(Claim):
    """The regions that lie on a cycle of transitions. No trajectory can come back to any other."""

    kind = "recurrent"
    strong_components: int | None = None

    def describe(self, name: str, extent: Extent) -> Statement:
        regions = counted(extent.summary["polyhedra"], "region")
        return Statement(PROVED, f"Recurrent behaviour is possible only within {regions}.")

    def contradictions(self, simulator: Simulator, random: np.random.Generator, count: int) -> Iterator[str]:
        """A state that comes back to its own region, with any controls held, lies on a cycle."""
        starts, network = simulator.probes(random, count), simulator.loop.network
        starts = present = starts[~simulator.space.has_left(starts, 0.0)]
        homes, waiting = network.patterns_at(starts), simulator.beyond(starts) > CLEARLY
        for _ in range(_LONGEST_CYCLE):
            present = np.hstack([simulator.next(present), starts[:, network.outputs :]])
            waiting &= ~simulator.space.has_left(present, 0.0)
            back = waiting & (network.patterns_at(present) == homes).all(axis=1)
            yield from named(starts[back], "comes back to its region, but is missing")
            waiting &= ~back
