"""Polyhedra together with their vertices, bounds and volumes, and the operations that produce them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import comb
from typing import NamedTuple

import numpy as np
import scipy

from pipeline.errors import UnprovedError
from pipeline.geometry import clipping
from pipeline.geometry.cone import END, FIRST, FULL, KEPT, SLOTS, STATE_SIZE, Cone, enlarged, new_cone
from pipeline.geometry.faces import new_facet_list
from pipeline.geometry.generators import Generators, Maps
from pipeline.geometry.lp import unit_rows
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import (
    Array,
    Flags,
    Floats,
    Integers,
    doubled,
    gather,
    kernel_array,
    picked,
    starts_of,
)
from pipeline.numerics.cores import in_parallel, stretches
from pipeline.numerics.deadline import checkpoint, paced

_MOST_TANGLES, _PAIRS_AT_ONCE = 11, 8192
NO_SCALE = 2.0**-150
"""A scale so small that each point is judged by its own coordinates alone."""


@dataclass(frozen=True, repr=False)
class Shapes:
    """Non-empty polyhedra, each with only the rows it needs, of unit length."""

    polyhedra: Polyhedra
    generators: Generators
    lower: Floats
    upper: Floats
    center: Floats
    volume: Floats
    """0 if flat, inf if unbounded, and otherwise NaN above three dimensions."""
    dimension: Integers

    def __len__(self) -> int:
        return len(self.volume)

    @property
    def scale(self) -> Floats:
        return self.polyhedra.scale

    @cached_property
    def sizes(self) -> Floats:
        """For each shape, the size of each coordinate: that of its farthest vertex, and at least the scale."""
        return np.maximum(self.generators.sizes(), self.scale)

    def in_scale(self, scale: Floats) -> "Shapes":
        return replace(self, polyhedra=replace(self.polyhedra, scale=scale))

    def _plain(self) -> tuple[Array, ...]:
        return self.lower, self.upper, self.center, self.volume, self.dimension

    def take(self, items: Array) -> "Shapes":
        if isinstance(items, np.ndarray) and items.dtype == bool and len(items) == len(self) and items.all():
            return self
        plain = (picked(column, items) for column in self._plain())
        return Shapes(self.polyhedra.take(items), self.generators.take(items), *plain)

    @classmethod
    def join(cls, parts: Sequence["Shapes"]) -> "Shapes":
        if len(parts) == 1:
            return parts[0]
        counts = np.concatenate([np.diff(part.generators.starts) for part in parts])
        generators = Generators(np.concatenate([part.generators.points for part in parts]), starts_of(counts))
        columns = (np.concatenate(column) for column in zip(*(part._plain() for part in parts), strict=True))
        return cls(Polyhedra.join([part.polyhedra for part in parts]), generators, *columns)


class Overlaps(NamedTuple):
    """The non-empty results of `intersect`."""

    shapes: Shapes
    firsts: Integers
    seconds: Integers
    was_cut: Flags
    """False where all of the first polyhedron is left."""
    tied: Flags
    """True where the result lies, or is mapped, wholly on the second one's boundary."""
    sources: Integers
    """For each row of the results, its index among the second operand's rows, or -1."""

    def take(self, items: Array) -> "Overlaps":
        sources = self.sources[gather(self.shapes.polyhedra.starts, items)[0]]
        plain = self.firsts[items], self.seconds[items], self.was_cut[items], self.tied[items]
        return Overlaps(self.shapes.take(items), *plain, sources)


def intersect(
    first: Polyhedra,
    second: Polyhedra,
    firsts: Integers,
    seconds: Integers,
    maps: Maps | None = None,
    *,
    keep_flat: bool = False,
    blur: Floats | None = None,
) -> Overlaps:
    """For each pair (i, j), the states of first[i] that maps[i] sends into second[j]. Pairs should be sorted by i.

    Unless `keep_flat`, a result is dropped where a full-dimensional first[i] is left with no interior. Within `blur`
    of a row of `second`, a state is on it.
    """

    def overlaps(some: slice) -> Overlaps:
        found = _clip(first, second, firsts[some], seconds[some], maps, keep_flat, blur)
        return _in_users_units(found, first.scale, firsts[some], seconds[some])

    shapes, *columns = zip(*in_parallel(overlaps, stretches(len(firsts), _PAIRS_AT_ONCE)), strict=True)
    return Overlaps._make([Shapes.join(shapes), *map(np.concatenate, columns)])


