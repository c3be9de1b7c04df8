"""What a finished double description says of its polyhedron: facets, bounds, an inner point and the volume."""

import numpy as np

from pipeline.geometry.cone import END, FIRST, LINES, SLOTS, Cone, lies_on
from pipeline.numerics.arrays import Floats, Integers
from pipeline.numerics.compiled import step
from pipeline.numerics.simd import lowest_bit

LOWER, UPPER, INNER_POINT = range(3)
"""The rows of an extent."""


@step
def _has(cone: Cone, row: int, slot: int) -> bool:
    return (cone.meets[row, slot >> 6] >> (slot & 63)) & 1 == 1


@step
def find_facets(cone: Cone, facets: Integers) -> int:
    """Given a finished cone: list one slot for each facet, and those of the rows that hold with equality throughout.

    No other row is needed, since a row is a facet precisely if the set of generators on it is maximal (Fukuda and
    Prodon, 1996). Only incidences are compared, so rounding cannot make the answer inconsistent. Returns how many there
    are.
    """
    slots, meets = cone.state[SLOTS], cone.meets
    words = (slots + 63) >> 6
    everywhere, somewhere = slots, len(cone.rows)  # two bit sets, kept in spare room of `meets` and `facets`
    for word in range(words):
        for slot in range(slots + 1):
            meets[slot, word] = -1
        facets[somewhere + word] = 0
    for generator in range(cone.state[FIRST] + cone.state[LINES], cone.state[END]):
        for word in range(words):
            remaining = cone.incidence[generator, word]
            meets[everywhere, word] &= remaining
            facets[somewhere + word] |= remaining
            while remaining:
                slot = 64 * word + lowest_bit(remaining)
                remaining &= remaining - 1
                for shared in range(words):
                    meets[slot, shared] &= cone.incidence[generator, shared]
    count = 0
    lone_ray = cone.state[END] - cone.state[FIRST] - cone.state[LINES] == 1
    for slot in range(slots):
        touched = (facets[somewhere + (slot >> 6)] >> (slot & 63)) & 1 == 1
        if (touched or lone_ray) and (_has(cone, everywhere, slot) or _is_maximal(cone, slot, everywhere)):
            facets[count] = slot
            count += 1
    return count


@step
def is_equation(cone: Cone, slot: int) -> bool:
    """After `find_facets`: whether a row holds with equality throughout."""
    return _has(cone, cone.state[SLOTS], slot)


@step
def _is_maximal(cone: Cone, slot: int, everywhere: int) -> bool:
    """Whether no other row holds more of the generators of `slot`, and no earlier row holds just the same."""
    for word in range((cone.state[SLOTS] + 63) >> 6):
        others = cone.meets[slot, word] & ~cone.meets[everywhere, word]
        while others:
            other = 64 * word + lowest_bit(others)
            others &= others - 1
            if other < slot or (other < cone.state[SLOTS] and not _has(cone, other, slot)):
                return False
    return True


def new_facet_list(cone: Cone) -> Integers:
    """Room for what `find_facets` lists and needs."""
    return np.zeros(len(cone.rows) + cone.incidence.shape[1], np.int64)


@step
def find_extent(cone: Cone, extent: Floats) -> bool:
    """Write the lower bounds, the upper bounds and an inner point as three rows. False if there is no point."""
    last = cone.points.shape[1] - 1
    for axis in range(last):
        extent[LOWER, axis], extent[UPPER, axis], extent[INNER_POINT, axis] = np.inf, -np.inf, 0.0
    weight = 0.0
    for generator in range(cone.state[FIRST], cone.state[END]):
        is_line = generator < cone.state[FIRST] + cone.state[LINES]
        height = 0.0 if lies_on(cone, generator, 0) else cone.points[generator, last]
        weight += height
        for axis in range(last):
            value = cone.points[generator, axis]
            if not is_line:
                extent[INNER_POINT, axis] += value
            if height > 0.0:
                extent[LOWER, axis] = min(extent[LOWER, axis], value / height)
                extent[UPPER, axis] = max(extent[UPPER, axis], value / height)
            elif value != 0.0:
                if is_line or value < 0.0:
                    extent[LOWER, axis] = -np.inf
                if is_line or value > 0.0:
                    extent[UPPER, axis] = np.inf
    for axis in range(last):
        extent[INNER_POINT, axis] /= weight
    return weight > 0.0


@step
def _offset(cone: Cone, generator: int, axis: int, center: Floats) -> float:
    return cone.points[generator, axis] / cone.points[generator, cone.points.shape[1] - 1] - center[axis]


@step
def _triple_product(cone: Cone, first: int, second: int, third: int, center: Floats) -> float:
    a, b, c = _offset(cone, first, 0, center), _offset(cone, first, 1, center), _offset(cone, first, 2, center)
    d, e, f = _offset(cone, second, 0, center), _offset(cone, second, 1, center), _offset(cone, second, 2, center)
    g, h, i = _offset(cone, third, 0, center), _offset(cone, third, 1, center), _offset(cone, third, 2, center)
    return a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)


@step
def _cone_over(cone: Cone, slot: int, corners: int, center: Floats) -> float:
    """Six times the volume between the centre and the polygon with the corners `cone.sides`, fanned from the first."""
    volume, words = 0.0, (cone.state[SLOTS] + 63) >> 6
    for place in range(1, corners):
        for earlier in range(1, place):
            one, other, shared = cone.sides[earlier], cone.sides[place], 0
            for word in range(words):
                shared |= cone.incidence[one, word] & cone.incidence[other, word] & ~cone.meets[slot, word]
            if shared:
                volume += abs(_triple_product(cone, cone.sides[0], one, other, center))
    return volume


@step
def volume_of(cone: Cone, facets: Integers, count: int, extent: Floats) -> float:
    """After `find_facets`: the volume of a solid, by simplices around its inner point. NaN above three dimensions."""
    dimension, center = cone.points.shape[1] - 1, extent[INNER_POINT]
    box = 1.0
    for axis in range(dimension):
        box *= extent[UPPER, axis] - extent[LOWER, axis]
    if dimension <= 1 or box == np.inf:
        return box
    if dimension > 3:
        return np.nan
    volume = 0.0
    for facet in range(count):
        corners = 0
        for generator in range(cone.state[FIRST], cone.state[END]):
            cone.sides[corners] = generator
            corners += lies_on(cone, generator, facets[facet])
        if corners == 0:  # rounding has shrunk it to a point
            return np.nan
        if dimension == 3:
            volume += _cone_over(cone, facets[facet], corners, center) / 6
            continue
        one, other = cone.sides[0], cone.sides[corners - 1]
        area = _offset(cone, one, 0, center) * _offset(cone, other, 1, center)
        volume += abs(area - _offset(cone, one, 1, center) * _offset(cone, other, 0, center)) / 2
    return volume
