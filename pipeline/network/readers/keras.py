"""Keras models of dense layers: .keras, a whole .h5, or weights in .h5 with the architecture in a .json beside them."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterator
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.arrays import Floats, as_floats
from pipeline.errors import InputError
from pipeline.network.circuit import Circuit, Signal
from pipeline.network.network import Network
from pipeline.network.readers.activations import activate, refusal
from pipeline.network.readers.isolated import unpack
from pipeline.reading import blaming, check_nesting, open_zip, read_bytes, read_text

_PASSIVE = {"InputLayer", "Dropout", "AlphaDropout", "GaussianDropout", "GaussianNoise", "Identity"}
_PASSIVE |= {"ActivityRegularization"}
Config = dict[str, Any]


def read(path: Path) -> Network:
    data = read_bytes(path)
    if data[:2] == b"PK":
        with open_zip(data) as archive:
            architecture, file = archive.read("config.json").decode(), unpack("hdf5", archive.read("model.weights.h5"))
    else:
        file = unpack("hdf5", data)
        architecture = file.get("@model_config") or _architecture_beside(path)
    check_nesting(architecture)
    model = json.loads(architecture)
    if model["class_name"] not in ("Sequential", "Functional", "Model"):
        raise InputError(f"the model is of the class {model['class_name']}, whose code is not in the file: export ONNX")
    config = model["config"]
    layers = config if isinstance(config, list) else config["layers"]
    weights = dict(_weights(layers, file.get("model_weights", file)))
    with np.errstate(all="ignore"):
        return _sequential(layers, weights) if model["class_name"] == "Sequential" else _functional(config, weights)


def _architecture_beside(path: Path) -> str:
    stems = {path.stem.lower(), path.stem.lower().removesuffix(".weights")}
    for beside in sorted(path.parent.iterdir()):
        if beside.suffix.lower() == ".json" and beside.stem.lower() in stems:
            text = read_text(beside)
            with blaming(beside, "JSON"):
                check_nesting(text)
                json.loads(text)
            return text
    raise InputError(f"it holds weights only: save model.to_json() beside it as {path.with_suffix('.json').name}")


def _weights(layers: list[Config], file: dict[str, Any]) -> Iterator[tuple[str, list[Floats]]]:
    """Keras 2 files a layer's weights under its name; Keras 3 under its class, numbered in order."""
    groups = file.get("layers") or file.get("_layer_checkpoint_dependencies")
    groups = groups or {name.split("\\")[-1]: group for name, group in file.items() if "\\" in name}
    seen: Counter[str] = Counter()
    for layer in layers:
        name = layer["config"]["name"]
        if groups:
            kind = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=.)(?=[A-Z][a-z])", "_", layer["class_name"]).lower()
            variables = groups.get(f"{kind}_{seen[kind]}" if seen[kind] else kind, {}).get("vars", {})
            arrays = [variables[str(index)] for index in range(sum(key.isdecimal() for key in variables))]
            seen[kind] += 1
        else:
            group = file.get(name, {})
            arrays = [reduce(dict.__getitem__, key.split("/"), group) for key in group.get("@weight_names", [])]
        yield name, [as_floats(array, f"a weight of layer {name!r}") for array in arrays]


def _input_size(config: Config) -> int | None:
    shape = config.get("batch_input_shape") or config.get("batch_shape")
    return None if shape is None else math.prod(shape[1:])


def _sequential(layers: list[Config], weights: dict[str, list[Floats]]) -> Network:
    size = _input_size(layers[0]["config"]) or len(next(arrays[0] for arrays in weights.values() if arrays))
    circuit = Circuit(size)
    signal = circuit.input
    for layer in layers:
        signal = _apply(circuit, layer, [signal], weights[layer["config"]["name"]], is_last=layer is layers[-1])
    return circuit.network(signal)


