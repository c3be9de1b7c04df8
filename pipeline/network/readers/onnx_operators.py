"""The ONNX operators that keep a network piecewise affine, in all their opsets."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import onnx
from numpy.lib.stride_tricks import sliding_window_view

from pipeline.errors import InputError
from pipeline.network.circuit import Circuit
from pipeline.network.readers import tensors
from pipeline.network.readers.tensors import Tensor, Value, add, constant, multiply, rearranged
from pipeline.numerics.arrays import Array

FLOAT_TYPES = (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE, onnx.TensorProto.FLOAT16, onnx.TensorProto.BFLOAT16)
_NO_BOUND = 3e38  # exporters write the largest float32 for a bound that is not there


@dataclass(frozen=True)
class Call:
    circuit: Circuit
    opset: int
    inputs: list[Any]
    attributes: dict[str, Any]
    outputs: int

    def setting(self, name: str, position: int, default: Any = None) -> Any:
        """What older opsets give as an attribute, and newer ones as an input."""
        if position < len(self.inputs) and self.inputs[position] is not None:
            return constant(self.inputs[position], f"its input {name}")
        return np.asarray(self.attributes[name]) if name in self.attributes else default

    def moved(self, move: Callable[[Array], Array]) -> Value:
        return rearranged(self.inputs[:1], move)

    def pair(self) -> tuple[Value, Value]:
        """Before opset 7, the second operand could be aligned with any axis of the first."""
        one, other = self.inputs
        if self.attributes.get("broadcast") and "axis" in self.attributes:
            trailing = len(one.shape) - self.attributes["axis"] % len(one.shape) - len(other.shape)
            other = _reshaped(other, (*other.shape, *[1] * trailing))
        return one, other


def _reshaped(value: Value, shape: tuple[int, ...]) -> Value:
    return rearranged([value], lambda array: array.reshape(shape))


def _by_channel(values: Array, rank: int) -> Array:
    return values.reshape(values.shape + (1,) * (rank - 1 - values.ndim))


def _negated(value: Value) -> Value:
    return multiply(value, np.array(-1))


def _subtract(call: Call) -> Value:
    one, other = call.pair()
    return add(one, _negated(other))


def _divide(call: Call) -> Value:
    one, other = call.pair()
    divisor = constant(other, "the divisor")
    if isinstance(one, np.ndarray) and one.dtype.kind in "iu":
        return np.trunc(one / divisor).astype(np.int64)
    return multiply(one, 1 / divisor)


def _gemm(call: Call) -> Value:
    factors = []
    for value, flag in zip(call.inputs, ("transA", "transB"), strict=False):
        matrix = value if len(value.shape) == 2 else _reshaped(value, (value.shape[0] if value.shape[1:] else 1, -1))
        factors.append(rearranged([matrix], np.transpose) if call.attributes.get(flag) else matrix)
    result = multiply(tensors.matmul(call.circuit, *factors), np.array(call.attributes.get("alpha", 1.0)))
    if len(call.inputs) < 3 or call.inputs[2] is None:
        return result
    return add(result, multiply(call.inputs[2], np.array(call.attributes.get("beta", 1.0))))


def _convolve(call: Call) -> Value:
    tensor, kernels = call.inputs[0], constant(call.inputs[1], "the kernel")
    tensor = tensor if isinstance(tensor, Tensor) else Tensor(tensors.as_signal(tensor), tensor.shape)
    rank, groups, extents = kernels.ndim - 2, call.attributes.get("group", 1), np.array(tensor.shape[2:])
    strides, dilations = (np.array(call.attributes.get(name, [1] * rank)) for name in ("strides", "dilations"))
    spans, mode = (np.array(kernels.shape[2:]) - 1) * dilations + 1, call.attributes.get("auto_pad", "NOTSET")
    pads = np.reshape(call.attributes.get("pads", [0] * 2 * rank), (2, rank))
    if mode.startswith("SAME"):
        total = np.maximum((-(-extents // strides) - 1) * strides + spans - extents, 0)
        pads = np.array([total // 2, total - total // 2])[:: 1 if mode == "SAME_UPPER" else -1]
    elif mode not in ("NOTSET", "") and (mode != "VALID" or pads.any()):
        raise InputError(f"its auto_pad {mode!r} is not supported, or not with pads")
    if tuple(call.attributes.get("kernel_shape", kernels.shape[2:])) != kernels.shape[2:]:
        raise InputError("its kernel_shape is not that of its kernel")
    if tensor.shape[1] != groups * kernels.shape[1]:
        raise InputError(f"the layers do not chain: the shapes are {tensor.shape} and {kernels.shape}")
    tensors.check_shape([*tensor.shape[:2], *(extents + pads.sum(axis=0))], is_constant=True)
    padded = np.pad(tensors.indices_of(tensor), [(0, 0), (0, 0), *pads.T], constant_values=-1)
    windows = sliding_window_view(padded, tuple(spans), axis=tuple(range(2, 2 + rank)))
    windows = windows[tuple(slice(None, None, step) for step in (1, 1, *strides, *dilations))]
    batch, places, taps = tensor.shape[0], windows.shape[2 : 2 + rank], math.prod(kernels.shape[1:])
    tensors.check_shape([batch, len(kernels), *places, taps], is_constant=True)
    windows = windows.reshape(batch, groups, kernels.shape[1], math.prod(places), -1)
    sources = windows.transpose(0, 1, 3, 2, 4).reshape(batch, groups, 1, -1, taps)
    weights = kernels.reshape(groups, -1, 1, taps) * (sources >= 0)
    result = _reshaped(tensors.combine(call.circuit, tensor, np.maximum(sources, 0), weights), (batch, -1, *places))
    return add(result, _by_channel(call.setting("B", 2, np.zeros(1)), rank + 2))


def _batch_normalization(call: Call) -> Value:
    if call.attributes.get("training_mode") or not call.attributes.get("is_test", 1):
        raise InputError("it is in training mode: export the model in evaluation mode")
    rank = len(call.inputs[0].shape)
    scale, bias, mean, variance = (_by_channel(constant(value, "a statistic"), rank) for value in call.inputs[1:5])
    factor = scale / np.sqrt(variance + call.attributes.get("epsilon", 1e-5))
    return add(multiply(add(call.inputs[0], -mean), factor), bias)


def _scaler(call: Call) -> Value:
    offset, scale = (
        np.array(call.attributes.get(name, default)) for name, default in (("offset", 0.0), ("scale", 1.0))
    )
    if len(call.inputs[0].shape) > 2 and max(offset.size, scale.size) > 1:
        raise InputError("its input has more than two axes, so which are the features is not defined")
    return multiply(add(call.inputs[0], -offset), scale)


def _rectify(call: Call, leak: Any) -> Value:
    value = call.inputs[0]
    leaks = np.broadcast_to(leak, value.shape)
    if isinstance(value, Tensor):
        return Tensor(call.circuit.rectify(value.signal, leaks.ravel()), value.shape)
    return np.where(value > 0, value, (leaks * value).astype(value.dtype))


def _parametric_relu(call: Call) -> Value:
    slope = constant(call.inputs[1], "the slope")
    return _rectify(
        call, _by_channel(slope, len(call.inputs[0].shape)) if call.opset < 7 and slope.ndim == 1 else slope
    )


def _clip(call: Call) -> Value:
    value, (lower, upper) = call.inputs[0], (call.setting("min", 1, -np.inf), call.setting("max", 2, np.inf))
    lower, upper = (
        np.where(side * bound > _NO_BOUND, side * np.inf, bound).item() for side, bound in ((-1, lower), (1, upper))
    )
    if np.isnan([lower, upper]).any():
        raise InputError("a bound is NaN")
    if isinstance(value, Tensor):
        return Tensor(call.circuit.clip(value.signal, lower, upper), value.shape)
    return np.clip(value, lower, upper).astype(value.dtype)


def _extreme(call: Call, on_arrays: Any, on_signals: Any) -> Value:
    return reduce(lambda one, other: tensors.entrywise(one, other, on_arrays, on_signals), call.inputs)


def _cast(call: Call) -> Value:
    value, kind = call.inputs[0], call.attributes["to"]
    kind = onnx.TensorProto.DataType.Value(kind) if isinstance(kind, str) else kind
    if isinstance(value, Tensor):
        if kind not in FLOAT_TYPES:
            raise InputError("a cast to whole numbers is not piecewise affine")
        return value
    cast = value.astype(onnx.helper.tensor_dtype_to_np_dtype(kind))
    return cast.astype(np.float64) if kind in FLOAT_TYPES else cast


def _dropout(call: Call) -> Value:
    if call.setting("training_mode", 2, False) or not call.attributes.get("is_test", 1):
        raise InputError("it is in training mode: export the model in evaluation mode")
    return call.inputs[0]


def _reshape(call: Call) -> Value:
    old, wanted = call.inputs[0].shape, call.setting("shape", 1).tolist()
    copies_zero = not call.attributes.get("allowzero")
    return _reshaped(call.inputs[0], tuple(old[k] if n == 0 and copies_zero else n for k, n in enumerate(wanted)))


def _squeeze(call: Call) -> Value:
    axes = call.setting("axes", 1)
    return call.moved(lambda array: array.squeeze(None if axes is None else tuple(axes.ravel())))


def _slice(call: Call) -> Value:
    starts, ends = call.setting("starts", 1).tolist(), call.setting("ends", 2).tolist()
    axes, steps = call.setting("axes", 3, range(len(starts))), call.setting("steps", 4, [1] * len(starts))
    shape = call.inputs[0].shape
    parts = [slice(None)] * len(shape)
    for start, end, axis, step in zip(starts, ends, axes, steps, strict=True):
        parts[axis] = slice(max(start, -shape[axis]), end, int(step))
    return call.moved(lambda array: array[tuple(parts)])


def _gather(call: Call) -> Value:
    indices, axis, shape = constant(call.inputs[1], "the index"), call.attributes.get("axis", 0), call.inputs[0].shape
    tensors.check_shape([indices.size, math.prod(shape) // max(shape[axis], 1)], is_constant=True)
    return call.moved(lambda array: np.take(array, indices, axis))


def _split(call: Call) -> list[Value]:
    axis = call.attributes.get("axis", 0)
    extent = call.inputs[0].shape[axis]
    ends = np.minimum(np.cumsum(call.setting("split", 1, [-(-extent // call.outputs)] * call.outputs)), extent)
    parts = np.split(np.arange(ends[-1]), ends[:-1])
    return [call.moved(lambda array, part=part: np.take(array, part, axis)) for part in parts]  # type: ignore[misc]


def _expand(call: Call) -> Value:
    return tensors.broadcast(call.inputs[0], np.broadcast_shapes(call.inputs[0].shape, tuple(call.setting("shape", 1))))


OPERATORS: dict[str, Callable[[Call], Any]] = {
    "Gemm": _gemm,
    "MatMul": lambda call: tensors.matmul(call.circuit, *call.inputs),
    "Conv": _convolve,
    "BatchNormalization": _batch_normalization,
    "Scaler": _scaler,
    "Add": lambda call: add(*call.pair()),
    "Sum": lambda call: reduce(add, call.inputs),
    "Sub": _subtract,
    "Neg": lambda call: _negated(call.inputs[0]),
    "Mul": lambda call: multiply(*call.pair()),
    "Div": _divide,
    "Sqrt": lambda call: np.sqrt(constant(call.inputs[0], "its input")),
    "Relu": lambda call: _rectify(call, 0.0),
    "LeakyRelu": lambda call: _rectify(call, call.attributes.get("alpha", float(np.float32(0.01)))),
    "PRelu": _parametric_relu,
    "Abs": lambda call: _rectify(call, -1.0),
    "Clip": _clip,
    "Min": lambda call: _extreme(call, np.minimum, call.circuit.minimum),
    "Max": lambda call: _extreme(call, np.maximum, call.circuit.maximum),
    "Identity": lambda call: call.inputs[0],
    "Dropout": _dropout,
    "Cast": _cast,
    "Constant": lambda call: np.asarray(next(iter(call.attributes.values()))) + 0,
    "ConstantOfShape": lambda call: tensors.broadcast(
        call.attributes.get("value", np.zeros(1)).reshape(()), tuple(call.setting("input", 0))
    ),
    "Shape": lambda call: np.array(
        call.inputs[0].shape[call.attributes.get("start") : call.attributes.get("end")], int
    ),
    "Flatten": lambda call: call.moved(lambda x: x.reshape(math.prod(x.shape[: call.attributes.get("axis", 1)]), -1)),
    "Reshape": _reshape,
    "Squeeze": _squeeze,
    "Unsqueeze": lambda call: call.moved(lambda array: np.expand_dims(array, tuple(call.setting("axes", 1).ravel()))),
    "Transpose": lambda call: call.moved(lambda array: array.transpose(call.attributes.get("perm"))),
    "Expand": _expand,
    "Concat": lambda call: rearranged(
        call.inputs, lambda *parts: np.concatenate(parts, call.attributes.get("axis", 1))
    ),
    "Slice": _slice,
    "Gather": _gather,
    "Split": _split,
}
RESCALING = {"Identity", "Cast", "Flatten", "Reshape", "Squeeze", "Unsqueeze", "Constant", "Add", "Sub", "Mul", "Div"}
"""Operators that may follow a last layer without making it an inner one."""
