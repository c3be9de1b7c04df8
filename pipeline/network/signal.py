"""Vectors of affine functions of a circuit's units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from numpy.typing import ArrayLike

from pipeline.errors import InputError
from pipeline.network.network import MAX_UNITS, check_size
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Array, Flags, Floats

CONSTANT = MAX_UNITS  # the column after those of all possible units
_WIDTH = MAX_UNITS + 1


@dataclass(frozen=True)
class Signal:
    """A vector of affine functions of a circuit's units, as one sparse row each."""

    rows: sparse.csr_array

    def __post_init__(self) -> None:
        # SciPy sorts entries in place when it sees fit, which would scramble the signals that share their arrays.
        self.rows.sum_duplicates()

    @classmethod
    def constant(cls, values: ArrayLike) -> "Signal":
        flat = np.asarray(values, np.float64).ravel()
        return cls._single(flat, np.full(len(flat), CONSTANT))

    @classmethod
    def units(cls, numbers: Array) -> "Signal":
        return cls._single(np.ones(len(numbers)), numbers)

    @classmethod
    def _single(cls, values: Floats, columns: Array) -> "Signal":
        return cls(sparse.csr_array((values, columns, np.arange(len(values) + 1)), shape=(len(values), _WIDTH)))

    @classmethod
    def stack(cls, signals: Sequence["Signal"]) -> "Signal":
        return cls(sparse.vstack([signal.rows for signal in signals], format="csr"))

    def __len__(self) -> int:
        return int(self.rows.shape[0])

    def take(self, indices: Array) -> "Signal":
        check_size(len(indices), int(np.diff(self.rows.indptr)[indices].sum()))
        return Signal(self.rows[indices])

    def through(self, matrix: Floats | sparse.csr_array) -> "Signal":
        """matrix @ self. Sparse products add in a fixed order, so the weights are the same on every machine."""
        left, (columns, narrow) = sparse.csr_array(matrix, copy=True), np.unique(self.rows.indices, return_inverse=True)
        right = sparse.csr_array((self.rows.data, narrow, self.rows.indptr), shape=(len(self), len(columns)))
        check_size(left.shape[0], min(left.shape[0] * len(columns), int(np.diff(right.indptr)[left.indices].sum())))
        result = left @ right
        if not np.isfinite(result.data).all():
            raise InputError("a weight is NaN or infinite")
        if len(self) and np.bincount(narrow).max(initial=0) > 1:  # terms were added, and may have cancelled to noise
            result = result.multiply(abs(result) > tolerance.ROUNDING * (abs(left) @ abs(right))).tocsr()
        return Signal(sparse.csr_array((result.data, columns[result.indices], result.indptr), (left.shape[0], _WIDTH)))

    def __add__(self, other: "Signal | ArrayLike") -> "Signal":
        addend = other if isinstance(other, Signal) else Signal.constant(np.broadcast_to(other, len(self)))
        return Signal.stack([self, addend]).through(sparse.hstack([sparse.eye_array(len(self))] * 2, format="csr"))

    def __mul__(self, factors: ArrayLike) -> "Signal":
        each = np.repeat(np.broadcast_to(np.asarray(factors, np.float64), len(self)), np.diff(self.rows.indptr))
        return Signal(sparse.csr_array((self.rows.data * each, self.rows.indices, self.rows.indptr), self.rows.shape))

    def __sub__(self, other: "Signal | ArrayLike") -> "Signal":
        return self + (other * -1.0 if isinstance(other, Signal) else -np.asarray(other, np.float64))

    @property
    def constants(self) -> Floats:
        return self.rows[:, [CONSTANT]].toarray().ravel()

    @property
    def terms(self) -> Floats:
        """The summed size of each entry's coefficients."""
        return np.asarray(abs(self.rows).sum(axis=1))

    def entries(self) -> tuple[Array, Array, Floats]:
        """The entry, the unit and the coefficient of each term that is not constant."""
        table = self.rows.tocoo()
        kept = (table.col != CONSTANT) & (table.data != 0)
        return table.row[kept], table.col[kept], table.data[kept]

    def swapped(self, flags: Flags, other: "Signal") -> "Signal":
        """With the other's entries where flagged."""
        return Signal.stack([self, other]).take(np.arange(len(self)) + len(self) * flags)

    def sources(self) -> Array:
        """The units that it depends on."""
        columns = np.unique(self.rows.indices[self.rows.data != 0])
        return columns[columns != CONSTANT]
