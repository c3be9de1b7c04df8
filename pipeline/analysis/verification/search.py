"""The search for a violation: sampling, then branching on inputs with bounds, and marching where they do not decide."""

import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from pipeline.analysis.verification import pruning
from pipeline.analysis.verification.rational import MEETS, ExactNetwork, rational
from pipeline.analysis.verification.relaxation import flatten, new_relaxation
from pipeline.analysis.verification.vnnlib import Case
from pipeline.errors import PolymarchError, PolymarchWarning, StoppedError
from pipeline.geometry.frame import EmptyDomainError
from pipeline.geometry.generators import Maps
from pipeline.geometry.lp import deepest_point, unit_rows
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.shapes import intersect
from pipeline.marching.regions import Regions
from pipeline.marching.terrain import Terrain
from pipeline.marching.vertex_engine import MAX_DIMENSION
from pipeline.marching.walk import Walk
from pipeline.network.network import Network
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, Integers
from pipeline.numerics.deadline import checkpoint, time_limit

_SAMPLES = 4096
_BATCH_WEIGHTS = 2**23
"""Boxes in a batch, times the network's weights."""
_MAX_BATCH, _MAX_EXACT_MISSES = 4096, 32
_MAX_SPLITS = 12
"""For each free input. A box that is still open after so many halvings sits on the very border of the goal."""


@dataclass(frozen=True, eq=False)
class Verification:
    verdict: str
    """"sat": some input meets the specification. "unsat": none does. Else "timeout", or "unknown" with a `reason`."""
    inputs: Floats | None = None
    outputs: Floats | None = None
    reason: str = ""


class _Violated(Exception):
    def __init__(self, point: Floats) -> None:
        self.point = point


def decide(network: Network, cases: list[Case], seconds: float | None, workers: int) -> Verification:
    """Behind a squash the limits are logarithms, so "unsat" needs them rounded outward, and "sat" inward."""
    _warn_beyond_limits(network, cases)
    if (squash := network.squash) is None:
        return _decide(network, cases, seconds, workers)
    with time_limit(seconds):
        for side, conclusive in (1, "unsat"), (-1, "sat"):
            tables = [squash.pulled_back(case.rows, case.limits, side) for case in cases]
            before = [
                replace(case, rows=rows, limits=limits) for case, (rows, limits) in zip(cases, tables, strict=True)
            ]
            result = _decide(network.before_squash, before, None, workers)
            if result.verdict not in ("sat", "unsat") or result.verdict == conclusive:
                return result if result.inputs is None else replace(result, outputs=network(result.inputs))
    return Verification("unknown", reason=f"the specification is met or missed by only the rounding of {squash}")


