"""The ONNX operators of a feed-forward network, in all their opsets."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from itertools import permutations
from typing import Any

import numpy as np
import scipy

from pipeline.errors import InputError
from pipeline.network.circuit import Circuit
from pipeline.network.readers import onnx_choices, onnx_types, onnx_windows, tensors
from pipeline.network.readers.activations import celu
from pipeline.network.readers.onnx_call import Call, by_channel, reshaped
from pipeline.network.readers.onnx_messages import dtype_of, messages
from pipeline.network.readers.tensors import Tensor, Value, add, constant, multiply, rearranged
from pipeline.network.signal import Signal

FLOAT_TYPES = (
    messages.TensorProto.FLOAT,
    messages.TensorProto.DOUBLE,
    messages.TensorProto.FLOAT16,
    messages.TensorProto.BFLOAT16,
)
_SELU = 1.67326319217681884765625, 1.05070102214813232421875
_NO_BOUND = 3e38  # exporters write the largest float32 for a bound that is not there


def _negated(value: Value) -> Value:
    return multiply(value, np.array(-1.0)) if isinstance(value, Tensor) else np.negative(value)


def _subtract(call: Call) -> Value:
    one, other = call.pair()
    return add(one, _negated(other))


def _divide(call: Call) -> Value:
    one, other = call.pair()
    divisor = constant(other, "the divisor")
    if isinstance(one, Tensor):
        return multiply(one, 1 / divisor)
    return tensors.entrywise(one, divisor, onnx_types.quotient, NotImplemented)


def _constant(call: Call) -> Value:
    ((name, value),) = call.attributes.items()
    return np.asarray(value, None if name == "value" else np.float32 if "float" in name else np.int64)


def _gemm(call: Call) -> Value:
    factors = []
    for value, flag in zip(call.inputs, ("transA", "transB"), strict=False):
        matrix = value if len(value.shape) == 2 else reshaped(value, (value.shape[0] if value.shape[1:] else 1, -1))
        factors.append(rearranged([matrix], np.transpose) if call.attributes.get(flag) else matrix)
    result = multiply(tensors.matmul(call.circuit, *factors), np.array(call.attributes.get("alpha", 1.0)))
    if len(call.inputs) < 3 or call.inputs[2] is None:
        return result
    return add(result, multiply(call.inputs[2], np.array(call.attributes.get("beta", 1.0))))


def _batch_normalization(call: Call) -> Value:
    if call.attributes.get("training_mode") or not call.attributes.get("is_test", 1):
        raise InputError("it is in training mode: export the model in evaluation mode")
    rank = len(call.inputs[0].shape)
    scale, bias, mean, variance = (by_channel(constant(value, "a statistic"), rank) for value in call.inputs[1:5])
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
    is_whole = onnx_types.is_whole(value.dtype)
    return np.where(value >= 0, value, (leaks.astype(int).astype(value.dtype) if is_whole else leaks) * value)


def _parametric_relu(call: Call) -> Value:
    slope = constant(call.inputs[1], "the slope")
    return _rectify(call, by_channel(slope, len(call.inputs[0].shape)) if call.opset < 7 and slope.ndim == 1 else slope)


def _clip(call: Call) -> Value:
    value, (lower, upper) = call.inputs[0], (call.setting("min", 1, -np.inf), call.setting("max", 2, np.inf))
    if not isinstance(value, Tensor) and onnx_types.is_whole(value.dtype):
        return np.minimum(floored := np.maximum(value, call.setting("min", 1, value)), call.setting("max", 2, floored))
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
    value, kind = call.inputs[0], onnx_types.target_of_cast(call.attributes)
    if isinstance(value, Tensor):
        if kind not in FLOAT_TYPES:
            raise InputError("a cast to whole numbers is not piecewise affine")
        return value
    if kind not in FLOAT_TYPES and not onnx_types.is_whole(dtype_of(kind)):
        raise InputError(f"a cast to {messages.TensorProto.DataType.Name(kind)} is not supported")
    return onnx_types.cast(np.asarray(value), dtype_of(kind))


def _dropout(call: Call) -> Value:
    if call.setting("training_mode", 2, False) or not call.attributes.get("is_test", 1):
        raise InputError("it is in training mode: export the model in evaluation mode")
    return call.inputs[0]


def _reshape(call: Call) -> Value:
    old, wanted = call.inputs[0].shape, call.setting("shape", 1).tolist()
    copies_zero = not call.attributes.get("allowzero")
    return reshaped(call.inputs[0], tuple(old[k] if n == 0 and copies_zero else n for k, n in enumerate(wanted)))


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


def _reduce(name: str, call: Call) -> Value:
    value, axes = call.inputs[0], np.ravel(call.setting("axes", 1, [])).tolist()
    if not axes and not call.attributes.get("noop_with_empty_axes"):
        axes = list(range(len(value.shape)))
    lines, tensor = tensors.lines_along(value.shape, axes), _rectify(call, -1.0) if name == "L1" else value
    if not isinstance(tensor, Tensor):
        result: Value = np.asarray(
            getattr(np, name.lower() if name in ("Max", "Min") else "sum")(tensor.ravel()[lines], -1)
        )
        if name == "Mean":
            result = onnx_types.quotient(constant(result, "the sum"), np.array(lines.shape[-1], tensor.dtype))
    elif name in ("Max", "Min"):
        result = tensors.extreme_of(tensor, lines, call.circuit.maximum if name == "Max" else call.circuit.minimum)
    else:
        result = tensors.combine(call.circuit, tensor, lines, np.array(1 / lines.shape[-1] if name == "Mean" else 1.0))
        result = tensors.averaged(result, lines.shape[-1]) if name == "Mean" else result
    return rearranged(
        [result], lambda array: np.expand_dims(array, tuple(axes) if call.attributes.get("keepdims", 1) else ())
    )


def _pool_globally(name: str, call: Call) -> Value:
    return _reduce(name, replace(call, attributes={"axes": list(range(2, len(call.inputs[0].shape)))}))


def _squash(name: str, call: Call) -> Value:
    """Before opset 13, a softmax spans all axes from its own on."""
    value, axis = call.inputs[0], call.attributes.get("axis", 1 if call.opset < 13 else -1)
    axes = [] if name != "Softmax" else [axis] if call.opset >= 13 else list(range(len(value.shape))[axis:])
    if isinstance(value := tensors.settled(value), Tensor):
        return tensors.squashed(call.circuit, value, name, call.place, axes)
    if name == "Softmax":
        return np.asarray(scipy.special.softmax(value, tuple(axes)))
    return np.asarray(np.tanh(value) if name == "Tanh" else scipy.special.expit(value))


def _smooth(build: Callable[[Circuit, Signal, dict[str, Any]], Signal], call: Call) -> Value:
    """Of a constant, it is worked out by a network of its own."""
    if isinstance(value := tensors.settled(call.inputs[0]), Tensor):
        return Tensor(build(call.circuit, value.signal, call.attributes), value.shape)
    circuit = Circuit(1)
    function = circuit.network(build(circuit, circuit.input, call.attributes))
    return function(value.reshape(-1, 1)).reshape(value.shape)


def _gelu(circuit: Circuit, signal: Signal, given: dict[str, Any]) -> Signal:
    return circuit.smooth(signal, "gelu_tanh" if given.get("approximate") == "tanh" else "gelu")


def _multiply(call: Call) -> Value:
    one, other = map(tensors.settled, pair := call.pair())
    if isinstance(one, Tensor) and isinstance(other, Tensor) and one.shape == other.shape:
        for signal, gate in permutations([one.signal, other.signal]):
            if (ramps := call.circuit.gated(signal, gate)) is not None:
                return Tensor(ramps, one.shape)
    return multiply(*pair)


_SMOOTH: dict[str, Callable[[Circuit, Signal, dict[str, Any]], Signal]] = {
    "Elu": lambda circuit, x, given: circuit.elu(x, given.get("alpha", 1.0)),
    "Celu": lambda circuit, x, given: celu(circuit, x, given.get("alpha", 1.0)),
    "Selu": lambda circuit, x, given: circuit.elu(x, given.get("alpha", _SELU[0])) * given.get("gamma", _SELU[1]),
    "Softplus": lambda circuit, x, given: circuit.smooth(x, "softplus"),
    "Swish": lambda circuit, x, given: circuit.smooth(x * (k := given.get("alpha", 1.0)), "silu") * (1 / k),
    "Erf": lambda circuit, x, given: circuit.smooth(x, "erf"),
    "Gelu": _gelu,
}
OPERATORS: dict[str, Callable[[Call], Any]] = {
    "Gemm": _gemm,
    "MatMul": lambda call: tensors.matmul(call.circuit, *call.inputs),
    "Conv": onnx_windows.convolve,
    "Pad": onnx_windows.pad,
    "MaxPool": onnx_windows.max_pool,
    "AveragePool": onnx_windows.average_pool,
    **{f"Reduce{name}": partial(_reduce, name) for name in ("Sum", "Mean", "Max", "Min", "L1")},
    "GlobalAveragePool": partial(_pool_globally, "Mean"),
    "GlobalMaxPool": partial(_pool_globally, "Max"),
    **{name: partial(onnx_choices.compare, name) for name in ("Greater", "GreaterOrEqual", "Less", "LessOrEqual")},
    "Not": onnx_choices.negate,
    "Where": onnx_choices.where,
    **{name: partial(_squash, name) for name in ("Tanh", "Sigmoid", "Softmax")},
    **{name: partial(_smooth, build) for name, build in _SMOOTH.items()},
    "BatchNormalization": _batch_normalization,
    "Scaler": _scaler,
    "Add": lambda call: add(*call.pair()),
    "Sum": lambda call: reduce(add, call.inputs),
    "Sub": _subtract,
    "Neg": lambda call: _negated(call.inputs[0]),
    "Mul": _multiply,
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
    "Constant": _constant,
    "ConstantOfShape": lambda call: tensors.broadcast(
        call.attributes.get("value", np.zeros(1, np.float32)).reshape(()), tuple(call.setting("input", 0))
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
