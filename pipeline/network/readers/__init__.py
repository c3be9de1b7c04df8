"""Reading a network from a file, with one reader for each format. Nothing is ever unpickled."""

import importlib
import os
from pathlib import Path

from pipeline.errors import InputError
from pipeline.network.network import Network
from pipeline.network.readers.matrices import ORIENTATIONS, SCALING, named_arrays
from pipeline.network.reading import blaming, check_file

# Imported on demand: some need libraries that are slow to import.
_READERS = {".npz": "npz", ".nnet": "nnet", ".onnx": "onnx_graph", ".mat": "mat", ".h5": "keras", ".hdf5": "keras"}
_READERS |= {".keras": "keras", ".onnx.gz": "onnx_graph", ".nnet.gz": "nnet"}
_PICKLES = (".pt", ".pth", ".pkl", ".pickle", ".ckpt", ".joblib")
_EXPORT = """this format is a pickle, and opening one can run any code. Export the model to ONNX where it was trained:
    model.eval()
    torch.onnx.export(model, (torch.zeros(1, number_of_inputs),), "model.onnx")"""

PathLike = str | os.PathLike[str]


def load_network(path: PathLike, normalization: PathLike | None = None, *, orientation: str | None = None) -> Network:
    """Read an .onnx, .nnet, .npz, .mat, .h5 or .keras file.

    `normalization` is an .npz or .mat file of X_mean, X_std, Y_mean and Y_std; the network then works in physical
    units. `orientation` is needed only where a file leaves it open: "rows" if each row of a matrix is one neuron,
    or "columns".
    """
    if orientation not in (None, *ORIENTATIONS):
        raise InputError(f'orientation must be "rows" or "columns", not {orientation!r}')
    file = Path(path)
    check_file(file)
    suffix = "".join(file.suffixes[-2:] if file.suffix.lower() == ".gz" else file.suffixes[-1:]).lower()
    if suffix in _PICKLES:
        raise InputError(f"{file}: {_EXPORT}")
    if suffix not in _READERS:
        raise InputError(f"{file}: {suffix or 'no extension'} is not a network format: use {', '.join(_READERS)}")
    reader = importlib.import_module(f"{__name__}.{_READERS[suffix]}")
    with blaming(file, suffix):
        network: Network = reader.read(file, orientation) if suffix in (".npz", ".mat") else reader.read(file)
    return network if normalization is None else _normalized(network, Path(normalization))


def _normalized(network: Network, file: Path) -> Network:
    with blaming(file, "normalization"):
        arrays = named_arrays(file)
        for name in SCALING:
            if name not in arrays:
                raise InputError(f"a normalization holds {', '.join(SCALING)}, but {name} is missing")
        if network.normalization is not None:
            raise InputError("the network's own file has a normalization already, and this would be a second one")
        return network.normalized(*(arrays[name] for name in SCALING))