def _in_users_units(found: clipping.Found, scale: Floats, firsts: Integers, seconds: Integers) -> Overlaps:
    properties, extents, volumes, rows, sources, points = found
    normals, offsets = unit_rows(0.0 - rows[:, :-1] / scale, rows[:, -1])
    points = points * np.append(scale, 1.0) / np.where(points[:, -1:] > 0, points[:, -1:], 1.0)
    lower, upper, center = (extents * scale).transpose(1, 0, 2)
    shapes = Shapes(
        Polyhedra(normals, offsets, starts_of(properties[:, clipping.ROW_COUNT]), scale),
        Generators(points, starts_of(properties[:, clipping.GENERATOR_COUNT])),
        lower, upper, center,
        volume=np.where(volumes == 0, 0.0, volumes * scale.prod()),
        dimension=properties[:, clipping.DIMENSION].copy(),
    )  # fmt: skip
    done, flags = properties[:, clipping.PAIR], properties[:, [clipping.WAS_CUT, clipping.TIED]].T == 1
    return Overlaps(shapes, firsts[done], seconds[done], flags[0], flags[1], sources)


def _clip(
    first: Polyhedra,
    second: Polyhedra,
    firsts: Integers,
    seconds: Integers,
    maps: Maps | None,
    keep_flat: bool,
    blur: Floats | None = None,
    floor: float = 1.0,
    only_asks: bool = False,
) -> clipping.Found:
    """Run the kernel, with more room whenever it asks for that."""
    width, count = first.dimension + 1, len(firsts)
    matrix, shift = (np.zeros((0, 0, 0)), np.zeros((0, 0))) if maps is None else maps
    firsts, seconds, *rest = map(
        kernel_array, (firsts, seconds, matrix, shift, np.zeros(0) if blur is None else blur / tolerance.SET)
    )
    room = min(count, 2 * _PAIRS_AT_ONCE) + 1
    out = clipping.Found(
        np.empty((room, 6), np.int64),
        np.empty((room, 3, width - 1)),
        np.empty(room),
        np.empty((2 * width * room + 64, width)),
        np.empty(2 * width * room + 64, np.int64),
        np.empty((2 * width * room + 64, width)),
    )
    cone, cursor = new_cone(width, 512, 63, floor, is_local=True), np.zeros(4, np.int64)
    operands, saved = (as_operand(first), as_operand(second)), np.zeros(STATE_SIZE, np.int64)
    cutting = np.zeros(second.counts.max(initial=0), bool)
    tangles: Counter[int] = Counter()
    for some in paced(count):
        pairs = clipping.Pairs._make([firsts[: some.stop], seconds[: some.stop], *rest, cutting, keep_flat, only_asks])
        cursor[clipping.PAIRS] = some.start
        while (
            outcome := clipping.clip_pairs(cone, new_facet_list(cone), saved, *operands, pairs, out, cursor)
        ) != KEPT:
            if outcome == FULL and is_tangled(cone):
                pair = int(cursor[clipping.PAIRS])
                tangles[pair] += 1
                operands = (
                    _shaken(operands[0], firsts[pair], tangles[pair]),
                    _shaken(operands[1], seconds[pair], tangles[pair]),
                )
            elif outcome == FULL:
                cone = enlarged(cone)
            else:
                out = clipping.Found._make(doubled(part) for part in out)
    lengths = cursor[[clipping.RESULTS] * 3 + [clipping.ROWS] * 2 + [clipping.GENERATORS]]
    return clipping.Found._make(part[:length] for part, length in zip(out, lengths, strict=True))


