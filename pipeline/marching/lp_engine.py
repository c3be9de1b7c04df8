"""The reference engine: the paper's Algorithms 1 to 3 as written, with one linear program for each constraint.

It shares no geometry with the vertex engine, and it serves domains whose regions have too many vertices.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.spatial

from pipeline.arrays import Bytes, Flags, Floats
from pipeline.geometry import tolerance
from pipeline.geometry.lp import LinearProgram, deepest_point, unit_rows
from pipeline.marching.engine import Engine, Expansion

Decision = Callable[[slice, Floats, Floats], Flags]
"""Given the pattern bits of a layer's neurons, their forms and the forms' errors: which of them are on."""


class _Forms(NamedTuple):
    """Indexed by pattern bit."""

    on: Flags
    rows: Floats
    errors: Floats
    output: Floats


class _Polytope(NamedTuple):
    essential: np.ndarray
    extent: Floats
    volume: float


class LinearProgramEngine(Engine):
    def expand(self, patterns: Bytes) -> Expansion:
        parts = [self._expand_one(pattern) for pattern in patterns]
        return Expansion._make(np.concatenate(column) for column in zip(*parts, strict=True))

    def pattern_from(self, probes: Floats) -> Bytes:
        def at_probes(bits: slice, rows: Floats, errors: Floats) -> Flags:
            values = rows @ probes.T
            values[np.abs(values) <= errors @ np.abs(probes.T)] = 0.0
            return values[np.arange(len(rows)), (values != 0).argmax(axis=1)] > 0

        return np.packbits(self._forms(at_probes).on, bitorder="little")

    def _forms(self, decide: Decision) -> _Forms:
        """Each neuron's affine form, layer by layer, with the bound on its rounding error."""
        layers, width, size = self.network.layers, self.frame.dimension + 1, 8 * self.pattern_size
        on, all_rows, all_errors = np.zeros(size, bool), np.zeros((size, width)), np.zeros((size, width))
        rows, sizes = self.frame.pull(layers[0].weights, layers[0].bias)
        # The slope of each unit by each earlier live unit, and the size of the terms that were rounded in those.
        slopes, earlier_sizes = np.zeros((len(rows), 0)), np.zeros((0, width))
        for layer, following, start in zip(layers, layers[1:], 8 * self.network.pattern_starts, strict=False):
            errors = tolerance.ROUNDING * (sizes + np.abs(slopes) @ earlier_sizes)
            rows[(np.abs(rows) <= errors).all(axis=1)] = 0.0
            bits, neurons = slice(start, start + layer.neurons), slice(layer.neurons)
            all_rows[bits], all_errors[bits] = rows[neurons], errors[neurons]
            on[bits] = decide(bits, rows[neurons], errors[neurons])
            gains = np.where(on[start : start + len(rows)], 1.0, layer.off_gain)
            live = gains != 0
            weights = following.weights[:, live] * gains[live]
            slopes, earlier_sizes = np.hstack([weights @ slopes[live], weights]), np.vstack([earlier_sizes, sizes[live]])
            rows, sizes = weights @ rows[live], np.abs(weights) @ np.abs(rows[live])
            rows[:, -1] += following.bias
            sizes[:, -1] += np.abs(following.bias)
        rows[np.abs(rows) <= tolerance.ROUNDING * (sizes + np.abs(slopes) @ earlier_sizes)] = 0.0
        return _Forms(on, all_rows, all_errors, rows)

    def _expand_one(self, pattern: Bytes) -> Expansion:
        on = np.unpackbits(pattern, bitorder="little").astype(bool)
        forms = self._forms(lambda bits, rows, errors: on[bits])
        # Algorithm 1: one half-space for each wall of the domain and each neuron.
        varying = np.flatnonzero((np.abs(forms.rows) > forms.errors)[:, :-1].any(axis=1))
        rows = np.vstack([self.walls[:, 0], (np.where(on, 1.0, -1.0)[:, None] * forms.rows)[varying]])
        errors = np.vstack([tolerance.ROUNDING * self.walls[:, 1], forms.errors[varying]])
        owners = np.concatenate([-2 - np.arange(len(self.walls)), varying])
        polytope = _essential(rows, errors)
        if polytope is None:
            return self.new_expansion(1, 0)._replace(facet_counts=np.array([-1]))
        facets = polytope.essential
        neighbors = [self._neighbor(on, rows[facet], errors[facet]) for facet in facets[owners[facets] >= 0]]
        return Expansion(
            np.array([len(facets)]),
            forms.output[None],
            polytope.extent[None],
            np.array([polytope.volume]),
            rows[facets],
            owners[facets],
            np.array(neighbors, np.uint8).reshape(-1, self.pattern_size),
        )

    def _neighbor(self, on: Flags, facet: Floats, facet_errors: Floats) -> Bytes:
        """Algorithm 3: a neuron whose form is a multiple of the facet's follows that multiple; the others stay."""

        def across(bits: slice, rows: Floats, errors: Floats) -> Flags:
            multiples, is_multiple = _multiples(rows, errors, facet, facet_errors)
            return np.where(is_multiple, multiples < 0, on[bits])

        return np.packbits(self._forms(across).on, bitorder="little")


