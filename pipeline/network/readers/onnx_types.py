"""The element types of an ONNX graph's values.

Constants of every floating-point type are held in float64, and rounded to their own type after each node. For one
sum, product, quotient or root of narrower numbers, that is what computing in the narrow type gives.
"""

from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.network.readers.onnx_messages import dtype_of, messages
from pipeline.numerics.arrays import Array

_WITH_A_TYPE_OF_THEIR_OWN = ("Constant", "ConstantOfShape", "Shape")
_COMPARISONS = ("Greater", "GreaterOrEqual", "Less", "LessOrEqual")


def is_whole(kind: np.dtype) -> bool:
    return kind.kind in "biu"


def held(array: Array, kind: np.dtype) -> Array:
    """A constant of the given type, as the operators take it."""
    if kind.kind in "cOSU":
        raise InputError("it holds text or complex numbers")
    with np.errstate(all="ignore"):
        own = np.asarray(array).astype(kind, copy=False)
        return own if is_whole(kind) else own.astype(np.float64, copy=False)


def target_of_cast(attributes: dict[str, Any]) -> int:
    target = attributes["to"]
    return int(messages.TensorProto.DataType.Value(target) if isinstance(target, str) else target)


def result_type(operator: str, attributes: dict[str, Any], inputs: list[Any], result: Any) -> np.dtype:
    """For the operators of `onnx_operators.py`, from the types of their inputs."""
    if operator in _WITH_A_TYPE_OF_THEIR_OWN:
        return np.dtype(result.dtype)
    if operator == "Cast":
        return dtype_of(target_of_cast(attributes))
    if operator in (*_COMPARISONS, "Scaler"):
        return np.dtype(np.float32 if operator == "Scaler" else bool)
    return np.dtype(inputs[1 if operator in ("Where", "CastLike") else 0])


def cast(array: Array, kind: np.dtype) -> Array:
    if kind.kind in "iu" and not is_whole(array.dtype):
        limits, whole = np.iinfo(kind), np.trunc(array)
        if not ((whole >= limits.min) & (whole < float(limits.max + 1))).all():
            raise InputError(f"a constant is beyond the range of {kind}, for which ONNX defines no result")
    return held(array, kind)


def quotient(dividend: Array, divisor: Array) -> Array:
    """Whole numbers are divided towards zero."""
    if not is_whole(dividend.dtype):
        return np.asarray(dividend / divisor)
    if not divisor.all():
        raise InputError("it divides a whole number by zero")
    return np.asarray((dividend - np.fmod(dividend, divisor)) // divisor)
