"""Any standard operator on constants, by ONNX's own reference implementation."""

import warnings

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from pipeline.errors import InputError
from pipeline.network.readers.onnx_messages import dtype_of
from pipeline.network.readers.tensors import check_shape
from pipeline.numerics.arrays import Array

_RANDOM = ("Bernoulli", "Multinomial", "RandomNormal", "RandomNormalLike", "RandomUniform", "RandomUniformLike")
_QUANTIZING = ("QuantizeLinear", "DequantizeLinear")
_CHANGED_IN_13 = ("LogSoftmax", "Hardmax")


def folded(node: onnx.NodeProto, opset: int, inputs: list[Array | None]) -> list[Array]:
    """The inputs and the results are in their own types."""
    if node.op_type in _RANDOM or any(entry.HasField("g") or entry.HasField("t") for entry in node.attribute):
        raise InputError("it is random, or holds a graph or a tensor of its own, which is not supported")
    if node.op_type in _CHANGED_IN_13 and opset < 13:
        raise InputError("it is not supported before opset 13")
    given = {name: np.asarray(value) for name, value in zip(node.input, inputs, strict=True) if name}
    outputs = [helper.make_empty_tensor_value_info(name) for name in node.output if name]
    graph = helper.make_graph([node], "folded", [], outputs, [numpy_helper.from_array(v, n) for n, v in given.items()])
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)])
    try:
        onnx.checker.check_node(node, _context(model, opset))
        inferred = [output.type.tensor_type for output in onnx.shape_inference.infer_shapes(model).graph.output]
        for output in inferred:
            check_shape([max(size.dim_value, 1) for size in output.shape.dim], is_constant=False)
        # The reference has these only from opset 19, which changed nothing for the types that were allowed before.
        model.opset_import[0].version = max(opset, 19) if node.op_type in _QUANTIZING else opset
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results = [np.asarray(result) for result in ReferenceEvaluator(model).run(None, {})]
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"it cannot be worked out on its constants ({str(error).splitlines()[0][:120]})") from None
    # The reference sometimes answers in a wider type than the operator has.
    return [
        result.astype(dtype_of(output.elem_type)) if output.elem_type else result
        for result, output in zip(results, inferred, strict=True)
    ]


def _context(model: onnx.ModelProto, opset: int) -> "onnx.checker.C.CheckerContext":
    context = onnx.checker.C.CheckerContext()
    context.ir_version, context.opset_imports = model.ir_version, {"": opset}
    return context
