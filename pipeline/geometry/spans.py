"""From vertices and rays to rows and back, in any dimension."""

from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial

import numpy as np
import scipy

from pipeline.errors import InputError
from pipeline.geometry.halfspaces import HalfSpaces
from pipeline.geometry.inequalities import Inequality, System
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.scales import fitted
from pipeline.geometry.shapes import Shapes, describe_each
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Array, Floats, Integers, power_of_two, unit_length

MAX_DIMENSION = 8
"""Beyond this, only the hull of a few more points than a simplex has is within reach."""
_FEW_MORE = 16
_PREFERRED = 2.0**10
"""A facet is laid through its rays before its points."""


def spanned(points: Floats, rays: Floats) -> tuple[HalfSpaces, Callable[[], System] | None]:
    """The hull in floats, and a function that gives its rows without rounding.

    Qhull says only which points and rays share a facet. Its direction is then worked out exactly, so that a ray does
    not cross it far out, and it rests on the outermost point, so that none is lost.
    """
    size, rays = points.shape[1], rays[rays.any(axis=1)]
    if not len(points):
        return HalfSpaces(np.zeros((1, size)), [-1.0]), None
    points = np.unique(points, axis=0)
    extents = np.maximum(np.ptp(points, axis=0), tolerance.CANCELLATION * np.abs(points).max(axis=0))
    scale = _units(extents, rays)
    heights = np.repeat([1.0, 0.0], [len(points), len(rays)])[:, None]
    exact = np.hstack([heights, np.vstack([points, rays])])
    scaled = np.hstack([heights, np.vstack([(points - points.mean(axis=0)) / scale, unit_length(rays / scale)])])
    basis = _independent(scaled)
    axes = np.append(0, 1 + _independent(_differences(scaled[basis]).T, len(basis) - 1))
    normals = [np.zeros((0, size), object)]
    for axis in np.setdiff1d(np.arange(size + 1), axes):
        normal = _normal(exact[basis], np.append(axes, axis))
        normals += [normal, -normal]
    for members, outward in _facets(scaled[:, axes], _PREFERRED ** (1 - heights)):
        if heights[members].any():  # else it is the face at infinity
            normal = _normal(exact[members], axes)
            normals.append(normal * int(np.sign((normal.astype(float) * scale)[axes[1:] - 1] @ outward[1:])))
    fractions = np.vstack(normals)
    rows = fractions.astype(float)
    rows[np.abs(rows * scale) < tolerance.ROUNDING * np.abs(rows * scale).max(axis=1, keepdims=True)] = 0.0
    kept = (rows @ rays.T <= tolerance.DOUBT * np.abs(rows) @ np.abs(rays.T)).all(axis=1)  # Qhull may be misled
    hull = HalfSpaces(rows[kept] + 0.0, np.array([(points @ row).max() for row in rows[kept]]) + 0.0)
    return hull, partial(_resting_on, fractions[kept], points)


def _resting_on(normals: Array, points: Floats) -> System:
    """Rows with these normals, each through the outermost point. Floating point finds those that may be that."""
    rows = []
    for normal, rounded in zip(normals, normals.astype(float), strict=True):
        values = points @ rounded
        outermost = points[values >= values.max() - tolerance.SET * (np.abs(points) @ np.abs(rounded)).max()]
        rows.append(Inequality.of(normal, max(normal @ [*map(Fraction, point)] for point in outermost.tolist())))
    return tuple(rows)


def _units(extents: Floats, rays: Floats) -> Floats:
    """Units in which the points' extents are about 1. Where they have none, the rays tell."""
    lengths = (np.abs(rays[:, extents > 0]) / extents[extents > 0]).max(axis=1, initial=0.0)
    reach = np.abs(rays) / np.where(lengths > 0, lengths, np.abs(rays).max(axis=1, initial=0.0))[:, None]
    return power_of_two(np.vstack([extents, reach]).max(axis=0))


def _differences(basis: Floats) -> Floats:
    """The directions that some points and rays span."""
    return basis[:, 1:] - basis[:, :1] * basis[basis[:, 0].argmax(), 1:]


