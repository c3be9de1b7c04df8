"""Activations by the names that MATLAB and Keras give them, and the refusal of those that are not piecewise affine."""

import numpy as np

from pipeline.errors import InputError
from pipeline.network.circuit import Circuit, Signal

CUT_OFF = 'save the model with "linear" as its last activation'
_LEAKS = {"linear": 1.0, "purelin": 1.0, "identity": 1.0, "relu": 0.0, "poslin": 0.0, "leaky_relu": 0.2}
_CLIPS = {"satlin": (0, 1), "satlins": (-1, 1), "hard_tanh": (-1, 1), "relu6": (0, 6)}
_MONOTONE = ("tanh", "tansig", "sigmoid", "logsig", "softmax", "logsoftmax", "softplus", "softsign", "elu", "selu")
_SMOOTH = (*_MONOTONE, "celu", "gelu", "silu", "swish", "mish", "hardswish", "exp", "exponential", "erf", "sin", "cos")


def activate(circuit: Circuit, signal: Signal, name: str, place: str, *, is_last: bool) -> Signal:
    if name.lower() in _LEAKS:
        return circuit.rectify(signal, _LEAKS[name.lower()])
    if name.lower() in _CLIPS:
        return circuit.clip(signal, *np.array(_CLIPS[name.lower()], float))
    raise refusal(name, place, CUT_OFF if is_last else None)


def refusal(name: str, place: str, how_to_cut: str | None) -> InputError:
    """`how_to_cut` is given when nothing but scaling comes after the operator."""
    plain = name.lower().replace("_", "")
    if plain not in _SMOOTH:
        return InputError(f"{name} in {place} is not supported: docs/formats.md lists what is")
    message = f"{name} in {place} is smooth, and only piecewise affine networks can be analysed exactly"
    if how_to_cut and plain in _MONOTONE:
        message += f". It is only a monotone last layer, so cut it off and analyse the values before it: {how_to_cut}"
    return InputError(message)
