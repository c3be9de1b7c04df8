"""The states that arrive in a target, by set inversion: SIVIA (Jaulin and Walter, Automatica 1993).

A cell whose enclosure ends inside the target belongs to the set, one whose enclosure misses it does not, and the others
are halved. What is left open at the end goes to an outer set, and not to an inner one.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pipeline.enclosure.constraints import CAUGHT, CLEAR, Constraint, Constraints
from pipeline.enclosure.flowpipe import flowpipes
from pipeline.enclosure.paving import MEMBER, OUT, Paving
from pipeline.geometry.membership import ExactSet
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.scales import zoomed
from pipeline.marching.atlas import Atlas
from pipeline.methods.enclosing.paved_sets import paved_set
from pipeline.methods.enclosing.seed import round_seed
from pipeline.methods.results import FixedPoint
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, Integers
from pipeline.numerics.journal import Journal
from pipeline.sets.claims.claim import ENCLOSURES
from pipeline.sets.claims.reach import Backward
from pipeline.sets.conditional import padded
from pipeline.sets.simulation.probing import around
from pipeline.sets.simulation.simulator import Hints
from pipeline.sets.state_set import StateSet
from pipeline.sets.union import INNER, OUTER, shapes_of
from pipeline.system.closed_loop import ClosedLoop

_LOOSENESS = 2.0**-9
"""Cells are halved until what is undecided is this share of the set."""
_MOST_CELLS, _FIRST_HALVINGS = 40_000, 6


def backward_set(loop: ClosedLoop, atlas: Atlas, target: ExactSet, steps: int, journal: Journal) -> StateSet:
    _label_arriving(paving := _first_paving(loop, steps), loop, target, steps, OUTER, journal)
    source = zoomed(replace(target.rounded, scale=loop.space.scale))[0]
    found = paved_set(paving, atlas, MEMBER, Backward(side=OUTER, steps=steps, method=ENCLOSURES), source)
    found.hints = Hints(around(shapes_of(found, found.dimension), loop.space.states(found.dimension)))
    return found


def region_of_attraction(loop: ClosedLoop, atlas: Atlas, fixed: FixedPoint, steps: int, journal: Journal) -> StateSet:
    seed, paving = round_seed(loop, atlas, fixed), _first_paving(loop, steps)
    known, rows = loop.step.parameters, (seed := seed.inner_box()).rows(loop.step.parameters)
    source = Polyhedra.boxes(*seed.hulls(known), loop.space.scale)
    copies = (
        Polyhedron(np.vstack([-rows, rows]), np.append(-low, high)) for low, high in zip(*seed.copies, strict=True)
    )
    as_set = partial(paved_set, paving, atlas, MEMBER, replace(seed.claim, steps=steps), source)
    with journal.salvaging(as_set):
        _label_arriving(paving, loop, ExactSet.of(copies, rows.shape[1]), steps, INNER, journal)
    return as_set()


def _first_paving(loop: ClosedLoop, steps: int) -> Paving:
    """A few open cells over the domain, whose labels will look so many steps ahead."""
    paving = Paving.over(*loop.space.bounds, _FIRST_HALVINGS)
    paving.tree.steps[:] = steps
    return paving


def _label_arriving(
    paving: Paving, loop: ClosedLoop, target: ExactSet, steps: int, side: str, journal: Journal
) -> None:
    """As MEMBER, the states that stay in the domain and are then in the target: surely if INNER, or else perhaps."""
    domain = ExactSet((padded(piece, target.dimension) for piece in loop.space.exact.pieces), target.dimension)
    staying = Constraint(domain, 0, steps - 1)
    constraints = Constraints.of(target.dimension, staying, Constraint(target, steps, steps))
    cells, axes, inside = paving.open_cells(), np.zeros(0, np.int64), 0.0
    while True:
        found = flowpipes(
            loop.step, paving.tree.lower[cells], paving.tree.upper[cells], steps, paving.units, constraints
        )
        paving.label(cells[found.verdicts == CLEAR], MEMBER)
        paving.label(cells[found.verdicts == CAUGHT], OUT)
        axes = np.append(axes, np.zeros(len(paving) - len(axes), np.int64))
        axes[cells], inside = (
            found.split_scores.argmax(axis=1),
            inside + paving.volumes(cells[found.verdicts == CLEAR]).sum(),
        )
        volumes = paving.volumes(cells := paving.open_cells())
        journal.record(f"{len(paving) // 2:,} cells")
        if (
            volumes.sum() <= _LOOSENESS * inside
            or len(cells) > _MOST_CELLS
            or not (_widths(paving, cells, axes) > tolerance.MARGIN).all()
        ):
            break
        cells = cells[volumes >= volumes.max() / 2]
        cells = paving.split(cells, axes[cells])
    paving.label(cells, OUT if side == INNER else MEMBER)


def _widths(paving: Paving, cells: Integers, axes: Integers) -> Floats:
    return (paving.tree.upper[cells, axes[cells]] - paving.tree.lower[cells, axes[cells]]) / paving.units[axes[cells]]