def _decide(network: Network, cases: list[Case], seconds: float | None, workers: int) -> Verification:
    exact, doubts = ExactNetwork(network), []
    try:
        with time_limit(seconds), ThreadPoolExecutor(workers) as pool:
            checkpoint(grace=0.0)
            cases = [case for case in cases if (case.lower <= case.upper).all() and not exact.rules_out(case)]
            for case in cases:
                _Search(network, exact, case).sample(max(_SAMPLES // len(cases), 16))
            for case in cases:
                doubts += _Search(network, exact, case).exhaust(pool, workers)
    except _Violated as violation:
        return Verification("sat", violation.point, network(violation.point))
    except StoppedError:
        return Verification("timeout")
    return Verification("unknown", reason=doubts[0]) if doubts else Verification("unsat")


def _warn_beyond_limits(network: Network, cases: list[Case]) -> None:
    if network.input_limits is None or not cases:
        return
    lower, upper = np.min([case.lower for case in cases], axis=0), np.max([case.upper for case in cases], axis=0)
    least, most = network.input_limits
    room = tolerance.MARGIN * (most - least)
    for axis in np.flatnonzero((lower < least - room) | (upper > most + room))[:1]:
        message = (
            f"X_{axis} spans [{lower[axis]:g}, {upper[axis]:g}], beyond the limits [{least[axis]:g}, {most[axis]:g}] "
            "in the network's file. The specification is probably in normalised units, and the file in physical ones"
        )
        warnings.warn(message, PolymarchWarning, stacklevel=4)


class _Search:
    """Every method ends the whole search, by raising, at a violation or at the time limit."""

    def __init__(self, network: Network, exact: ExactNetwork, case: Case) -> None:
        self._network, self._exact, self._case = network, exact, case
        self._free = int((case.lower < case.upper).sum())
        self._exact_misses = 0

    def sample(self, count: int) -> None:
        """Random states, then ever closer ones around the best of them."""
        case, random = self._case, np.random.default_rng(0)
        low = np.where(np.isfinite(case.lower), case.lower, np.minimum(case.upper, 1.0) - 2)
        high = np.where(np.isfinite(case.upper), case.upper, np.maximum(low, -1.0) + 2)
        points = random.uniform(low, high + 0.0, (count, len(low)))
        for spread in 0.5 ** np.arange(1, 9):
            best = points[np.argsort(self._try(points))[: max(count // 64, 1)]]
            nearby = np.repeat(best, 8, axis=0)
            points = np.vstack([best, nearby + spread * (high - low) * random.normal(size=nearby.shape)]).clip(
                low, high
            )

    def exhaust(self, pool: ThreadPoolExecutor, workers: int) -> list[str]:
        """Returns what has been left in doubt."""
        case, inputs = self._case, self._network.inputs
        if not len(case.limits) or not np.isfinite([case.lower, case.upper]).all():
            return list(chain.from_iterable(self._march(case.lower, case.upper)))
        net, goal = flatten(self._network), pruning.Goal(np.ascontiguousarray(case.rows), case.limits + self._margins)

        def prune(boxes: Floats) -> tuple[pruning.Outcome, Floats]:
            counts = np.zeros((2, len(boxes)), np.int64)
            out = pruning.Outcome(counts[0], counts[1], np.zeros((len(boxes), inputs)))
            pruning.prune(net, new_relaxation(net), goal, pruning.new_scratch(net, goal), boxes, out)
            return out, self._try(np.vstack([out.corners, boxes[:, :inputs].mean(axis=2)])[np.tile(out.axes >= 0, 2)])

        root = np.tile([-np.inf, np.inf], (1, len(net.bias), 1))
        root[0, :inputs] = np.column_stack([case.lower, case.upper])
        stack, size = [(root, np.zeros(1, np.int64))], min(max(_BATCH_WEIGHTS // len(net.weights), 1), _MAX_BATCH)
        whole, lead = self._march(case.lower, case.upper), 0.0
        doubts: list[str] = []
        doubts_of_whole: list[str] = []
        while stack:
            checkpoint(grace=0.0)
            batches = [_pop(stack, size) for _ in range(workers) if stack]
            for (boxes, splits), (out, excess) in zip(batches, pool.map(prune, [b for b, _ in batches]), strict=True):
                # The boxes that came closest to a violation go on top.
                order = np.flatnonzero(out.axes >= 0)[np.argsort(-excess.reshape(2, -1).min(axis=0))]
                hopeless = splits[order] >= (_MAX_SPLITS * self._free if self._free <= MAX_DIMENSION else _MAX_SPLITS)
                exact = hopeless | (out.unsettled[order] == 0) & (splits[order] >= 4 * self._free)
                for box in boxes[order[exact]]:
                    # Where the goal is touched along a face, boxes multiply without end, but regions may be few. So
                    # marching the whole gets as much time as marching boxes does.
                    while lead <= 0:
                        started, found = time.monotonic(), next(whole, None)
                        if found is None:
                            return doubts_of_whole
                        doubts_of_whole, lead = doubts_of_whole + found, lead + time.monotonic() - started
                    started = time.monotonic()
                    doubts += chain.from_iterable(self._march(box[:inputs, 0], box[:inputs, 1]))
                    lead -= time.monotonic() - started
                if not exact.all():
                    order = order[~exact]
                    stack.append((_halves(boxes[order], out.axes[order]), np.repeat(splits[order] + 1, 2)))
        return doubts

    @cached_property
    def _margins(self) -> Floats:
        """What a bound must clear to rule anything out: far more than rounding can move it."""
        reach = np.maximum(np.abs(self._case.lower), np.abs(self._case.upper)).clip(None, 1e150)
        sizes = reach
        for layer in self._network.layers:
            varying = np.abs(layer.weights) @ sizes
            # A ReLU that its bias keeps far below zero gives exactly 0.
            is_off = (layer.off_gain == 0) & (layer.bias < -2 * varying)
            sizes = np.where(is_off, 0.0, (varying + np.abs(layer.bias)) * np.maximum(np.abs(layer.off_gain), 1))
        terms = np.abs(self._case.rows) @ np.concatenate([reach, sizes]) + np.abs(self._case.limits)
        return tolerance.ROUNDING * len(self._network.layers) * terms

    def _try(self, points: Floats) -> Floats:
        """Run points through the network. Returns by how much each misses the goal."""
        case, points = self._case, points.clip(self._case.lower, self._case.upper)
        excess = np.hstack([points, self._network(points)]) @ case.rows.T - case.limits
        meets = np.where(case.strict, excess < 0, excess <= 0).all(axis=1)
        worst = excess.max(axis=1, initial=-np.inf)
        if meets.any():
            best = np.flatnonzero(meets)[worst[meets].argmin()]
            if (excess[best] < -self._margins).all():
                raise _Violated(points[best])
            if self._exact_misses < _MAX_EXACT_MISSES:
                if self._exact.judge(case, rational(points[best])) == MEETS:
                    raise _Violated(points[best])
                self._exact_misses += 1
        checkpoint(grace=0.0)
        return worst

    def _march(self, lower: Floats, upper: Floats) -> Iterator[list[str]]:
        """Decide a box exactly, a batch of regions at a time. Yields what each leaves in doubt."""
        case, inputs = self._case, self._network.inputs
        on_inputs = ~case.rows[:, inputs:].any(axis=1)
        domain = Polyhedron.box(lower, upper) & Polyhedron(case.rows[on_inputs, :inputs], case.limits[on_inputs])
        try:
            walk = Walk(Terrain(self._network, domain)).start()
            for batch in walk.batches():
                yield list(self._examine(walk.terrain, batch.regions))
            if defect := walk.defect():
                yield [defect]
        except EmptyDomainError:
            return
        except StoppedError:
            raise
        except PolymarchError as error:
            yield [str(error)]

    def _examine(self, terrain: Terrain, regions: Regions) -> Iterator[str]:
        """The middle of what a region has in common with the goal is a violation, unless rounding has the last word."""
        case, frame, count = self._case, terrain.frame, len(regions)
        cells = regions.polyhedra.substituted(frame.basis, frame.origin, np.ones(frame.dimension))
        matrix = np.concatenate(
            [np.broadcast_to(frame.basis, (count, *frame.basis.shape)), regions.matrix @ frame.basis], 1
        )
        maps = Maps(
            matrix, np.hstack([np.tile(frame.origin, (count, 1)), regions.matrix @ frame.origin + regions.shift])
        )
        blur = tolerance.POINT * maps.terms(np.ones(frame.dimension)).max(axis=0, initial=0.0)
        if frame.dimension <= MAX_DIMENSION:
            goal = Polyhedra(case.rows, case.limits, np.array([0, len(case.limits)]), np.ones(case.rows.shape[1]))
            found = intersect(cells, goal, np.arange(count), np.zeros(count, np.int64), maps, keep_flat=True, blur=blur)
            middles, near = found.shapes.center, found.firsts
        else:
            middles, near = _middles_by_program(cells, maps, case.rows, case.limits + np.abs(case.rows) @ blur)
        self._try(frame.inputs_at(middles))
        for pattern in regions.patterns[near]:
            if (point := self._exact.solve(case, pattern)) is not None:
                if self._exact.judge(case, point) == MEETS:
                    raise _Violated(point.astype(float))
                yield "a strict inequality is met, but by no more than the rounding of the weights"


def _middles_by_program(cells: Polyhedra, maps: Maps, rows: Floats, limits: Floats) -> tuple[Floats, Integers]:
    middles: dict[int, Floats] = {}
    for index in range(len(cells)):
        checkpoint(grace=0.0)
        normals, offsets = cells.rows(index)
        normals = np.vstack([normals, rows @ maps.matrix[index]])
        normals, offsets = unit_rows(normals, np.concatenate([offsets, limits - rows @ maps.shift[index]]))
        varies = normals.any(axis=1)
        if (offsets[~varies] >= 0).all():
            ball = deepest_point(normals[varies], offsets[varies])
            middles |= {index: ball.point} if ball.value >= -tolerance.SOLVER else {}
    return np.reshape(list(middles.values()), (-1, cells.dimension)), np.array(list(middles), np.int64)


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
    halves[each, axes, 1] = halves[each + 1, axes, 0] = halves[each, axes].mean(axis=1)
    return halves
