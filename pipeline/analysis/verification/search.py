"""The search for a violation: sampling, then branching on inputs with bounds, and marching where they do not decide."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from pipeline.analysis.verification import pruning
from pipeline.analysis.verification.relaxation import flatten, new_relaxation
from pipeline.analysis.verification.vnnlib import Case
from pipeline.errors import PolymarchError
from pipeline.geometry.frame import EmptyDomainError
from pipeline.geometry.lp import deepest_point, unit_rows
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.shapes import Maps, intersect
from pipeline.marching.regions import Regions
from pipeline.marching.terrain import Terrain
from pipeline.marching.vertex_engine import MAX_DIMENSION
from pipeline.marching.walk import Walk
from pipeline.network.network import Network
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats

_SAMPLES = 4096
_BATCH_WEIGHTS = 2**23
"""Boxes in a batch, times the network's weights."""
_MAX_SPLITS = 12
"""For each free input. A box that is still open after so many halvings sits on the very border of the goal."""


@dataclass(frozen=True, eq=False)
class Verification:
    verdict: str
    """"sat": some input meets the specification. "unsat": none does. Else "timeout", or "unknown" with a `reason`."""
    inputs: Floats | None = None
    outputs: Floats | None = None
    reason: str = ""


class _Ended(Exception):
    def __init__(self, result: Verification) -> None:
        self.result = result


