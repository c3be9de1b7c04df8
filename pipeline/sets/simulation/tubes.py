"""What a tube claims: at each time, every trajectory is in one of that time's boxes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.scales import fitted
from pipeline.geometry.shapes import describe
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats
from pipeline.numerics.plain import spell
from pipeline.sets.simulation.probing import beyond, inside, rounded
from pipeline.system.loop import Loop

_PARTS = 2


class TimedBoxes(NamedTuple):
    """The lower and upper bounds of a tube, each by time, group of starting states, and state."""

    lower: Floats
    upper: Floats
    steps: int
    steps_each: int
    """How many instants or periods one time stands for."""


def states_outside(loop: Loop, start: Polyhedra, tube: TimedBoxes, count: int = 16) -> Iterator[str]:
    """A state's simulation is trusted only while that of a close neighbour stays close."""
    random, lower, upper = np.random.default_rng(0), tube.lower, tube.upper
    shapes = describe(fitted(start))
    vertices, anywhere, _ = inside(shapes, random, count)
    even = rounded(anywhere[: count // 2], shapes.scale, random)
    starts = np.vstack([vertices, anywhere, even[beyond(start, even, shapes.scale) <= 0]])
    sizes = np.maximum(np.abs(lower), np.abs(upper)).max(axis=1)
    present, room = (
        np.vstack([starts, starts + tolerance.POINT * sizes[0]]),
        tolerance.THIN / 4 * np.maximum.accumulate(sizes),
    )
    for step in range(tube.steps):
        time = (step + (not loop.period)) // tube.steps_each
        path = loop.path(
            present, np.tile(loop.disturbance.drawn(random, len(starts), _PARTS if loop.period else 1), (2, 1, 1))
        )
        for states, others in (np.split(both, 2) for both in path):
            is_inside = (
                (np.maximum(lower[time] - states[:, None], states[:, None] - upper[time]) <= room[time])
                .all(axis=2)
                .any(axis=1)
            )
            for start in starts[~is_inside & (np.abs(states - others) < room[time] / 16).all(axis=1)]:
                yield f"the state {spell(start)} leaves it in step {step + 1}"
        present = np.nan_to_num(path[-1]).clip(-1e100, 1e100)
