"""Whether multiplying weights together has rounded them, so that a network is only a close copy of the one meant."""

from typing import Any

import numpy as np
import scipy.sparse as sparse

from pipeline.numerics.arrays import Flags, Floats

_DIGITS = 53


def _inverse_last_bits(values: Floats) -> Floats:
    """For each value, 1 over the greatest power of two that it is a whole multiple of; 0 for zero."""
    fractions, exponents = np.frexp(np.abs(values))
    whole = np.ldexp(np.nan_to_num(fractions, posinf=0.5), _DIGITS).astype(np.int64)
    with np.errstate(over="ignore"):
        return np.where(whole > 0, np.ldexp(1.0 / np.maximum(whole & -whole, 1), _DIGITS - exponents), 0.0)


def _entrywise(matrix: Any) -> Any:
    if not sparse.issparse(matrix):
        return _inverse_last_bits(matrix)
    return sparse.csr_array((_inverse_last_bits(matrix.data), matrix.indices, matrix.indptr), matrix.shape)


def rounds(left: Any, right: Any) -> Flags:
    """For each row of left @ right, dense or sparse, whether working it out may round.

    It cannot if all terms of an entry are multiples of one power of two, and their sizes add up to under 2⁵³ of that.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        spans = sparse.coo_array((abs(left) @ abs(right)) * (_entrywise(left) @ _entrywise(right)))
    return np.bincount(spans.row, ~(spans.data < 2.0**_DIGITS), left.shape[0]) > 0


def is_quotient(factors: Floats) -> Flags:
    """Whether each factor has more digits than single precision, as it does if it is the rounded result of dividing."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(np.abs(factors) * _inverse_last_bits(factors) > 2.0**24)