def _multiples(rows: Floats, errors: Floats, row: Floats, row_errors: Floats) -> tuple[Floats, Flags]:
    """The multiple of `row` that each of `rows` is, and whether it is one to within rounding."""
    surest = np.argmax(np.abs(row) / (row_errors + tolerance.FLOOR * row_errors.max()))
    multiples = rows[:, surest] / row[surest]
    allowed = errors + np.abs(multiples[:, None]) * row_errors
    allowed = allowed + allowed[:, [surest]] * np.abs(row / row[surest])
    return multiples, (np.abs(rows - multiples[:, None] * row) <= allowed).all(axis=1)


def _essential(rows: Floats, errors: Floats) -> _Polytope | None:
    """Algorithm 2: drop duplicate rows, then each row that the others keep from being crossed."""
    dimension = rows.shape[1] - 1
    if not len(rows):
        extent = np.repeat([[-np.inf], [np.inf], [0.0]], dimension, axis=1)
        return _Polytope(np.zeros(0, np.int64), extent, np.inf if dimension else 1.0)
    ball = deepest_point(*unit_rows(-rows[:, :-1], rows[:, -1]))
    if ball.value <= 0 or (rows @ np.append(ball.point, 1.0) <= 0).any():
        return None
    center, axes = _round_off(rows, ball.point)
    slack = rows @ np.append(center, 1.0)
    lengths = np.linalg.norm(rows[:, :-1] @ axes, axis=1)
    normals, offsets = -rows[:, :-1] @ axes / lengths[:, None], slack / lengths
    program = LinearProgram(normals, offsets)

    lower, upper = program.bounds()
    with np.errstate(invalid="ignore"):  # the paper's bounding-box heuristic
        reach = np.where(normals == 0, 0.0, np.maximum(normals * lower, normals * upper)).sum(axis=1)
    kept = reach >= offsets * (1 - np.sqrt(tolerance.SOLVER))
    for index in np.flatnonzero(kept):
        if kept[index]:
            multiples, is_multiple = _multiples(rows[index + 1 :], errors[index + 1 :], rows[index], errors[index])
            kept[index + 1 :] &= ~(is_multiple & (multiples > 0))
    for index in np.flatnonzero(~kept):
        program.set_offset(index, np.inf)
    for index in np.flatnonzero(kept)[::-1]:
        program.set_offset(index, 2 * offsets[index])
        best = program.maximize(normals[index])
        noise = errors @ (np.abs(np.append(center + axes @ best.point, 1.0)) + np.abs(np.append(center, 0.0))) / lengths
        kept[index] = best.value - offsets[index] > noise[index] + best.multipliers @ noise
        program.set_offset(index, offsets[index] if kept[index] else np.inf)

    lengths = np.linalg.norm(axes, axis=1)
    low, high = ([side * program.maximize(side * axis).value for axis in axes / lengths[:, None]] for side in (-1, 1))
    extent = np.array([center + lengths * low, center + lengths * high, center])
    volume = float(np.prod(extent[1] - extent[0]))
    if dimension > 1 and np.isfinite(volume):
        volume = _volume(normals[kept], offsets[kept]) * abs(np.linalg.det(axes)) if dimension <= 3 else np.nan
    return _Polytope(np.flatnonzero(kept), extent, volume)


def _round_off(rows: Floats, center: Floats) -> tuple[Floats, Floats]:
    """Coordinates u = center + axes @ v in which even a sliver is round, so that the solver's tolerance is harmless.

    These are a few Newton steps toward the analytic centre, and the ellipsoid there.
    """
    dimension = len(center)
    for remaining in range(24, -1, -1):
        scaled = rows[:, :-1] / (rows @ np.append(center, 1.0))[:, None]
        # The extra rows hold the ellipsoid to the frame's size where the region is unbounded.
        walls = np.eye(dimension) / (1 + np.abs(center).max())
        axes = np.linalg.inv(np.linalg.qr(np.vstack([scaled, walls]), mode="r"))
        move = axes.T @ (scaled.sum(axis=0) - len(rows) * walls @ walls @ center)
        if not remaining or np.linalg.norm(move) < 0.5:
            break
        center = center + axes @ move / (1 + np.linalg.norm(move))
    return center, axes


def _volume(normals: Floats, offsets: Floats) -> float:
    corners = scipy.spatial.HalfspaceIntersection(np.column_stack([normals, -offsets]), np.zeros(normals.shape[1]))
    return float(scipy.spatial.ConvexHull(corners.intersections).volume)
