"""MATLAB files, v5 and v7.3: NNV's W, b and act_fcns, or weights and biases with means and deviations."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.network.circuit import Circuit
from pipeline.network.network import Network
from pipeline.network.readers.activations import activate
from pipeline.network.readers.matrices import SCALING, named_arrays, oriented, with_own_scaling

_ACTIVATIONS = ("act_fcns", "activation_fcns")
_WITHOUT_EFFECT = re.compile(r"number_of_\w+|layer_sizes|name|description|__\w+__|#refs#")


def read(path: Path, orientation: str | None) -> Network:
    variables = named_arrays(path)
    for name, fields in list(variables.items()):
        if isinstance(fields, dict):
            variables = fields | {key: value for key, value in variables.items() if key != name}
    names = next((pair for pair in (("W", "b"), ("weights", "biases")) if set(pair) <= set(variables)), None)
    if names is None:
        raise InputError(f"it must hold the cell arrays W and b, or weights and biases, but holds {sorted(variables)}")
    weights, biases = (_cells(variables[name]) for name in names)
    if names[0] == "W" and all(len(np.atleast_2d(w)) == np.size(b) for w, b in zip(weights, biases, strict=False)):
        orientation = orientation or "rows"  # NNV's own
    pairs = oriented([np.atleast_2d(matrix) for matrix in weights], biases, orientation)
    network = Network(pairs)
    activations = next((name for name in _ACTIVATIONS if name in variables), None)
    for name in variables:
        if name not in (*names, activations, *SCALING) and not _WITHOUT_EFFECT.fullmatch(name):
            raise InputError(f"the variable {name!r} is not understood, and may belong to the network: save it without")
    if activations:
        network = _with_activations(network, _words(variables[activations]))
    return with_own_scaling(network, variables)


def _cells(value: Any) -> list[Any]:
    """Layers of one shape are often saved as one array, with the layers along its first axis."""
    return value if isinstance(value, list) else list(value) if np.ndim(value) == 3 else [value]


def _words(value: Any) -> list[str]:
    return [word for item in value for word in _words(item)] if isinstance(value, list) else [str(value).strip()]


def _with_activations(plain: Network, names: list[str]) -> Network:
    if len(names) != len(plain.layers):
        raise InputError(f"there are {len(names)} activations for {len(plain.layers)} layers")
    circuit = Circuit(plain.inputs)
    signal = circuit.input
    for number, (layer, name) in enumerate(zip(plain.layers, names, strict=True), 1):
        signal = circuit.weigh(signal, layer.weights) + layer.bias
        signal = activate(circuit, signal, name, f"layer {number}", is_last=number == len(names))
    return circuit.network(signal)
