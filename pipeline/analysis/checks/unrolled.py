"""Deciding a piecewise affine loop exactly, on its steps in a row, where enclosures leave a tie."""

from collections.abc import Iterator

import numpy as np
import scipy

from pipeline.analysis.checks.specification import Specification
from pipeline.analysis.checks.witnesses import Witness
from pipeline.analysis.verification.search import decide
from pipeline.analysis.verification.vnnlib import Case
from pipeline.errors import OUT_OF_TIME, StoppedError, UnprovedError
from pipeline.network.network import Layer, Network
from pipeline.numerics.arrays import Floats
from pipeline.numerics.cores import cores
from pipeline.plant.following import FIRST, IS_OPEN, LAST
from pipeline.plant.loop import Loop


def exact_witness(goal: Specification, lower: Floats, upper: Floats) -> Witness | None:
    """From the starting states in a box. None if there is none; `UnprovedError` if rounding has the last word."""
    loop, size = goal.loop, goal.loop.inputs
    for step in range(goal.steps + 1):
        network = None
        for piece, case in _cases(goal, step, lower, upper):
            result = decide(network := network or _in_a_row(loop, step), [case], None, cores())
            if result.inputs is not None:
                pushes = result.inputs[size:].reshape(step, -1).tolist() if result.inputs[size:].size else []
                return Witness(result.inputs[:size].tolist(), float(step), pushes, goal.failures[piece])
            if result.verdict != "unsat":
                raise StoppedError(OUT_OF_TIME) if result.verdict == "timeout" else UnprovedError(result.reason)
    return None


def _cases(goal: Specification, step: int, lower: Floats, upper: Floats) -> Iterator[tuple[int, Case]]:
    disturbance, forbidden = goal.loop.disturbance, goal.forbidden
    for piece in np.flatnonzero((forbidden.rules[:, FIRST] <= step) & (step <= forbidden.rules[:, LAST])).tolist():
        rows = slice(*forbidden.starts[piece : piece + 2])
        is_strict = forbidden.rules[piece, IS_OPEN] or "outside" in goal.failures[piece]
        for start, low, high in zip(
            goal.start, np.maximum(goal.lower, lower), np.minimum(goal.upper, upper), strict=True
        ):
            slanted = np.count_nonzero(start.A, axis=1) > 1
            table = scipy.linalg.block_diag(
                np.pad(start.A[slanted], ((0, 0), (0, step * len(disturbance)))), forbidden.normals[rows]
            )
            strict = (np.arange(len(table)) >= slanted.sum()) & bool(is_strict)
            box = np.append(low, np.tile(disturbance.lower, step)), np.append(high, np.tile(disturbance.upper, step))
            yield piece, Case(*box, table, np.append(start.b[slanted], forbidden.offsets[rows]), strict)


def _in_a_row(loop: Loop, steps: int) -> Network:
    """From the first state and all disturbances to the last state. No layers are multiplied, as that rounds."""
    pushes, layers = len(loop.disturbance), []
    for step in range(steps):
        waiting = np.eye((steps - step) * pushes)
        for layer in loop.network.layers:
            layers.append(
                Layer(
                    scipy.linalg.block_diag(layer.weights, waiting), np.pad(layer.bias, (0, len(waiting))), layer.leak
                )
            )
        if loop.disturbance.matrix is not None:
            adding = scipy.linalg.block_diag(
                np.hstack([np.eye(loop.inputs), loop.disturbance.matrix]), waiting[pushes:, pushes:]
            )
            layers.append(Layer(adding, np.zeros(len(adding)), np.zeros(0)))
    return Network(layers or [(np.eye(loop.inputs), np.zeros(loop.inputs))])
