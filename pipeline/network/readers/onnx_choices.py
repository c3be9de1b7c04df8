"""Comparisons and Where. Choosing between two values is piecewise affine only if they agree where the choice turns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pipeline.errors import InputError
from pipeline.network.circuit import Circuit
from pipeline.network.readers import tensors
from pipeline.network.readers.onnx_call import Call
from pipeline.network.readers.tensors import Tensor, Value, as_signal, broadcast
from pipeline.network.signal import Signal
from pipeline.numerics.arrays import Floats

_SINGLE_ROUNDING = 2.0**-22
_MOST_KINKS = 32
_JUMPS = "its two values are not seen to agree where the condition turns, so it may jump, and is not piecewise affine"
_ON_ARRAYS = {"Greater": np.greater, "GreaterOrEqual": np.greater_equal, "Less": np.less, "LessOrEqual": np.less_equal}


@dataclass(frozen=True)
class Comparison:
    """True where `gap` is positive, and false where it is negative."""

    name: str
    gap: Tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return self.gap.shape


def compare(name: str, call: Call) -> Comparison | Value:
    one, other = map(tensors.settled, call.pair())
    result = tensors.entrywise(one, other, _ON_ARRAYS[name], Signal.__sub__)
    if not isinstance(result, Tensor):
        return result
    return Comparison(name, Tensor(result.signal * (1.0 if "Greater" in name else -1.0), result.shape))


def negate(call: Call) -> Comparison | Value:
    if isinstance(value := call.inputs[0], Comparison):
        return Comparison(value.name, Tensor(value.gap.signal * -1.0, value.shape))
    return np.asarray(~tensors.constant(value, "its input"))


def where(call: Call) -> Value:
    """With h(gap) the difference of the two values, it is the second plus h(relu(gap))."""
    condition, *choices = call.inputs
    shape = np.broadcast_shapes(*(value.shape for value in call.inputs))
    tensors.check_shape(shape, is_constant=True)
    if not isinstance(condition, Comparison):
        return tensors.rearranged(choices, lambda *both: np.where(tensors.constant(condition, "the condition"), *both))
    gap, chosen, other = (as_signal(broadcast(value, shape)) for value in (condition.gap, *choices))
    if not np.bincount(gap.entries()[0], minlength=len(gap)).all():
        raise InputError("some of its conditions are constant, and others are not")
    difference = _function_of(call.circuit, chosen - other, gap, [_MOST_KINKS])
    jumps = difference(gap * 0.0, _rectify_constants).constants
    if (np.abs(jumps) > _SINGLE_ROUNDING * (np.abs(chosen.constants) + np.abs(other.constants))).any():
        raise InputError(_JUMPS)
    return Tensor(other + difference(call.circuit.rectify(gap), call.circuit.rectify) - jumps, shape)


_Rectifier = Callable[[Signal, Floats], Signal]


def _rectify_constants(signal: Signal, leaks: Floats) -> Signal:
    return signal * np.where(signal.constants > 0, 1.0, leaks)


def _function_of(
    circuit: Circuit, signal: Signal, gap: Signal, budget: list[int]
) -> Callable[[Signal, _Rectifier], Signal]:
    """Each entry as a function of its own `gap` alone, found by peeling off one kink after another."""
    varying, direction = signal - signal.constants, gap - gap.constants
    slopes = varying.rows.multiply(direction.rows).sum(axis=1) / direction.rows.power(2).sum(axis=1)
    is_open = (varying - direction * slopes).terms > _SINGLE_ROUNDING * varying.terms
    if not is_open.any():
        return lambda value, _: (value - gap.constants) * slopes + signal.constants
    budget[0] -= 1
    entries, units, factors = signal.entries()
    last = np.searchsorted(entries, np.arange(len(signal)), side="right") - 1
    units, factors = units[last], factors[last] * is_open
    feeds, leaks = circuit.neurons_at(units)
    if budget[0] < 0 or (leaks[is_open] == 1).any():
        raise InputError(_JUMPS)
    inner = _function_of(circuit, feeds * is_open, gap, budget)
    rest = _function_of(circuit, signal - Signal.units(units) * factors, gap, budget)
    leaks = np.where(is_open, leaks, 1.0)
    return lambda value, rectify: rest(value, rectify) + rectify(inner(value, rectify), leaks) * factors
