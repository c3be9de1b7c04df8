"""What the report shows of a check: its tube, the sets of its specification, some trajectories and the witness."""

from itertools import combinations
from typing import Any

import numpy as np
import shapely

from pipeline.analysis.checks import SpecificationCheck
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.scales import fitted
from pipeline.geometry.shapes import describe
from pipeline.numerics.arrays import Floats
from pipeline.sets.claims.tube import Tube
from pipeline.sets.simulation.probing import inside
from pipeline.sets.state_set import StateSet
from pipeline.sets.union import PolyhedralSet, shapes_of
from pipeline.system.closed_loop import ClosedLoop

_TRAJECTORIES, _POINTS, _MOST_PIECES = 4, 240, 50


def tube_data(
    system: ClosedLoop, check: SpecificationCheck, tube: StateSet, witness: dict[str, Any] | None
) -> dict[str, Any]:
    assert isinstance(tube.claim, Tube)
    loop, steps, boxes = system.step, check.steps, tube.claim.by_time(shapes_of(tube, tube.dimension))
    lower, upper, unit = boxes.lower, boxes.upper, loop.period or 1.0
    room = np.maximum(tube.upper - tube.lower, 1e-6 * np.abs(tube.upper)) / 2 + 1e-12
    window = Polyhedron.box(tube.lower - room, tube.upper + room)
    spans = {
        "initial": (0, 0),
        "always": (check.after, steps),
        "avoid": (check.after, steps),
        "end": (steps, steps),
    }
    sets = [
        {
            "name": key.replace("initial", "from"),
            "times": unit * np.array(span),
            "pieces": _shadows(PolyhedralSet(getattr(check, key), loop.inputs) & window),
        }
        for key, span in spans.items()
        if getattr(check, key) is not None
    ]
    assert tube.source is not None
    random = np.random.default_rng(0)
    starts = np.vstack(inside(describe(fitted(tube.source)), random, _TRAJECTORIES)[:2])
    disturbances = loop.disturbance.drawn(random, len(starts), steps)
    if witness is not None:
        starts[-1] = witness["state"]
        disturbances[-1, : len(witness["disturbances"])] = np.reshape(
            witness["disturbances"], (len(witness["disturbances"]), disturbances.shape[2])
        )
    parts, history = min(max(_POINTS // steps, 1), 8) if loop.period else 1, [starts]
    for step in range(steps):
        history += loop.path(history[-1], np.repeat(disturbances[:, step, None], parts, axis=1))
    return {
        "name": check.name,
        "labels": list(system.space.names),
        "lower": lower,
        "upper": upper,
        "unit": unit * boxes.steps_each,
        "continuous": loop.period > 0,
        "duration": unit * steps,
        "sets": sets,
        "paths": np.swapaxes(history, 0, 1),
        "witness": witness and witness["time"],
    }


def _shadows(states: PolyhedralSet) -> list[dict[str, Any]]:
    """Each piece's bounds, and its outline in the plane of each two states."""
    shapes, found = shapes_of(states, states.dimension), []
    for index in range(min(len(shapes), _MOST_PIECES)):
        corners: Floats = shapes.generators.take(np.array([index])).points[:, :-1]
        outlines = {
            f"{one},{other}": shapely.get_coordinates(
                shapely.multipoints(np.unique(corners[:, [one, other]], axis=0)).convex_hull
            )
            for one, other in combinations(range(states.dimension), 2)
        }
        found.append({"lower": shapes.lower[index], "upper": shapes.upper[index], "outlines": outlines})
    return found
