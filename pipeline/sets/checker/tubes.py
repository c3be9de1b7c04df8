"""What a tube claims: at each time, every trajectory is in one of that time's boxes."""

from collections.abc import Iterator

import numpy as np

from pipeline.geometry.scales import fitted
from pipeline.geometry.shapes import describe
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats
from pipeline.numerics.plain import spell
from pipeline.plant.loop import Loop
from pipeline.sets.checker.probing import inside
from pipeline.sets.state_set import StateSet
from pipeline.sets.union import shapes_of

_PARTS = 2


def bounds_by_time(tube: StateSet) -> Floats:
    """Lower and upper bounds, each by time, group and state."""
    shapes = shapes_of(tube, tube.dimension)
    return np.reshape([shapes.lower, shapes.upper], (2, -1, tube.facts["boxes_each"], tube.dimension))


def strays(loop: Loop, tube: StateSet, count: int = 16) -> Iterator[str]:
    """A state's simulation is trusted only while that of a close neighbour stays close."""
    assert tube.source is not None
    random, (lower, upper) = np.random.default_rng(0), bounds_by_time(tube)
    starts = np.vstack(inside(describe(fitted(tube.source)), random, count)[:2])
    sizes = np.maximum(np.abs(lower), np.abs(upper)).max(axis=1)
    present, room = (
        np.vstack([starts, starts + tolerance.POINT * sizes[0]]),
        tolerance.THIN / 4 * np.maximum.accumulate(sizes),
    )
    for step in range(tube.facts["steps"]):
        time = (step + (not loop.period)) // tube.facts["steps_each"]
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