def _functional(model: Config, weights: dict[str, list[Floats]]) -> Network:
    layers = {layer["config"]["name"]: layer for layer in model["layers"]}
    inputs, outputs = list(_references(model["input_layers"])), list(_references(model["output_layers"]))
    sizes = [_input_size(layers[name]["config"]) or 0 for name in inputs]
    circuit = Circuit(sum(sizes))
    parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    signals = {name: circuit.input.take(part) for name, part in zip(inputs, parts, strict=True)}
    for name, layer in layers.items():
        if name not in signals:
            if len(layer["inbound_nodes"]) != 1:
                raise InputError(f"layer {name!r} is used more than once: export the model to ONNX")
            given = [signals[source] for source in _references(layer["inbound_nodes"])]
            signals[name] = _apply(circuit, layer, given, weights[name], is_last=name in outputs)
    return circuit.network(Signal.stack([signals[name] for name in outputs]))


def _references(node: Any) -> Iterator[str]:
    """The layers that a piece of configuration names, each as [name, node, tensor, …]."""
    if isinstance(node, list) and len(node) >= 3 and isinstance(node[0], str):
        yield node[0]
    elif isinstance(node, list | dict):
        for item in node.values() if isinstance(node, dict) else node:
            yield from _references(item)


def _apply(circuit: Circuit, layer: Config, given: list[Signal], weights: list[Floats], is_last: bool) -> Signal:
    kind, config, signal = layer["class_name"], layer["config"], given[0]
    place = f"layer {config['name']!r}"
    if kind in _PASSIVE or (kind == "Flatten" and config.get("data_format") != "channels_first"):
        return signal
    if kind in ("Dense", "Activation"):
        if kind == "Dense":
            if len(weights) != 1 + config.get("use_bias", True) or weights[0].shape != (len(signal), config["units"]):
                raise InputError(f"the weights of {place} do not match the architecture")
            signal = circuit.weigh(signal, weights[0].T) + (weights[1] if weights[1:] else 0.0)
        activation = config.get("activation") or "linear"
        if isinstance(activation, dict) and isinstance(activation["config"], dict):
            return _apply(circuit, activation, [signal], [], is_last)
        name = activation["config"] if isinstance(activation, dict) else activation
        return activate(circuit, signal, name, place, is_last=is_last)
    if kind == "ReLU" and not config.get("threshold"):
        signal, top = circuit.rectify(signal, config.get("negative_slope") or 0.0), config.get("max_value")
        return signal if top is None else circuit.clip(signal, -np.inf, top)
    if kind == "LeakyReLU":
        return circuit.rectify(signal, config.get("negative_slope", config.get("alpha", 0.3)))
    if kind == "PReLU":
        return circuit.rectify(signal, weights[0].ravel())
    if kind == "BatchNormalization":
        *learned, mean, variance = weights
        gamma = learned[0] if config.get("scale", True) else 1.0
        beta = learned[-1] if config.get("center", True) else 0.0
        return (signal - mean) * (gamma / np.sqrt(variance + config.get("epsilon", 1e-3))) + beta
    if kind == "Normalization":
        mean, variance = (np.ravel(part) for part in weights[:2] or (config["mean"], config["variance"]))
        deviation = np.maximum(np.sqrt(variance), 1e-7)
        return signal * deviation + mean if config.get("invert") else (signal - mean) * (1 / deviation)
    if kind == "Rescaling":
        return signal * np.ravel(config["scale"]) + np.ravel(config.get("offset", 0.0))
    return _join(circuit, kind, given, place, is_last)


def _join(circuit: Circuit, kind: str, given: list[Signal], place: str, is_last: bool) -> Signal:
    if kind == "Concatenate":
        return Signal.stack(given)
    joins = {"Add": Signal.__add__, "Average": Signal.__add__, "Subtract": Signal.__sub__}
    joins |= {"Maximum": circuit.maximum, "Minimum": circuit.minimum}  # type: ignore[dict-item]
    if kind not in joins or len(given) < 2:
        raise refusal(kind, place, "save the model without that layer" if is_last else None)
    return reduce(joins[kind], given) * (1 / len(given) if kind == "Average" else 1.0)
