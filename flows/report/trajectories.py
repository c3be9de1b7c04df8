"""The sample trajectories of a picture."""

import numpy as np

from pipeline.drawing.planes import Plane
from pipeline.numerics.arrays import Floats
from pipeline.system.closed_loop import ClosedLoop

_PATH_STEPS = 150


def trajectories(loop: ClosedLoop, plane: Plane) -> list[Floats]:
    """From a few states spread over the view, until they leave the domain. With one state they are cobwebs."""
    turns = 2 * np.pi * (np.arange(3 if plane.is_graph else 8) + 0.3) / (3 if plane.is_graph else 8)
    radii = 0.3 + 0.1 * (np.arange(len(turns)) % 2)
    starts = plane.lower + (plane.upper - plane.lower) * (
        0.5 + radii[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])
    )
    history, lengths, paths = [plane.inputs_at(starts)], np.ones(len(starts), np.int64), []
    going = ~loop.space.has_left(history[0])
    while len(history) < _PATH_STEPS and going.any():
        history.append(history[-1].copy())
        following = loop.step(history[-1][going])
        is_finite = (np.abs(following) < 1e30).all(axis=1)
        going[going] = is_finite
        history[-1][going], lengths = following[is_finite], lengths + going
        going &= ~loop.space.has_left(history[-1])
    for way, length in zip(np.swapaxes(history, 0, 1), lengths, strict=True):
        states = way[:length]
        path = plane.place(states)
        if len(states) > 1:
            doubled = np.repeat(path[:, 0], 2)
            paths.append(np.column_stack([doubled[:-1], doubled[1:]]) if plane.is_graph else path)
    return paths
