"""ONNX models: loading the file, and walking its graph. The operators are in `onnx_operators.py`."""

import math
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import numpy_helper

from pipeline.errors import InputError
from pipeline.network.circuit import Circuit, Signal
from pipeline.network.network import Network, check_size
from pipeline.network.readers.activations import refusal
from pipeline.network.readers.onnx_operators import FLOAT_TYPES, OPERATORS, RESCALING, Call
from pipeline.network.readers.onnx_signatures import check_signature
from pipeline.network.readers.tensors import Tensor, Value, as_signal
from pipeline.network.reading import MAX_MEMBERS, check_unpacked, read_bytes
from pipeline.numerics.arrays import Array

_DOMAINS = ("", "ai.onnx", "ai.onnx.ml")


def read(path: Path) -> Network:
    model = onnx.load_model_from_string(read_bytes(path))
    graph = model.graph
    if not graph.output:
        raise InputError("the model has no outputs")
    if graph.sparse_initializer:
        raise InputError("the model has sparse initializers, which are not supported")
    if len(graph.node) > MAX_MEMBERS:
        raise InputError(f"the model has more than the limit of {MAX_MEMBERS:,} nodes")
    opset = next((entry.version for entry in model.opset_import if entry.domain in _DOMAINS[:2]), 1)
    check_unpacked(sum(4 * math.prod(tensor.dims) for tensor in graph.initializer))
    values: dict[str, Value] = {tensor.name: _array(tensor, path.parent) for tensor in graph.initializer}
    shapes = {entry.name: _shape(entry) for entry in graph.input if entry.name not in values}
    if not shapes:
        raise InputError("the model has no inputs")
    circuit, start = Circuit(sum(map(math.prod, shapes.values()))), 0
    for name, shape in shapes.items():
        values[name] = Tensor(circuit.input.take(start + np.arange(math.prod(shape))), shape)
        start += math.prod(shape)

    outputs = [entry.name for entry in graph.output]
    nodes, functions = _in_order(graph, outputs), {(function.domain, function.name) for function in model.functions}
    for position, node in enumerate(nodes):
        place = f"node {node.name or node.output[0]!r}"
        if node.op_type not in OPERATORS or node.domain not in _DOMAINS or (node.domain, node.op_type) in functions:
            is_last = all(later.op_type in RESCALING for later in nodes[position + 1 :]) and len(node.input) > 0
            cut = f'onnx.utils.extract_model({path.name!r}, "cut.onnx", {list(shapes)}, {list(node.input[:1])})'
            raise refusal(node.op_type, place, cut if is_last else None)
        try:
            check_signature(node)
            attributes = {entry.name: _attribute(entry, path.parent) for entry in node.attribute}
            inputs = [values[name] if name else None for name in node.input]
            with np.errstate(all="ignore"):
                results = OPERATORS[node.op_type](Call(circuit, opset, inputs, attributes, len(node.output)))
        except (ValueError, IndexError, KeyError, TypeError, AttributeError) as error:
            cause = error if isinstance(error, InputError) else f"its inputs or attributes do not fit ({error})"
            raise InputError(f"{node.op_type} in {place}: {cause}") from None
        values.update(zip(node.output, results if isinstance(results, list) else [results], strict=False))
    return circuit.network(Signal.stack([as_signal(values[name]) for name in outputs]))


def _shape(entry: onnx.ValueInfoProto) -> tuple[int, ...]:
    """A first dimension that is left open is the batch, and becomes 1."""
    if (kind := entry.type.tensor_type.elem_type) not in FLOAT_TYPES:
        name = onnx.TensorProto.DataType.Name(kind)
        raise InputError(f"the input {entry.name!r} is of the type {name}, and only floating-point types are supported")
    sizes = [dimension.dim_value for dimension in entry.type.tensor_type.shape.dim]
    if not entry.type.tensor_type.HasField("shape") or any(size <= 0 for size in sizes[1:]):
        raise InputError(f"the input {entry.name!r} has no fixed size: export with only the batch dimension left open")
    shape = tuple(max(size, 1) for size in sizes)
    check_size(math.prod(shape), 0)
    return shape


def _in_order(graph: onnx.GraphProto, outputs: list[str]) -> list[onnx.NodeProto]:
    """The nodes that the outputs need, each after those that it needs."""
    makers = {name: index for index, node in enumerate(graph.node) for name in node.output if name}
    needs: dict[int, list[int]] = {}
    waiting = [makers[name] for name in outputs if name in makers]
    while waiting:
        if (index := waiting.pop()) not in needs:
            needs[index] = [makers[name] for name in graph.node[index].input if name in makers]
            waiting += needs[index]
    try:
        return [graph.node[index] for index in TopologicalSorter(dict(sorted(needs.items()))).static_order()]
    except CycleError:
        raise InputError("the model's graph has a cycle") from None


def _attribute(entry: onnx.AttributeProto, folder: Path) -> Any:
    value = onnx.helper.get_attribute_value(entry)
    if isinstance(value, onnx.TensorProto):
        return _array(value, folder)
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _array(tensor: onnx.TensorProto, folder: Path) -> Array:
    if tensor.data_location == onnx.TensorProto.EXTERNAL:
        tensor.raw_data = _external_bytes(tensor, folder)
        tensor.data_location = onnx.TensorProto.DEFAULT
    array = numpy_helper.to_array(tensor)
    if array.dtype.kind == "c":
        raise InputError(f"the tensor {tensor.name!r} holds complex numbers")
    with np.errstate(invalid="ignore"):
        return array if array.dtype.kind in "biu" else array.astype(np.float64)


def _external_bytes(tensor: onnx.TensorProto, folder: Path) -> bytes:
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = entries.get("location", "")
    file = (folder / location).resolve()
    if not file.is_relative_to(folder.resolve()):
        raise InputError(f"its external data {location!r} lies outside the model's folder")
    if not file.is_file():
        raise InputError(f"its external data {location!r} is missing")
    size = math.prod(tensor.dims) * onnx.helper.tensor_dtype_to_np_dtype(tensor.data_type).itemsize
    check_unpacked(abs(size))
    with file.open("rb") as data:
        data.seek(int(entries.get("offset", 0)))
        return data.read(abs(size))
