"""Reading a network from a file, with one reader for each format. Nothing that a file names is imported or called."""

import importlib
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pipeline.errors import InputError
from pipeline.network.circuit import Circuit
from pipeline.network.network import Network
from pipeline.network.readers.normalization import normalized
from pipeline.network.readers.options import Options
from pipeline.network.reading import check_file, naming_errors

# Imported on demand: some need libraries that are slow to import.
_READERS = {".npz": "npz", ".nnet": "nnet", ".onnx": "onnx_graph", ".mat": "mat", ".h5": "keras", ".hdf5": "keras"}
_READERS |= {".keras": "keras", ".onnx.gz": "onnx_graph", ".nnet.gz": "nnet", ".safetensors": "safetensors"}
_READERS |= {".pt": "torch_file", ".pth": "torch_file", ".ckpt": "torch_file", ".zip": "baselines"}
_READERS |= {".cleanrl_model": "torch_file"}
_TAKEN_BY = {"key": ("torch_file", "safetensors"), "activation": ("torch_file", "safetensors", "npz", "mat")}
_WITH_NAMED_OUTPUTS = ("onnx_graph", "keras", "baselines")
_PICKLES = (".pkl", ".pickle", ".joblib")
_EXPORT = """this format is a pickle, and opening one can run any code. Export the model to ONNX where it was trained:
    model.eval()
    torch.onnx.export(model, (torch.zeros(1, number_of_inputs),), "model.onnx")"""

PathLike = str | os.PathLike[str]


def load_network(
    path: PathLike,
    normalization: PathLike | None = None,
    *,
    orientation: str | None = None,
    key: str | None = None,
    activation: str | Sequence[str] | None = None,
    outputs: Sequence[str | int] | None = None,
) -> Network:
    """Read an .onnx, .pt, .pth, .safetensors, stable-baselines3 .zip, .nnet, .npz, .mat, .h5 or .keras file.

    `normalization` is an .npz or .mat file of X_mean, X_std, Y_mean and Y_std, or VecNormalize's .pkl; the network
    then works in physical units. It is found by itself where the RL Zoo puts it. A policy that chooses among discrete
    actions gives a score for each.

    The other arguments say what a file leaves open. `orientation` is "rows" if each row of a
    matrix is one neuron, or "columns". `key` names one of several networks. `activation` is that of all hidden layers,
    such as "leaky_relu(0.1)", or a list with the last layer's too. `outputs` are those to keep, by name or index.
    """
    check_file(file := Path(path))
    suffix = "".join(file.suffixes[-2:] if file.suffix.lower() == ".gz" else file.suffixes[-1:]).lower()
    if suffix in _PICKLES:
        raise InputError(f"{file}: {_EXPORT}")
    if suffix not in _READERS:
        raise InputError(f"{file}: {suffix or 'no extension'} is not a network format: use {', '.join(_READERS)}")
    reader = importlib.import_module(f"{__name__}.{_READERS[suffix]}")
    if normalization is None and _READERS[suffix] == "baselines":
        normalization = reader.zoo_statistics(file)
    options = Options(orientation, key, activation, outputs, normalization is not None)
    for name, readers in _TAKEN_BY.items():
        if getattr(options, name) is not None and _READERS[suffix] not in readers:
            raise InputError(f"{file}: {suffix} files leave no {name} open, so give none")
    with naming_errors(file, suffix):
        network: Network = reader.read(file, options)
    network = network if normalization is None else normalized(network, Path(normalization))
    if outputs is None or _READERS[suffix] in _WITH_NAMED_OUTPUTS:
        return network
    with naming_errors(file):
        circuit, places = Circuit(network.inputs), np.array(options.chosen([""] * network.outputs))
        kept = circuit.network(circuit.apply(network, circuit.input).take(places), pruned=True)
    kept.input_limits, kept.normalization = network.input_limits, network.normalization
    return kept