def is_tangled(cone: Cone) -> bool:
    """Whether it has more vertices than any polyhedron of so many rows, as when rounding has made them inconsistent."""
    rows, size = int(cone.state[SLOTS]) + 1, cone.points.shape[1] - 1
    most = comb(max(rows - (size + 1) // 2, 0), size // 2) + comb(max(rows - size // 2 - 1, 0), (size - 1) // 2)
    return bool(cone.state[END] - cone.state[FIRST] > most + size)


def _shaken(operand: clipping.Operand, index: int, attempt: int) -> clipping.Operand:
    """One polyhedron's rows moved out at random by little more than rounding, to part vertices that nearly meet."""
    if attempt > _MOST_TANGLES:
        raise UnprovedError("the vertices of a polyhedron are too close together for double precision")
    rows, offsets = slice(*operand.starts[index : index + 2]), operand.offsets.copy()
    sizes = np.abs(operand.normals[rows]) @ operand.scale + np.abs(offsets[rows])
    offsets[rows] += 2.0**attempt * tolerance.SET * sizes * np.random.default_rng(attempt).random(len(sizes))
    return operand._replace(offsets=offsets)


def meets(first: Polyhedra, second: Polyhedra, firsts: Integers, seconds: Integers, maps: Maps | None = None) -> Flags:
    """For each pair, whether `intersect` would leave anything at all."""
    met = np.zeros(len(firsts), bool)
    met[_clip(first, second, firsts, seconds, maps, keep_flat=True, only_asks=True).properties[:, clipping.PAIR]] = True
    return met


def describe_each(polyhedra: Polyhedra) -> tuple[Shapes, Integers]:
    """The shapes of the polyhedra that are not empty, and which those are."""
    found = intersect(polyhedra, *_with_space(polyhedra))
    return found.shapes, found.firsts


def literal_bounds(polyhedra: Polyhedra) -> tuple[Floats, Floats, Integers]:
    """The bounds of those that are not empty, and which those are. No scale enters: each entry counts as it stands."""
    unscaled = replace(polyhedra, scale=np.full(polyhedra.dimension, NO_SCALE))
    found = _clip(unscaled, *_with_space(unscaled), None, True, floor=NO_SCALE)
    lower, upper, _ = found.extents.swapaxes(0, 1)
    return lower * NO_SCALE, upper * NO_SCALE, found.properties[:, clipping.PAIR]


def _with_space(polyhedra: Polyhedra) -> tuple[Polyhedra, Integers, Integers]:
    space = Polyhedra(polyhedra.normals[:0], polyhedra.offsets[:0], np.zeros(2, np.int64), polyhedra.scale)
    return space, np.arange(len(polyhedra)), np.zeros(len(polyhedra), np.int64)


def describe(polyhedra: Polyhedra) -> Shapes:
    return describe_each(polyhedra)[0]


def is_planar(shapes: Shapes) -> bool:
    """Whether all are bounded polygons, and none so far out that Shapely's one grid would blur the others."""
    return (
        len(shapes.scale) == 2
        and bool(np.isfinite(shapes.volume).all() and (shapes.dimension == 2).all())
        and bool((shapes.sizes <= 32 * shapes.scale).all())
    )


def are_boxes(shapes: Shapes) -> Flags:
    rows = shapes.polyhedra
    return np.bincount(rows.owners, np.count_nonzero(rows.normals, axis=1) > 1, len(rows)) == 0


def volumes_by_hull(shapes: Shapes) -> Floats:
    """The shapes' volumes, from Qhull where there are too many dimensions for the kernel."""
    volumes = shapes.volume.copy()
    if np.isnan(volumes).any():
        boxes = np.isnan(volumes) & are_boxes(shapes)
        volumes[boxes] = (shapes.upper[boxes] - shapes.lower[boxes]).prod(axis=1)
    for index in np.flatnonzero(np.isnan(volumes)):
        checkpoint()
        volumes[index] = hull_volume(shapes.generators.points[slice(*shapes.generators.starts[index : index + 2]), :-1])
    return volumes


def hull_volume(corners: Floats) -> float:
    """Qhull's volume, taken in coordinates in which even a sliver is round."""
    rounded, spreads, _ = np.linalg.svd(corners - corners.mean(axis=0), full_matrices=False)
    try:
        return float(scipy.spatial.ConvexHull(rounded).volume * spreads.prod())
    except scipy.spatial.QhullError:  # facets with very many vertices can defeat its merging
        return float(scipy.spatial.ConvexHull(rounded, qhull_options="QJ").volume * spreads.prod())


def as_operand(polyhedra: Polyhedra) -> clipping.Operand:
    parts = polyhedra.normals, polyhedra.offsets, polyhedra.starts, polyhedra.scale
    return clipping.Operand._make(map(kernel_array, parts))
