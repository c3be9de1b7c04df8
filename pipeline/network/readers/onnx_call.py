"""One node of an ONNX graph, with its inputs worked out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pipeline.network.circuit import Circuit
from pipeline.network.readers.tensors import Value, constant, rearranged
from pipeline.numerics.arrays import Array


@dataclass(frozen=True)
class Call:
    """One node of an ONNX graph, with its inputs worked out."""

    circuit: Circuit
    opset: int
    inputs: list[Any]
    attributes: dict[str, Any]
    outputs: int
    place: str

    def setting(self, name: str, position: int, default: Any = None) -> Any:
        """What older opsets give as an attribute, and newer ones as an input."""
        if position < len(self.inputs) and self.inputs[position] is not None:
            return constant(self.inputs[position], f"its input {name}")
        return np.asarray(self.attributes[name]) if name in self.attributes else default

    def moved(self, move: Callable[[Array], Array]) -> Value:
        return rearranged(self.inputs[:1], move)

    def pair(self) -> tuple[Value, Value]:
        """Before opset 7, the second operand could be aligned with any axis of the first."""
        one, other = self.inputs
        if self.attributes.get("broadcast") and "axis" in self.attributes:
            trailing = len(one.shape) - self.attributes["axis"] % len(one.shape) - len(other.shape)
            other = reshaped(other, (*other.shape, *[1] * trailing))
        return one, other


def reshaped(value: Value, shape: tuple[int, ...]) -> Value:
    return rearranged([value], lambda array: array.reshape(shape))


def by_channel(values: Array, rank: int) -> Array:
    return values.reshape(values.shape + (1,) * (rank - 1 - values.ndim))
