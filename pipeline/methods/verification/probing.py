"""Trying single states against one case of a specification."""

from functools import cached_property

import numpy as np

from pipeline.methods.verification.rational import MEETS, ExactNetwork, rational
from pipeline.methods.verification.vnnlib import Case
from pipeline.network.network import Network
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats
from pipeline.numerics.deadline import checkpoint
from pipeline.operations.intervals import TINY

_MAX_EXACT_MISSES, _FEW_STATES = 32, 8


class Violated(Exception):
    """Ends a search: this input has been shown to violate the property."""

    def __init__(self, point: Floats) -> None:
        self.point = point


def sampling_box(case: Case) -> tuple[Floats, Floats]:
    """The case's box, with a nearby bound for each one that is infinite."""
    low = np.where(np.isfinite(case.lower), case.lower, np.minimum(case.upper, 1.0) - 2)
    return low, np.where(np.isfinite(case.upper), case.upper, np.maximum(low, -1.0) + 2)


class Probe:
    """Every method ends the whole search, by raising, at a violation or at the time limit."""

    def __init__(self, network: Network, exact: ExactNetwork, case: Case) -> None:
        self.network, self.exact, self.case = network, exact, case
        self._exact_misses = 0

    def sample(self, count: int) -> None:
        """Random states, then ever closer ones around the best of them."""
        (low, high), random = sampling_box(self.case), np.random.default_rng(0)
        points = random.uniform(low, high + 0.0, (count, len(low)))
        for spread in 0.5 ** np.arange(1, 9):
            best = points[np.argsort(self.attempt(points))[: max(count // 64, 1)]]
            nearby = np.repeat(best, 8, axis=0)
            points = np.vstack([best, nearby + spread * (high - low) * random.normal(size=nearby.shape)]).clip(
                low, high
            )

    @cached_property
    def margins(self) -> Floats:
        """What a bound must clear to rule anything out: far more than rounding can move it."""
        reach = np.maximum(np.abs(self.case.lower), np.abs(self.case.upper)).clip(None, 1e150)
        sizes = reach
        for layer in self.network.layers:
            varying = np.abs(layer.weights) @ sizes
            # A ReLU that its bias keeps far below zero gives exactly 0.
            is_off = (layer.off_gain == 0) & (layer.bias < -2 * varying)
            sizes = np.where(is_off, 0.0, (varying + np.abs(layer.bias)) * np.maximum(np.abs(layer.off_gain), 1))
        terms = np.abs(self.case.rows) @ np.concatenate([reach, sizes]) + np.abs(self.case.limits)
        return tolerance.ROUNDING * len(self.network.layers) * terms + TINY * (terms > 0)

    def nears_the_ends_of_floats(self) -> bool:
        """Whether some sampled state gives a value that a few more layers could make overflow or vanish."""
        low, high = sampling_box(self.case)
        values = np.random.default_rng(0).uniform(low, high + 0.0, (_FEW_STATES, len(low)))
        for layer in self.network.layers:
            values = values @ layer.weights.T + layer.bias
            for sizes in np.abs(values), np.abs(layer.weights):
                if not ((sizes == 0) | ((sizes > TINY) & (sizes < 1 / TINY))).all():
                    return True
            values = np.where(values > 0, values, values * layer.off_gain)
        return False

    def attempt(self, points: Floats) -> Floats:
        """Run points through the network. Returns by how much each misses the goal."""
        case, points = self.case, points.clip(self.case.lower, self.case.upper)
        excess = np.hstack([points, self.network(points)]) @ case.rows.T - case.limits
        meets = np.where(case.strict, excess < 0, excess <= 0).all(axis=1)
        worst = excess.max(axis=1, initial=-np.inf)
        if meets.any():
            best = np.flatnonzero(meets)[worst[meets].argmin()]
            if (excess[best] < -self.margins).all():
                raise Violated(points[best])
            if self._exact_misses < _MAX_EXACT_MISSES:
                if self.exact.judge(case, rational(points[best])) == MEETS:
                    raise Violated(points[best])
                self._exact_misses += 1
        checkpoint(grace=0.0)
        return worst