def decide(network: Network, cases: list[Case], seconds: float | None, workers: int) -> Verification:
    deadline = np.inf if seconds is None else time.monotonic() + seconds
    cases, doubts = [case for case in cases if (case.lower <= case.upper).all()], []
    try:
        with ThreadPoolExecutor(workers) as pool:
            for case in cases:
                _Search(network, case, deadline).sample(max(_SAMPLES // len(cases), 16))
            for case in cases:
                search = _Search(network, case, deadline)
                search.exhaust(pool, workers)
                doubts += search.doubts
    except _Ended as ended:
        return ended.result
    return Verification("unknown", reason=doubts[0]) if doubts else Verification("unsat")


class _Search:
    """Every method ends the whole search, by raising `_Ended`, at a violation or at the deadline."""

    def __init__(self, network: Network, case: Case, deadline: float) -> None:
        self._network, self._case, self._deadline = network, case, deadline
        self._free = int((case.lower < case.upper).sum())
        self.doubts: list[str] = []

    def sample(self, count: int) -> None:
        """Random states, then ever closer ones around the best of them."""
        case, random = self._case, np.random.default_rng(0)
        low = np.where(np.isfinite(case.lower), case.lower, np.minimum(case.upper, 1.0) - 2)
        high = np.where(np.isfinite(case.upper), case.upper, np.maximum(low, -1.0) + 2)
        points = random.uniform(low, high, (count, len(low)))
        for spread in 0.5 ** np.arange(1, 9):
            best = points[np.argsort(self._try(points))[: max(count // 64, 1)]]
            nearby = np.repeat(best, 8, axis=0)
            points = np.vstack([best, nearby + spread * (high - low) * random.normal(size=nearby.shape)]).clip(
                low, high
            )

    def exhaust(self, pool: ThreadPoolExecutor, workers: int) -> None:
        case, inputs = self._case, self._network.inputs
        if not len(case.limits) or not np.isfinite([case.lower, case.upper]).all():
            self._march(case.lower, case.upper)
            return
        net, goal = flatten(self._network), pruning.Goal(np.ascontiguousarray(case.rows), case.limits + self._margins())

        def prune(boxes: Floats) -> tuple[pruning.Outcome, Floats]:
            counts = np.zeros((2, len(boxes)), np.int64)
            out = pruning.Outcome(counts[0], counts[1], np.zeros((len(boxes), inputs)))
            pruning.prune(net, new_relaxation(net), goal, pruning.new_scratch(net, goal), boxes, out)
            return out, self._try(np.vstack([out.corners, boxes[:, :inputs].mean(axis=2)])[np.tile(out.axes >= 0, 2)])

        root = np.tile([-np.inf, np.inf], (1, len(net.bias), 1))
        root[0, :inputs] = np.column_stack([case.lower, case.upper])
        stack, size = [(root, np.zeros(1, np.int64))], max(_BATCH_WEIGHTS // len(net.weights), 1)
        while stack:
            batches = [_pop(stack, size) for _ in range(workers) if stack]
            for (boxes, splits), (out, excess) in zip(batches, pool.map(prune, [b for b, _ in batches]), strict=True):
                # The boxes that came closest to a violation go on top.
                order = np.flatnonzero(out.axes >= 0)[np.argsort(-excess.reshape(2, -1).min(axis=0))]
                hopeless = splits[order] >= (_MAX_SPLITS * self._free if self._free <= MAX_DIMENSION else _MAX_SPLITS)
                exact = hopeless | (out.unsettled[order] == 0) & (splits[order] >= 4 * self._free)
                for box in boxes[order[exact]]:
                    self._march(box[:inputs, 0], box[:inputs, 1])
                if not exact.all():
                    order = order[~exact]
                    stack.append((_halves(boxes[order], out.axes[order]), np.repeat(splits[order] + 1, 2)))

    def _margins(self) -> Floats:
        """What a bound must clear to rule anything out: far more than rounding can move it."""
        reach = np.maximum(np.abs(self._case.lower), np.abs(self._case.upper))
        sizes = reach
        for layer in self._network.layers:
            sizes = (np.abs(layer.weights) @ sizes + np.abs(layer.bias)) * np.maximum(np.abs(layer.off_gain), 1)
        terms = np.abs(self._case.rows) @ np.concatenate([reach, sizes]) + np.abs(self._case.limits)
        return tolerance.ROUNDING * len(self._network.layers) * terms

    def _try(self, points: Floats, *, on_border: bool = False) -> Floats:
        """Run points through the network. Returns by how much each misses the goal."""
        case, points = self._case, points.clip(self._case.lower, self._case.upper)
        values = np.hstack([points, self._network(points)])
        excess = values @ case.rows.T - case.limits
        room = tolerance.POINT * (np.abs(values) @ np.abs(case.rows.T) + np.abs(case.limits)) * on_border
        meets = np.where(case.strict, excess < 0, excess <= room).all(axis=1)
        worst = excess.max(axis=1, initial=-np.inf)
        if meets.any():
            point = points[meets][worst[meets].argmin()]
            raise _Ended(Verification("sat", point, self._network(point)))
        if time.monotonic() > self._deadline:
            raise _Ended(Verification("timeout"))
        return worst

    def _march(self, lower: Floats, upper: Floats) -> None:
        """Decide a box exactly, region by region."""
        case, inputs = self._case, self._network.inputs
        on_inputs = ~case.rows[:, inputs:].any(axis=1)
        domain = Polyhedron.box(lower, upper) & Polyhedron(case.rows[on_inputs, :inputs], case.limits[on_inputs])
        try:
            walk = Walk(Terrain(self._network, domain)).start()
            for batch in walk.batches():
                self._examine(walk.terrain, batch.regions)
            if defect := walk.defect():
                self.doubts.append(defect)
        except EmptyDomainError:
            return
        except PolymarchError as error:
            self.doubts.append(str(error))

    def _examine(self, terrain: Terrain, regions: Regions) -> None:
        """The middle of what a region has in common with the goal is a violation, unless that is only a border."""
        case, frame, count = self._case, terrain.frame, len(regions)
        cells = regions.polyhedra.substituted(frame.basis, frame.origin, np.ones(frame.dimension))
        matrix = np.concatenate(
            [np.broadcast_to(frame.basis, (count, *frame.basis.shape)), regions.matrix @ frame.basis], 1
        )
        maps = Maps(
            matrix, np.hstack([np.tile(frame.origin, (count, 1)), regions.matrix @ frame.origin + regions.shift])
        )
        if frame.dimension <= MAX_DIMENSION:
            goal = Polyhedra(case.rows, case.limits, np.array([0, len(case.limits)]), np.ones(case.rows.shape[1]))
            found = intersect(cells, goal, np.arange(count), np.zeros(count, np.int64), maps, keep_flat=True)
            middles = found.shapes.center
        else:
            middles = _middles_by_program(cells, maps, case)
        points = frame.inputs_at(middles)
        self._try(points)
        self._try(points, on_border=True)
        values = np.hstack([points, self._network(points)])
        room = tolerance.POINT * (np.abs(values) @ np.abs(case.rows.T) + np.abs(case.limits))
        # A middle on the border of a strict row means that all solutions are, and so there are none.
        if not (case.strict & (np.abs(values @ case.rows.T - case.limits) <= room)).any(axis=1).all():
            self.doubts.append("a region touches the specification to within rounding, but no input there meets it")


def _middles_by_program(cells: Polyhedra, maps: Maps, case: Case) -> Floats:
    middles = []
    for index in range(len(cells)):
        normals, offsets = cells.rows(index)
        normals = np.vstack([normals, case.rows @ maps.matrix[index]])
        normals, offsets = unit_rows(normals, np.concatenate([offsets, case.limits - case.rows @ maps.shift[index]]))
        varies = normals.any(axis=1)
        if (offsets[~varies] >= 0).all():
            ball = deepest_point(normals[varies], offsets[varies])
            middles += [ball.point] if ball.value >= -tolerance.SOLVER else []
    return np.reshape(middles, (-1, cells.dimension))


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
