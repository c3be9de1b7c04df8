"""ONNX's protobuf messages and their plain values. The rest of that package takes a second to import, and can wait."""

import importlib.util
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pipeline.numerics.arrays import Array

_NAME = "onnx.onnx_ml_pb2"
_PLAIN = {1: "<f4", 6: "<i4", 7: "<i8", 11: "<f8"}
_LISTS = {1: "float_data", 6: "int32_data", 7: "int64_data", 11: "double_data"}


def _load() -> Any:
    package = importlib.util.find_spec("onnx") if "onnx" not in sys.modules else None
    file = Path(package.origin).with_name("onnx_ml_pb2.py") if package and package.origin else None
    spec = importlib.util.spec_from_file_location(_NAME, file) if file and file.is_file() else None
    if spec is None or spec.loader is None:
        return importlib.import_module("onnx")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


if TYPE_CHECKING:
    import onnx as messages
else:
    messages = _load()


def dtype_of(kind: int) -> np.dtype:
    if kind in _PLAIN:
        return np.dtype(_PLAIN[kind])
    from onnx import helper

    return helper.tensor_dtype_to_np_dtype(kind)


def kind_of(dtype: np.dtype) -> int:
    from onnx import helper

    return helper.np_dtype_to_tensor_dtype(dtype)


def to_array(tensor: messages.TensorProto) -> Array:
    if tensor.data_type not in _PLAIN or tensor.HasField("segment"):
        from onnx import numpy_helper

        return numpy_helper.to_array(tensor)
    if tensor.HasField("raw_data"):
        return np.frombuffer(tensor.raw_data, _PLAIN[tensor.data_type]).reshape(tensor.dims)
    return np.array(getattr(tensor, _LISTS[tensor.data_type]), _PLAIN[tensor.data_type]).reshape(tensor.dims)


def attribute_value(entry: messages.AttributeProto) -> Any:
    single = {entry.FLOAT: "f", entry.INT: "i", entry.STRING: "s", entry.TENSOR: "t"}
    several = {entry.FLOATS: "floats", entry.INTS: "ints"}
    if entry.type in single | several and not entry.ref_attr_name:
        return getattr(entry, single[entry.type]) if entry.type in single else list(getattr(entry, several[entry.type]))
    from onnx import helper

    return helper.get_attribute_value(entry)


__all__ = ["attribute_value", "dtype_of", "kind_of", "messages", "to_array"]
