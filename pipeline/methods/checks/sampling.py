"""Simulated trajectories of a check. They suggest a grid and a witness, and prove nothing."""

from typing import NamedTuple

import numpy as np

from pipeline.enclosure.grid import MAX_BITS, MAX_HALVINGS, Grid
from pipeline.geometry.membership import ExactSet
from pipeline.methods.checks.specification import Specification
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Flags, Floats, Integers
from pipeline.numerics.deadline import checkpoint
from pipeline.sets.simulation.probing import beyond, inside

_TRAJECTORIES, _STEPS_KEPT, _HUGE = 128, 600, 1e30
_WORTH_SHEARING = 0.5


class Failure(NamedTuple):
    """A simulated trajectory that breaks a constraint at a step. Both states come with their parameters."""

    start: Floats
    disturbances: Floats
    step: int
    constraint: int
    end: Floats


class Samples:
    """Trajectories from all over the starting set, each until it ends. All stop once one has failed."""

    def __init__(self, goal: Specification, steps: int) -> None:
        random, loop, self._goal = np.random.default_rng(0), goal.loop, goal
        middles = (goal.lower / 2 + goal.upper / 2)[:_TRAJECTORIES]
        starts = np.vstack([middles, *inside(goal.shapes, random, _TRAJECTORIES)[:2]])
        starts = starts.clip(goal.lower.min(axis=0), goal.upper.max(axis=0))
        disturbances = loop.disturbance.drawn(random, len(starts), steps)
        disturbances[::4] = disturbances[::4, :1]
        (present, parameters), is_going = np.split(starts, [loop.inputs], axis=1), np.ones(len(starts), bool)
        self.failures: list[Failure] = []
        history, self._changes = [], np.zeros(loop.inputs)
        for step in range(steps + 1):
            checkpoint()
            history.append(np.where(is_going[:, None], present, np.nan))
            points = goal.coordinates.of(np.hstack([present, parameters]))
            for number, rule in enumerate(goal.constraints):
                if rule.first <= step and (step <= rule.last or (goal.is_endless and goal.ending_set is None)):
                    self.failures += [
                        Failure(starts[k], disturbances[k], step, number, np.append(present[k], parameters[k]))
                        for k in np.flatnonzero(is_going & ~_is_in(rule.allowed, points, tolerance.MARGIN))
                    ]
            is_going &= (np.abs(present) < _HUGE).all(axis=1)
            is_going &= goal.ending_set is None or ~_is_in(goal.ending_set, points, 0.0)
            if self.failures or step == steps or not is_going.any():
                break
            following = np.nan_to_num(loop(present, disturbances[:, step], parameters=parameters), nan=_HUGE)
            self._changes += np.abs(following - present)[is_going].sum(axis=0)
            present = np.where(is_going[:, None], following.clip(-_HUGE, _HUGE), present)
        self._history = np.array(history)

    def __len__(self) -> int:
        """How many instants the longest has."""
        return len(self._history)

    def states(self, first: int = 0, last: int = _STEPS_KEPT) -> Floats:
        states = self._history[first : first + last].reshape(-1, self._history.shape[2])
        return states[(np.abs(states) < _HUGE).all(axis=1)]

    def grid(self, share: float, may_shear: bool) -> Grid:
        """One whose cells are that share of the states' standard deviation along each axis.

        Under a switching control, the states fill a thin, slanted slab. So each coordinate is what is left of a state
        after regression on those that change faster (the Cholesky factor of the covariance). Slow ones then stay sharp.
        """
        states, size = self.states(), self._goal.loop.inputs
        sizes = np.abs(states).max(axis=0)
        least = (np.where(sizes > 0, sizes, sizes.max() or 1.0) * 2.0**-10) ** 2
        covariance = np.atleast_2d(np.cov(states.T, bias=True))
        covariance = covariance + np.diag(
            np.maximum(np.diag(covariance) * 2.0**-12, least * (np.diag(covariance) < least))
        )
        deviations = np.sqrt(np.diag(covariance))
        order, shear = np.argsort(-self._changes / deviations, kind="stable"), np.zeros((size, size))
        factor = np.linalg.cholesky(covariance[np.ix_(order, order)])
        if may_shear and np.diag(factor).prod() < _WORTH_SHEARING * deviations.prod():
            shear[np.ix_(order, order)] = np.tril(np.linalg.inv(factor / np.diag(factor)), -1)
            deviations[order] = np.diag(factor)
        places, widths = states + states @ shear.T, share * deviations
        reach = 2.0 ** (min(MAX_HALVINGS - 4, MAX_BITS // size) - 1) * widths
        lower, upper = self._at_walls(places, widths, places.mean(axis=0) - reach, places.mean(axis=0) + reach, shear)
        return Grid.over(lower, upper, _halvings(upper - lower, widths), shear, order)

    def _at_walls(
        self, places: Floats, widths: Floats, lower: Floats, upper: Floats, shear: Floats
    ) -> tuple[Floats, Floats]:
        """A clip may hold states on a limit, and then no cell must reach across that."""
        for rule in self._goal.constraints:
            if rule.first < rule.last and len(pieces := rule.allowed.without_empty_pieces()):
                least, most = (bounds[:, : len(widths)] for bounds in pieces.bounding_boxes())
                walls, is_plain = np.array([least.min(axis=0), most.max(axis=0)]), ~shear.any(axis=1)
                is_near = (
                    is_plain
                    & (np.abs(walls - [places.min(axis=0), places.max(axis=0)]) < widths)
                    & (walls[0] < walls[1])
                )
                lower, upper = np.where(is_near, walls, [lower, upper])
        return lower, upper


def _halvings(extents: Floats, widths: Floats) -> Integers:
    return np.rint(np.log2(extents / widths)).clip(1, min(MAX_HALVINGS, MAX_BITS // len(widths))).astype(np.int64)


def _is_in(states: ExactSet, points: Floats, rounding: float) -> Flags:
    return beyond(states.rounded, points, np.zeros(states.dimension)) <= rounding
