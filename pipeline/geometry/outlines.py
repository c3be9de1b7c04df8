"""Shapes in the plane as lists of corners."""

import numpy as np

from pipeline.geometry.shapes import Shapes
from pipeline.numerics.arrays import Floats, Integers, owners_of


def outlines(shapes: Shapes) -> tuple[Floats, Integers]:
    """The corners of each bounded shape in counter-clockwise order, and where those of each start."""
    corners, starts = shapes.generators.points[:, :2], shapes.generators.starts
    owners = owners_of(starts)
    offsets = (corners - shapes.center[owners]) / shapes.scale
    return corners[np.lexsort((np.arctan2(offsets[:, 1], offsets[:, 0]), owners))], starts
