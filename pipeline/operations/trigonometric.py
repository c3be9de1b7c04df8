"""The circular functions."""

import math

import numpy as np

from pipeline.numerics.deferred import inlined
from pipeline.operations.arithmetic import NEGATE
from pipeline.operations.chords import between, chord, may_hold
from pipeline.operations.intervals import UNDEFINED, LinearBound, Operand, Range, product
from pipeline.operations.operation import Operation
from pipeline.operations.powers import RECIPROCAL, SQUARE

_TURN = 2 * math.pi


@inlined
def _wave(x: Operand, first: float, last: float, peak: float) -> Range:
    """The range of a sine wave that has these values at the ends of x, and a maximum at `peak`."""
    low, high = between(x, first, last)
    low = -1.0 if may_hold(x, peak + math.pi, _TURN) else max(low, -1.0)
    return Range(low, 1.0 if may_hold(x, peak, _TURN) else min(high, 1.0), 0)


@inlined
def _wave_bound(x: Operand, first: float, last: float, peak: float) -> LinearBound:
    values = _wave(x, first, last, peak)
    return chord(x, first, last, -values.high, -values.low, values)


@inlined
def _sin_interval(x: Operand, y: Operand, z: Operand) -> Range:
    return _wave(x, math.sin(x.low), math.sin(x.high), math.pi / 2)


@inlined
def _sin_bound(x: Operand, y: Operand, z: Operand) -> LinearBound:
    return _wave_bound(x, math.sin(x.low), math.sin(x.high), math.pi / 2)


SIN: Operation = Operation(
    "sin", 1, np.sin, _sin_interval, _sin_bound, lambda graph, result, x: [graph.apply(COS, x)], "Math.sin(a)"
)


@inlined
def _cos_interval(x: Operand, y: Operand, z: Operand) -> Range:
    return _wave(x, math.cos(x.low), math.cos(x.high), 0.0)


@inlined
def _cos_bound(x: Operand, y: Operand, z: Operand) -> LinearBound:
    return _wave_bound(x, math.cos(x.low), math.cos(x.high), 0.0)


COS: Operation = Operation(
    "cos",
    1,
    np.cos,
    _cos_interval,
    _cos_bound,
    derivative=lambda graph, result, x: [graph.apply(NEGATE, graph.apply(SIN, x))],
    javascript="Math.cos(a)",
)


@inlined
def _tan_range(x: Operand, first: float, last: float) -> Range:
    if may_hold(x, math.pi / 2, math.pi):
        return Range(-math.inf, math.inf, UNDEFINED)
    low, high = between(x, first, last)
    return Range(low, high, 0)


@inlined
def _tan_interval(x: Operand, y: Operand, z: Operand) -> Range:
    return _tan_range(x, math.tan(x.low), math.tan(x.high))


@inlined
def _tan_bound(x: Operand, y: Operand, z: Operand) -> LinearBound:
    first, last = math.tan(x.low), math.tan(x.high)
    values = _tan_range(x, first, last)
    return chord(x, first, last, 2 * values.low * (1 + values.low**2), 2 * values.high * (1 + values.high**2), values)


TAN = Operation(
    "tan",
    1,
    np.tan,
    _tan_interval,
    _tan_bound,
    derivative=lambda graph, result, x: [graph.sum([graph.one, graph.apply(SQUARE, result)])],
    javascript="Math.tan(a)",
)


@inlined
def _atan_interval(x: Operand, y: Operand, z: Operand) -> Range:
    low, high = between(x, math.atan(x.low), math.atan(x.high))
    return Range(low, high, 0)


@inlined
def _atan_bound(x: Operand, y: Operand, z: Operand) -> LinearBound:
    """Its second derivative is -2x / (1 + x²)²."""
    least, most = product(-2 * x.high, -2 * x.low, 0.0, 1 / (1 + max(max(x.low, -x.high), 0.0) ** 2) ** 2)
    return chord(x, math.atan(x.low), math.atan(x.high), least, most, _atan_interval(x, y, z))


ATAN = Operation(
    "atan",
    1,
    np.arctan,
    _atan_interval,
    _atan_bound,
    derivative=lambda graph, result, x: [graph.apply(RECIPROCAL, graph.sum([graph.one, graph.apply(SQUARE, x)]))],
    javascript="Math.atan(a)",
)
