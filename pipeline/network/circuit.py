"""Building a network from a graph of affine operations and kinks, with skips and branches.

A value that is needed after later layers is carried through them by a linear unit, which splits no region.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from numpy.typing import ArrayLike

from pipeline.errors import InputError
from pipeline.network.network import MAX_UNITS, Layer, Network, check_size
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Array, Flags, Floats

_CONSTANT = MAX_UNITS  # the column after those of all possible units
_WIDTH = MAX_UNITS + 1
_FAR = ContextVar("far", default=1024.0)
"""max(x, c) is c + relu(x - c), which is exact where it saturates but rounds x to the size of c. For a floor that is
this many times the terms of x, it is x + relu(c - x)."""


@contextmanager
def floors_of_format_1() -> Iterator[None]:
    """Build networks with every floor in the first form, to find the atlases that were stored for those."""
    token = _FAR.set(np.inf)
    try:
        yield
    finally:
        _FAR.reset(token)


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
        return cls._single(flat, np.full(len(flat), _CONSTANT))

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

    def dwarfed_by(self, floors: Floats) -> Flags:
        terms = abs(self.rows).sum(axis=1)
        return np.asarray(-floors / _FAR.get() > np.where(terms > 0, terms, 1.0))

    def swapped(self, flags: Flags, other: "Signal") -> "Signal":
        """With the other's entries where flagged."""
        return Signal.stack([self, other]).take(np.arange(len(self)) + len(self) * flags)

    def sources(self) -> Array:
        """The units that it depends on."""
        columns = np.unique(self.rows.indices[self.rows.data != 0])
        return columns[columns != _CONSTANT]


class Circuit:
    def __init__(self, inputs: int) -> None:
        check_size(inputs, 0)
        self.input = Signal.units(np.arange(inputs))
        self._depths = np.zeros(inputs, np.int64)
        self._leaks = np.ones(inputs)
        self._feeds = [Signal.constant(np.zeros(inputs))]
        self._weighed: list[Array] = []
        self.has_far_floor = False

    def weigh(self, signal: Signal, weights: Floats | sparse.csr_array) -> Signal:
        """A layer's own matrix. Neurons that enter one stay in the network, even if their weights are all zero."""
        self._weighed.append(signal.sources())
        return signal.through(weights)

    def rectify(self, signal: Signal, leak: ArrayLike = 0.0) -> Signal:
        """Each value if it is positive, and else `leak` times it."""
        leaks, first = np.broadcast_to(np.asarray(leak, np.float64), len(signal)), len(self._depths)
        kinked = np.flatnonzero(leaks != 1)
        check_size(first + len(kinked), 0)
        depth = self._depths[signal.sources()].max(initial=0) + 1
        self._depths = np.append(self._depths, np.full(len(kinked), depth))
        self._leaks = np.append(self._leaks, leaks[kinked])
        self._feeds.append(signal.take(kinked))
        order = np.arange(len(signal))
        order[kinked] = len(signal) + np.arange(len(kinked))
        return Signal.stack([signal, Signal.units(first + np.arange(len(kinked)))]).take(order)

    def maximum(self, one: Signal, other: Signal) -> Signal:
        carried, rest = (one, other) if one.rows.nnz < other.rows.nnz or not len(one.sources()) else (other, one)
        far = rest.dwarfed_by(carried.rows[:, [_CONSTANT]].toarray().ravel())
        carried, rest = carried.swapped(far, rest), rest.swapped(far, carried)
        return carried + self.rectify(rest - carried)

    def minimum(self, one: Signal, other: Signal) -> Signal:
        return self.maximum(one * -1.0, other * -1.0) * -1.0

    def clip(self, signal: Signal, lower: ArrayLike, upper: ArrayLike) -> Signal:
        """Saturation, with one neuron for each finite bound, all in one layer."""
        high = np.broadcast_to(np.asarray(upper, np.float64), len(signal))
        low = np.minimum(lower, high)
        moves = low != high
        has_low, has_high = np.isfinite(low), np.isfinite(high) & moves
        floor, ceiling = np.where(has_low, low, 0.0), np.where(has_high, high, 0.0)
        far = signal.dwarfed_by(floor) & moves
        self.has_far_floor |= bool(far.any())
        kinks = self.rectify((signal - floor) * np.where(far, -1.0, 1.0), ~(has_low & moves))
        above = kinks * moves + Signal.constant(floor).swapped(far, signal)
        return above - self.rectify(signal - ceiling, ~has_high) * has_high

    def apply(self, network: Network, signal: Signal) -> Signal:
        for layer in network.layers:
            signal = self.rectify(self.weigh(signal, layer.weights) + layer.bias, layer.off_gain)
        return signal

    def network(self, output: Signal) -> Network:
        feeds, depths = Signal.stack(self._feeds), self._depths
        needed = np.zeros(len(depths), bool)
        needed[np.concatenate([output.sources(), *self._weighed])] = True
        last_use = np.zeros(len(depths), np.int64)
        last_use[output.sources()] = depths.max() + 1
        for depth in range(depths.max(), 0, -1):
            sources = feeds.take(np.flatnonzero(needed & (depths == depth))).sources()
            needed[sources], last_use[sources] = True, np.maximum(last_use[sources], depth)

        layers, present, units, weights = [], np.flatnonzero(depths == 0), 0, 0
        for depth in np.unique(depths[needed & (depths > 0)]):
            neurons = np.flatnonzero(needed & (depths == depth))
            carried = present[last_use[present] > depth]
            units, weights = units + len(neurons) + len(carried), weights + (len(neurons) + len(carried)) * len(present)
            check_size(units, weights)
            layers.append(
                _layer(Signal.stack([feeds.take(neurons), Signal.units(carried)]), present, self._leaks[neurons])
            )
            present = np.concatenate([neurons, carried])
        check_size(units + len(output), weights + len(output) * len(present))
        return Network([*layers, _layer(output, present, np.zeros(0))])


def _layer(signal: Signal, inputs: Array, leak: Floats) -> Layer:
    dense = signal.rows[:, np.append(inputs, _CONSTANT)].toarray()
    return Layer(dense[:, :-1], dense[:, -1], leak)
