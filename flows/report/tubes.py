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
from pipeline.sets.conditional import Conditions
from pipeline.sets.simulation.probing import inside
from pipeline.sets.simulation.tubes import goal_test
from pipeline.sets.state_set import StateSet
from pipeline.sets.union import PolyhedralSet, shapes_of
from pipeline.system.closed_loop import ClosedLoop

_TRAJECTORIES, _POINTS, _MOST_PIECES = 4, 240, 50


def tube_data(
    system: ClosedLoop, check: SpecificationCheck, tube: StateSet, witness: dict[str, Any] | None
) -> dict[str, Any]:
    assert isinstance(tube.claim, Tube)
    loop, steps, boxes = system.step, tube.claim.steps, tube.claim.by_time(shapes_of(tube, tube.dimension))
    lower, upper, unit = boxes.lower, boxes.upper, loop.period or 1.0
    room = np.maximum(tube.upper - tube.lower, 1e-6 * np.abs(tube.upper)) / 2 + 1e-12
    window = Polyhedron.box(tube.lower - room, tube.upper + room)
    spans = {"initial": (0, 0), "always": (check.after, steps), "avoid": (check.after, steps), "end": (steps, steps)}
    spans |= {} if check.reach is None else {"end": (0, steps), "reach": (0, steps)}
    sets = [
        {
            "name": key.replace("initial", "from"),
            "times": unit * np.array(span),
            "pieces": _shadows(PolyhedralSet(given, loop.inputs) & window),
        }
        for key, span in spans.items()
        if (given := getattr(check, key)) is not None and not isinstance(given, Conditions)
    ]
    conditions = [
        f"{key}: {' and '.join(f'({text})' if ' or ' in text else text for text in given.where)}"
        for key in spans
        if isinstance(given := getattr(check, key), Conditions)
    ]
    conditions += ["forever: the last box holds all later states too"] * bool(tube.claim.forever)
    assert tube.source is not None
    random = np.random.default_rng(0)
    starts = np.vstack(inside(describe(fitted(tube.source)), random, _TRAJECTORIES)[:2])
    disturbances = loop.disturbance.drawn(random, len(starts), steps)
    parameters = loop.parameters.drawn(random, len(starts))
    if witness is not None:
        starts[-1], parameters[-1], used = (
            witness["state"],
            witness.get("parameters", []),
            witness["disturbances"][:steps],
        )
        disturbances[-1, : len(used)] = np.reshape(used, (len(used), disturbances.shape[2]))
    parts, history = min(max(_POINTS // steps, 1), 8) if loop.period else 1, [starts]
    has_arrived, has_ended = goal_test(loop, system.space.names, boxes.until), np.zeros((len(starts), 1), bool)
    for step in range(steps):
        has_ended |= has_arrived(history[-1], parameters)[:, None]
        path = loop.path(history[-1], np.repeat(disturbances[:, step, None], parts, axis=1), parameters=parameters)
        history += [np.where(has_ended, np.nan, states) for states in path]
    return {
        "name": check.name,
        "labels": list(system.space.names),
        "lower": lower,
        "upper": upper,
        "unit": unit * boxes.steps_each,
        "continuous": loop.period > 0,
        "duration": unit * steps,
        "sets": sets,
        "conditions": conditions,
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
