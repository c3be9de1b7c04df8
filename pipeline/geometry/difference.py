"""Differences of polyhedra, and what follows from them: disjoint unions and coverage."""

import numpy as np

from pipeline.arrays import Flags, Integers, gather, starts_of
from pipeline.geometry.boxes import BoxIndex
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Shapes, describe_each, intersect


def near_pairs(first: Shapes, second: Shapes) -> tuple[Integers, Integers]:
    """The pairs whose bounding boxes touch, sorted by the first."""
    return BoxIndex(second.lower, second.upper, second.scale).overlapping(first.lower, first.upper)


def subtract(first: Shapes, second: Shapes, pairs: tuple[Integers, Integers] | None = None) -> tuple[Shapes, Integers]:
    """The closure of what is left of each of `first` without all of `second`, or without those it is paired with.

    Returns convex pieces with disjoint interiors, and for each the index of the polyhedron that it is part of.
    """
    firsts, seconds = near_pairs(first, second) if pairs is None else pairs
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
        sizes = (common.shapes.upper - common.shapes.lower) / first.scale
        sizes = np.where(common.shapes.volume > 0, common.shapes.volume, sizes.sum(axis=1))
        order = np.lexsort((-sizes, common.firsts))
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


def covered(first: Shapes, second: Shapes, pairs: tuple[Integers, Integers] | None = None) -> Flags:
    """Which of `first` lie within the union of `second`."""
    return np.bincount(subtract(first, second, pairs)[1], minlength=len(first)) == 0


def disjoint(shapes: Shapes, groups: Integers | None = None) -> tuple[Shapes, Integers]:
    """The same union without overlaps, as `subtract` returns it. Only shapes of one group are compared."""
    firsts, seconds = near_pairs(shapes, shapes)
    rank = np.empty(len(shapes), np.int64)
    rank[np.lexsort((-np.nan_to_num(shapes.volume), -shapes.dimension))] = np.arange(len(shapes))
    yields = (rank[seconds] < rank[firsts]) & (True if groups is None else groups[firsts] == groups[seconds])
    return subtract(shapes, shapes, (firsts[yields], seconds[yields]))
