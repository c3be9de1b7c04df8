"""NumPy archives: arr_0, arr_1, … as weights and biases in turn, or the names of a PyTorch state dict."""

import re
from pathlib import Path

import numpy as np

from pipeline.errors import InputError
from pipeline.network.network import Network
from pipeline.network.readers.activations import with_activations
from pipeline.network.readers.matrices import SCALING, named_arrays, oriented, with_own_scaling
from pipeline.network.readers.options import Options


def read(path: Path, options: Options) -> Network:
    arrays, orientation = named_arrays(path), options.orientation
    names = [name for name in arrays if name not in (*SCALING, "layer_sizes")]
    layers = [name.removesuffix("weight") for name in names if re.search(r"(^|\.)weight$", name)]
    if layers:
        if len({re.sub(r"\d+", "", layer) for layer in layers}) == 1:
            layers.sort(key=lambda layer: [int(number) for number in re.findall(r"\d+", layer)])
        expected = [f"{layer}{part}" for layer in layers for part in ("weight", "bias")]
        arrays = {f"{layer}bias": np.zeros(arrays[f"{layer}weight"].shape[:1]) for layer in layers} | arrays
        orientation = orientation or "rows"
    else:
        expected = [f"arr_{number}" for number in range(len(names))]
    for name in names:
        if name not in expected:
            raise InputError(
                f"the array {name!r} is no weight or bias of a dense layer. Name the arrays arr_0, arr_1, … or as "
                "in a PyTorch state dict, or export the model to ONNX"
            )
    pairs = oriented([arrays[name] for name in expected[0::2]], [arrays[name] for name in expected[1::2]], orientation)
    return with_own_scaling(with_activations(Network(pairs), options.activation), arrays)
