"""Fewer pieces for the same union."""

import numpy as np

from pipeline.geometry.containment import holding
from pipeline.geometry.difference import covered, disjoint, near_pairs, subtract, thickened
from pipeline.geometry.generators import Generators
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Shapes, describe, describe_each, intersect, is_planar
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Flags, Integers, owners_of

_AT_ONCE = 50_000


def simplified(shapes: Shapes, *, in_haste: bool = False) -> tuple[Shapes, bool]:
    """The same union in few pieces, given pieces that overlap heavily; and whether they are disjoint now.

    `in_haste`, a union in the plane is checked at the vertices and centres of both, and not by subtracting.
    """
    shapes = shapes.take(needed_pieces(shapes))
    if len(shapes) < 2:
        return shapes, True
    is_solid = shapes.dimension == 2
    if len(shapes.scale) == 2 and is_solid.any() and not is_solid.all():
        solid, is_disjoint = simplified(shapes.take(is_solid), in_haste=in_haste)
        return Shapes.join([solid, simplified(shapes.take(~is_solid))[0]]), is_disjoint
    if is_planar(shapes):
        from pipeline.geometry.planar import planar_unions  # which imports Shapely

        for union in planar_unions(shapes):
            if not len(_outside(union, shapes, in_haste)):
                lost = _outside(shapes, union, in_haste)
                if not len(lost):
                    return union, True
                if lost.volume.sum() < tolerance.VOLUME * union.volume.sum():  # specks, which are put back
                    return Shapes.join([union, subtract(disjoint(lost)[0], union)[0]]), True
        return merge(disjoint(shapes)[0])[0], True
    shapes = _without_contained(shapes)
    whole = _envelope(shapes)
    if not whole.volume.sum() > shapes.volume.sum() * (1 + tolerance.VOLUME) and covered(whole, shapes).all():
        return whole, True
    return merge(shapes)[0], False


def _outside(inner: Shapes, outer: Shapes, in_haste: bool) -> Shapes:
    """The parts of `inner` that `outer` does not cover, but for cracks."""
    cover = thickened(outer, 4 * tolerance.CRACK * outer.sizes)
    if in_haste:
        points = np.vstack([inner.center, inner.generators.points[:, :-1]])
        owners = np.concatenate([np.arange(len(inner)), owners_of(inner.generators.starts)])
        inner = inner.take(np.unique(owners[~holding(cover, points)]))
    return subtract(inner, cover)[0] if len(inner) else inner


