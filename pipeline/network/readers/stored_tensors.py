"""Tensors as PyTorch and safetensors lay them out in bytes. They are decoded only when they are used."""

import importlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pipeline.errors import InputError
from pipeline.network.network import check_size
from pipeline.numerics.arrays import Floats, as_floats

_PLAIN = ("float64", "float32", "float16")
_NARROW = ("bfloat16", "float8_e4m3fn", "float8_e4m3fnuz", "float8_e5m2", "float8_e5m2fnuz")
_MAX_REPEATS = 2**20


@dataclass(frozen=True, eq=False, repr=False)
class StoredTensor:
    """A tensor's place in a file. Its bytes are read only when they are needed."""

    data: Callable[[], bytes | memoryview]
    kind: str
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int = 0
    is_big_endian: bool = False

    def __post_init__(self) -> None:
        numbers = (*self.shape, *self.strides, self.offset)
        if (
            len(self.shape) != len(self.strides)
            or len(numbers) > 65
            or not all(type(n) is int and 0 <= n < 2**48 for n in numbers)
        ):
            raise InputError("the file is damaged: a tensor has an impossible shape")

    def floats(self, role: str) -> Floats:
        if self.kind not in _PLAIN + _NARROW:
            raise InputError(f"{role} is of the type {self.kind}, and only floating-point types are supported")
        library = np if self.kind in _PLAIN else importlib.import_module("ml_dtypes")  # which takes a second
        kind, size = np.dtype(getattr(library, self.kind)), math.prod(self.shape)
        check_size(0, size)
        entries = np.frombuffer(self.data(), f"{'>' if self.is_big_endian else '<'}u{kind.itemsize}")
        last = self.offset + sum((extent - 1) * stride for extent, stride in zip(self.shape, self.strides, strict=True))
        if not size or last >= len(entries) or size > max(len(entries), _MAX_REPEATS):
            raise InputError(f"{role} is empty, or reaches beyond its data")
        steps = [stride * kind.itemsize for stride in self.strides]
        view = np.lib.stride_tricks.as_strided(entries[self.offset :], self.shape, steps, writeable=False)
        with np.errstate(invalid="ignore"):
            return as_floats(view.astype(f"=u{kind.itemsize}").view(kind).astype(np.float64), role)
