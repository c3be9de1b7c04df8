"""Seeded ONNX graphs that work out masks, whole numbers and narrow floats from constants, and apply them to x."""

import numpy as np
from onnx import TensorProto, helper, numpy_helper

WHOLE = (np.int64, np.int64, np.int32, np.int8, np.uint8, np.uint32, np.uint64, np.int16)
REAL = (np.float32, np.float32, np.float64)
_ROUND = (0, 0, 1, 1, 2, 3, 7, 10, 49, 100, 127, -1, -2, -7, -128)
_DECIMAL = (0.1, 0.7, 0.3, 1 / 3, 0.5, 2.5, -0.5, -0.7, 1.1, 16777216.0)
_LARGE = (2**24 + 1, 2**31 - 1, 2**53 + 1, 2**62 + 3)


class ConstantGraph:
    """Every constant is a scalar or has three entries, as x has."""

    def __init__(self, seed):
        self.random, self.nodes, self.initializers = np.random.default_rng(seed), [], []
        self.opset = self.pick((13, 14, 17, 18, 19, 21))
        value = "x"
        for _ in range(self.random.integers(1, 3)):
            kind = self.pick((bool, *WHOLE, *REAL))
            if kind is bool and self.random.random() < 0.5:
                value = self.node("Where", self.of(bool, 3), self.node("Neg", value), self.node("Relu", value))
            else:
                factor = self.node("Cast", self.of(kind, 3), to=TensorProto.FLOAT)
                value = self.node(self.pick(("Mul", "Mul", "Add")), value, factor)
        self.output = value

    def model(self):
        ends = [helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, 3]) for name in ("x", self.output)]
        graph = helper.make_graph(self.nodes, "constants", ends[:1], ends[1:], self.initializers)
        return helper.make_model(graph, opset_imports=[helper.make_opsetid("", self.opset)], ir_version=10)

    def pick(self, choices):
        return choices[self.random.integers(len(choices))]

    def node(self, operator, *inputs, **attributes):
        self.nodes.append(helper.make_node(operator, inputs, [name := f"v{len(self.nodes)}"], **attributes))
        return name

    def given(self, array):
        tensor, way = numpy_helper.from_array(array), self.random.integers(4)
        if way == 0 and array.dtype in (np.int64, np.float32):
            name = f"value_{'int' if array.dtype == np.int64 else 'float'}{'s' * array.ndim}"
            return self.node("Constant", **{name: array.tolist()})
        if way < 2:
            return self.node("Constant", value=tensor)
        tensor.name = f"c{len(self.initializers)}"
        self.initializers.append(tensor)
        return tensor.name

    def leaf(self, kind, shape=None, avoid=()):
        shape = self.pick(((), (3,))) if shape is None else shape
        numbers = (0, 1) if kind is bool else _ROUND + _DECIMAL if kind in REAL else _ROUND + _LARGE
        drawn = np.array([self.pick(numbers) for _ in range(3)], float if kind in REAL else np.int64).astype(kind)
        return self.given(np.where(np.isin(drawn, avoid), kind(2), drawn)[slice(None) if shape else 0][...])

    def of(self, kind, depth):
        """A constant of this type."""
        if depth == 0:
            return self.leaf(kind)
        ways = [self.cast, self.chosen, self.moved]
        ways += (
            [self.logical, self.compared] * 2 if kind is bool else [self.arithmetic] * 4 + [self.unary, self.reduced]
        )
        ways += {np.int64: [self.width], np.float32: [self.dequantized, self.vanished]}.get(kind, [])
        return self.pick(ways)(kind, depth - 1)

    def cast(self, kind, depth):
        source = self.of(self.pick((bool, *WHOLE, *REAL)), depth)
        if self.opset >= 15 and self.random.random() < 0.3:
            return self.node("CastLike", source, "x" if kind is np.float32 else self.leaf(kind))
        return self.node("Cast", source, to=helper.np_dtype_to_tensor_dtype(np.dtype(kind)))

    def chosen(self, kind, depth):
        if kind not in (np.int64, np.int32, np.uint8, *REAL):
            return self.of(kind, depth)
        return self.node("Where", self.of(bool, depth), self.of(kind, depth), self.leaf(kind))

    def spread(self, kind, depth):
        return self.node("Expand", self.of(kind, depth), self.given(np.array([3])))

    def moved(self, kind, depth):
        if self.random.random() < 0.3:
            filler = numpy_helper.from_array(np.array([self.pick((0, 1, 7))]).astype(kind))
            return self.node("ConstantOfShape", self.given(np.array([3])), value=filler)
        both = self.node("Concat", self.spread(kind, depth), self.leaf(kind, (3,)), axis=0)
        return self.node("Gather", both, self.given(np.array(self.pick(([0, -1, 2], 1, -6)))))

    def logical(self, kind, depth):
        operator = self.pick(("Not", "Not", "And", "Or", "Xor"))
        return self.node(operator, *(self.of(bool, depth) for _ in range(1 if operator == "Not" else 2)))

    def compared(self, _, depth):
        kind = self.pick((np.int64, np.int32, *REAL))
        operator = self.pick(("Less", "Greater", "LessOrEqual", "GreaterOrEqual", "Equal"))
        return self.node(operator, self.of(kind, depth), self.leaf(kind))

    def arithmetic(self, kind, depth):
        operator = self.pick(("Add", "Sub", "Mul", "Div", "Div", "Min", "Max", "Mod", "Clip"))
        if operator in ("Div", "Mod"):  # the runtime crashes on a division by zero, and on the least integer over -1
            settings = {"fmod": int(kind in REAL)} if operator == "Mod" else {}
            return self.node(operator, self.of(kind, depth), self.leaf(kind, avoid=(0, -1)), **settings)
        if operator == "Clip":
            return self.node("Clip", self.of(kind, depth), self.leaf(kind, ()), self.leaf(kind, ()))
        return self.node(operator, self.of(kind, depth), self.of(kind, depth))

    def unary(self, kind, depth):
        signed = ("Neg", "Sign") if np.dtype(kind).kind != "u" else ()
        operators = ("Abs", "Identity", *signed, *(("Floor", "Ceil", "Round", "Relu") if kind in REAL else ()))
        return self.node(self.pick(operators), self.of(kind, depth))

    def reduced(self, kind, depth):
        """Of small whole numbers, since the order of a sum of floats is each runtime's own, and so is its overflow."""
        if kind not in (np.int64, np.int32):
            return self.of(kind, depth)
        small = self.node("Mod", self.spread(kind, depth), self.given(np.array(50, kind)))
        small = self.node("Sub", small, self.given(np.array(25, kind)))
        operator = self.pick(("ReduceSum", "ReduceMean", "ReduceMax", "ReduceMin", "ReduceL1", "ReduceProd", "MatMul"))
        return self.node(operator, small, small) if operator == "MatMul" else self.node(operator, small, keepdims=0)

    def width(self, *_):
        return self.node("Gather", self.node("Shape", "x"), self.given(np.array(1)))

    def dequantized(self, _, depth):
        kind, scale = self.pick((np.int8, np.uint8)), self.given(np.array(self.pick((0.5, 0.1, 0.7)), np.float32))
        return self.node("DequantizeLinear", self.spread(kind, depth), scale, self.leaf(kind, ()))

    def vanished(self, kind, depth):
        """A constant that is made from the input."""
        zero = self.node("Reshape", self.node("Sub", "x", "x"), self.given(np.array([3])))
        return self.node("Add", zero, self.of(kind, depth))
