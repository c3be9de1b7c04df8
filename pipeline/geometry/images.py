"""Images and projections of polyhedra, which may be flat or unbounded.

In the plane they are hulls of vertices. In more dimensions each facet has so many vertices that their rounding errors
can shatter it, so there the rows are carried over instead.
"""

import numpy as np

from pipeline.geometry.lp import unit_rows
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Generators, Maps, Shapes, describe, describe_each, hull
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, Integers, gather, owners_of, power_of_two, reduce_each, starts_of

_AT_ONCE = 5_000


def image_scale(maps: Maps, scale: Floats) -> Floats:
    """The size of the terms of each output."""
    return power_of_two((np.abs(maps.matrix) @ scale + np.abs(maps.shift)).max(axis=0, initial=0.0))


def image(shapes: Shapes, maps: Maps) -> Shapes:
    """The image of each shape under its map, which may be singular or not square."""
    scale, generators = image_scale(maps, shapes.scale), shapes.generators.mapped(maps)
    if len(scale) <= 2 or shapes.dimension.max(initial=0) <= 2:
        return describe(hull(generators, scale))
    scaled = Maps(maps.matrix * shapes.scale / scale[:, None], maps.shift / scale)
    generators = Generators(generators.points / np.append(scale, 1.0), generators.starts)
    axes, ranks, slabs = _principal_axes(generators)
    groups, parts = [np.flatnonzero(ranks == rank) for rank in np.unique(ranks)], []
    for members in groups:
        rows, wide = slabs.take(members), axes[members, : ranks[members[0]]]
        if wide.size:
            rows = rows.each_with(_rows_along(wide, shapes.take(members), scaled.take(members)))
        parts.append(Polyhedra(*unit_rows(rows.normals / scale, rows.offsets), rows.starts, scale))
    return describe(Polyhedra.join(parts).take(np.argsort(np.concatenate(groups))))


def projection(shapes: Shapes, dimension: int) -> Shapes:
    """Each shape's shadow on the first coordinates."""
    if dimension == len(shapes.scale):
        return shapes
    if dimension > 2:
        return describe(_eliminated(shapes.polyhedra, dimension))
    points = shapes.generators.points[:, [*range(dimension), -1]]
    return describe(hull(Generators(points, shapes.generators.starts), shapes.scale[:dimension]))


def _eliminated(polyhedra: Polyhedra, dimension: int) -> Polyhedra:
    """The rows of each shadow on the first coordinates."""
    parts = []
    for members in np.array_split(np.arange(len(polyhedra)), 1 + len(polyhedra) // _AT_ONCE):
        parts.append(polyhedra.take(members))
        while parts[-1].dimension > dimension:
            parts[-1] = _pruned(_eliminate_last(parts[-1]))
    return Polyhedra.join(parts)


def _pruned(polyhedra: Polyhedra) -> Polyhedra:
    """Without redundant rows. One that is too thin to be described keeps them all, and so its place."""
    shapes, kept = describe_each(polyhedra)
    places = np.arange(len(polyhedra)) + len(kept)
    places[kept] = np.arange(len(kept))
    return Polyhedra.join([shapes.polyhedra, polyhedra]).take(places)


def _eliminate_last(polyhedra: Polyhedra) -> Polyhedra:
    """Fourier and Motzkin: each upper bound on the last coordinate is added to each lower bound."""
    rows, owners = np.column_stack([polyhedra.normals * polyhedra.scale, polyhedra.offsets]), polyhedra.owners
    sizes = np.abs(rows[:, :-1]).sum(axis=1)
    slopes = np.where(np.abs(rows[:, -2]) > tolerance.SET * sizes, rows[:, -2], 0.0)
    level, rising, falling = (np.flatnonzero(chosen) for chosen in (slopes == 0, slopes > 0, slopes < 0))
    partners, starts = gather(starts_of(np.bincount(owners[falling], minlength=len(polyhedra))), owners[rising])
    ups, downs = np.repeat(rising, np.diff(starts)), falling[partners]
    sums = rows[ups] / slopes[ups, None] - rows[downs] / slopes[downs, None]
    noise = tolerance.SET * (sizes[ups] / slopes[ups] - sizes[downs] / slopes[downs])
    bounding = np.abs(sums[:, :-2]).sum(axis=1) > noise  # opposite rows say nothing of the other coordinates
    rows, owners = np.vstack([rows[level], sums[bounding]]), np.concatenate([owners[level], owners[ups][bounding]])
    rows, scale = rows[np.argsort(owners, kind="stable")], polyhedra.scale[:-1]
    starts = starts_of(np.bincount(owners, minlength=len(polyhedra)))
    return Polyhedra(*unit_rows(rows[:, :-2] / scale, rows[:, -1]), starts, scale)


def _principal_axes(generators: Generators) -> tuple[Floats, Integers, Polyhedra]:
    """Each image's axes as rows, widest first; how many are not thin; and the slabs that hold it along the others."""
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
    heights = np.column_stack([np.einsum("ij,ij->i", axes[owners, axis], values) for axis in range(size)])
    vertex_starts = starts_of(is_point)[generators.starts]
    limits = reduce_each(np.maximum, np.hstack([heights, -heights])[is_point], vertex_starts, 0)
    thin = np.tile(np.arange(size) >= ranks[:, None], 2)
    normals = np.concatenate([axes, -axes], axis=1)[thin]
    return axes, ranks, Polyhedra(normals, limits[thin], starts_of(thin.sum(axis=1)), np.ones(size))


def _rows_along(axes: Floats, shapes: Shapes, maps: Maps) -> Polyhedra:
    """The rows of each image along the given axes, on which its map has full rank. Both ends of a map are scaled."""
    rank, polyhedra, ones = axes.shape[1], shapes.polyhedra, np.ones(len(shapes.scale))
    left, gains, right = np.linalg.svd(axes @ maps.matrix)
    # In the coordinates `right`, the map is one-to-one on the first `rank`, and ignores the others.
    if rank <= 2:
        corners = shapes.generators.mapped(Maps(right[:, :rank] / shapes.scale, np.zeros((len(shapes), rank))))
        source = hull(corners, ones[:rank])
    else:
        turned = np.einsum("kij,kj->ki", right[polyhedra.owners], polyhedra.normals * shapes.scale)
        source = _eliminated(Polyhedra(turned, polyhedra.offsets, polyhedra.starts, ones), rank)
    inverse = (left / gains[:, None, :]).transpose(0, 2, 1) @ axes
    normals = np.einsum("ki,kij->kj", source.normals, inverse[source.owners])
    offsets = source.offsets + np.einsum("kj,kj->k", normals, maps.shift[source.owners])
    return Polyhedra(normals, offsets, source.starts, np.ones(normals.shape[1]))
