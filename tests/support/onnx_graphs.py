"""Seeded random ONNX graphs over all the operators that polymarch reads."""

import numpy as np
from onnx import TensorProto, helper, numpy_helper

OPSETS = (9, 11, 13, 18)
FAR = (1e4, 1e9, 1e13, 1e20, 1e30, float(np.finfo(np.float32).max))


class Graph:
    """Each method applies one operator to the present value, whose first axis is a batch of one."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.opset, self.nodes, self.constants = OPSETS[seed % len(OPSETS)], [], []
        self.input_shape = [(2,), (1, 3), (1, 1, 2), (1, 1, 2, 1), (1, 2)][seed % 5]
        self.value, self.shape = "x", self.input_shape
        self.reshape((1, -1))
        self.dense()
        for step in random.permutation(STEPS)[:7]:
            getattr(self, step)()
        self.dense()
        if seed % 3 == 0:
            self.apply("Relu")

    def model(self):
        declared = ["batch", *self.input_shape[1:]] if self.input_shape[1:] and self.opset > 9 else self.input_shape
        inputs = [helper.make_tensor_value_info("x", TensorProto.FLOAT, declared)]
        if self.opset == 9:  # old exporters list the weights as inputs too
            inputs += [helper.make_tensor_value_info(c.name, c.data_type, c.dims) for c in self.constants]
        output = helper.make_tensor_value_info(self.value, TensorProto.FLOAT, None)
        graph = helper.make_graph(self.nodes, "random", inputs, [output], self.constants)
        opsets = [helper.make_opsetid("", self.opset), helper.make_opsetid("ai.onnx.ml", 1)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=8)

    def constant(self, values):
        array = np.asarray(values)
        tensor = numpy_helper.from_array(array.astype(np.float32 if array.dtype.kind == "f" else np.int64))
        if self.random.random() < 0.2:
            return self.node("Constant", value=tensor)
        tensor.name = f"c{len(self.constants)}"
        self.constants.append(tensor)
        return tensor.name

    def normal(self, *shape):
        return self.constant(0.7 * self.random.normal(size=shape))

    def node(self, operator, *inputs, outputs=1, **attributes):
        names = [f"v{len(self.nodes)}-{index}" for index in range(outputs)]
        self.nodes.append(helper.make_node(operator, inputs, names, **attributes))
        return names if outputs > 1 else names[0]

    def apply(self, operator, *inputs, since=None, **attributes):
        """From the opset `since` on, the attributes are inputs."""
        if since is not None and self.opset >= since:
            inputs, attributes = [self.constant(value) for value in attributes.values()], {}
        self.value = self.node(operator, self.value, *inputs, **attributes)

    @property
    def width(self):
        return self.shape[1]

    def reshape(self, shape):
        self.apply("Reshape", self.constant(shape))
        self.shape = np.empty(self.shape).reshape(shape).shape

    def dense(self):
        self.apply("Gemm", self.normal(4, self.width), self.normal(4), transB=1, alpha=0.9, beta=1.1)
        self.shape = (1, 4)

    def matmul(self):
        self.apply("MatMul", self.normal(self.width, 3))
        self.apply("Transpose")
        self.value, self.shape = self.node("MatMul", self.normal(4, 3), self.value), (4, 1)
        self.apply("Transpose", perm=[1, 0])
        self.shape = (1, 4)

    def arithmetic(self):
        self.apply("Mul", self.normal(self.width))
        self.value = self.node("Sub", self.normal(1, self.width), self.value)
        self.apply("Div", self.constant(self.random.uniform(1, 2, self.width)))
        self.apply("Add", self.normal())

    def convolution(self):
        self.dense()
        self.reshape((1, 2, 2, 1) if self.random.random() < 0.5 else (1, 1, 2, 2))
        padding = [{"pads": [1, 0, 0, 1]}, {"auto_pad": "SAME_UPPER"}, {"auto_pad": "SAME_LOWER"}][
            self.random.integers(3)
        ]
        self.apply("Conv", self.normal(2, 1, 2, 2), self.normal(2), group=self.shape[1], strides=[1, 2], **padding)
        self.apply("BatchNormalization", self.normal(2), self.normal(2), self.normal(2), self.constant([0.5, 2.0]))
        self.apply("PRelu", self.normal(2, 1, 1))
        self.apply("Flatten")
        self.shape = (1, 4)

    def passive(self):
        for operator, attributes in (("Identity", {}), ("Dropout", {}), ("Cast", {"to": TensorProto.FLOAT})):
            self.apply(operator, **attributes)
        self.apply("Unsqueeze", since=13, axes=[0, 3])
        self.apply("Squeeze", since=13, axes=[0, 3])
        self.apply("Scaler", domain="ai.onnx.ml", offset=[0.1] * self.width, scale=[1.5] * self.width)

    def split(self):
        extra = {"num_outputs": 2} if self.opset >= 18 else {}
        self.dense()
        one, other = self.node("Split", self.value, outputs=2, axis=1, **extra)
        self.value = self.node("Concat", self.node("Relu", other), one, axis=1)

    def select(self):
        self.dense()
        self.apply("Gather", self.constant([3, 0, 1, 0]), axis=1)
        self.apply("Slice", since=10, starts=[-3], ends=[99], axes=[1])
        self.shape = (1, 3)

    def residual(self):
        self.dense()
        before = self.value
        self.apply("Relu")
        self.dense()
        self.apply("Add", before)

    def leaky(self):
        self.apply("LeakyRelu", alpha=0.2)

    def absolute(self):
        self.apply("Abs")

    def clip(self):
        self.apply("Clip", since=11, min=-0.6, max=0.8)

    def extremes(self):
        self.dense()
        before = self.value
        self.dense()
        self.apply("Max", before)
        self.apply("Min", self.constant(np.full((1, 4), 1.5)))

    def far_bounds(self):
        far, other = self.random.choice(FAR, 2).tolist()
        lower, upper = [(-far, 0.7), (-0.4, far), (-far, other)][self.random.integers(3)]
        self.apply("Clip", since=11, min=lower, max=upper)
        for operator, sign in self.random.permutation(np.array([("Max", -1), ("Min", 1)], object)):
            bounds = self.constant(sign * self.random.choice([*FAR, 0.5], (1, self.width)))
            self.value = self.node(operator, *self.random.permutation([self.value, bounds]).tolist())

    def transposed_product(self):
        self.apply("Transpose")
        alpha, beta = self.random.choice([0.0, -2.0, 1.0, 1e-3], 2).tolist()
        addend = self.normal(*[(), (1,), (3,), (1, 3)][self.random.integers(4)])
        self.apply("Gemm", self.normal(self.width, 3), addend, transA=1, alpha=alpha, beta=beta)
        self.shape = (1, 3)

    def dilated_convolution(self):
        self.dense()
        self.reshape((1, 1, 4))
        padding = [{"auto_pad": "VALID"}, {"auto_pad": "NOTSET", "pads": [0, 0]}, {}][self.random.integers(3)]
        self.apply("Conv", self.normal(2, 1, 2), dilations=[2], kernel_shape=[2], **padding)
        statistics = self.normal(2), self.normal(2), self.normal(2), self.constant([0.0, 3.0])
        self.apply("BatchNormalization", *statistics, epsilon=0.5, momentum=0.1)
        self.apply("Flatten", axis=int(self.random.integers(2)))
        self.shape = (1, 4)

    def computed_shapes(self):
        shape = self.node("Shape", self.value)
        filled = self.node("ConstantOfShape", shape, value=numpy_helper.from_array(np.float32([2.25])))
        self.apply("Sum", self.node("Sqrt", filled), self.node("Neg", self.node("Relu", self.value)))
        self.apply("Expand", self.constant([2, 1]))
        self.apply("Gather", self.constant([-1 if self.opset >= 11 else 1]), axis=0)
        self.apply("Reshape", self.constant([0, -1]))

    def uneven_parts(self):
        self.dense()
        sizes = [[self.constant([1, 3])], {}] if self.opset >= 13 else [[], {"split": [1, 3]}]
        one, other = self.node("Split", self.value, *sizes[0], outputs=2, axis=1, **sizes[1])
        self.value = self.node("Concat", other, self.node("LeakyRelu", one), axis=1)
        if self.opset >= 10:
            self.apply("Slice", *(self.constant([value]) for value in (2**62, -(2**62), -1, -1)))

    def pooling(self):
        self.apply("MatMul", self.normal(self.width, 6))
        self.shape = (1, 6)
        self.reshape((1, 1, 2, 3))
        choose, mode = self.random.choice, str(self.random.choice(["constant", "reflect", "edge"]))
        pads = [0, 0, int(choose(2)), int(choose([-1, 0, 1]) if mode == "constant" else 1), 0, 0, 0, 1]
        self.apply("Pad", since=11, pads=pads, value=0.5) if mode == "constant" else self.apply(
            "Pad", since=11, pads=pads
        )
        self.nodes[-1].attribute.append(helper.make_attribute("mode", mode))
        operator = str(choose(["MaxPool", "AveragePool"]))
        padding = [{"pads": choose(2, 4).tolist()}, {"auto_pad": "SAME_UPPER"}, {"auto_pad": "VALID"}][choose(3)]
        padding |= {"ceil_mode": int(choose(2))} if self.opset > 9 and "pads" in padding else {}
        padding |= {"count_include_pad": int(choose(2))} if operator == "AveragePool" else {}
        self.apply(operator, kernel_shape=[2, 2], strides=choose([1, 2], 2).tolist(), **padding)
        self.apply(str(choose(["GlobalAveragePool", "GlobalAveragePool", "GlobalMaxPool"])))
        self.apply("Flatten")
        self.shape = (1, 1)

    def reduction(self):
        self.apply("MatMul", self.normal(self.width, 6))
        self.shape = (1, 6)
        self.reshape((1, 2, 3))
        name, axis = str(self.random.choice(["Sum", "Mean", "Max", "Min", "L1"])), int(self.random.integers(1, 3))
        self.apply(f"Reduce{name}", since=13 if name == "Sum" else 18, axes=[axis])
        self.nodes[-1].attribute.append(helper.make_attribute("keepdims", int(self.random.integers(2))))
        self.apply("Flatten")
        self.shape = (1, 4 - axis)

    def choice(self):
        value, low, high = self.value, self.constant(-0.3), self.constant(0.4)
        inner = self.node("Where", self.node("Less", value, low), low, value)
        self.value = self.node("Where", self.node("Not", self.node("Greater", value, high)), inner, high)
        scaled = self.node("Mul", self.value, self.normal(self.width))
        self.value = self.node("Where", self.node("Greater", self.value, self.constant(0.0)), self.value, scaled)

    def folding(self):
        nothing = self.node("Sub", self.value, self.value)
        self.apply("Mul", self.node("Exp", self.node("Sin", self.node("Add", nothing, self.normal(self.width)))))
        self.apply("Add", self.node("Softmax", self.node("Floor", self.normal(1, self.width))))


STEPS = (
    "pooling",
    "reduction",
    "choice",
    "folding",
    "matmul",
    "arithmetic",
    "convolution",
    "passive",
    "split",
    "select",
    "residual",
    "leaky",
    "absolute",
    "clip",
    "extremes",
    "far_bounds",
    "transposed_product",
    "dilated_convolution",
    "computed_shapes",
    "uneven_parts",
)


def chain(*operators, inputs=2):
    """A model of single-input operators in a row."""
    nodes = [helper.make_node(name, [f"v{k}"], [f"v{k + 1}"], name=f"step{k}") for k, name in enumerate(operators)]
    ends = ([helper.make_tensor_value_info(f"v{k}", TensorProto.FLOAT, [1, inputs])] for k in (0, len(operators)))
    return helper.make_model(helper.make_graph(nodes, "chain", *ends))