def _independent(rows: Floats, count: int | None = None) -> Integers:
    """So many rows that are far from dependent, or else as many as rounding lets be told apart."""
    triangle, order = scipy.linalg.qr(rows.T, mode="r", pivoting=True, check_finite=False)
    sizes = np.abs(np.diagonal(triangle))
    return order[: (sizes > tolerance.SET * sizes[0]).sum() if count is None else count]


def _facets(generators: Floats, weights: Floats) -> Iterator[tuple[Integers, Floats]]:
    """Generators that span each facet of a solid cone, and its rough outward normal. Qhull sees even a sliver round."""
    rank = generators.shape[1]
    if rank > MAX_DIMENSION + 1 and len(generators) > rank + _FEW_MORE:
        raise InputError(f"a hull of many vertices may have {MAX_DIMENSION} dimensions, not {rank - 1}: give A and b")
    if rank == 1:
        return
    rounded, spreads, turn = np.linalg.svd(generators, full_matrices=False)
    try:
        hull = scipy.spatial.ConvexHull(np.vstack([rounded, np.zeros(rank)]), qhull_options="Qx Q12 C-1e-13")
    except scipy.spatial.QhullError:
        raise InputError("the vertices are too nearly degenerate for their hull to be found: give A and b") from None
    is_side = np.abs(hull.equations[:, -1]) < tolerance.POINT
    sides, owners = np.unique(hull.equations[is_side, :-1], axis=0, return_inverse=True)
    corners = hull.simplices[is_side][np.argsort(owners)]
    for side, own in zip(sides, np.split(corners, np.bincount(owners).cumsum()), strict=False):
        members = np.unique(own[own < len(rounded)])
        yield members[_independent(rounded[members] * weights[members], rank - 1)], side / spreads @ turn


def _normal(generators: Floats, axes: Integers) -> Array:
    """Within some axes, the direction across generators that are one fewer, by Bareiss's elimination on integers."""
    ratios = [[value.as_integer_ratio() for value in row] for row in generators[:, axes].tolist()]
    table = [[top * (max(pair[1] for pair in row) // bottom) for top, bottom in row] for row in ratios]
    previous, pivots = 1, []
    for place in range(len(table)):
        row = table[place]
        pivots.append(column := next(k for k, value in enumerate(row) if value))
        table = [
            other
            if other is row
            else [(a * row[column] - b * other[column]) // previous for a, b in zip(other, row, strict=True)]
            for other in table
        ]
        previous = row[column]
    (free,) = set(range(len(axes))) - set(pivots)
    entries = {free: previous} | {column: -row[free] for column, row in zip(pivots, table, strict=True)}
    normal = np.full(generators.shape[1], Fraction(0), object)
    largest = max(abs(value) for column, value in entries.items() if column)
    for column in range(1, len(axes)):
        normal[axes[column]] = Fraction(entries[column], largest)
    return normal[1:]


def split_generators(shapes: Shapes, index: int) -> tuple[Floats, Floats]:
    """The vertices and the unit rays of one shape."""
    points = shapes.generators.points[slice(*shapes.generators.starts[index : index + 2])]
    vertices, rays = points[points[:, -1] > 0, :-1], points[points[:, -1] == 0, :-1]
    for part in vertices, rays:  # what rounding leaves of a zero would pass for an extent
        shares = np.abs(part / shapes.scale)
        part[
            shares
            <= 4 * tolerance.ROUNDING * shares.max(axis=None if part is vertices else 1, keepdims=True, initial=0)
        ] = 0.0
    fractions, exponents = np.frexp(rays / np.abs(rays).max(axis=1, keepdims=True))
    return vertices, unit_length(np.ldexp(np.round(fractions / tolerance.SET) * tolerance.SET, exponents))


def generators_of_each(polyhedra: Polyhedra) -> list[tuple[Floats, Floats]]:
    (shapes, kept), none = describe_each(polyhedra), np.zeros((0, polyhedra.dimension))
    found = {index: split_generators(shapes, place) for place, index in enumerate(kept.tolist())}
    return [found.get(index, (none, none)) for index in range(len(polyhedra))]


def generators_of(polyhedron: HalfSpaces) -> tuple[Floats, Floats]:
    return generators_of_each(fitted(Polyhedra.of([polyhedron], np.ones(polyhedron.dimension))))[0]
