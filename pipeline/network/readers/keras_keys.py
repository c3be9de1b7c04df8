"""What a Keras layer's configuration and call may hold. Anything else is refused, as it might change what it does."""

import re
from collections.abc import Iterator
from typing import Any

from pipeline.errors import InputError

Config = dict[str, Any]
_FLOATS = ("float16", "bfloat16", "float32", "float64", "mixed_float16", "mixed_bfloat16")
# Keys that `keras.py` and `keras_layers.py` use, then those that matter only in training or to storage.
_KEYS = {
    "InputLayer": "sparse ragged optional",
    "Dense": "units activation use_bias  lora_rank lora_alpha",
    "Activation": "activation",
    "ReLU": "max_value negative_slope threshold",
    "LeakyReLU": "alpha negative_slope",
    "ELU": "alpha",
    "PReLU": "shared_axes",
    "BatchNormalization": "axis epsilon center scale  momentum synchronized fused renorm_momentum renorm_clipping",
    "Normalization": "axis invert mean variance",
    "Rescaling": "scale offset",
    "Flatten": "data_format",
    "Reshape": "target_shape",
    **dict.fromkeys(("Concatenate", "Softmax"), "axis"),
    "ActivityRegularization": "l1 l2",
    **dict.fromkeys(("Dropout", "AlphaDropout", "GaussianDropout"), "rate seed noise_shape"),
    "GaussianNoise": "stddev seed",
    **dict.fromkeys(("Identity", "Add", "Subtract", "Average", "Maximum", "Minimum"), ""),
    "Sequential": "layers build_input_shape",
    **dict.fromkeys(("Functional", "Model"), "layers input_layers output_layers"),
}
_EVERYWHERE = re.compile(r"name|trainable|dtype|batch_shape|batch_input_shape|\w+_(initializer|regularizer|constraint)")
_OFF_WHEN_EMPTY = ("quantization_config", "renorm", "virtual_batch_size", "adjustment")
_MODULES = ("keras", "tf_keras", "tensorflow")


def check_layer(layer: Config) -> None:
    """A class that is not listed is refused later, with a message of its own."""
    kind, config = layer["class_name"], layer["config"]
    if kind not in _KEYS or isinstance(config, list):
        return
    place = f"layer {config.get('name', kind)!r}"
    require_built_in(layer, place)
    for key, value in config.items():
        if key not in _KEYS[kind].split() and not _EVERYWHERE.fullmatch(key) and (value or key not in _OFF_WHEN_EMPTY):
            raise InputError(f"the key {key!r} of {place} is not supported")
    policy = config.get("dtype") or "float32"
    if (
        name := policy["config"].get("name", policy["class_name"]) if isinstance(policy, dict) else policy
    ) not in _FLOATS:
        raise InputError(f"{place} works in {name}, and only floating-point types are supported")
    for node in layer.get("inbound_nodes", ()):
        for problem in _strange_arguments(node):
            raise InputError(f"{place} is called with {problem}, which is not supported")


def require_built_in(entry: Config, place: str) -> None:
    """A user's class or function may have the name of one of Keras's own."""
    if "module" in entry and str(entry["module"]).split(".")[0] not in _MODULES:
        name = entry.get("registered_name") or entry["class_name"]
        raise InputError(f"{name} in {place} is not Keras's own, and its code is not in the file: export ONNX")


def _strange_arguments(node: Any) -> Iterator[str]:
    """Keras 3 saves a call as its args and kwargs, and Keras 2 as a list of [layer, node, tensor, kwargs]."""
    if isinstance(node, dict):
        operands, keywords = node["args"], [node.get("kwargs") or {}]
        if len(operands) != 1:
            yield f"{len(operands)} positional arguments"
    else:
        operands = [node] if node and isinstance(node[0], str) else node
        keywords = [entry[3] for entry in operands if isinstance(entry, list) and len(entry) > 3]
    if not _are_tensors(operands):
        yield "a constant operand"
    for key, value in (item for given in keywords for item in given.items()):
        if key not in ("training", "mask") or any(value if isinstance(value, list) else [value]):
            yield f"{key}={value if isinstance(value, bool) else '…'}"


def _are_tensors(value: Any) -> bool:
    if isinstance(value, dict):
        if "class_name" in value:
            inner = value.get("config", {}).get("value") if value["class_name"] == "__tuple__" else None
            return _are_tensors(inner) if inner else bool(value["class_name"] == "__keras_tensor__")
        return all(map(_are_tensors, value.values()))
    if isinstance(value, list) and len(value) >= 3 and isinstance(value[0], str):
        return value[0] != "_CONSTANT_VALUE"
    return isinstance(value, list) and all(map(_are_tensors, value))
