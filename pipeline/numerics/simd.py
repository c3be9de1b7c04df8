"""Eight floats handled as one value inside kernels, and bit counting.

Layers are often too narrow for LLVM's loop vectoriser to pay off. These intrinsics state the vectors outright, and
LLVM maps them to whatever registers the processor has.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _SimdType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Simd")


@register_model(_SimdType)
class _SimdModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_SIMD = _SimdType()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.data_model_manager[signature.args[0]].get(builder, arguments[0], "data")
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _llvm(name: str) -> Callable[..., Any]:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        prototype = ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments))
        return builder.call(cgutils.get_or_insert_function(builder.module, prototype, f"{name}.v{WIDTH}f64"), arguments)

    return build


@intrinsic
def load(typing: Any, array: Any, position: Any) -> Any:
    """The 64 bytes of a contiguous array from the flat index `position` on."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _SIMD(array, types.int64), build


@intrinsic
def store(typing: Any, array: Any, position: Any, value: Any) -> Any:
    """The inverse of `load`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.void(array, types.int64, _SIMD), build


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    """One float in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty = ir.Constant(_VECTOR, ir.Undefined)
        first = builder.insert_element(empty, arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))

    return _SIMD(types.float64), build


@intrinsic
def multiply_add(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """`left * right + addend` in each lane."""
    return _SIMD(_SIMD, _SIMD, _SIMD), _llvm("llvm.fmuladd")


@intrinsic
def add(typing: Any, left: Any, right: Any) -> Any:
    """The sum in each lane."""
    return _SIMD(_SIMD, _SIMD), lambda context, builder, signature, arguments: builder.fadd(*arguments)


@intrinsic
def multiply(typing: Any, left: Any, right: Any) -> Any:
    """The product in each lane."""
    return _SIMD(_SIMD, _SIMD), lambda context, builder, signature, arguments: builder.fmul(*arguments)


def _pick(comparison: str) -> Callable[..., Any]:
    return lambda context, builder, signature, pair: builder.select(builder.fcmp_ordered(comparison, *pair), *pair)


@intrinsic
def lesser(typing: Any, left: Any, right: Any) -> Any:
    """The minimum in each lane, or `right` where either is NaN."""
    return _SIMD(_SIMD, _SIMD), _pick("<")


@intrinsic
def greater(typing: Any, left: Any, right: Any) -> Any:
    """The maximum in each lane, or `right` where either is NaN."""
    return _SIMD(_SIMD, _SIMD), _pick(">")


@intrinsic
def choose(typing: Any, bits: Any, where_set: Any, elsewhere: Any) -> Any:
    """Lane i of one value or the other, as bit i says."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mask = builder.bitcast(builder.trunc(arguments[0], ir.IntType(WIDTH)), ir.VectorType(ir.IntType(1), WIDTH))
        return builder.select(mask, *arguments[1:])

    return _SIMD(types.int64, _SIMD, _SIMD), build


@intrinsic
def absolute(typing: Any, value: Any) -> Any:
    """The absolute value of each lane."""
    return _SIMD(_SIMD), _llvm("llvm.fabs")


@intrinsic
def exceeds(typing: Any, left: Any, right: Any) -> Any:
    """A byte whose bit i says that lane i of `left` is greater than that of `right`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_ordered(">", *arguments), ir.IntType(WIDTH))
        return builder.zext(mask, ir.IntType(64))

    return types.int64(_SIMD, _SIMD), build


@intrinsic
def count_bits(typing: Any, word: Any) -> Any:
    """How many bits of `word` are set."""
    return types.int64(types.int64), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """The index of the lowest set bit of a non-zero `word`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.int64), build


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of its entries."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        for gap in 4, 2, 1:
            partners = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), [lane ^ gap for lane in range(WIDTH)])
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, partners))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(_SIMD), build


@intrinsic
def copy_row(typing: Any, target: Any, target_row: Any, source: Any, source_row: Any) -> Any:
    """Between two contiguous matrices of one kind and width."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        model = context.data_model_manager[signature.args[0]]
        width = builder.extract_value(model.get(builder, arguments[0], "shape"), 1)
        ends = [
            builder.gep(model.get(builder, arguments[at], "data"), [builder.mul(arguments[at + 1], width)])
            for at in (0, 2)
        ]
        cgutils.raw_memcpy(builder, *ends, width, signature.args[0].dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.void(target, types.int64, target, types.int64), build
