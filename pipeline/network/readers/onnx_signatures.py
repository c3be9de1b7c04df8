"""What a node of each operator may carry. Anything else is refused, as it might change what the node does."""

from pipeline.errors import InputError
from pipeline.network.readers.onnx_messages import messages

_ANY = 2**31
# The most inputs, and the attributes that `onnx_operators.py` uses.
_USED: dict[str, tuple[int, str]] = {
    "Gemm": (3, "alpha beta transA transB"),
    "MatMul": (2, ""),
    "Conv": (3, "auto_pad dilations group kernel_shape pads strides"),
    "BatchNormalization": (5, "epsilon is_test training_mode"),
    "Scaler": (1, "offset scale"),
    "Pad": (4, "mode pads value"),
    "MaxPool": (1, "auto_pad ceil_mode dilations kernel_shape pads strides"),
    "AveragePool": (1, "auto_pad ceil_mode count_include_pad dilations kernel_shape pads strides"),
    **{f"Reduce{name}": (2, "axes keepdims noop_with_empty_axes") for name in ("Sum", "Mean", "Max", "Min", "L1")},
    **dict.fromkeys(("GlobalAveragePool", "GlobalMaxPool", "Not", "Tanh", "Sigmoid"), (1, "")),
    "Softmax": (1, "axis"),
    "Where": (3, ""),
    **dict.fromkeys(("Add", "Sub", "Mul", "Div"), (2, "axis broadcast")),
    **dict.fromkeys(("Greater", "GreaterOrEqual", "Less", "LessOrEqual"), (2, "axis broadcast")),
    **dict.fromkeys(("Sum", "Min", "Max"), (_ANY, "")),
    **dict.fromkeys(("Neg", "Sqrt", "Relu", "Abs", "Identity", "Softplus", "Erf"), (1, "")),
    **dict.fromkeys(("LeakyRelu", "Elu", "Celu", "Swish"), (1, "alpha")),
    "Selu": (1, "alpha gamma"),
    "Gelu": (1, "approximate"),
    **dict.fromkeys(("PRelu", "Expand"), (2, "")),
    "Clip": (3, "min max"),
    "Dropout": (3, "is_test"),
    "Cast": (1, "to"),
    "Constant": (0, "value value_float value_floats value_int value_ints"),
    "ConstantOfShape": (1, "value"),
    "Shape": (1, "start end"),
    "Flatten": (1, "axis"),
    "Reshape": (2, "allowzero shape"),
    **dict.fromkeys(("Squeeze", "Unsqueeze"), (2, "axes")),
    "Transpose": (1, "perm"),
    "Concat": (_ANY, "axis"),
    "Slice": (5, "starts ends axes"),
    "Gather": (2, "axis"),
    "Split": (2, "axis num_outputs split"),
}
# These matter only in training, to 8-bit floats, to an old optimiser, or where the shapes say the same.
_WITHOUT_EFFECT = {
    "Gemm": "broadcast",
    "BatchNormalization": "momentum spatial",
    "Dropout": "ratio seed",
    "MaxPool": "storage_order",
    "Cast": "saturate round_mode",
}


def check_signature(node: messages.NodeProto) -> None:
    most, used = _USED[node.op_type]
    known = {*used.split(), *_WITHOUT_EFFECT.get(node.op_type, "").split(), "consumed_inputs"}
    names = [entry.name for entry in node.attribute]
    for name in names:
        if name not in known or names.count(name) > 1:
            raise InputError(f"its attribute {name!r} is not supported")
    if len(node.input) > most:
        raise InputError(f"it has {len(node.input)} inputs, but takes at most {most}")
    if node.op_type == "Constant" and len(names) != 1:
        raise InputError("it must have one value")
    if node.op_type not in ("Split", "Dropout", "MaxPool") and any(node.output[1:]):
        raise InputError("it has more than one output, as in training: export the model in evaluation mode")
