"""The checker of sets, at length."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from pipeline.analysis.backward import find_backward
from pipeline.analysis.forward import find_forward
from pipeline.analysis.invariance import ControlInvariantSet
from pipeline.errors import InputError, PolymarchError
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.marching.atlas import Atlas
from pipeline.numerics import tolerance
from pipeline.numerics.plain import spell
from pipeline.plant.loop import Loop
from pipeline.sets.cells import Cells, state_domain
from pipeline.sets.checker import Evidence, problems_of, wrong_partition
from pipeline.sets.checker.probing import around, beyond
from pipeline.sets.checker.tubes import TimedBoxes, strays
from pipeline.sets.journal import Journal
from pipeline.sets.state_set import StateSet
from pipeline.sets.union import shapes_of

_STATES, _STATES_TO_STEER = 2_000, 200
_STEPS_TO_CONVERGE, _STEPS_TO_STEER = 100_000, 300


def contradictions(atlas: Atlas, name: str, states: StateSet, sets: Mapping[str, StateSet]) -> Iterator[str]:
    if states.kind == "undecided":
        problems = _gaps(atlas, [part for part in sets.values() if part.recipe == states.recipe])
    elif states.kind == "tube":
        assert states.source is not None
        loop = atlas.terrain.loop or Loop(atlas.network)
        problems = strays(loop, states.source, TimedBoxes.of(states), _STATES_TO_STEER)
    elif states.kind in ("forward", "backward") and not states.has_known_source:
        problems = iter(["what it was grown from is not stored, so it cannot be checked: run its study again"])
    else:
        count = _STATES_TO_STEER if states.kind == "control-invariant" else _STATES
        problems = problems_of(atlas, states, _evidence(atlas, states), first_round=count)
    return (f"set {name}: {problem}" for problem in problems)


def _evidence(atlas: Atlas, states: StateSet) -> Evidence:
    """A reachable set is found again, only to learn which states are worth simulating."""
    steps, controls = states.facts.get("steps", 1), states.facts.get("controls", 0)
    source = None if states.source is None else list(states.source)
    with suppress(InputError, PolymarchError):
        if states.kind == "forward":
            return find_forward(atlas, source, steps, controls, Journal())[1]
        if states.kind == "backward":
            return find_backward(atlas, source or [], steps, controls, Journal())[1]
    if states.kind in ("roa", "escapes"):
        return Evidence(steps=_STEPS_TO_CONVERGE)
    steer = states.safe_control if isinstance(states, ControlInvariantSet) and controls and len(states) else None
    return Evidence(around(Cells.of(atlas.terrain, atlas.bare_regions).shapes), steer=steer, steps=_STEPS_TO_STEER)


def _gaps(atlas: Atlas, parts: list[StateSet]) -> Iterator[str]:
    """The basins, `escapes` and `undecided` of one division must tile the domain, if all are still there."""
    stated = [part.facts.get("parts") for part in parts if part.kind == "undecided"]
    if stated[0] != len(parts):
        return
    yield from wrong_partition(atlas.terrain, parts)
    domain = state_domain(atlas, atlas.network.inputs)
    points = around(domain)(np.random.default_rng(0), _STATES // 4)
    points = points[atlas.domain.contains(points)]
    for part in parts:
        shapes = shapes_of(part, part.dimension)
        rows: Polyhedra = shapes.polyhedra
        room = tolerance.THIN * shapes.sizes
        points = points[
            beyond(rows, points, domain.scale, (shapes.lower - room, shapes.upper + room)) > tolerance.MARGIN
        ]
    yield from (f"the state {spell(point)} is in no set" for point in points)
