"""Activations by the names that MATLAB, Keras and users give them."""

import re
from collections.abc import Sequence

import numpy as np

from pipeline.errors import InputError, typo_hint
from pipeline.network.circuit import Circuit
from pipeline.network.network import Network
from pipeline.network.signal import Signal
from pipeline.operations.activations import SMOOTH_CODES

_LEAKS = {"linear": 1.0, "purelin": 1.0, "identity": 1.0, "relu": 0.0, "poslin": 0.0, "leaky_relu": 0.2, "abs": -1.0}
_CLIPS = {"satlin": (0, 1), "satlins": (-1, 1), "hard_tanh": (-1, 1), "relu6": (0, 6)}
_SQUASHES = {"tanh": "tanh", "tansig": "tanh", "sigmoid": "sigmoid", "logsig": "sigmoid", "softmax": "softmax"}
_SMOOTH = {name: name for name in SMOOTH_CODES} | {"swish": "silu", "celu": "elu"}
_SELU_ALPHA, _SELU_SCALE = 1.6732632423543772, 1.0507009873554805
_UNSUPPORTED = ("logsoftmax", "softsign", "mish", "hardswish", "exp", "exponential", "sin", "cos", "logsigmoid")
_SPELLINGS = {"leakyrelu": "leaky_relu", "hardtanh": "hard_tanh", "clip": "hard_tanh", "none": "linear"}


def activate(circuit: Circuit, signal: Signal, name: str, place: str) -> Signal:
    if name.lower() in _LEAKS:
        return circuit.rectify(signal, _LEAKS[name.lower()])
    if name.lower() in _CLIPS:
        return circuit.clip(signal, *np.array(_CLIPS[name.lower()], float))
    if name.lower() in _SQUASHES:
        return circuit.squash(signal, _SQUASHES[name.lower()], place)
    if name.lower() in _SMOOTH:
        return circuit.smooth(signal, _SMOOTH[name.lower()])
    if name.lower() == "selu":
        return circuit.elu(signal, _SELU_ALPHA) * _SELU_SCALE
    raise refusal(name, place)


def celu(circuit: Circuit, signal: Signal, alpha: float) -> Signal:
    if not alpha > 0:
        raise InputError(f"the alpha of a CELU must be above 0, not {alpha!r}")
    return circuit.smooth(signal * (1 / alpha), "elu") * alpha


def softplus(circuit: Circuit, signal: Signal, beta: float) -> Signal:
    if not beta > 0:
        raise InputError(f"the beta of a softplus must be above 0, not {beta!r}")
    return circuit.smooth(signal * beta, "softplus") * (1 / beta)


def refusal(name: str, place: str, advice: str = "") -> InputError:
    if name.lower().replace("_", "") in _UNSUPPORTED:
        known = "tanh, sigmoid, ELU, SELU, CELU, SiLU, GELU and softplus"
        return InputError(f"{name} in {place} is not supported: a smooth activation must be one of {known}")
    return InputError(f"{name} in {place} is not supported: docs/formats.md lists what is{advice}")


def activate_as_told(circuit: Circuit, signal: Signal, text: str, place: str) -> Signal:
    """An activation as a user writes it, such as leaky_relu(0.1). The defaults are PyTorch's."""
    match = re.fullmatch(r"\s*(\w+)\s*(?:\((.*)\))?\s*", text) if isinstance(text, str) else None
    try:
        name, inside = match.groups("") if match else ("", "")
        name, numbers = _SPELLINGS.get(name.lower(), name.lower()), [float(n) for n in inside.split(",") if inside]
    except ValueError:
        name, numbers = "", []
    if name == "leaky_relu" and len(numbers) <= 1 and np.isfinite(numbers).all():
        return circuit.rectify(signal, numbers[0] if numbers else 0.01)
    if name == "hard_tanh" and len(numbers) == 2 and numbers[0] < numbers[1]:
        return circuit.clip(signal, *numbers)
    if name in ("elu", "celu", "softplus") and len(numbers) == 1 and np.isfinite(numbers[0]):
        return {"celu": celu, "softplus": softplus}.get(name, Circuit.elu)(circuit, signal, numbers[0])
    if numbers or name not in (*_LEAKS, *_CLIPS, *_SQUASHES, *_SMOOTH, "selu", *_UNSUPPORTED):
        known = ("relu", "leaky_relu(0.1)", "relu6", "clip(-1, 1)", "abs", "linear", "softmax", *SMOOTH_CODES)
        raise InputError(f"the activation {str(text)[:40]!r} is not known{typo_hint(str(text)[:40], known)}")
    return activate(circuit, signal, name, place)


def for_each_layer(activation: str | Sequence[str], layers: int) -> list[str]:
    """One activation stands for all hidden layers; a list has the last layer's too."""
    names = [activation] * (layers - 1) + ["linear"] if isinstance(activation, str) else activation
    if not isinstance(names, list | tuple) or len(names) != layers:
        raise InputError(f"activation must be one name, or a list of {layers}: one for each layer, the last included")
    return list(names)


def modules_between(one: str, other: str) -> int | None:
    """How many modules without weights stand between two layers of one Sequential, by the layers' names."""
    (block, _, first), (same, _, second) = one.rpartition("."), other.rpartition(".")
    is_numbered = block == same and first.isdecimal() and second.isdecimal()
    return int(second) - int(first) - 1 if is_numbered and int(second) > int(first) else None


def with_activations(plain: Network, activation: str | Sequence[str] | None, *, is_users: bool = True) -> Network:
    """The same weights, with other activations than ReLU."""
    if activation is None:
        return plain
    circuit, names = Circuit(plain.inputs), for_each_layer(activation, len(plain.layers))
    signal = circuit.input
    for number, (layer, name) in enumerate(zip(plain.layers, names, strict=True), 1):
        signal = circuit.weigh(signal, layer.weights) + layer.bias
        signal = (activate_as_told if is_users else activate)(circuit, signal, name, f"layer {number}")
    return circuit.network(signal)
