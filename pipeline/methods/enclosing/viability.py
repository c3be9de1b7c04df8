"""The viability kernel on a grid (Saint-Pierre, 1994), made an inner set by enclosures, and its safety filter."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pipeline.enclosure.constraints import CLEAR, Constraint, Constraints
from pipeline.enclosure.flowpipe import flowpipes
from pipeline.enclosure.instructions import HIGH, LOW
from pipeline.enclosure.paving import MEMBER, OUT, Paving
from pipeline.errors import UnprovedError
from pipeline.geometry.halfspaces import as_points
from pipeline.geometry.membership import ExactSet
from pipeline.geometry.merging import simplified
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.shapes import describe
from pipeline.marching.atlas import Atlas
from pipeline.methods.enclosing.paved_sets import paved_set
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Flags, Floats, Integers, as_floats, power_of_two
from pipeline.numerics.journal import Journal
from pipeline.sets.claims.claim import ENCLOSURES
from pipeline.sets.claims.invariance import Viable
from pipeline.sets.simulation.simulator import Hints
from pipeline.sets.state_set import StateSet
from pipeline.sets.union import INNER, PolyhedralSet
from pipeline.system.augmentation import augmented, free_limits
from pipeline.system.closed_loop import ClosedLoop

_HALVINGS, _HALVINGS_WITH_CONTROLS, _HALVINGS_OF_CONTROLS = 18, 16, 8
_LEVELS = 1, 9, 5, 3, 3
"""The values that are tried of each control, by the number of controls. They include its limits."""


class _Reach(NamedTuple):
    """Where some boxes lead in one step."""

    is_inside: Flags
    blocks: Integers
    """For each axis and box, the first cell of the grid that is met, and the one after the last."""


class _Grid:
    def __init__(self, system: ClosedLoop, controls: int, halvings: int) -> None:
        self.loop, self.limits, space = system.step, np.zeros((2, 0)), system.space
        if controls:
            self.limits, self.loop = free_limits(self.loop, controls), augmented(self.loop)
        self.paving = Paving.over(*space.bounds, halvings)
        self.cells = self.paving.open_cells()
        self.lower, self.upper = self.paving.tree.lower[self.cells], self.paving.tree.upper[self.cells]
        self._marks = [np.unique(column) for column in self.lower.T]
        self._own = self._places(self.lower, "right")
        levels = np.linspace(self.limits[0], self.limits[1], _LEVELS[controls])
        self.choices = np.array(list(itertools.product(*levels.T)))
        self.units = np.append(self.paving.units, np.abs(self.limits).max(axis=0) + (self.limits == 0).all(axis=0))
        domain = Polyhedron(np.pad(space.domain.A, ((0, 0), (0, controls))), space.domain.b)
        self._staying = Constraints.of(len(self.units), Constraint(ExactSet.of([domain], len(self.units)), 0, 1))

    def _places(self, points: Floats, side: Any) -> Integers:
        pairs = zip(self._marks, points.T, strict=False)
        return np.array([(np.searchsorted(mark, column, side) - 1).clip(0) for mark, column in pairs], np.int32)

    def reach(self, lower: Floats, upper: Floats, least: Floats, most: Floats) -> _Reach:
        """From boxes of states, under all controls between two bounds."""
        shape = len(lower), self.limits.shape[1]
        lower, upper = (
            np.hstack([lower, np.broadcast_to(least, shape)]),
            np.hstack([upper, np.broadcast_to(most, shape)]),
        )
        found = flowpipes(self.loop, lower, upper, 1, self.units, self._staying, with_tubes=True, symbols=0)
        first, last = self._places(found.tubes[:, -1, LOW], "right"), self._places(found.tubes[:, -1, HIGH], "left")
        return _Reach(found.verdicts == CLEAR, np.array([first, np.maximum(last, first) + 1]))

    def counts(self, marked: Flags) -> Integers:
        """How many marked cells lie below each corner of the grid, which gives their number in any block."""
        table = np.zeros([len(mark) + 1 for mark in self._marks], np.int64)
        table[tuple(self._own[:, marked] + 1)] = 1
        for axis in range(table.ndim):
            table = table.cumsum(axis)
        return table

    def cell_among(self, kept: Flags, points: Floats) -> Integers:
        """A kept cell that holds each point to within rounding, or -1."""
        numbers, found = np.full([len(mark) for mark in self._marks], -1), np.full(len(points), -1)
        numbers[tuple(self._own[:, kept])] = np.flatnonzero(kept)
        room = tolerance.SET * np.abs([self.lower[0], self.upper[-1]]).max(axis=0)
        for signs in itertools.product((-1, 1), repeat=len(room)):
            found = np.maximum(found, numbers[tuple(self._places(points + signs * room, "right"))])
        is_held = ((self.lower[found] - room <= points) & (points <= self.upper[found] + room)).all(axis=1)
        return np.where(is_held, found, -1)


def _avoids(reach: _Reach, counts: Integers) -> Flags:
    """Whether each box leads to none of the cells that are counted."""
    blocks, axes = reach.blocks[..., reach.is_inside], range(counts.ndim)
    corners, avoids = itertools.product((0, 1), repeat=counts.ndim), reach.is_inside.copy()
    avoids[avoids] = sum((-1) ** sum(corner) * counts[tuple(blocks[corner, axes])] for corner in corners) == 0
    return avoids


def viability_kernel(loop: ClosedLoop, atlas: Atlas, controls: int, max_steps: int, journal: Journal) -> StateSet:
    """Cells are dropped until each of the rest has a control under which all its next states lie in the rest."""
    halvings = min(_HALVINGS_WITH_CONTROLS if controls else _HALVINGS, 12 * loop.space.dimension)
    grid = _Grid(loop, controls, halvings)
    reaches = [grid.reach(grid.lower, grid.upper, choice, choice) for choice in grid.choices]
    kept = np.ones(len(grid.cells), bool)
    for step in range(1, max_steps + 1):
        dropped = grid.counts(~kept)
        for reach in reaches:
            reach.is_inside[:] = _avoids(reach, dropped)
        before, kept = kept, np.any([reach.is_inside for reach in reaches], axis=0)
        journal.record(f"step {step}: {kept.sum():,} cells")
        if (kept == before).all():
            grid.paving.label(grid.cells, np.where(kept, MEMBER, OUT))
            claim = Viable(
                side=INNER, steps=step, invariant=True, controls=controls, halvings=halvings, method=ENCLOSURES
            )
            states = paved_set(grid.paving, atlas, MEMBER, claim)
            states.hints = Hints(steer=GridFilter(loop, states).choose if controls else None)
            return states
    raise UnprovedError(f"no set of cells was invariant within the limit of {max_steps:,} steps")


class GridFilter:
    """Each control that it gives is proved afresh, by an enclosure of the next states."""

    def __init__(self, loop: ClosedLoop, safe: StateSet) -> None:
        self._grid = grid = _Grid(loop, safe.controls, safe.halvings)
        self._states, self._kept = safe.dimension, safe.contains(grid.lower / 2 + grid.upper / 2)
        self._dropped = grid.counts(~self._kept)

    def _is_safe(self, lower: Floats, upper: Floats, least: Floats, most: Floats) -> Flags:
        return _avoids(self._grid.reach(lower, upper, least, most), self._dropped)

    def admissible(self, state: ArrayLike) -> PolyhedralSet:
        """An inner set, of boxes of controls. Where none is wide enough for that, it is one control."""
        point, (least, most) = as_points(as_floats(state, "the state", 1), self._states), self._grid.limits
        known, boxes = self.choose(point[None]), Paving.over(least, most, _HALVINGS_OF_CONTROLS)
        lower, upper = boxes.tree.lower[cells := boxes.open_cells()], boxes.tree.upper[cells]
        points, is_member = np.tile(point, (len(cells), 1)), bool(np.isfinite(known).all())
        good = self._is_safe(points, points, lower, upper) & is_member
        bounds = (known, known) if is_member and not good.any() else (lower[good], upper[good])
        found = PolyhedralSet(
            simplified(describe(Polyhedra.boxes(*bounds, power_of_two(self._grid.units[self._states :]))))[0]
        )
        found.side = INNER
        return found

    def choose(self, states: ArrayLike, desired: ArrayLike | None = None) -> Floats:
        given, grid = as_points(states, self._states), self._grid
        points, choices = np.atleast_2d(given), grid.choices
        cells, controls = grid.cell_among(self._kept, points), np.full((len(points), choices.shape[1]), np.nan)
        waiting = cells >= 0
        if desired is not None:
            wishes = np.broadcast_to(as_points(desired, choices.shape[1]), controls.shape)
            granted = waiting & ((grid.limits[0] <= wishes) & (wishes <= grid.limits[1])).all(axis=1)
            granted[granted] = self._is_safe(points[granted], points[granted], wishes[granted], wishes[granted])
            controls[granted], waiting = wishes[granted], waiting & ~granted
        asked, tried = np.repeat(cells[waiting], len(choices)), np.tile(choices, (waiting.sum(), 1))
        is_safe = self._is_safe(grid.lower[asked], grid.upper[asked], tried, tried).reshape(-1, len(choices))
        gaps = np.linalg.norm((choices[:, None] - choices) / grid.units[self._states :], axis=2)
        clearance = np.array([gaps[~row].min(axis=0) if not row.all() else -gaps.max(axis=0) for row in is_safe])
        best = np.where(is_safe, clearance.reshape(is_safe.shape), -np.inf).argmax(axis=1)
        controls[waiting] = np.where(is_safe.any(axis=1, keepdims=True), choices[best], np.nan)
        return controls if given.ndim == 2 else controls[0]