def _envelope(shapes: Shapes) -> Shapes:
    """What the rows that all shapes satisfy enclose. It is their union if that is convex."""
    rows = np.column_stack([shapes.polyhedra.normals, -shapes.polyhedra.offsets])
    room, points = 16 * tolerance.SET * shapes.polyhedra.row_sizes, shapes.generators.points
    points, count = np.random.default_rng(0).permutation(points), 16
    while len(points) and len(rows):  # a few points rule most rows out
        valid = (rows @ points[:count].T).max(axis=1) <= room
        rows, room, points = rows[valid], room[valid], points[count:]
        count = min(2 * count, 1 + 100 * _AT_ONCE // (1 + len(rows)))
    return describe(Polyhedra(rows[:, :-1], -rows[:, -1], np.array([0, len(rows)]), shapes.scale))


def needed_pieces(shapes: Shapes) -> Flags:
    """False for those that lie within pieces of more dimensions, as where two solid pieces touch."""
    needed = np.ones(len(shapes), bool)
    for dimension in np.unique(shapes.dimension)[:-1]:
        flat = shapes.dimension == dimension
        needed[flat] = ~covered(shapes.take(flat), shapes.take(shapes.dimension > dimension))
    return needed


def _without_contained(shapes: Shapes) -> Shapes:
    inner, outer = near_pairs(shapes, shapes)
    room = tolerance.POINT * shapes.scale
    fits = (shapes.lower[inner] >= shapes.lower[outer] - room) & (shapes.upper[inner] <= shapes.upper[outer] + room)
    inner, outer = (ends[fits.all(axis=1) & (inner != outer)] for ends in (inner, outer))
    found = intersect(shapes.polyhedra, shapes.polyhedra, inner, outer)
    inner, outer = found.firsts[~found.was_cut], found.seconds[~found.was_cut]
    mutual = np.isin(inner * len(shapes) + outer, outer * len(shapes) + inner)
    return shapes.take(~np.isin(np.arange(len(shapes)), inner[~mutual | (outer < inner)]))


def merge(shapes: Shapes, groups: Integers | None = None) -> tuple[Shapes, Integers]:
    """Join pairs whose union is convex until none is left. Only shapes of one group join; returns the groups too."""
    groups = np.zeros(len(shapes), np.int64) if groups is None else groups
    fresh = np.ones(len(shapes), bool)
    while fresh.any():
        ones, others = near_pairs(shapes, shapes)
        worth = (ones < others) & (groups[ones] == groups[others]) & (fresh[ones] | fresh[others])
        ones, others = ones[worth], others[worth]
        parts = [_convex_unions(shapes, ones[i : i + _AT_ONCE], others[i : i + _AT_ONCE])
                 for i in range(0, len(ones), _AT_ONCE)]  # fmt: skip
        if not parts:
            break
        unions = Shapes.join([part[0] for part in parts])
        ones, others = (np.concatenate([part[side] for part in parts]) for side in (1, 2))
        chosen = _matching(len(shapes), ones, others)
        unused, fresh = np.ones(len(shapes), bool), np.zeros(len(shapes), bool)
        unused[ones[chosen]] = unused[others[chosen]] = False
        shapes = Shapes.join([shapes.take(unused), unions.take(chosen)])
        groups = np.concatenate([groups[unused], groups[ones[chosen]]])
        fresh = np.concatenate([fresh[unused], np.ones(chosen.sum(), bool)])
    return shapes, groups


def _valid_rows(polyhedra: Polyhedra, generators: Generators) -> Flags:
    """Which rows of polyhedron k hold at all of the k-th generators."""
    return generators.support(polyhedra.normals, polyhedra.owners) <= polyhedra.widened(tolerance.SET).offsets


def _convex_unions(shapes: Shapes, ones: Integers, others: Integers) -> tuple[Shapes, Integers, Integers]:
    """A union is convex exactly when it fills its envelope: the rows of each that the other satisfies too."""
    halves = []
    for own, other in ((ones, others), (others, ones)):
        polyhedra = shapes.polyhedra.take(own)
        halves.append(polyhedra.keep_rows(_valid_rows(polyhedra, shapes.generators.take(other))))
    envelopes, kept = describe_each(halves[0].each_with(halves[1]))
    ones, others = ones[kept], others[kept]
    too_large = envelopes.volume > (shapes.volume[ones] + shapes.volume[others]) * (1 + np.sqrt(tolerance.VOLUME))
    envelopes, ones, others = envelopes.take(~too_large), ones[~too_large], others[~too_large]
    pairs = np.repeat(np.arange(len(ones)), 2), np.column_stack([ones, others]).ravel()
    filled = covered(envelopes, shapes, pairs)
    return envelopes.take(filled), ones[filled], others[filled]


def _matching(count: int, ones: Integers, others: Integers) -> Flags:
    """A maximal set of pairs of which no two share a shape."""
    chosen, free = np.zeros(len(ones), bool), np.ones(count, bool)
    ranks = np.random.default_rng(0).permutation(len(ones))
    while (open_pairs := np.flatnonzero(free[ones] & free[others])).size:
        best = np.full(count, len(ones))
        for ends in (ones, others):
            np.minimum.at(best, ends[open_pairs], ranks[open_pairs])
        wins = open_pairs[
            (best[ones[open_pairs]] == ranks[open_pairs]) & (best[others[open_pairs]] == ranks[open_pairs])
        ]
        chosen[wins] = True
        free[ones[wins]] = free[others[wins]] = False
    return chosen
