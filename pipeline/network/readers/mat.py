"""MATLAB files, v5 and v7.3: NNV's W, b and act_fcns, or weights and biases with means and deviations."""

from pathlib import Path
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.network.circuit import Circuit
from pipeline.network.network import Network
from pipeline.network.readers.activations import activate
from pipeline.network.readers.matrices import named_arrays, oriented, with_own_scaling


def read(path: Path, orientation: str | None) -> Network:
    variables = named_arrays(path)
    for fields in [value for value in variables.values() if isinstance(value, dict)]:
        variables = fields | variables
    names = next((pair for pair in (("W", "b"), ("weights", "biases")) if set(pair) <= set(variables)), None)
    if names is None:
        raise InputError(f"it must hold the cell arrays W and b, or weights and biases, but holds {sorted(variables)}")
    weights, biases = (_cells(variables[name]) for name in names)
    if names[0] == "W" and all(len(np.atleast_2d(w)) == np.size(b) for w, b in zip(weights, biases, strict=False)):
        orientation = orientation or "rows"  # NNV's own
    pairs = oriented([np.atleast_2d(matrix) for matrix in weights], biases, orientation)
    network = Network(pairs)
    if "act_fcns" in variables:
        network = _with_activations(network, _words(variables["act_fcns"]))
    return with_own_scaling(network, variables)


def _cells(value: Any) -> list[Any]:
    """Layers of one shape are often saved as one array, with the layers along its first axis."""
    return value if isinstance(value, list) else list(value) if np.ndim(value) == 3 else [value]


def _words(value: Any) -> list[str]:
    return [word for item in value for word in _words(item)] if isinstance(value, list) else [str(value).strip()]


def _with_activations(plain: Network, names: list[str]) -> Network:
    if len(names) != len(plain.layers):
        raise InputError(f"act_fcns has {len(names)} entries for {len(plain.layers)} layers")
    circuit = Circuit(plain.inputs)
    signal = circuit.input
    for number, (layer, name) in enumerate(zip(plain.layers, names, strict=True), 1):
        signal = circuit.weigh(signal, layer.weights) + layer.bias
        signal = activate(circuit, signal, name, f"layer {number}", is_last=number == len(names))
    return circuit.network(signal)
