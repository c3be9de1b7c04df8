"""What each Keras layer does to a tensor. Shapes leave out the batch, which Keras counts as axis 0."""

from functools import reduce
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.network.circuit import Circuit
from pipeline.network.readers.activations import activate, refusal
from pipeline.network.readers.keras_keys import Config, check_layer, require_built_in
from pipeline.network.readers.tensors import Tensor, as_signal, broadcast, matmul, rearranged, squashed
from pipeline.network.signal import Signal
from pipeline.numerics.arrays import Floats

_ACTIVATIONS: tuple[str, ...] = ("linear", "relu", "relu6", "leaky_relu", "hard_tanh")
_ACTIVATIONS += ("elu", "selu", "celu", "silu", "swish", "gelu", "softplus")
_PASSIVE = {"InputLayer", "Dropout", "AlphaDropout", "GaussianDropout", "GaussianNoise", "Identity"}
_PASSIVE |= {"ActivityRegularization"}


def apply_layer(circuit: Circuit, layer: Config, given: list[Tensor]) -> Tensor:
    kind, config, weights, tensor = layer["class_name"], layer["config"], layer.get("weights", []), given[0]
    place = f"layer {config['name']!r}"
    if kind in _PASSIVE:
        return tensor
    if kind == "Reshape" and "target_shape" in config:
        return _tensor(rearranged([tensor], lambda entries: entries.reshape(config["target_shape"])))
    if kind == "Flatten":
        channels = 0 if config.get("data_format") == "channels_first" else -1
        return _tensor(rearranged([tensor], lambda entries: np.moveaxis(entries, channels, -1).ravel()))
    if kind == "Concatenate":
        return _tensor(rearranged(given, lambda *parts: np.concatenate(parts, _axis(config.get("axis", -1)))))
    if kind == "Dense":
        if len(weights) != 1 + config.get("use_bias", True) or weights[0].shape != (tensor.shape[-1], config["units"]):
            raise InputError(f"the weights of {place} do not match the architecture")
        tensor = _tensor(matmul(circuit, tensor, weights[0]))
        tensor = Tensor(tensor.signal + _spread(weights[1] if weights[1:] else 0.0, tensor), tensor.shape)
    if kind in ("Dense", "Activation"):
        activation = config.get("activation") or "linear"
        if isinstance(activation, dict):
            require_built_in(activation, place)
        if isinstance(activation, dict) and isinstance(activation["config"], dict):
            check_layer(activation)
            return apply_layer(circuit, activation, [tensor])
        name = activation["config"] if isinstance(activation, dict) else activation
        if name in ("tanh", "sigmoid", "softmax"):
            return squashed(circuit, tensor, name, place, [-1])
        if name not in _ACTIVATIONS:  # any other may be a user's own
            raise refusal(name, place)
        return Tensor(activate(circuit, tensor.signal, name, place), tensor.shape)
    if kind == "Softmax":
        return squashed(
            circuit, tensor, kind, place, [_axis(axis) for axis in np.ravel(config.get("axis", -1)).tolist()]
        )
    if (signal := _entrywise(circuit, kind, config, weights, tensor)) is not None:
        return Tensor(signal, tensor.shape)
    if (merged := _merged(circuit, kind, given)) is not None:
        return merged
    raise refusal(kind, place)


def _entrywise(circuit: Circuit, kind: str, config: Config, weights: list[Floats], tensor: Tensor) -> Signal | None:
    signal, axes = tensor.signal, config.get("axis", -1)
    if kind == "ReLU" and not config.get("threshold"):
        signal, top = circuit.rectify(signal, config.get("negative_slope") or 0.0), config.get("max_value")
        return signal if top is None else circuit.clip(signal, -np.inf, top)
    if kind == "LeakyReLU":
        return circuit.rectify(signal, config["negative_slope" if "negative_slope" in config else "alpha"])
    if kind == "ELU":
        return circuit.elu(signal, float(config.get("alpha", 1.0)))
    if kind == "PReLU":
        return circuit.rectify(signal, _spread(weights[0], tensor))
    if kind == "BatchNormalization":
        *learned, mean, variance = (_along(axes, values, tensor) for values in weights)
        gamma = learned[0] if config.get("scale", True) else 1.0
        beta = learned[-1] if config.get("center", True) else 0.0
        return (signal - mean) * (gamma / np.sqrt(variance + config.get("epsilon", 1e-3))) + beta
    if kind == "Normalization":
        mean, variance = (_along(axes, part, tensor) for part in weights[:2] or (config["mean"], config["variance"]))
        deviation = np.maximum(np.sqrt(variance), 1e-7)
        return signal * deviation + mean if config.get("invert") else (signal - mean) * (1 / deviation)
    if kind == "Rescaling":
        return signal * _spread(config["scale"], tensor) + _spread(config.get("offset", 0.0), tensor)
    return None


def _merged(circuit: Circuit, kind: str, given: list[Tensor]) -> Tensor | None:
    joins = {"Add": Signal.__add__, "Average": Signal.__add__, "Subtract": Signal.__sub__}
    joins |= {"Maximum": circuit.maximum, "Minimum": circuit.minimum}  # type: ignore[dict-item]
    if kind not in joins or len(given) < 2 or len({len(tensor.shape) for tensor in given}) > 1:
        return None
    shape = np.broadcast_shapes(*(tensor.shape for tensor in given))
    signal = reduce(joins[kind], [as_signal(broadcast(tensor, shape)) for tensor in given])
    return Tensor(signal * (1 / len(given) if kind == "Average" else 1.0), shape)


def _tensor(value: Any) -> Tensor:
    assert isinstance(value, Tensor)
    return value


def _axis(axis: int) -> int:
    if axis == 0:
        raise InputError("a layer works across the batch, so the model is no function of one input")
    return axis - (axis > 0)


def _spread(values: Any, tensor: Tensor) -> Floats:
    return np.broadcast_to(values, (1, *tensor.shape)).ravel()


def _along(axes: int | list[int] | None, values: Any, tensor: Tensor) -> Floats:
    """For each entry of the tensor, its own of the values that run along some axes."""
    kept = [_axis(axis) % len(tensor.shape) for axis in np.ravel([] if axes is None else axes).tolist()]
    values = np.broadcast_to(values, [size for axis, size in enumerate(tensor.shape) if axis in kept])
    return _spread(values.reshape([size if axis in kept else 1 for axis, size in enumerate(tensor.shape)]), tensor)
