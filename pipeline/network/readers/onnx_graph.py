"""ONNX models: loading the file, and walking its graph. The operators are in `onnx_operators.py`."""

import math
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.network.circuit import Circuit
from pipeline.network.network import Network, check_size
from pipeline.network.readers.activations import refusal
from pipeline.network.readers.onnx_call import Call
from pipeline.network.readers.onnx_choices import Comparison
from pipeline.network.readers.onnx_messages import attribute_value, dtype_of, kind_of, messages, to_array
from pipeline.network.readers.onnx_operators import FLOAT_TYPES, OPERATORS
from pipeline.network.readers.onnx_signatures import check_signature
from pipeline.network.readers.onnx_types import held, result_type
from pipeline.network.readers.options import Options
from pipeline.network.readers.tensors import Tensor, Value, as_signal, broadcast, settled
from pipeline.network.reading import MAX_MEMBERS, check_unpacked, read_bytes
from pipeline.network.signal import Signal
from pipeline.numerics.arrays import Array

_DOMAINS = ("", "ai.onnx", "ai.onnx.ml")
_ENTRYWISE = ("Exp", "Log", "Softplus", "Sqrt", "Pow", "Mul", "Div", "Tanh", "Sigmoid", "Elu", "RandomNormalLike")
_NEED_CONSTANTS = ("Mul", "Div", "Sqrt", "MatMul", "Gemm", "Cast")


def read(path: Path, options: Options) -> Network:
    model = messages.ModelProto.FromString(read_bytes(path))
    graph = model.graph
    if not graph.output:
        raise InputError("the model has no outputs")
    if graph.sparse_initializer:
        raise InputError("the model has sparse initializers, which are not supported")
    if len(graph.node) > MAX_MEMBERS:
        raise InputError(f"the model has more than the limit of {MAX_MEMBERS:,} nodes")
    opset = next((entry.version for entry in model.opset_import if entry.domain in _DOMAINS[:2]), 1)
    check_unpacked(sum(4 * math.prod(tensor.dims) for tensor in graph.initializer))
    given = {tensor.name: _array(tensor, path.parent) for tensor in graph.initializer}
    values: dict[str, Value] = {name: held(array, array.dtype) for name, array in given.items()}
    shapes = {entry.name: _shape(entry) for entry in graph.input if entry.name not in values}
    if not shapes:
        raise InputError("the model has no inputs")
    types = {entry.name: dtype_of(entry.type.tensor_type.elem_type) for entry in graph.input if entry.name in shapes}
    types |= {name: array.dtype for name, array in given.items()}
    circuit, start = Circuit(sum(map(math.prod, shapes.values()))), 0
    for name, shape in shapes.items():
        values[name] = Tensor(circuit.input.take(start + np.arange(math.prod(shape))), shape)
        start += math.prod(shape)

    names = [entry.name for entry in graph.output]
    outputs = [names[place] for place in options.chosen(names)]
    functions = {(function.domain, function.name) for function in model.functions}
    graph_nodes = list(graph.node)
    with_values = {id(node) for node in _in_order(graph_nodes, outputs, past_shapes=False)}
    for node in _in_order(graph_nodes, outputs):
        place = f"node {node.name or node.output[0]!r}"
        if node.domain not in _DOMAINS or (node.domain, node.op_type) in functions:
            raise InputError(f"{node.op_type} in {place} is not supported: it is no standard operator")
        try:
            attributes = {entry.name: _attribute(entry, path.parent) for entry in node.attribute}
            inputs = [values[name] if name else None for name in node.input]
            with np.errstate(all="ignore"):
                call = Call(circuit, opset, inputs, attributes, len(node.output), place)
                results = _results(node, call, [types.get(name) for name in node.input], id(node) in with_values)
                for name, (value, kind) in zip(node.output, results, strict=False):
                    is_constant = isinstance(value, np.ndarray | np.generic)
                    values[name], types[name] = held(value, kind) if is_constant else value, kind
        except (ValueError, IndexError, KeyError, TypeError, AttributeError) as error:
            cause = error if isinstance(error, InputError) else f"its inputs or attributes do not fit ({error})"
            raise InputError(cause if " in node " in str(cause) else f"{node.op_type} in {place}: {cause}") from None
    for name in outputs:
        if not isinstance(values.get(name), Tensor | np.ndarray | np.generic):
            raise InputError(
                f"the output {name!r} is a comparison or an index, or is missing: leave it out of `outputs`"
            )
    return _one_row(circuit, list(shapes.values()), [values[name] for name in outputs]) or circuit.network(
        Signal.stack([as_signal(values[name]) for name in outputs])
    )


