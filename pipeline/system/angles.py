"""States that are angles: wrapping them, and telling whether the seam is a true jump of the loop."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from pipeline.numerics.arrays import Floats
from pipeline.operations.arithmetic import ADD, MULTIPLY, NEGATE, PI
from pipeline.operations.jumps import FLOOR
from pipeline.operations.powers import RECIPROCAL
from pipeline.operations.trigonometric import COS, SIN, TAN
from pipeline.system.expressions import Graph

TURN = 2 * math.pi
HALF_TURN = math.nextafter(math.pi, 4.0)
"""The least float above π."""


def wrapped(angles: Floats, centres: Floats | float = 0.0) -> Floats:
    """Brought to within half a turn of the centres, with the lower end included."""
    with np.errstate(invalid="ignore"):
        offsets = angles - centres
        turned = (offsets + math.pi) % TURN - math.pi
        is_inside = (-math.pi <= offsets) & (offsets < math.pi)
        return np.where(is_inside, angles, centres + np.where(turned >= math.pi, -math.pi, turned))


def wrapping(graph: Graph, angle: int, centre: float) -> int:
    """The same as a node."""
    turn = graph.product(graph.number(2), graph.apply(PI))
    share = graph.product(graph.linear([1.0], [angle], -centre), graph.apply(RECIPROCAL, turn))
    return graph.difference(angle, graph.product(turn, graph.apply(FLOOR, graph.linear([1.0], [share], 0.5))))


def circle(centre: float) -> tuple[float, float]:
    """An interval of floats that holds all angles that are wrapped around a centre."""
    if centre == 0:
        return -HALF_TURN, HALF_TURN
    return math.nextafter(centre - HALF_TURN, -math.inf), math.nextafter(centre + HALF_TURN, math.inf)


def turns_gained(graph: Graph, outputs: Sequence[int], angle: int) -> list[Fraction | None]:
    """By how many turns each output grows when an input grows by one. None where that is not seen to be constant."""
    gains: dict[int, Fraction | None] = {}
    for node in graph.ancestors(outputs):
        operation, operands = graph.nodes[node]
        given = [gain for operand in operands if (gain := gains[operand]) is not None]
        factors = [Fraction(graph.numbers[operand]) for operand in operands if operand in graph.numbers]
        if len(given) < len(operands):
            gains[node] = None
        elif not any(given) or (operation in (SIN, COS, TAN) and given[0].denominator == 1):
            gains[node] = Fraction(node == angle)
        elif operation in (ADD, NEGATE) or (operation is MULTIPLY and factors):
            gains[node] = sum(given) * (
                factors[0] if operation is MULTIPLY else Fraction(1 if operation is ADD else -1)
            )
        else:
            gains[node] = None
    return [gains[node] for node in outputs]
