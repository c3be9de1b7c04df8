"""Shapes in the plane as lists of corners."""

import numpy as np

from pipeline.geometry.shapes import Shapes
from pipeline.numerics.arrays import Floats, Integers, kernel_array, picked
from pipeline.numerics.compiled import kernel


def outlines(shapes: Shapes) -> tuple[Floats, Integers]:
    """The corners of each bounded shape in counter-clockwise order, and where those of each start."""
    corners, starts = shapes.generators.points[:, :2], shapes.generators.starts
    offsets = (corners - np.repeat(shapes.center, np.diff(starts), axis=0)) / shapes.scale
    order = np.empty(len(corners), np.int64)
    _sort_each(np.arctan2(offsets[:, 1], offsets[:, 0]), kernel_array(starts), order)
    return picked(corners, order), starts


@kernel
def _sort_each(angles: Floats, starts: Integers, order: Integers) -> None:
    """By insertion, as a polygon has few corners."""
    for item in range(len(starts) - 1):
        for corner in range(starts[item], starts[item + 1]):
            place = corner
            while place > starts[item] and angles[order[place - 1]] > angles[corner]:
                order[place], place = order[place - 1], place - 1
            order[place] = corner
