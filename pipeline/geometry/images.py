"""Images and projections of polyhedra, which may be flat or unbounded.

Only the directions of an image's rows are searched for. Each row is then moved to rest on the outermost vertex, so
whatever rounding did to it, no state is lost. An invertible map carries the rows over. Otherwise they come from the
hull of the vertices in the plane, and from elimination in more dimensions, where rounding would shatter a hull.
"""

from dataclasses import replace

import numpy as np

from pipeline.errors import UnprovedError
from pipeline.geometry.elimination import eliminated
from pipeline.geometry.generators import Generators, Maps
from pipeline.geometry.hulls import hull
from pipeline.geometry.lp import unit_rows
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Shapes, describe, describe_each
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Array, Floats, Integers, owners_of, power_of_two, starts_of
from pipeline.numerics.deadline import paced

_WIDENINGS = (0.0, 16 * tolerance.SET, tolerance.POINT, tolerance.MARGIN, tolerance.DOUBT)
_WELL_CONDITIONED = 2.0**-12


def image_scale(maps: Maps, scale: Floats) -> Floats:
    """The size of the terms of each output."""
    return power_of_two(maps.terms(scale).max(axis=0, initial=0.0))


def image(shapes: Shapes, maps: Maps, scale: Floats, errors: Floats | None = None) -> tuple[Shapes, bool]:
    """The image of each shape under its map, which may be singular or not square, widened by its `errors`.

    An image that is too thin to describe is widened further. The flag says that none took more than rounding.
    """
    errors = np.zeros((len(shapes), len(scale))) if errors is None else errors
    parts = [(describe(Polyhedra.of([], scale)), True)]
    for some in paced(len(shapes)):
        chosen = np.arange(some.start, some.stop)
        parts.append(_image(shapes.take(chosen), maps.take(chosen), scale, errors[chosen]))
    return Shapes.join([part for part, _ in parts]), all(is_exact for _, is_exact in parts)


def projection(shapes: Shapes, dimension: int) -> Shapes:
    """Each shape's shadow on the first coordinates."""
    if dimension == len(shapes.scale):
        return shapes
    if dimension > 2:
        shadows = describe(eliminated(shapes.polyhedra, dimension))
        if len(shadows) == len(shapes):
            bounds = shapes.lower[:, :dimension], shapes.upper[:, :dimension]
            if _has_bounds(shadows, *bounds, tolerance.POINT * shapes.sizes[:, :dimension]).all():
                return shadows
    return image(shapes, Maps.same(len(shapes), np.eye(dimension, len(shapes.scale))), shapes.scale[:dimension])[0]


def _image(shapes: Shapes, maps: Maps, scale: Floats, errors: Floats) -> tuple[Shapes, bool]:
    generators = shapes.generators.mapped(maps)
    sizes = power_of_two(np.maximum(generators.sizes(), scale))
    rows, (lower, upper) = _resting_on(_directions(shapes, maps, generators, sizes), generators), generators.bounds()
    waiting, parts, places = np.arange(len(shapes)), [], []
    for share in _WIDENINGS:
        room, own = errors[waiting] + share * sizes[waiting], replace(rows.take(waiting), scale=scale)
        if share > 0:  # without the box, rounding would move the far vertices of a long, thin polytope
            own = Polyhedra.boxes(lower[waiting], upper[waiting], scale).each_with(own)
        found, kept = describe_each(own.moved(np.einsum("ij,ij->i", np.abs(own.normals), room[own.owners])))
        items, room = waiting[kept], room[kept]
        right = _has_bounds(
            found, lower[items] - room, upper[items] + room, tolerance.POINT / 8 * sizes[items] + 8 * room
        )
        parts.append(found.take(right))
        places.append(items[right])
        if not len(waiting := np.setdiff1d(waiting, items[right])):
            return Shapes.join(parts).take(np.argsort(np.concatenate(places))), share <= tolerance.POINT
    raise UnprovedError("an image is too thin for double precision to describe")


def _has_bounds(shapes: Shapes, lower: Floats, upper: Floats, room: Floats) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        ends = (shapes.lower, lower), (shapes.upper, upper)
        return np.all([(found == true) | (np.abs(found - true) <= room) for found, true in ends], axis=(0, 2))


def _resting_on(directions: Polyhedra, generators: Generators) -> Polyhedra:
    normals = unit_rows(directions.normals, directions.offsets)[0]
    rows = replace(directions, normals=normals, offsets=generators.support(normals, directions.owners))
    return rows.keep_rows(np.isfinite(rows.offsets))


