"""The claim of a check's tube."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pipeline.geometry.shapes import Shapes
from pipeline.numerics.arrays import Flags, Floats
from pipeline.sets.claims.claim import Claim
from pipeline.sets.claims.wording import Extent
from pipeline.sets.simulation.simulator import Simulator
from pipeline.sets.simulation.tubes import TimedBoxes, goal_test, states_outside
from pipeline.system.closed_loop import ClosedLoop

_MOST_TRAJECTORIES = 200


@dataclass(frozen=True, kw_only=True)
class Tube(Claim):
    """Boxes that hold every trajectory from the set's source for `steps`. The domain plays no part."""

    kind = "tube"
    steps: int
    period: float
    boxes_each: int
    """How many boxes there are for each time. They come in the order of the times."""
    steps_each: int
    """How many instants or periods one time stands for."""
    until: dict[str, Any] | None = None
    """If trajectories end in a goal: the rows `A` and `b` of a box around that, and the conditions `where`."""
    forever: bool | None = None
    """Whether the boxes of the last time also hold all later states."""

    def by_time(self, shapes: Shapes) -> TimedBoxes:
        lower, upper = np.reshape([shapes.lower, shapes.upper], (2, -1, self.boxes_each, len(shapes.scale)))
        return TimedBoxes(lower, upper, self.steps, self.steps_each, self.until)

    def describe(self, name: str, extent: Extent) -> None:
        """The check's verdict speaks for it."""

    def ending(self, loop: ClosedLoop) -> Callable[[Floats, Floats], Flags]:
        return goal_test(loop.step, loop.space.names, self.until)

    def wrong_bounds(self, simulator: Simulator) -> Iterable[str]:
        return ()

    def contradictions(self, simulator: Simulator, random: np.random.Generator, count: int) -> Iterator[str]:
        assert simulator.source is not None
        boxes = self.by_time(simulator.shapes)
        return states_outside(
            simulator.loop.step, simulator.space.names, simulator.source, boxes, min(count, _MOST_TRAJECTORIES)
        )
