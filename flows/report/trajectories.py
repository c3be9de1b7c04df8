"""The sample trajectories of a picture."""

import numpy as np

from pipeline.drawing.planes import Plane
from pipeline.marching.atlas import Atlas
from pipeline.numerics.arrays import Floats

_PATH_STEPS = 150


def trajectories(atlas: Atlas, plane: Plane) -> list[Floats]:
    """From a few states spread over the view, until they leave the domain. With one state they are cobwebs."""
    turns = 2 * np.pi * (np.arange(3 if plane.is_graph else 8) + 0.3) / (3 if plane.is_graph else 8)
    radii = 0.3 + 0.1 * (np.arange(len(turns)) % 2)
    starts = plane.lower + (plane.upper - plane.lower) * (
        0.5 + radii[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])
    )
    paths = []
    for state in plane.inputs_at(starts):
        states = [state]
        while len(states) < _PATH_STEPS and atlas.domain.contains(states[-1]) and np.abs(states[-1]).max() < 1e30:
            states.append(atlas.network(states[-1]))
        path = plane.place(np.array(states))
        if len(states) > 1:
            doubled = np.repeat(path[:, 0], 2)
            paths.append(np.column_stack([doubled[:-1], doubled[1:]]) if plane.is_graph else path)
    return paths
