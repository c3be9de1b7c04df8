"""The fast path in the plane: unions by Shapely, cut into convex pieces again."""

import numpy as np
import shapely

from pipeline.geometry.outlines import outlines
from pipeline.geometry.shapes import Generators, Shapes, describe, hull
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, owners_of, starts_of

_MITRED = {"join_style": "mitre", "mitre_limit": 4.0}


def is_planar(shapes: Shapes) -> bool:
    """Whether all are bounded polygons."""
    return len(shapes.scale) == 2 and bool(np.isfinite(shapes.volume).all() and (shapes.dimension == 2).all())


def planar_union(shapes: Shapes) -> Shapes:
    """The union as disjoint convex polygons, with no more corners than its outline has.

    Pieces that share an edge leave cracks of rounding width. They are closed by growing and shrinking the union.
    """
    corners, starts = outlines(shapes)
    polygons = shapely.polygons(shapely.linearrings(corners / shapes.scale, indices=owners_of(starts)))
    broken = ~shapely.is_valid(polygons)
    polygons[broken] = shapely.convex_hull(polygons[broken])
    grown = shapely.buffer(shapely.union_all(polygons), tolerance.CRACK, **_MITRED)
    outline = shapely.simplify(shapely.buffer(grown, -tolerance.CRACK, **_MITRED), tolerance.CRACK)
    triangles = shapely.get_coordinates(shapely.constrained_delaunay_triangles(outline)).reshape(-1, 4, 2)[:, :3]
    pieces = _joined(triangles)
    points = np.column_stack(
        [np.concatenate([np.zeros((0, 2)), *pieces]) * shapes.scale, np.ones(sum(map(len, pieces)))]
    )
    result = describe(hull(Generators(points, starts_of([len(piece) for piece in pieces])), shapes.scale))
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
