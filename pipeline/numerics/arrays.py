"""Array types, checked conversion of users' numbers, and helpers for ragged arrays."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pipeline.errors import InputError

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Array = NDArray[Any]


def as_floats(values: ArrayLike, name: str, ndim: int | None = None, *, allow_infinite: bool = False) -> Floats:
    """A float64 copy of `values`. Anything but real numbers in `ndim` dimensions is refused under `name`."""
    try:
        given = np.asarray(values)
        if given.dtype.kind not in "biufO":
            raise TypeError
        with np.errstate(invalid="ignore"):
            array = np.array(given, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a rectangular array of real numbers") from None
    if ndim is not None and array.ndim != ndim:
        expected = {1: "a vector", 2: "a matrix"}.get(ndim, f"an array of {ndim} dimensions")
        raise InputError(f"{name} must be {expected}, but has shape {array.shape}")
    if np.isnan(array).any():
        raise InputError(f"{name} holds NaN")
    if not allow_infinite and np.isinf(array).any():
        raise InputError(f"{name} holds an infinite value")
    return array


def fingerprint(*parts: str | ArrayLike) -> str:
    """SHA-256 of text and numbers, the same on every machine. Stored ids rest on it, so it must never change."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            digest.update(f"text {len(part)} {part}".encode())
        else:
            array = np.asarray(part, dtype=np.float64) + 0.0  # -0.0 becomes 0.0
            digest.update(f"array {' '.join(map(str, array.shape))};".encode())
            digest.update(array.astype("<f8").tobytes())
    return digest.hexdigest()


def starts_of(counts: ArrayLike) -> Integers:
    """Where each item of a ragged array starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def owners_of(starts: Integers) -> Integers:
    """For each entry of a ragged array, the item that it belongs to."""
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def gather(starts: Integers, items: Array) -> tuple[Integers, Integers]:
    """The entries of some items (indices or a mask) of a ragged array, and the starts of the result."""
    first = starts[:-1][items]
    counts = starts[1:][items] - first
    new_starts = starts_of(counts)
    return np.arange(new_starts[-1]) + np.repeat(first - new_starts[:-1], counts), new_starts


def picked(array: Array, items: Any) -> Array:
    """`array[items]`, which for the short rows of a matrix is several times slower."""
    if not isinstance(items, np.ndarray) or array.ndim == 1:
        return array[items]
    return array.compress(items, axis=0) if items.dtype == bool else array.take(items, axis=0)


def reduce_each(operation: np.ufunc, values: Array, starts: Integers, empty: float) -> Array:
    """`operation` folded over each item of a ragged array; `empty` for an item without entries."""
    result = np.full((len(starts) - 1, *values.shape[1:]), empty, dtype=values.dtype)
    filled = starts[:-1] < starts[1:]
    if filled.any():
        result[filled] = operation.reduceat(values, starts[:-1][filled], axis=0)
    return result


def power_of_two(values: ArrayLike) -> Floats:
    """The least power of two at or above each value, and 1 for zero. Scaling by it rounds nothing."""
    values = np.asarray(values, dtype=np.float64)
    usable = np.isfinite(values) & (values > 0)
    return np.exp2(np.ceil(np.log2(np.where(usable, values, 1.0))))


def kernel_array(array: Array) -> Array:
    """Contiguous and writable, so that the kernel is compiled for one kind of array only."""
    return np.require(array, requirements=["C", "W"])


def doubled(array: Array) -> Array:
    larger = np.empty((2 * len(array), *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def unit_length(rows: Floats) -> Floats:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
