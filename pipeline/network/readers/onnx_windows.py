"""The ONNX operators that slide a window over a tensor, or pad it."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pipeline.errors import InputError
from pipeline.network.readers import tensors
from pipeline.network.readers.onnx_call import Call, by_channel, reshaped
from pipeline.network.readers.tensors import Tensor, Value, as_tensor, constant
from pipeline.numerics.arrays import Array

_PADDING, _OVERHANG = -1, -2


def _windows(call: Call, tensor: Tensor, kernel: tuple[int, ...]) -> Array:
    """The indices under each window, by batch, channel, place and tap."""
    rank, extents = len(kernel), np.array(tensor.shape[2:])
    strides, dilations = (np.array(call.attributes.get(name, [1] * rank)) for name in ("strides", "dilations"))
    spans, mode = (np.array(kernel) - 1) * dilations + 1, call.attributes.get("auto_pad", "NOTSET")
    pads = np.reshape(call.attributes.get("pads", [0] * 2 * rank), (2, rank))
    if mode.startswith("SAME"):
        total = np.maximum((-(-extents // strides) - 1) * strides + spans - extents, 0)
        pads = np.array([total // 2, total - total // 2])[:: 1 if mode == "SAME_UPPER" else -1]
    elif mode not in ("NOTSET", "") and (mode != "VALID" or pads.any()):
        raise InputError(f"its auto_pad {mode!r} is not supported, or not with pads")
    whole, overhang = extents + pads.sum(axis=0), 0 * extents
    if call.attributes.get("ceil_mode"):  # a last window may hang over, if it starts before the padding
        if mode not in ("NOTSET", ""):
            raise InputError("its ceil_mode is not supported with auto_pad, where runtimes differ")
        overhang = (spans - whole) % strides
        overhang *= whole + overhang - spans < extents + pads[0]
    tensors.check_shape([*tensor.shape[:2], *(whole + overhang)], is_constant=True)
    padded = np.pad(tensors.indices_of(tensor), [(0, 0), (0, 0), *pads.T], constant_values=_PADDING)
    padded = np.pad(padded, [(0, extra) for extra in (0, 0, *overhang)], constant_values=_OVERHANG)
    windows = sliding_window_view(padded, tuple(spans), axis=tuple(range(2, 2 + rank)))
    windows = windows[tuple(slice(None, None, step) for step in (1, 1, *strides, *dilations))]
    tensors.check_shape(windows.shape, is_constant=True)
    return windows.reshape(*windows.shape[: 2 + rank], -1)


def convolve(call: Call) -> Value:
    tensor, kernels, groups = (
        as_tensor(call.inputs[0]),
        constant(call.inputs[1], "the kernel"),
        call.attributes.get("group", 1),
    )
    if tuple(call.attributes.get("kernel_shape", kernels.shape[2:])) != kernels.shape[2:]:
        raise InputError("its kernel_shape is not that of its kernel")
    if tensor.shape[1] != groups * kernels.shape[1]:
        raise InputError(f"the layers do not chain: the shapes are {tensor.shape} and {kernels.shape}")
    windows = _windows(call, tensor, kernels.shape[2:])
    batch, places, taps = tensor.shape[0], windows.shape[2:-1], math.prod(kernels.shape[1:])
    tensors.check_shape([batch, len(kernels), *places, taps], is_constant=True)
    windows = windows.reshape(batch, groups, kernels.shape[1], math.prod(places), -1)
    sources = windows.transpose(0, 1, 3, 2, 4).reshape(batch, groups, 1, -1, taps)
    weights = kernels.reshape(groups, -1, 1, taps) * (sources >= 0)
    result = reshaped(tensors.combine(call.circuit, tensor, np.maximum(sources, 0), weights), (batch, -1, *places))
    return tensors.add(result, by_channel(call.setting("B", 2, np.zeros(1)), kernels.ndim))


def _pooled(call: Call) -> tuple[Tensor, Array]:
    if call.attributes.get("auto_pad", "").startswith("SAME") and max(call.attributes.get("dilations", [1])) > 1:
        raise InputError("its dilations are not supported with auto_pad, where runtimes differ")
    windows = _windows(call, tensor := as_tensor(call.inputs[0]), tuple(call.attributes["kernel_shape"]))
    if (windows.max(axis=-1) < 0).any():
        raise InputError("a window lies wholly in the padding")
    return tensor, windows


def max_pool(call: Call) -> Value:
    """Windows with equally many entries go together, so that padding makes no neurons."""
    tensor, windows = _pooled(call)
    table = np.sort(windows.reshape(-1, windows.shape[-1]))
    counts = (table >= 0).sum(axis=1)
    parts = [tensors.extreme_of(tensor, table[counts == n, -n:], call.circuit.maximum) for n in np.unique(counts)]
    order = np.argsort(np.argsort(counts, kind="stable"))
    return tensors.rearranged(parts, lambda *found: np.concatenate(found)[order].reshape(windows.shape[:-1]))


def average_pool(call: Call) -> Value:
    tensor, windows = _pooled(call)
    counts = (windows >= (_PADDING if call.attributes.get("count_include_pad") else 0)).sum(axis=-1, keepdims=True)
    means = tensors.combine(call.circuit, tensor, np.maximum(windows, 0), (windows >= 0) / counts)
    return tensors.averaged(means, counts[..., 0])


def pad(call: Call) -> Value:
    value, mode = call.inputs[0], call.attributes.get("mode", "constant")
    if mode not in ("constant", "reflect", "edge", "wrap"):
        raise InputError(f"its mode {mode!r} is not supported")
    widths = np.zeros((len(value.shape), 2), np.int64)
    widths[call.setting("axes", 3, slice(None))] = call.setting("pads", 1).reshape(2, -1).T
    tensors.check_shape(value.shape + widths.clip(0).sum(axis=1), is_constant=not isinstance(value, Tensor))
    kept = tuple(
        slice(-before, size + after) for (before, after), size in zip(widths.clip(None, 0), value.shape, strict=True)
    )
    if (widths.clip(None, 0).sum(axis=1) + value.shape <= 0).any():
        raise InputError("it crops all of an axis")

    def padded(entries: Array, filling: Array) -> Array:
        return np.pad(
            entries[kept], widths.clip(0), mode, **({"constant_values": filling.item()} if mode == "constant" else {})
        )

    return tensors.rearranged([value, call.setting("value", 2, np.zeros(1))], padded)
