"""The states that are well inside a union of polyhedra."""

import numpy as np

from pipeline.geometry.difference import subtract, thickened
from pipeline.geometry.merging import simplified
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Shapes, describe, intersect, is_planar
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Flags, Floats


def eroded(shapes: Shapes, share: float, domain: Shapes, moving: Flags, expected: float = 0.0) -> Shapes:
    """A union within a convex domain, with its border moved in by about a share of the coordinates' size.

    Borders between its pieces stay, and so do those on the domain's facets that are not `moving`. Nothing is proved of
    the result. In the plane Shapely is tried first, and believed if it leaves nearly the `expected` area.
    """
    if len(shapes) > 1 and is_planar(shapes) and moving.all():
        from pipeline.geometry.planar import planar_unions  # which imports Shapely

        for found in planar_unions(shapes, share):
            if found.volume.sum() > 0.99 * expected:
                return found
    shapes, boundary = simplified(shapes, in_haste=True)[0], domain.polyhedra
    if len(shapes) == 1:
        rows = shapes.polyhedra
        on_boundary = (
            np.abs(_table(rows)[:, None] - _table(boundary)).max(axis=2).min(axis=1, initial=1) < tolerance.POINT
        )
        shapes = describe(rows.moved(-share * rows.row_sizes * ~on_boundary))
    elif len(shapes):
        outside = subtract(domain.in_scale(shapes.scale), shapes)[0]
        shapes = subtract(shapes, thickened(outside, share * np.minimum(outside.sizes, shapes.sizes.max(axis=0))))[0]
    each = np.arange(len(shapes))
    shapes = intersect(shapes.polyhedra, boundary.moved(-share * boundary.row_sizes * moving), each, 0 * each).shapes
    return shapes.take(shapes.dimension == domain.dimension.max())


def _table(rows: Polyhedra) -> Floats:
    return np.column_stack([rows.normals * rows.scale, rows.offsets]) / rows.row_sizes[:, None]
