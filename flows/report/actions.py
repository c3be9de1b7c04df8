"""Where a policy chooses each of its actions, sampled on a grid. So it needs no regions."""

from collections.abc import Iterator

import numpy as np

from pipeline.drawing.planes import Plane, Polygons
from pipeline.system.closed_loop import ClosedLoop

_GRID = 320


def action_polygons(loop: ClosedLoop, plane: Plane) -> Iterator[tuple[int, Polygons]]:
    """For each action that is chosen in the domain, a rectangle for each run of it along a row of the grid."""
    assert loop.step.actions is not None
    counts = np.array([_GRID, 1 if plane.is_graph else _GRID])
    size, places = (plane.upper - plane.lower) / counts, np.indices(counts[::-1].tolist()).reshape(2, -1).T[:, ::-1]
    states = plane.inputs_at(plane.lower + size * (places + 0.5))
    with np.errstate(all="ignore"):
        matches = (loop.step.controls(states)[:, None] == loop.step.actions).all(axis=2)
    chosen = np.where(matches.any(axis=1) & ~loop.space.has_left(states), matches.argmax(axis=1), -1)
    firsts = np.flatnonzero((np.diff(chosen, prepend=-2) != 0) | (places[:, 0] == 0))
    lower, upper = (
        plane.lower + size * ends for ends in (places[firsts], places[np.append(firsts[1:], len(chosen)) - 1] + 1)
    )
    corners = np.stack(
        [lower, np.column_stack([upper[:, 0], lower[:, 1]]), upper, np.column_stack([lower[:, 0], upper[:, 1]])], axis=1
    )
    for action in np.unique(chosen[chosen >= 0]).tolist():
        own = corners[chosen[firsts] == action]
        yield action, Polygons(own.reshape(-1, 2), 4 * np.arange(len(own) + 1), np.arange(len(own)), own.mean(axis=1))