def _directions(shapes: Shapes, maps: Maps, generators: Generators, sizes: Floats) -> Polyhedra:
    """Rows for each image, whose offsets mean nothing. They are found in coordinates in which it has unit size."""
    own_sizes, size = power_of_two(shapes.sizes), sizes.shape[1]
    rows, corners = shapes.polyhedra.stretched(own_sizes), shapes.generators.shrunk(own_sizes)
    matrices, images = maps.matrix * own_sizes[:, None] / sizes[..., None], generators.shrunk(sizes)
    is_invertible = np.zeros(len(shapes), bool)
    if size == rows.dimension:
        lengths = np.linalg.norm(matrices, axis=2).prod(axis=1)
        is_invertible = np.abs(np.linalg.det(matrices)) > _WELL_CONDITIONED * lengths
    groups = [np.flatnonzero(is_invertible), np.flatnonzero(~is_invertible)]
    parts = [_carried(rows.take(groups[0]), np.linalg.inv(matrices[groups[0]]))] if len(groups[0]) else []
    if size <= 2:
        parts.append(hull(images.take(groups[1]), np.ones(size)))
    else:
        others = groups.pop()
        axes, ranks = _principal_axes(images.take(others))
        for rank in np.unique(ranks):
            groups.append(members := others[ranks == rank])
            own = rows.take(members), corners.take(members), matrices[members]
            parts.append(_along_axes(axes[ranks == rank], int(rank), *own))
    return Polyhedra.join(parts).take(np.argsort(np.concatenate(groups))).stretched(1 / sizes)


def _carried(rows: Polyhedra, inverses: Array) -> Polyhedra:
    normals, terms = (
        np.einsum("ki,kij->kj", sign(rows.normals), sign(inverses)[rows.owners]) for sign in (np.positive, np.abs)
    )
    normals[np.abs(normals) <= tolerance.ROUNDING * terms] = 0.0
    return Polyhedra(normals, rows.offsets, rows.starts, np.ones(normals.shape[1]))


def _principal_axes(generators: Generators) -> tuple[Floats, Integers]:
    """Each image's axes as rows, widest first, and how many are not thin."""
    counts, owners = np.diff(generators.starts), owners_of(generators.starts)
    values, is_point = generators.points[:, :-1], generators.points[:, -1] > 0
    size = values.shape[1]
    anchors = np.zeros((len(counts), size))
    anchors[owners[is_point]] = values[is_point]
    lengths = np.abs(values).max(axis=1, keepdims=True)
    spans = np.where(is_point[:, None], values - anchors[owners], values / np.where(lengths > 0, lengths, 1.0))
    axes, ranks = np.empty((len(counts), size, size)), np.empty(len(counts), np.int64)
    for count in np.unique(counts):
        members = np.flatnonzero(counts == count)
        stacked = spans[generators.starts[members, None] + np.arange(count)]
        _, spreads, axes[members] = np.linalg.svd(stacked, full_matrices=count < size)
        ranks[members] = (spreads > tolerance.POINT).sum(axis=1)
    axes[np.abs(axes) < tolerance.ROUNDING] = 0.0
    axes[ranks == 0] = np.eye(size)
    return axes, ranks


def _along_axes(axes: Floats, rank: int, rows: Polyhedra, corners: Generators, matrices: Floats) -> Polyhedra:
    """Slabs across the thin axes of each image, and its rows along the first `rank`."""
    count, size, ones = len(axes), axes.shape[1], np.ones(rows.dimension)
    thin = np.concatenate([axes[:, rank:], -axes[:, rank:]], axis=1).reshape(-1, size)
    slabs = Polyhedra(thin, np.zeros(len(thin)), starts_of(np.full(count, 2 * (size - rank))), np.ones(size))
    if not rank:
        return slabs
    left, gains, right = np.linalg.svd(axes[:, :rank] @ matrices)
    # In the coordinates `right`, the map is one-to-one on the first `rank`, and ignores the others.
    if rank <= 2:
        source = hull(corners.mapped(Maps(right[:, :rank], np.zeros((count, rank)))), ones[:rank])
    else:
        turned = np.einsum("kij,kj->ki", right[rows.owners], rows.normals)
        source = eliminated(Polyhedra(turned, rows.offsets, rows.starts, ones), rank)
    return slabs.each_with(_carried(source, (left / gains[:, None, :]).transpose(0, 2, 1) @ axes[:, :rank]))
