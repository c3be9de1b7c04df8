"""Solving a plant's differential equations in plain floating point. Nothing is proved with this."""

from collections.abc import Callable

import numpy as np

from pipeline.numerics.arrays import Floats
from pipeline.numerics.deadline import checkpoint

_ACCURACY, _MOST_SUBSTEPS = 1e-10, 1024


def integrated(rates: Callable[[Floats, Floats], Floats], states: Floats, held: Floats, duration: float) -> Floats:
    """The solutions of x' = rates(x, held), for rows of starting states and of held inputs.

    It is the classical Runge-Kutta method, with twice the steps for each row until two results agree.
    """
    ends, waiting, count = np.full_like(states, np.inf), np.arange(len(states)), 4
    with np.errstate(all="ignore"):
        while len(waiting) and count <= _MOST_SUBSTEPS:
            present, own, length = states[waiting], held[waiting], duration / count
            for _ in range(count):
                checkpoint()
                slopes = [rates(present, own)]
                for share in 0.5, 0.5, 1.0:
                    slopes.append(rates(present + share * length * slopes[-1], own))
                present = present + length / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
            change = np.abs(present - ends[waiting]) / 15 - _ACCURACY * (np.abs(present) + np.abs(states[waiting]))
            ends[waiting] = present
            is_open = ~(change <= _ACCURACY * np.abs(present).max(axis=1, keepdims=True) / 16).all(axis=1)
            waiting, count = waiting[is_open & (np.isfinite(present).all(axis=1) | (count < 64))], 2 * count
    return ends
