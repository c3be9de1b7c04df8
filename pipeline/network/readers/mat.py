"""MATLAB files, v5 and v7.3: NNV's W, b and act_fcns, or weights and biases with means and deviations."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.network.network import Network
from pipeline.network.readers.activations import with_activations
from pipeline.network.readers.matrices import SCALING, named_arrays, oriented, with_own_scaling
from pipeline.network.readers.options import Options

_ACTIVATIONS = ("act_fcns", "activation_fcns")
_WITHOUT_EFFECT = re.compile(r"number_of_\w+|layer_sizes|name|description|__\w+__|#refs#")


def read(path: Path, options: Options) -> Network:
    variables, orientation = named_arrays(path), options.orientation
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
    if not activations:
        return with_own_scaling(with_activations(network, options.activation), variables)
    if options.activation is not None:
        raise InputError(f"{activations} records its activations, so give none")
    if len(words := _words(variables[activations])) != len(pairs):
        raise InputError(f"there are {len(words)} activations for {len(pairs)} layers")
    return with_own_scaling(with_activations(network, words, is_users=False), variables)


def _cells(value: Any) -> list[Any]:
    """Layers of one shape are often saved as one array, with the layers along its first axis."""
    return value if isinstance(value, list) else list(value) if np.ndim(value) == 3 else [value]


def _words(value: Any) -> list[str]:
    return [word for item in value for word in _words(item)] if isinstance(value, list) else [str(value).strip()]
