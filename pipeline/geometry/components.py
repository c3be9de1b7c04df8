"""The connected components of a union of polyhedra."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pipeline.arrays import Floats, Integers
from pipeline.geometry import tolerance
from pipeline.geometry.boxes import BoxIndex
from pipeline.geometry.shapes import Shapes, intersect

_AT_ONCE = 20_000


def component_labels(shapes: Shapes, blur: float | Floats = 16 * tolerance.SET) -> Integers:
    """A label for each polyhedron, counting from 0. Polyhedra that touch, even in one point, are connected."""
    labels = _by_shared_vertices(shapes)
    if labels.max(initial=0) == 0:
        return labels
    room, widened = np.max(blur) * shapes.scale, shapes.polyhedra.widened(blur)
    index = BoxIndex(shapes.lower - room, shapes.upper + room, shapes.scale)
    # Any link between two components has an end outside the largest, so that one need not look for links.
    seekers = np.flatnonzero(labels != np.bincount(labels).argmax())
    for start in range(0, len(seekers), _AT_ONCE):
        some = seekers[start : start + _AT_ONCE]
        firsts, seconds = index.overlapping(shapes.lower[some], shapes.upper[some])
        apart = labels[some[firsts]] != labels[seconds]
        touching = intersect(widened, widened, some[firsts][apart], seconds[apart], keep_flat=True)
        labels = linked(labels.max() + 1, labels[touching.firsts], labels[touching.seconds])[labels]
    return labels


def _by_shared_vertices(shapes: Shapes) -> Integers:
    """Most pieces of a set meet in vertices, and sorting finds those at a fraction of the cost of intersecting."""
    points = shapes.generators.points
    is_vertex = points[:, -1] > 0
    owners = np.repeat(np.arange(len(shapes)), np.diff(shapes.generators.starts))[is_vertex]
    cells = np.round(points[is_vertex, :-1] / shapes.scale / (16 * tolerance.SET))
    order = np.lexsort(cells.T)
    same = (cells[order[1:]] == cells[order[:-1]]).all(axis=1)
    return linked(len(shapes), owners[order[1:]][same], owners[order[:-1]][same])


def linked(count: int, ones: Integers, others: Integers) -> Integers:
    """The component of each of `count` items, given pairs that are linked."""
    links = scipy.sparse.coo_array((np.ones(len(ones), bool), (ones, others)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1], np.int64)
