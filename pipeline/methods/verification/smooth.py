"""Deciding a case for a network with smooth layers, which has no regions: boxes of inputs are enclosed and halved.

This is branch and bound on the inputs, with the zonotopes that also carry closed loops. A tie stays unknown.
"""

import numpy as np

from pipeline.enclosure.box_bounds import box_bounds
from pipeline.enclosure.flowpipe import halves
from pipeline.enclosure.hybridization import DEVIATION, SHIFT, SLOPES
from pipeline.enclosure.layers import flattened
from pipeline.methods.verification.probing import Violated, sampling_box
from pipeline.methods.verification.vnnlib import Case
from pipeline.network.network import Layer, Network
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, kernel_array
from pipeline.numerics.deadline import checkpoint

_BATCH, _SAMPLES, _MOST_TIES = 512, 4096, 4096
_TIE = "the specification is met or missed by no more than the rounding of its smooth layers"


class SmoothCase:
    """Each method raises `Violated` at an input whose own enclosure meets the case."""

    def __init__(self, network: Network, case: Case) -> None:
        self._network, self._case, size = network, case, network.inputs
        self._on_inputs, on_outputs = case.rows[:, :size], case.rows[:, size:]
        # The outputs come along, since the rounding of the rows is in proportion to them.
        last = np.vstack([on_outputs, np.eye(network.outputs)])
        self._flat = flattened(Network([*network.layers, Layer(last, np.zeros(len(last)), np.zeros(0))]))
        self._pull = np.abs(network.layers[0].weights).sum(axis=0) + tolerance.ROUNDING

    def sample(self) -> None:
        low, high = sampling_box(self._case)
        self._attempt(np.random.default_rng(0).uniform(low, high + 0.0, (_SAMPLES, len(low))))

    def exhaust(self) -> list[str]:
        """Returns what has been left in doubt."""
        case, ties = self._case, 0
        if not np.isfinite([case.lower, case.upper]).all():
            return ["a network with smooth layers can be verified only on bounded inputs"]
        stack, least = [(case.lower[None], case.upper[None])], tolerance.MARGIN * (case.upper - case.lower)
        while stack and ties < _MOST_TIES:
            checkpoint(grace=0.0)
            lower, upper = stack.pop()
            stack += [(lower[:-_BATCH], upper[:-_BATCH])] * (len(lower) > _BATCH)
            lower, upper = lower[-_BATCH:], upper[-_BATCH:]
            low, _, slopes = self._excess(lower, upper)
            is_open = ~(low > 0).any(axis=1)
            lower, upper, steepest = (
                lower[is_open],
                upper[is_open],
                slopes[np.arange(len(low)), low.argmax(axis=1)][is_open],
            )
            misses = self._attempt(np.vstack([np.where(steepest > 0, lower, upper), lower / 2 + upper / 2]))
            widths = (upper - lower) * (upper - lower > np.maximum(least, tolerance.SET * np.abs(upper))) * self._pull
            order = np.argsort(-misses.reshape(2, -1).min(axis=0))  # the closest go on top
            order, ties = order[widths[order].any(axis=1)], ties + int((~widths.any(axis=1)).sum())
            stack += [halves(lower[order], upper[order], widths[order].argmax(axis=1))] * (len(order) > 0)
        return [_TIE] * (ties > 0)

    def _excess(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]:
        """For each box and row: bounds on its left side less its limit, and that side's slopes."""
        case, centres, count = self._case, lower / 2 + upper / 2, len(self._case.limits)
        radii = (upper - lower) / 2 + tolerance.ROUNDING * np.abs(centres) * (lower < upper)
        bounds = box_bounds(self._flat, kernel_array(centres), kernel_array(radii))
        sizes = (np.abs(centres) + radii)[..., None]
        terms = np.abs(bounds[..., SHIFT]) + bounds[..., DEVIATION] + (np.abs(bounds[..., SLOPES:]) @ sizes)[..., 0]
        terms = (
            terms[:, :count] + np.hstack([sizes[..., 0], terms[:, count:]]) @ np.abs(case.rows.T) + np.abs(case.limits)
        )
        slopes = bounds[:, :count, SLOPES:] + self._on_inputs
        middle = bounds[:, :count, SHIFT] + (slopes @ centres[..., None])[..., 0] - case.limits
        reach = (np.abs(slopes) @ radii[..., None])[..., 0] + bounds[:, :count, DEVIATION] + tolerance.SET * terms
        return middle - reach, middle + reach, slopes

    def _attempt(self, points: Floats) -> Floats:
        """Returns by how much each misses the case."""
        case, points = self._case, points.clip(self._case.lower, self._case.upper)
        misses = (np.hstack([points, self._network(points)]) @ case.rows.T - case.limits).max(axis=1, initial=-np.inf)
        if (misses <= 0).any():
            best = points[[np.nanargmin(misses)]]
            if (self._excess(best, best)[1] < 0).all():
                raise Violated(best[0])
        return np.asarray(misses)
