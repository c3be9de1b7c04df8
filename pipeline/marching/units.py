"""Compiled: an engine's rows and maps, which are over the frame's coordinates, in the user's units."""

import math

import numpy as np

from pipeline.geometry.frame import Frame
from pipeline.numerics.arrays import Floats, Integers, kernel_array
from pipeline.numerics.compiled import kernel


def user_maps(frame: Frame, maps: Floats) -> tuple[Floats, Floats]:
    """Rows over (u, 1) as matrices and shifts over x."""
    inputs, rows = len(frame.origin), maps.reshape(-1, maps.shape[-1])
    matrix, shift = np.empty((len(rows), inputs)), np.empty(len(rows))
    _to_user_units(kernel_array(rows), kernel_array(frame.inverse.T), kernel_array(frame.origin), matrix, shift)
    return matrix.reshape(*maps.shape[:-1], inputs), shift.reshape(maps.shape[:-1])


def user_rows(frame: Frame, rows: Floats, owners: Integers) -> tuple[Floats, Floats]:
    """Facets as A x ≤ b, with rows of length 1. Those on the domain's boundary are the user's own."""
    normals, offsets = user_maps(frame, rows)
    on_boundary = np.flatnonzero(owners < 0)
    normals[on_boundary], offsets[on_boundary] = (
        -frame.boundary.A[-2 - owners[on_boundary]],
        frame.boundary.b[-2 - owners[on_boundary]],
    )
    _turn_outward(normals, offsets)
    return normals, offsets


@kernel
def _to_user_units(rows: Floats, inverse: Floats, origin: Floats, matrix: Floats, shift: Floats) -> None:
    inputs, dimension = inverse.shape
    for row in range(len(rows)):
        at_origin = 0.0
        for column in range(inputs):
            slope = 0.0
            for axis in range(dimension):
                slope += rows[row, axis] * inverse[column, axis]
            matrix[row, column] = slope
            at_origin += slope * origin[column]
        shift[row] = rows[row, dimension] - at_origin


@kernel
def _turn_outward(normals: Floats, offsets: Floats) -> None:
    for row in range(len(normals)):
        length = 0.0
        for axis in range(normals.shape[1]):
            length += normals[row, axis] * normals[row, axis]
        length = math.sqrt(length)
        if not 1e-150 <= length <= 1e150:  # the squares have left the range of floats
            length = 0.0
            for axis in range(normals.shape[1]):
                length = math.hypot(length, normals[row, axis])
        length = 1.0 if length == 0.0 else length
        for axis in range(normals.shape[1]):
            normals[row, axis] = (0.0 - normals[row, axis]) / length
        offsets[row] /= length
