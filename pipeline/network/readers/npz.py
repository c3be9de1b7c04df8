"""NumPy archives: arr_0, arr_1, … as weights and biases in turn, or the names of a PyTorch state dict."""

import re
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np

from pipeline.errors import InputError, PolymarchWarning
from pipeline.network.network import Network
from pipeline.network.readers.activations import modules_between, with_activations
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
    if isinstance(options.activation, str | None):
        _warn_of_guesses([layer.removesuffix(".") for layer in layers])
    return with_own_scaling(with_activations(Network(pairs), options.activation), arrays)


def _warn_of_guesses(layers: list[str]) -> None:
    """One activation goes between all layers, though the numbers of a Sequential's may show that it had others."""
    gaps = {pair: modules_between(*pair) for pair in pairwise(layers)}
    doubts = [f"no module stood between {one!r} and {other!r}" for (one, other), gap in gaps.items() if gap == 0]
    if doubts and any(gaps.values()):
        message = f"{doubts[0]}, but an activation is put there: give `activation` as a list, with one for each layer"
        warnings.warn(message, PolymarchWarning, stacklevel=4)
