"""Halving boxes of inputs until bounds rule them out, and marching those where bounds do not decide."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain

import numpy as np

from pipeline.methods.verification import pruning
from pipeline.methods.verification.probing import Probe
from pipeline.methods.verification.relaxation import HIGH, LOW, flatten, new_relaxation
from pipeline.numerics.arrays import Floats
from pipeline.numerics.deadline import checkpoint

_BATCH_WEIGHTS = 2**23
"""Boxes in a batch, times the network's weights."""
_MAX_BATCH, _FEW_INPUTS = 4096, 9
_MAX_SPLITS = 12
"""For each free input. A box that is still open after so many halvings sits on the very border of the goal."""


def exhaust(probe: Probe, pool: ThreadPoolExecutor, workers: int) -> list[str]:
    """Returns what has been left in doubt."""
    case, inputs = probe.case, probe.network.inputs
    free = int((case.lower < case.upper).sum())
    if not len(case.limits) or not np.isfinite([case.lower, case.upper]).all():
        return list(chain.from_iterable(_march(probe, case.lower, case.upper)))
    net, goal = flatten(probe.network), pruning.Goal(np.ascontiguousarray(case.rows), case.limits + probe.margins)

    def prune(boxes: Floats) -> tuple[pruning.Pruned, Floats]:
        counts = np.zeros((2, len(boxes)), np.int64)
        out = pruning.Pruned(counts[0], counts[1], np.zeros((len(boxes), inputs)))
        pruning.prune(net, new_relaxation(net), goal, pruning.new_scratch(net, goal), boxes, out)
        return out, probe.attempt(np.vstack([out.corners, boxes[:, :inputs].mean(axis=2)])[np.tile(out.axes >= 0, 2)])

    root = np.tile([-np.inf, np.inf], (1, len(net.bias), 1))
    root[0, :inputs] = np.column_stack([case.lower, case.upper])
    stack, size = [(root, np.zeros(1, np.int64))], min(max(_BATCH_WEIGHTS // len(net.weights), 1), _MAX_BATCH)
    whole, lead = _march(probe, case.lower, case.upper), 0.0
    doubts: list[str] = []
    doubts_of_whole: list[str] = []
    while stack:
        checkpoint(grace=0.0)
        batches = [_pop(stack, size) for _ in range(workers) if stack]
        for (boxes, splits), (out, excess) in zip(batches, pool.map(prune, [b for b, _ in batches]), strict=True):
            # The boxes that came closest to a violation go on top.
            order = np.flatnonzero(out.axes >= 0)[np.argsort(-excess.reshape(2, -1).min(axis=0))]
            hopeless = splits[order] >= (_MAX_SPLITS * free if free <= _FEW_INPUTS else _MAX_SPLITS)
            exact = hopeless | (out.unsettled[order] == 0) & (splits[order] >= 4 * free)
            for box in boxes[order[exact]]:
                # Where the goal is touched along a face, boxes multiply without end, but regions may be few. So
                # marching the whole gets as much time as marching boxes does.
                while lead <= 0:
                    started, found = time.monotonic(), next(whole, None)
                    if found is None:
                        return doubts_of_whole
                    doubts_of_whole, lead = doubts_of_whole + found, lead + time.monotonic() - started
                started = time.monotonic()
                doubts += chain.from_iterable(_march(probe, *box[:inputs].T))
                lead -= time.monotonic() - started
            if not exact.all():
                order = order[~exact]
                stack.append((_halves(boxes[order], out.axes[order]), np.repeat(splits[order] + 1, 2)))
    return doubts


def _march(probe: Probe, lower: Floats, upper: Floats) -> Iterator[list[str]]:
    from pipeline.methods.verification.by_regions import march_box  # slow to import, and seldom needed

    yield from march_box(probe, lower, upper)


def _pop(stack: list[tuple[Floats, np.ndarray]], size: int) -> tuple[Floats, np.ndarray]:
    """Up to `size` boxes from the top, with how often each has been split."""
    parts = []
    while stack and size:
        boxes, splits = stack.pop()
        if len(boxes) > size:
            stack.append((boxes[:-size], splits[:-size]))
        parts.append((boxes[-size:], splits[-size:]))
        size -= len(parts[-1][0])
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def _halves(boxes: Floats, axes: np.ndarray) -> Floats:
    halves, each = np.repeat(boxes, 2, axis=0), 2 * np.arange(len(boxes))
    halves[each, axes, HIGH] = halves[each + 1, axes, LOW] = halves[each, axes].mean(axis=1)
    return halves
