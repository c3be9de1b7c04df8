"""The fast path in the plane: unions by Shapely, cut into convex pieces again."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import shapely
from shapely.errors import GEOSException

from pipeline.geometry.generators import Generators
from pipeline.geometry.hulls import hull
from pipeline.geometry.outlines import outlines
from pipeline.geometry.shapes import Shapes, describe
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, owners_of, power_of_two, starts_of

_MITRED = {"join_style": "mitre", "mitre_limit": 4.0}


def planar_unions(shapes: Shapes, inset: float = 0.0) -> Iterator[Shapes]:
    """Attempts at the union as disjoint convex polygons, with no more corners than its outline has.

    Shapely can lose polygons without a word, so each must be checked. Pieces that share an edge leave cracks of
    rounding width, which are closed by growing and shrinking: first the union, and else each piece. The
    outline is moved in by `inset`, as a share of the coordinates' size.
    """
    (corners, starts), size = outlines(shapes), power_of_two(shapes.sizes.max(axis=0))
    polygons = shapely.polygons(shapely.linearrings(corners / size, indices=owners_of(starts)))
    broken = ~shapely.is_valid(polygons)
    polygons[broken] = shapely.convex_hull(polygons[broken])
    for on_grid in (False, True):
        try:
            with np.errstate(all="ignore"):
                parts = shapely.buffer(polygons, tolerance.CRACK, **_MITRED) if on_grid else polygons
                union = shapely.union_all(parts, grid_size=tolerance.CRACK / 64 if on_grid else None)
                grown = union if on_grid else shapely.buffer(union, tolerance.CRACK, **_MITRED)
                pieces = _in_pieces(grown, inset, size, shapes.scale)
        except GEOSException:
            continue
        yield pieces


def _in_pieces(grown: shapely.Geometry, inset: float, size: Floats, scale: Floats) -> Shapes:
    outline = shapely.simplify(shapely.buffer(grown, -tolerance.CRACK - inset, **_MITRED), tolerance.CRACK + inset / 64)
    triangles = shapely.get_coordinates(shapely.constrained_delaunay_triangles(outline)).reshape(-1, 4, 2)[:, :3]
    pieces = _joined(triangles)
    points = np.column_stack([np.concatenate([np.zeros((0, 2)), *pieces]) * size, np.ones(sum(map(len, pieces)))])
    rows = hull(Generators(points, starts_of([len(piece) for piece in pieces])), size)
    result = describe(replace(rows, scale=scale))
    return result.take(result.dimension == 2)


def _joined(triangles: Floats) -> list[Floats]:
    """Hertel and Mehlhorn: remove each diagonal whose two sides make a convex polygon, the longest first."""
    points, numbers = np.unique(triangles.reshape(-1, 2), axis=0, return_inverse=True)
    coordinates = points.tolist()

    def turns_left(before: int, at: int, after: int) -> bool:
        (ax, ay), (bx, by), (cx, cy) = coordinates[before], coordinates[at], coordinates[after]
        return bool((bx - ax) * (cy - by) >= (by - ay) * (cx - bx))

    following: dict[tuple[int, int], int] = {}  # for each directed edge, the next and the last corner of its polygon
    preceding: dict[tuple[int, int], int] = {}
    for ring in numbers.reshape(-1, 3).tolist():
        a, b, c = ring if turns_left(*ring) else ring[::-1]
        following |= {(a, b): c, (b, c): a, (c, a): b}
        preceding |= {(a, b): c, (b, c): a, (c, a): b}
    diagonals = [(a, b) for a, b in following if a < b and (b, a) in following]
    for a, b in sorted(diagonals, key=lambda edge: -np.abs(points[edge[0]] - points[edge[1]]).sum()):
        joints = [(preceding[a, b], a, following[b, a]), (preceding[b, a], b, following[a, b])]
        if all(turns_left(*joint) for joint in joints):
            for before, at, after in joints:
                following[before, at], preceding[at, after] = after, before
            del following[a, b], following[b, a]
    rings = []
    while following:
        edge, ring = next(iter(following)), []
        while edge in following:
            ring.append(edge[0])
            edge = edge[1], following.pop(edge)
        rings.append(points[ring])
    return rings
