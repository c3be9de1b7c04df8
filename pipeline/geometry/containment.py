"""Which points lie in a union of shapes."""

from collections.abc import Callable

import numpy as np

from pipeline.geometry.boxes import BoxIndex
from pipeline.geometry.shapes import Shapes
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Flags, Floats, Integers, kernel_array
from pipeline.numerics.compiled import kernel


def holding(shapes: Shapes, points: Floats, index: Callable[[], BoxIndex] | None = None) -> Flags:
    """For each point, whether it is in some shape or within rounding of one. `index` gives a kept index of them."""
    boxes = index() if index else BoxIndex(shapes.lower, shapes.upper, shapes.scale)
    inside, rows = np.zeros(len(points), bool), shapes.polyhedra
    fixed = [kernel_array(part) for part in (rows.normals, rows.offsets, rows.starts, rows.scale, points)]
    for asked, pieces in boxes.overlapping_in_parts(points, points):
        _mark(*[*fixed, asked, pieces, inside])
    return inside


@kernel
def _mark(
    normals: Floats, offsets: Floats, starts: Integers, scale: Floats, points: Floats, asked: Integers,
    pieces: Integers, inside: Flags,
) -> None:  # fmt: skip
    for pair in range(len(asked)):
        point = asked[pair]
        if inside[point]:
            continue
        inside[point] = True
        for row in range(starts[pieces[pair]], starts[pieces[pair] + 1]):
            excess, size = -offsets[row], abs(offsets[row])
            for axis in range(len(scale)):
                excess += normals[row, axis] * points[point, axis]
                size += abs(normals[row, axis]) * max(abs(points[point, axis]), scale[axis])
            if excess > tolerance.SET * size:
                inside[point] = False
                break
