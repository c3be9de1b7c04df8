"""Tensors whose entries are affine functions of a circuit's units, mixed freely with constant arrays."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse

from pipeline.errors import InputError
from pipeline.network.circuit import Circuit
from pipeline.network.network import check_size
from pipeline.network.rounding import is_quotient
from pipeline.network.signal import Signal
from pipeline.numerics.arrays import Array, Floats


@dataclass(frozen=True)
class Tensor:
    """A value inside a model that depends on the input, with the shape that it has there."""

    signal: Signal
    """The entries in row-major order."""
    shape: tuple[int, ...]


Value = Tensor | Array


def as_signal(value: Value) -> Signal:
    return value.signal if isinstance(value, Tensor) else Signal.constant(value)


def constant(value: Value | None, role: str) -> Array:
    if not isinstance(value, np.ndarray | np.generic):
        raise InputError(f"{role} must be a constant, or the network is not piecewise affine")
    return np.asarray(value)


def check_shape(shape: Sequence[int], is_constant: bool) -> None:
    size = math.prod(int(extent) for extent in shape)
    check_size(0 if is_constant else size, size)


def rearranged(values: Sequence[Value], move: Callable[..., Array]) -> Value:
    """Apply a NumPy function that only moves entries about. It is given their indices in their place."""
    if not any(isinstance(value, Tensor) for value in values):
        check_shape([sum(math.prod(value.shape) for value in values)], is_constant=True)
        return np.asarray(move(*values))
    sizes = [math.prod(value.shape) for value in values]
    check_shape([sum(sizes)], is_constant=False)
    starts = np.cumsum([0, *sizes])
    moved = np.asarray(move(*(np.arange(starts[k], starts[k + 1]).reshape(v.shape) for k, v in enumerate(values))))
    return Tensor(Signal.stack([as_signal(value) for value in values]).take(moved.ravel()), moved.shape)


def broadcast(value: Value, shape: tuple[int, ...]) -> Value:
    check_shape(shape, is_constant=not isinstance(value, Tensor))
    return value if value.shape == shape else rearranged([value], lambda array: np.broadcast_to(array, shape))


def entrywise(one: Value, other: Value, on_arrays: Callable[..., Array], on_signals: Callable[..., Signal]) -> Value:
    shape = np.broadcast_shapes(one.shape, other.shape)
    one, other = broadcast(one, shape), broadcast(other, shape)
    if isinstance(one, Tensor) or isinstance(other, Tensor):
        return Tensor(on_signals(as_signal(one), as_signal(other)), shape)
    return np.asarray(on_arrays(one, other))


def add(one: Value, other: Value) -> Value:
    return entrywise(one, other, np.add, Signal.__add__)


def multiply(one: Value, other: Value) -> Value:
    if isinstance(other, Tensor):
        one, other = other, one
    factors = constant(other, "one factor of a product")
    shape = np.broadcast_shapes(one.shape, factors.shape)
    one = broadcast(one, shape)
    return (
        Tensor(one.signal * np.broadcast_to(factors, shape).ravel(), shape)
        if isinstance(one, Tensor)
        else one * factors
    )


def combine(circuit: Circuit, tensor: Tensor, sources: Array, weights: Floats) -> Tensor:
    """The tensor whose entries sum, over the last axis, `weights` times the entries of `tensor` at `sources`."""
    shape = np.broadcast_shapes(sources.shape, weights.shape)
    check_size(math.prod(shape[:-1]), math.prod(shape))
    data, columns = (np.broadcast_to(part, shape).ravel() for part in (weights.astype(np.float64), sources))
    starts = np.arange(math.prod(shape[:-1]) + 1) * shape[-1]
    matrix = sparse.csr_array((data, columns, starts), shape=(len(starts) - 1, len(tensor.signal)))
    return Tensor(circuit.weigh(tensor.signal, matrix), shape[:-1])


def averaged(tensor: Tensor, counts: Array | int) -> Tensor:
    """Mark the means of so many entries as rounded, unless 1 over the count is exact."""
    is_rounded = np.broadcast_to(is_quotient(1.0 / np.asarray(counts)), tensor.shape).ravel()
    return Tensor(tensor.signal.rounded(is_rounded), tensor.shape)


def indices_of(tensor: Tensor) -> Array:
    return np.arange(len(tensor.signal)).reshape(tensor.shape)


def matmul(circuit: Circuit, left: Value, right: Value) -> Value:
    if not isinstance(left, Tensor) and not isinstance(right, Tensor):
        check_shape([left.size, right.size // max(left.shape[-1], 1)], is_constant=True)
        return np.asarray(left @ right)
    tensor = left if isinstance(left, Tensor) else right
    assert isinstance(tensor, Tensor)
    weights, indices = constant(right if tensor is left else left, "one factor of a product"), indices_of(tensor)
    rows, columns = (indices, weights) if tensor is left else (weights, indices)
    if columns.ndim > 1:
        columns = np.swapaxes(columns, -1, -2)
    if rows.shape[-1] != columns.shape[-1]:
        raise InputError(f"the layers do not chain: the shapes are {left.shape} and {right.shape}")
    if rows.ndim > 1 and columns.ndim > 1:
        rows, columns = rows[..., :, None, :], columns[..., None, :, :]
    return combine(circuit, tensor, *((rows, columns) if tensor is left else (columns, rows)))


def lines_along(shape: tuple[int, ...], axes: Sequence[int]) -> Array:
    """The entries' indices, with some axes made into one, which comes last."""
    moved = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), axes, range(-len(axes), 0))
    return moved.reshape(*moved.shape[: moved.ndim - len(axes)], -1)


def squashed(circuit: Circuit, tensor: Tensor, name: str, place: str, axes: Sequence[int]) -> Tensor:
    """A softmax runs along `axes`."""
    lines = lines_along(tensor.shape, axes)
    return Tensor(
        circuit.squash(tensor.signal, name, place, np.argsort(lines.ravel()) // lines.shape[-1]), tensor.shape
    )


def as_tensor(value: Value) -> Tensor:
    return Tensor(as_signal(value), value.shape)


def settled(value: Value) -> Value:
    """A tensor that has turned out not to depend on the input, as a constant."""
    is_constant = isinstance(value, Tensor) and not len(value.signal.sources())
    return as_signal(value).constants.reshape(value.shape) if is_constant else value


def extreme_of(tensor: Tensor, sources: Array, pairwise: Callable[[Signal, Signal], Signal]) -> Tensor:
    """The greatest or least, over the last axis, of the entries at `sources`. A tournament keeps it shallow."""
    signal, table = tensor.signal, sources.reshape(-1, sources.shape[-1])
    while (half := table.shape[1] // 2) > 0:
        winners = pairwise(signal.take(table[:, :half].ravel()), signal.take(table[:, half : 2 * half].ravel()))
        table = np.hstack([len(signal) + np.arange(len(winners)).reshape(-1, half), table[:, 2 * half :]])
        signal = Signal.stack([signal, winners])
    return Tensor(signal.take(table[:, 0]), sources.shape[:-1])
