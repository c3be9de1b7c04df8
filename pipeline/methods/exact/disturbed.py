"""What a disturbance that is added to the next state does to an exact set."""

import itertools

import numpy as np

from pipeline.geometry.merging import simplified
from pipeline.geometry.minkowski import minkowski_sum, pontryagin_difference
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.shapes import Shapes
from pipeline.sets.union import shapes_of
from pipeline.system.plant import Disturbance


def _disturbance_set(disturbance: Disturbance, sign: float) -> Shapes | None:
    if disturbance.matrix is None:
        return None
    corners = np.array(list(itertools.product(*zip(disturbance.lower, disturbance.upper, strict=True))))
    return shapes_of(Polyhedron.from_vertices(sign * corners @ disturbance.matrix.T), len(disturbance.matrix))


def disturbed_image(disturbance: Disturbance, shapes: Shapes, sign: float = 1.0) -> Shapes:
    """Where some disturbance takes a set; or with the sign -1, from where one leads into it."""
    if (body := _disturbance_set(disturbance, sign)) is None or not len(shapes):
        return shapes
    sums = minkowski_sum(simplified(shapes)[0], body)
    return simplified(sums.in_scale(np.maximum(sums.scale, shapes.scale)))[0]


def withstanding(disturbance: Disturbance, shapes: Shapes) -> Shapes:
    """From where every disturbance leads into a set."""
    body = _disturbance_set(disturbance, 1.0)
    return shapes if body is None else pontryagin_difference(shapes, body).in_scale(shapes.scale)
