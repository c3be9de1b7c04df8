"""What the report shows of a check: its tube, the sets of its specification, some trajectories and the witness."""

from itertools import combinations
from typing import Any

import numpy as np
import shapely

from flows.study.sets import read_set
from flows.study.study import Study
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.scales import fitted
from pipeline.geometry.shapes import describe
from pipeline.numerics.arrays import Floats
from pipeline.plant.loop import Loop
from pipeline.sets.checker.probing import inside
from pipeline.sets.checker.tubes import TimedBoxes
from pipeline.sets.state_set import StateSet
from pipeline.sets.union import PolyhedralSet, shapes_of

_TRAJECTORIES, _POINTS, _MOST_PIECES = 4, 240, 50


def tube_data(study: Study, name: str, tube: StateSet, witness: dict[str, Any] | None) -> dict[str, Any]:
    loop, check = study.terrain.loop or Loop(study.terrain.network), study.checks[name]
    (lower, upper, *_), unit, steps = TimedBoxes.of(tube), loop.period or 1.0, check["steps"]
    room = np.maximum(tube.upper - tube.lower, 1e-6 * np.abs(tube.upper)) / 2 + 1e-12
    window = Polyhedron.box(tube.lower - room, tube.upper + room)
    spans = {
        "initial": (0, 0),
        "always": (check["after"], steps),
        "avoid": (check["after"], steps),
        "end": (steps, steps),
    }
    sets = [
        {
            "name": key.replace("initial", "from"),
            "times": unit * np.array(span),
            "pieces": _shadows(PolyhedralSet(read_set(check[key], loop.inputs), loop.inputs) & window),
        }
        for key, span in spans.items()
        if key in check
    ]
    assert tube.source is not None
    random = np.random.default_rng(0)
    starts = np.vstack(inside(describe(fitted(tube.source)), random, _TRAJECTORIES)[:2])
    pushes = loop.disturbance.drawn(random, len(starts), steps)
    if witness is not None:
        starts[-1] = witness["state"]
        pushes[-1, : len(witness["disturbances"])] = np.reshape(
            witness["disturbances"], (len(witness["disturbances"]), pushes.shape[2])
        )
    parts, history = min(max(_POINTS // steps, 1), 8) if loop.period else 1, [starts]
    for step in range(steps):
        history += loop.path(history[-1], np.repeat(pushes[:, step, None], parts, axis=1))
    return {
        "name": name,
        "labels": study.names,
        "lower": lower,
        "upper": upper,
        "unit": unit * tube.facts["steps_each"],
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
