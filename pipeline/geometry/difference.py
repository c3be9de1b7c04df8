"""Differences of polyhedra, and what follows from them: disjoint unions and coverage."""

from dataclasses import replace

import numpy as np

from pipeline.geometry.boxes import BoxIndex
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Shapes, describe_each, intersect
from pipeline.numerics.arrays import Flags, Floats, Integers, gather, starts_of

_FEW_PAIRS_EACH, _FIRST_CUTTERS = 32, 8


def near_pairs(first: Shapes, second: Shapes, limit: float = np.inf) -> tuple[Integers, Integers]:
    """The pairs whose bounding boxes touch, sorted by the first. The search ends once it is past `limit`."""
    return BoxIndex(second.lower, second.upper, second.scale).overlapping(first.lower, first.upper, limit)


def subtract(first: Shapes, second: Shapes, pairs: tuple[Integers, Integers] | None = None) -> tuple[Shapes, Integers]:
    """The closure of what is left of each of `first` without all of `second`, or without those it is paired with.

    Returns convex pieces with disjoint interiors, and for each the index of the polyhedron that it is part of.
    """
    return _subtract_in_rounds(first, second) if pairs is None else _subtract_pairs(first, second, *pairs)


def _subtract_in_rounds(first: Shapes, second: Shapes, groups: Integers | None = None) -> tuple[Shapes, Integers]:
    """Where many shapes overlap, the largest cut first, and what they cover is never paired with the others.

    With `groups`, both operands are the same, and a shape is cut only by the larger ones of its group.
    """
    waiting = np.lexsort((-_sizes(second), -second.dimension))
    ranks, pieces, origins = np.argsort(waiting), first, np.arange(len(first))
    few = _FEW_PAIRS_EACH * max(len(first), len(second))
    count = len(second) if len(near_pairs(first, second, few)[0]) <= few else _FIRST_CUTTERS
    while len(waiting) and len(pieces):
        cutters, waiting, count = waiting[:count], waiting[count:], 2 * count
        index = BoxIndex(second.lower[cutters], second.upper[cutters], second.scale)
        firsts, seconds = index.overlapping(pieces.lower, pieces.upper)
        seconds = cutters[seconds]
        if groups is not None:
            yields = (ranks[seconds] < ranks[origins[firsts]]) & (groups[seconds] == groups[origins[firsts]])
            firsts, seconds = firsts[yields], seconds[yields]
        pieces, parents = _subtract_pairs(pieces, second, firsts, seconds)
        origins = origins[parents]
        if groups is not None:
            waiting = waiting[np.isin(waiting, origins)]
    return pieces, origins


def _sizes(shapes: Shapes) -> Floats:
    """Volumes, or where there are none, a measure that orders shapes much as they would."""
    return np.where(shapes.volume > 0, shapes.volume, ((shapes.upper - shapes.lower) / shapes.scale).sum(axis=1))


def _subtract_pairs(first: Shapes, second: Shapes, firsts: Integers, seconds: Integers) -> tuple[Shapes, Integers]:
    pieces, origins = first, np.arange(len(first))
    finished, finished_origins = [], []
    while True:
        common = intersect(pieces.polyhedra, second.polyhedra, firsts, seconds)
        common = common.take(common.shapes.dimension == pieces.dimension[common.firsts])
        untouched = np.bincount(common.firsts, minlength=len(pieces)) == 0
        finished.append(pieces.take(untouched))
        finished_origins.append(origins[untouched])
        common = common.take(~np.isin(common.firsts, common.firsts[~common.was_cut]))
        if not len(common.firsts):
            break

        # Each piece loses its largest overlap, and its parts inherit the others.
        order = np.lexsort((-_sizes(common.shapes), common.firsts))
        chosen = order[np.unique(common.firsts[order], return_index=True)[1]]
        largest = common.take(chosen)
        cutters = largest.shapes.polyhedra.keep_rows(largest.sources >= 0)
        parents = largest.firsts[cutters.owners]
        parts, kept = describe_each(pieces.polyhedra.take(parents).each_with(_outsides(cutters)))
        solid = parts.dimension == pieces.dimension[parents[kept]]
        parents, parts = parents[kept][solid], parts.take(solid)

        others = np.delete(np.arange(len(common.firsts)), chosen)
        inherited, starts = gather(starts_of(np.bincount(common.firsts[others], minlength=len(pieces))), parents)
        firsts, seconds = np.repeat(np.arange(len(parts)), np.diff(starts)), common.seconds[others[inherited]]
        pieces, origins = parts, origins[parents]
    origins = np.concatenate(finished_origins)
    order = np.argsort(origins, kind="stable")
    return Shapes.join(finished).take(order), origins[order]


def _outsides(cutters: Polyhedra) -> Polyhedra:
    """For each row of each cutter: inside the rows before it, and outside this one."""
    first_rows = cutters.starts[cutters.owners]
    counts = np.arange(len(cutters.offsets)) - first_rows + 1
    starts = starts_of(counts)
    rows = np.arange(starts[-1]) + np.repeat(first_rows - starts[:-1], counts)
    signs = np.ones(len(rows))
    signs[starts[1:] - 1] = -1.0
    return Polyhedra(signs[:, None] * cutters.normals[rows], signs * cutters.offsets[rows], starts, cutters.scale)


def thickened(shapes: Shapes, amounts: Floats) -> Shapes:
    """Each shape with its rows moved out by up to amounts[k] in each coordinate, for use as a cutter.

    A sharp corner would move far, so the bounding box, moved likewise, cuts it off. The vertices stay as they were.
    """
    rows, lower, upper = shapes.polyhedra, shapes.lower - amounts, shapes.upper + amounts
    rows = rows.moved(np.einsum("ij,ij->i", np.abs(rows.normals), amounts[rows.owners]))
    return replace(
        shapes, polyhedra=rows.each_with(Polyhedra.boxes(lower, upper, rows.scale)), lower=lower, upper=upper
    )


def covered(first: Shapes, second: Shapes, pairs: tuple[Integers, Integers] | None = None) -> Flags:
    """Which of `first` lie within the union of `second`."""
    return np.bincount(subtract(first, second, pairs)[1], minlength=len(first)) == 0


def disjoint(shapes: Shapes, groups: Integers | None = None) -> tuple[Shapes, Integers]:
    """The same union without overlaps, as `subtract` returns it. Only shapes of one group are compared."""
    return _subtract_in_rounds(shapes, shapes, np.zeros(len(shapes), np.int64) if groups is None else groups)
