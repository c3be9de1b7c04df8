"""The Minkowski sum of unions of polyhedra, and the Pontryagin difference, which undoes it."""

from dataclasses import replace

import numpy as np

from pipeline.errors import InputError
from pipeline.geometry.difference import subtract
from pipeline.geometry.generators import Generators, Maps
from pipeline.geometry.merging import simplified
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.scales import common_scale, fitted
from pipeline.geometry.shapes import Shapes, describe
from pipeline.geometry.spans import spanned, split_generators
from pipeline.numerics.deadline import checkpoint

MAX_PAIRS = 1_000_000


def minkowski_sum(first: Shapes, second: Shapes) -> Shapes:
    """All x + y. Each pair of pieces gives the hull of the sums of their vertices."""
    if len(first) * len(second) > MAX_PAIRS:
        raise InputError(f"a Minkowski sum may have {MAX_PAIRS:,} pairs of pieces: merge the sets first")
    others, sums = [split_generators(second, index) for index in range(len(second))], []
    for points, rays in (split_generators(first, index) for index in range(len(first))):
        checkpoint()
        for addends, more_rays in others:
            corners = (points[:, None] + addends).reshape(-1, points.shape[1])
            sums.append(spanned(corners, np.vstack([rays, more_rays]))[0])
    return describe(fitted(Polyhedra.of(sums, np.ones(len(first.scale)))))


def tightened(rows: Polyhedra, body: Generators) -> Polyhedra:
    """Each polyhedron's x with x + body inside it. An unbounded body fits only along a polyhedron's own rays."""
    reach = body.support(rows.normals, np.zeros(len(rows.offsets), np.int64))
    fits = np.bincount(rows.owners, np.isinf(reach), len(rows)) == 0
    return rows.moved(-np.where(np.isinf(reach), 0.0, reach)).take(fits)


def pontryagin_difference(shapes: Shapes, body: Shapes) -> Shapes:
    """All x with x + body in the union, for one convex body: the x from which it cannot reach the union's complement.

    A part without an interior may be missed, unless the body fits into one piece there.
    """
    if not len(shapes):
        return shapes
    scale = np.maximum(shapes.scale, common_scale(shapes, body))
    shapes = simplified(shapes)[0].in_scale(scale)
    singly = describe(tightened(shapes.polyhedra, body.generators))
    if len(shapes) == 1:
        return singly
    box = Polyhedra.boxes(shapes.lower.min(axis=0, keepdims=True), shapes.upper.max(axis=0, keepdims=True), scale)
    mirrored = replace(body, generators=body.generators.mapped(Maps.same(1, -np.eye(len(scale)))))
    reached = minkowski_sum(subtract(describe(box), shapes)[0], mirrored).in_scale(scale)
    found = subtract(describe(tightened(box, body.generators)), reached)[0]
    return Shapes.join([found, subtract(singly.take(singly.dimension < len(scale)), found)[0]])
