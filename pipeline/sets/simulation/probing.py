"""States to try, and where they lie."""

from collections.abc import Callable

import numpy as np

from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Shapes
from pipeline.numerics.arrays import Floats, gather, owners_of, power_of_two, reduce_each

Probes = Callable[[np.random.Generator, int], Floats]
"""Gives about so many states that are worth trying."""

_COMPARISONS_AT_ONCE = 2**22


def inside(shapes: Shapes, random: np.random.Generator, count: int) -> tuple[Floats, Floats, Floats]:
    """For so many pieces, the largest first, then at random: a vertex, a state anywhere, and one in a facet."""
    if not len(shapes):
        return (np.zeros((0, len(shapes.scale))),) * 3
    largest = np.argsort(-np.nan_to_num(shapes.volume))[: count // 4] if len(shapes) > count else np.arange(len(shapes))
    chosen = np.concatenate([largest, random.integers(len(shapes), size=count - len(largest))])
    corners, starts = shapes.generators.take(chosen)
    corners, heights = corners.copy(), corners[:, -1]
    reach = np.abs(corners[:, :-1] / shapes.scale).max(axis=1, keepdims=True, initial=1e-300)
    corners[heights == 0] *= (10.0 ** random.uniform(-1, 2, reach.shape) / reach)[heights == 0]
    order = np.lexsort((random.random(len(corners)) * heights, owners_of(starts)))
    vertices, weights = corners[order[starts[1:] - 1], :-1], random.exponential(size=(len(corners), 1))
    mixed = np.add.reduceat(corners * weights, starts[:-1])
    anywhere = mixed[:, :-1] / mixed[:, -1:]
    return vertices, anywhere, _exit(shapes.polyhedra.take(chosen), anywhere, shapes.center[chosen])


def _exit(rows: Polyhedra, through: Floats, centers: Floats) -> Floats:
    """Where the ray from each centre through a state leaves its polyhedron, or that state if it does not."""
    rates = np.einsum("ij,ij->i", rows.normals, (through - centers)[rows.owners])
    room = rows.offsets - np.einsum("ij,ij->i", rows.normals, centers[rows.owners])
    with np.errstate(all="ignore"):
        lengths = reduce_each(np.minimum, np.where((rates > 0) & (room > 0), room / rates, np.inf), rows.starts, np.inf)
    return centers + np.where(lengths < 1e6, lengths, 1.0)[:, None] * (through - centers)


def rounded(points: Floats, sizes: Floats, random: np.random.Generator) -> Floats:
    """The points, with most coordinates moved to a coarse binary grid. Ties and kinks tend to lie at such numbers."""
    spacings = power_of_two(sizes) * 2.0 ** -random.integers(0, 7, (len(points), 1))
    return np.where(random.random(points.shape) < 0.75, np.round(points / spacings) * spacings + 0.0, points)


def around(*places: Shapes) -> Probes:
    """States in some pieces, at their vertices, at round numbers, and just beyond their facets."""
    size = min(len(shapes.scale) for shapes in places)

    def probes(random: np.random.Generator, count: int) -> Floats:
        parts = []
        for shapes in places:
            vertices, anywhere, border = inside(shapes, random, count // len(places))
            beyond = border + (border - anywhere) * 10.0 ** random.uniform(-3, 0, (len(border), 1))
            parts.append(np.vstack([vertices, anywhere, beyond, rounded(anywhere, shapes.scale, random)])[:, :size])
        return np.vstack(parts)

    return probes


def beyond(rows: Polyhedra, points: Floats, scale: Floats, boxes: tuple[Floats, Floats] | None = None) -> Floats:
    """How far each point is outside the nearest polyhedron, as a share of the terms. Negative inside.

    With `boxes`, a polyhedron is tried only for the points in its box, and the answer is inf for a point in none.
    """
    result, size = np.full(len(points), np.inf), max(_COMPARISONS_AT_ONCE // max(len(rows), len(rows.offsets), 1), 1)
    if boxes is None and len(rows) == 1:
        terms = np.maximum(np.abs(points), scale) @ np.abs(rows.normals).T + np.abs(rows.offsets)
        return ((points @ rows.normals.T - rows.offsets) / np.maximum(terms, 1e-300)).max(axis=1, initial=-np.inf)
    for start in range(0, len(points), size):
        some = points[start : start + size]
        if boxes is None:
            asked, pieces = np.divmod(np.arange(len(some) * len(rows)), max(len(rows), 1))
        else:
            asked, pieces = np.nonzero((some[:, :1] >= boxes[0][:, 0]) & (some[:, :1] <= boxes[1][:, 0]))
            fits = ((some[asked] >= boxes[0][pieces]) & (some[asked] <= boxes[1][pieces])).all(axis=1)
            asked, pieces = asked[fits], pieces[fits]
        own, starts = gather(rows.starts, pieces)
        normals, offsets, each = rows.normals[own], rows.offsets[own], some[asked[owners_of(starts)]]
        terms = np.einsum("ij,ij->i", np.abs(normals), np.maximum(np.abs(each), scale)) + np.abs(offsets)
        shares = (np.einsum("ij,ij->i", normals, each) - offsets) / np.maximum(terms, 1e-300)
        np.minimum.at(result, start + asked, reduce_each(np.maximum, shares, starts, -np.inf))
    return result
