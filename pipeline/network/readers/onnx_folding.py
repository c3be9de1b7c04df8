"""Any standard operator on constants, by ONNX's own reference implementation."""

import warnings

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from pipeline.errors import InputError
from pipeline.network.readers.tensors import check_shape
from pipeline.numerics.arrays import Array

_RANDOM = ("Bernoulli", "Multinomial", "RandomNormal", "RandomNormalLike", "RandomUniform", "RandomUniformLike")
_DISCONTINUOUS = ("Floor", "Ceil", "Round", "Mod", "Equal", "Range", "ArgMax", "ArgMin", "Hardmax", "TopK", "Unique")
_CHANGED_IN_13 = ("LogSoftmax", "Hardmax")


def folded(node: onnx.NodeProto, opset: int, inputs: list[Array | None], is_single: bool) -> list[Array]:
    """Constants are held in double precision, so for an operator that jumps they are rounded as the model has them."""
    if node.op_type in _RANDOM or any(entry.HasField("g") or entry.HasField("t") for entry in node.attribute):
        raise InputError("it is random, or holds a graph or a tensor of its own, which is not supported")
    if node.op_type in _CHANGED_IN_13 and opset < 13:
        raise InputError("it is not supported before opset 13")
    given = {name: np.asarray(value) for name, value in zip(node.input, inputs, strict=True) if name}
    if is_single and node.op_type in _DISCONTINUOUS:
        given = {name: value.astype(np.float32) if value.dtype.kind == "f" else value for name, value in given.items()}
    outputs = [helper.make_empty_tensor_value_info(name) for name in node.output if name]
    graph = helper.make_graph([node], "folded", [], outputs, [numpy_helper.from_array(v, n) for n, v in given.items()])
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)])
    try:
        onnx.checker.check_node(node, _context(model, opset))
        for output in onnx.shape_inference.infer_shapes(model).graph.output:
            check_shape([max(size.dim_value, 1) for size in output.type.tensor_type.shape.dim], is_constant=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results = [np.asarray(result) for result in ReferenceEvaluator(model).run(None, {})]
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"it cannot be worked out on its constants ({str(error).splitlines()[0][:120]})") from None
    if any(result.dtype.kind not in "biuf" for result in results):
        raise InputError("it does not give real numbers")
    return [result.astype(np.float64) if result.dtype.kind == "f" else result for result in results]


def _context(model: onnx.ModelProto, opset: int) -> "onnx.checker.C.CheckerContext":
    context = onnx.checker.C.CheckerContext()
    context.ir_version, context.opset_imports = model.ir_version, {"": opset}
    return context
