"""What rounding cannot decide, in exact arithmetic on the weights as they stand."""

from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property
from math import lcm
from typing import Any

import numpy as np

from pipeline.methods.verification.vnnlib import Case
from pipeline.network.network import Network
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Array, Bytes, Floats
from pipeline.numerics.deadline import checkpoint

MISSES, BY_ROUNDING, MEETS = range(3)
"""BY_ROUNDING: a strict inequality is met, but by less than the last bits of the weights account for."""
rational: Any = np.frompyfunc(Fraction, 1, 1)
_FAR = 2.0**1000


def _integers(values: Floats) -> tuple[Array, int]:
    """Python integers, and the power of two that they must be divided by."""
    fractions, exponents = np.frexp(values)
    shift = 53 - int(exponents[values != 0].min(initial=53))
    shifts = np.where(values != 0, exponents + (shift - 53), 0)
    return np.ldexp(fractions, 53).astype(np.int64).astype(object) << shifts.astype(object), 1 << shift


def _over_one_denominator(values: Array) -> tuple[Array, int]:
    common = lcm(*(value.denominator for value in values))
    return np.array([value.numerator * (common // value.denominator) for value in values], object), common


def _table(case: Case) -> Array:
    return rational(np.column_stack([case.rows, case.limits])) if case.fractions is None else case.fractions


class ExactNetwork:
    """A network in rational arithmetic, which decides what rounding leaves in doubt."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._least: dict[bytes, Fraction | None] = {}

    def outputs(self, point: Array) -> Array:
        """At a point of fractions."""
        return self._last_two_layers(point)[1]

    def _last_two_layers(self, point: Array) -> list[Array]:
        values, one = _over_one_denominator(point)
        first = values[:, None], np.array([one], object)
        return [forms[:, 0] * Fraction(1, ones[0]) for forms, ones in [first, *self._forward(*first)][-2:]]

    def judge(self, case: Case, point: Array) -> int:
        """Whether a point of fractions, within the case's box, MEETS it."""
        layers = self._last_two_layers(point)
        excess = _table(case) @ np.concatenate([point, layers[1], np.array([-1], object)])
        if (excess > 0).any() or (case.strict & (excess == 0)).any():
            return MISSES
        last = self._network.layers[-1]
        sizes = np.abs(last.weights) @ np.minimum(np.abs(layers[0]), _FAR).astype(float) + np.abs(last.bias)
        terms = np.abs(case.rows[:, len(point) :]) @ sizes
        return BY_ROUNDING if (case.strict & (-excess <= tolerance.ROUNDING * np.fmin(terms, _FAR))).any() else MEETS

    def solve(self, case: Case, pattern: Bytes) -> Array | None:
        """The input of a region that meets a case's strict rows by the most, or None if no input there meets it."""
        free = case.lower < case.upper
        inputs, one = _integers(np.column_stack([np.eye(len(free))[:, free], np.where(free, 0.0, case.lower)]))
        ones = np.array([0] * free.sum() + [one], object)
        rows: list[Array] = []
        *_, (outputs, ones_after) = self._forward(inputs, ones, np.unpackbits(pattern, bitorder="little"), rows)
        whole = [_over_one_denominator(row)[0] for row in _table(case)]
        table = np.array(whole, object).reshape(-1, case.rows.shape[1] + 1)
        table[:, -1] *= -1
        goal = table @ np.vstack([inputs * (ones_after[-1] // one), outputs, ones_after])
        is_constant = ~(goal[:, :-1] != 0).any(axis=1)
        if (is_constant & ((goal[:, -1] > 0) | (case.strict & (goal[:, -1] == 0)))).any():
            return None
        weights = np.abs(goal).sum(axis=1) * case.strict.astype(object)
        table = np.vstack([np.insert(goal, -1, weights, axis=1), *(np.insert(part, -1, 0, axis=1) for part in rows)])
        bounds = np.append(case.lower[free], 0.0).clip(-_FAR), np.append(case.upper[free], 1.0).clip(None, _FAR)
        best = _highest(table, *bounds)
        if best is None or (case.strict.any() and best[-1] == 0):
            return None
        point = rational(np.where(free, 0.0, case.lower))
        point[free] = best[:-1]
        return point

    def rules_out(self, case: Case) -> bool:
        """Whether the last neurons alone forbid a row, as a final ReLU or clip does, however large the network is."""
        inputs, layers = self._network.inputs, self._network.layers
        if len(layers) < 2 or layers[-2].is_rounded or layers[-1].is_rounded:
            return False
        for place, (row, limit, is_strict) in enumerate(zip(case.rows, case.limits, case.strict, strict=True)):
            is_exact = case.fractions is None or case.fractions[place].tolist() == [*row.tolist(), float(limit)]
            if is_exact and not row[:inputs].any():
                if row.tobytes() not in self._least:
                    self._least[row.tobytes()] = self._least_value(row[inputs:])
                least = self._least[row.tobytes()]
                if least is not None and (least > limit or (is_strict and least == limit)):
                    return True
        return False

    def _least_value(self, row: Floats) -> Fraction | None:
        """Neurons with the same weights are one function of one number, which is least at a kink or not at all."""
        *earlier, hidden, last = self._network.layers
        factors, used = rational(row[row != 0]), last.weights[row != 0]
        groups: dict[bytes, list[tuple[int, int]]] = {}
        for unit in np.flatnonzero(used.any(axis=0)).tolist():
            sign = -1 if next(iter(hidden.weights[unit][hidden.weights[unit] != 0]), 0) < 0 else 1
            groups.setdefault((sign * hidden.weights[unit] + 0.0).tobytes(), []).append((unit, sign))
        total, takes_relus = factors @ rational(last.bias[row != 0]), bool(earlier) and not earlier[-1].off_gain.any()
        for key, members in groups.items():
            (units, signs), weights = np.transpose(members), np.frombuffer(key)
            gains, bias, leak = (
                factors @ rational(used[:, units]),
                rational(hidden.bias[units]),
                rational(hidden.off_gain[units]),
            )
            lowest, highest = 0 if takes_relus and (weights >= 0).all() else -np.inf, np.inf if weights.any() else 0
            places = sorted({0, *(kink for kink in -signs.astype(object) * bias if lowest <= kink <= highest)})
            ends = max(places[0] - 1, lowest), min(places[-1] + 1, highest)
            before = np.outer([ends[0], *places, ends[1]], signs.astype(object)) + bias
            values = np.where(before > 0, before, before * leak) @ gains
            if (values[0] < values[1] and lowest < 0) or values[-1] < values[-2]:
                return None
            total += values.min()
        return Fraction(total)

    def _forward(
        self, forms: Array, ones: Array, bits: Array | None = None, rows: list[Array] | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """Each layer's values and the number 1 in its terms. With a pattern's `bits`, its rows ≤ 0 go to `rows`."""
        for (table, factor, leak, unit), layer, start in zip(
            self._layers, self._network.layers, 8 * self._network.pattern_starts, strict=True
        ):
            checkpoint(0.0)
            live = np.flatnonzero((forms != 0).any(axis=1))
            forms, ones = table[:, live] @ forms[live] + np.outer(table[:, -1], ones), ones * factor * unit
            on = forms[: layer.neurons, 0] > 0 if bits is None else bits[start : start + layer.neurons] == 1
            if rows is not None:
                rows.append(np.where(on[:, None], -forms[: layer.neurons], forms[: layer.neurons]))
            forms = forms * np.where(np.pad(on, (0, len(forms) - len(on))), np.array(unit, object), leak)[:, None]
            yield forms, ones

    @cached_property
    def _layers(self) -> list[tuple[Array, int, Array, int]]:
        return [
            (*_integers(np.column_stack([layer.weights, layer.bias])), *_integers(layer.off_gain))
            for layer in self._network.layers
        ]


def _highest(table: Array, lower: Floats, upper: Floats) -> Array | None:
    """The point of a box with table @ (z, 1) ≤ 0 whose last coordinate is greatest, by the dual simplex method.

    Taking the first row that will do, as Bland does, rules out cycles.
    """
    size = len(lower)
    boundary = _integers(np.block([[np.eye(size), -upper[:, None]], [-np.eye(size), lower[:, None]]]))[0]
    table, basis = np.vstack([boundary, table]), list(range(size))
    inverse = rational(np.eye(size)) / boundary[0, 0]
    while True:
        checkpoint(0.0)
        point = inverse @ -table[basis, -1]
        numerators, common = _over_one_denominator(point)
        broken = np.flatnonzero(table @ np.append(numerators, np.array(common, object)) > 0)
        if not len(broken):
            return point
        shares = table[broken[0], :-1] @ inverse
        if not (leaving := [(inverse[-1, k] / shares[k], basis[k], k) for k in range(size) if shares[k] > 0]):
            return None
        place = min(leaving)[2]
        column = inverse[:, place] / shares[place]
        inverse = inverse - np.outer(column, shares)
        inverse[:, place], basis[place] = column, int(broken[0])
