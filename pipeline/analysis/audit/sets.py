"""The simulation test of stored sets, at length."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import singledispatch

import numpy as np

from pipeline.analysis.analysis import Context
from pipeline.analysis.reach import BackwardReach, ForwardReach
from pipeline.errors import InputError, PolymarchError
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.numerics import tolerance
from pipeline.numerics.plain import spell
from pipeline.sets.claims.attraction import Attracted, Escaping, Undecided
from pipeline.sets.claims.claim import Claim
from pipeline.sets.claims.invariance import Viable
from pipeline.sets.claims.reach import Backward, Forward
from pipeline.sets.pieces import AffinePieces
from pipeline.sets.simulation.probing import Probes, around, beyond
from pipeline.sets.simulation.simulator import Hints
from pipeline.sets.simulation_test import contradictions, wrong_partition
from pipeline.sets.state_set import StateSet
from pipeline.sets.union import shapes_of

_STATES, _STATES_TO_STEER = 2_000, 200
_STEPS_TO_CONVERGE, _STEPS_TO_STEER = 100_000, 300
Sets = Mapping[str, StateSet]


@singledispatch
def problems(claim: Claim, states: StateSet, context: Context, sets: Sets) -> Iterator[str]:
    """What contradicts one of some stored sets."""
    return contradictions(context.loop, states, Hints(_across_regions(context)), count=_STATES)


@problems.register
def _fate(claim: Attracted | Escaping, states: StateSet, context: Context, sets: Sets) -> Iterator[str]:
    return contradictions(context.loop, states, Hints(steps=_STEPS_TO_CONVERGE), count=_STATES)


@problems.register
def _viable(claim: Viable, states: StateSet, context: Context, sets: Sets) -> Iterator[str]:
    steer = states.safe_control if claim.controls and len(states) else None
    hints = Hints(_across_regions(context), steer=steer, steps=_STEPS_TO_STEER)
    return contradictions(context.loop, states, hints, count=_STATES_TO_STEER)


@problems.register
def _reachable(claim: Forward | Backward, states: StateSet, context: Context, sets: Sets) -> Iterator[str]:
    """The set is found again, only to learn which states are worth simulating."""
    if not states.has_known_source:
        return iter(["what it was grown from is not stored, so it cannot be checked: run its study again"])
    source = None if states.source is None else [Polyhedron(rows.A, rows.b) for rows in states.source]
    hints = Hints(_across_regions(context))
    analysis = (
        ForwardReach(name="", initial=source, steps=claim.steps, controls=claim.controls)
        if isinstance(claim, Forward)
        else BackwardReach(name="", target=source or [], steps=claim.steps, controls=claim.controls)
    )
    with suppress(InputError, PolymarchError):
        hints = analysis.run(context)[""].hints
    return contradictions(context.loop, states, hints, count=_STATES)


@problems.register
def _gaps(claim: Undecided, states: StateSet, context: Context, sets: Sets) -> Iterator[str]:
    """The basins, `escapes` and `undecided` of one division must tile the domain, if all are still there."""
    if (
        len(parts := [part for part in sets.values() if part.recipe == states.recipe and part.claim.is_part])
        != claim.parts
    ):
        return
    yield from wrong_partition(context.loop, parts)
    space = context.loop.space
    points = around(space.states(space.dimension))(np.random.default_rng(0), _STATES // 4)
    points = points[~space.has_left(points)]
    for shapes in (shapes_of(part, part.dimension) for part in parts):
        boxes = shapes.lower - tolerance.THIN * shapes.sizes, shapes.upper + tolerance.THIN * shapes.sizes
        points = points[beyond(shapes.polyhedra, points, space.scale, boxes) > tolerance.MARGIN]
    yield from (f"the state {spell(point)} is in no set" for point in points)


def _across_regions(context: Context) -> Probes | None:
    atlas = context.atlas
    return around(AffinePieces.of(atlas.partition, atlas.bare_regions).shapes) if len(atlas) else None