def _results(node: messages.NodeProto, call: Call, types: list[Any], needs_value: bool) -> list[tuple[Any, np.dtype]]:
    """Each output of a node, with its element type."""
    kind = node.op_type
    for value in call.inputs:
        if isinstance(value, Comparison) and kind not in ("Where", "Not", "Identity", "Shape"):
            raise InputError(f"it takes the result of {value.name}, which jumps, and only Where may")
    variable = [value for value in call.inputs if isinstance(value, Tensor)]
    if variable and not needs_value and kind in _ENTRYWISE:  # only its shape is read
        return [(broadcast(variable[0], np.broadcast_shapes(*(value.shape for value in call.inputs))), types[0])]
    if kind == "CastLike":
        call, kind = replace(call, inputs=call.inputs[:1], attributes={"to": kind_of(types[1])}), "Cast"
    elif kind in OPERATORS:
        check_signature(node)
    constants: list[Any] = [
        settled(value) if needs_value and isinstance(value, Tensor) else value for value in call.inputs
    ]
    is_constant = not any(isinstance(value, Tensor) for value in constants)
    if kind in OPERATORS:
        result = OPERATORS[kind](replace(call, inputs=constants) if is_constant or kind in _NEED_CONSTANTS else call)
        results = result if isinstance(result, list) else [result]
        return [(value, result_type(kind, call.attributes, types, value)) for value in results]
    if not is_constant:
        raise refusal(kind, call.place)
    from pipeline.network.readers.onnx_folding import folded  # slow to import

    typed = [None if value is None else value.astype(own) for value, own in zip(constants, types, strict=True)]
    return [(value, value.dtype) for value in folded(node, call.opset, typed)]


def _one_row(circuit: Circuit, inputs: list[tuple[int, ...]], outputs: list[Value]) -> Network | None:
    """If the first axis is a fixed batch, whose rows do the same and do not meet, the network of one row."""
    shapes = [*inputs, *(value.shape for value in outputs)]
    batch = inputs[0][0] if min(map(len, inputs)) > 1 else 1
    if batch == 1 or any(shape[:1] != (batch,) for shape in shapes):
        return None

    def by_row(parts: list[tuple[int, ...]]) -> Array:
        ends = np.cumsum([math.prod(shape) for shape in parts])
        return np.hstack([part.reshape(batch, -1) for part in np.split(np.arange(ends[-1]), ends[:-1])])

    signal, first = Signal.stack([as_signal(value) for value in outputs]), None
    for columns, rows in zip(by_row(inputs), by_row(shapes[len(inputs) :]), strict=True):
        try:
            network = circuit.restricted(signal.take(rows), columns)
        except InputError:  # a softmax across the rows
            return None
        if network is None or network.sha256 != (first := first or network).sha256:
            return None
    return first


def _shape(entry: messages.ValueInfoProto) -> tuple[int, ...]:
    """A first dimension that is left open is the batch, and becomes 1."""
    if (kind := entry.type.tensor_type.elem_type) not in FLOAT_TYPES:
        name = messages.TensorProto.DataType.Name(kind)
        raise InputError(f"the input {entry.name!r} is of the type {name}, and only floating-point types are supported")
    sizes = [dimension.dim_value for dimension in entry.type.tensor_type.shape.dim]
    if not entry.type.tensor_type.HasField("shape") or any(size <= 0 for size in sizes[1:]):
        raise InputError(f"the input {entry.name!r} has no fixed size: export with only the batch dimension left open")
    shape = tuple(max(size, 1) for size in sizes)
    check_size(math.prod(shape), 0)
    return shape


def _in_order(
    nodes: list[messages.NodeProto], outputs: list[str], *, past_shapes: bool = True
) -> list[messages.NodeProto]:
    """The nodes that the outputs need, each after those that it needs."""
    makers = {name: index for index, node in enumerate(nodes) for name in node.output if name}
    needs: dict[int, list[int]] = {}
    waiting = [makers[name] for name in outputs if name in makers]
    while waiting:
        if (index := waiting.pop()) not in needs:
            inputs = nodes[index].input if past_shapes or nodes[index].op_type != "Shape" else ()
            needs[index] = [makers[name] for name in inputs if name in makers]
            waiting += needs[index]
    try:
        return [nodes[index] for index in TopologicalSorter(dict(sorted(needs.items()))).static_order()]
    except CycleError:
        raise InputError("the model's graph has a cycle") from None


def _attribute(entry: messages.AttributeProto, folder: Path) -> Any:
    value = attribute_value(entry)
    if isinstance(value, messages.TensorProto):
        return _array(value, folder)
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _array(tensor: messages.TensorProto, folder: Path) -> Array:
    if tensor.data_location == messages.TensorProto.EXTERNAL:
        tensor.raw_data = _external_bytes(tensor, folder)
        tensor.data_location = messages.TensorProto.DEFAULT
    array = to_array(tensor)
    if array.dtype.kind in "cOSU":
        raise InputError(f"the tensor {tensor.name!r} holds text or complex numbers")
    return array


def _external_bytes(tensor: messages.TensorProto, folder: Path) -> bytes:
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = entries.get("location", "")
    file = (folder / location).resolve()
    if not file.is_relative_to(folder.resolve()):
        raise InputError(f"its external data {location!r} lies outside the model's folder")
    if not file.is_file():
        raise InputError(f"its external data {location!r} is missing")
    size = math.prod(tensor.dims) * dtype_of(tensor.data_type).itemsize
    check_unpacked(abs(size))
    with file.open("rb") as data:
        data.seek(int(entries.get("offset", 0)))
        return data.read(abs(size))
