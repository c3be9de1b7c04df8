"""Regions and edges by layer-by-layer splitting in rational arithmetic. It shares no code with the product."""

from collections import defaultdict
from fractions import Fraction
from itertools import combinations, product


def _dot(form, point):
    return sum(a * x for a, x in zip(form, point, strict=False)) + form[-1]


def _halves(cell, form, label):
    """A cell maps each vertex to the labels of the planes it lies on. Returns its parts as (is_positive, cell)."""
    values = {vertex: _dot(form, vertex) for vertex in cell}
    above, below = [v for v in cell if values[v] > 0], [v for v in cell if values[v] < 0]
    if not (above and below):
        return [(bool(above), cell)]
    between = {v: cell[v] | {label} for v in cell if values[v] == 0}
    for one, other in product(above, below):
        shared = cell[one] & cell[other]
        if len(shared) >= len(one) - 1 and sum(shared <= planes for planes in cell.values()) == 2:
            share = values[one] / (values[one] - values[other])
            between[tuple(a + share * (b - a) for a, b in zip(one, other, strict=True))] = shared | {label}
    return [(side is above, between | {v: cell[v] for v in side}) for side in (above, below)]


def _facets(cell):
    faces = {frozenset(v for v in cell if label in cell[v]) for label in set().union(*cell.values())}
    return [face for face in faces if not any(face < other for other in faces)]


def split(layers, lower, upper, rows=()):
    """The patterns of a network's regions in a box cut by (a, b) rows a·x ≤ b, and the pairs that share a facet."""
    size = len(lower)
    box = {
        tuple(Fraction((lower, upper)[side][axis]) for axis, side in enumerate(sides)): frozenset(enumerate(sides))
        for sides in product((0, 1), repeat=size)
    }
    for number, (normal, offset) in enumerate(rows):
        form = [*(-Fraction(a) for a in normal), Fraction(offset)]
        box = dict(_halves(box, form, ("wall", number)))[True]
    cells = [((), box, [[Fraction(i == j) for j in range(size + 1)] for i in range(size)])]
    for depth, (weights, bias) in enumerate(layers[:-1]):
        finished = []
        for pattern, cell, inputs in cells:
            parts = [(pattern, cell, [])]
            for neuron, (row, shift) in enumerate(zip(weights.tolist(), bias.tolist(), strict=True)):
                form = [sum(Fraction(w) * f[k] for w, f in zip(row, inputs, strict=True) if w) for k in range(size + 1)]
                form[-1] += Fraction(shift)
                parts = [
                    ((*bits, on), half, [*outputs, form if on else [0] * (size + 1)])
                    for bits, part, outputs in parts
                    for on, half in _halves(part, form, ("neuron", depth, neuron))
                ]
            finished += parts
        cells = finished
    sides = defaultdict(list)
    for pattern, cell, _ in cells:
        for facet in _facets(cell):
            sides[facet].append(pattern)
    return {pattern for pattern, _, _ in cells}, {
        frozenset(p) for ends in sides.values() for p in combinations(ends, 2)
    }
