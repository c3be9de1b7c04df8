"""A tanh, sigmoid or softmax as the last layer, and what constraints on its outputs mean for the values before it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Array, Floats, Integers
from pipeline.operations import sigmoids

FUNCTIONS = ("linear", "tanh", "sigmoid", "softmax")
LINEAR, TANH, SIGMOID, SOFTMAX = range(4)
_NOT_POLYHEDRAL = (
    "the network ends in {}, so only a bound on one tanh or sigmoid output, or a comparison of two like outputs, is a "
    "polyhedron before it"
)


@dataclass(frozen=True)
class Squash:
    """Output k is scale[k] · f(z[k]) + shift[k], for the f that functions[k] numbers. A softmax spans one group."""

    functions: Integers
    groups: Integers
    scale: Floats
    shift: Floats

    def __call__(self, values: Floats) -> Floats:
        squashed = np.where(self.functions == TANH, sigmoids.TANH.value(values), values)
        squashed = np.where(self.functions == SIGMOID, sigmoids.SIGMOID.value(values), squashed)
        for group in np.unique(self.groups[self.functions == SOFTMAX]):
            logits = values[..., self.groups == group]
            powers = np.exp(logits - logits.max(axis=-1, keepdims=True))
            squashed[..., self.groups == group] = powers / powers.sum(axis=-1, keepdims=True)
        return squashed * self.scale + self.shift

    def __str__(self) -> str:
        return " and ".join(FUNCTIONS[number] for number in np.unique(self.functions) if number != LINEAR)

    @property
    def keeps_order(self) -> bool:
        """Whether the largest output is that of the largest value before it."""
        is_one_group = self.functions[0] != SOFTMAX or not np.ptp(self.groups)
        return bool(
            is_one_group and self.scale[0] > 0 and not np.ptp([self.functions, self.scale, self.shift], 1).any()
        )

    def summary(self) -> dict[str, Any]:
        names = [FUNCTIONS[number] for number in self.functions]
        return {"functions": names, "scale": self.scale.tolist(), "shift": self.shift.tolist()}

    def rescaled(self, scale: Floats, shift: Floats) -> "Squash":
        return replace(self, scale=self.scale * scale, shift=self.shift * scale + shift)

    def to_arrays(self) -> dict[str, Array]:
        return {f"squash_{name}": array for name, array in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Squash | None":
        names = [f"squash_{name}" for name in cls.__annotations__]
        return cls(*(arrays[name] for name in names)) if names[0] in arrays else None

    def pulled_back(self, rows: Floats, limits: Floats, side: int = 0) -> tuple[Floats, Floats]:
        """rows @ (…, outputs) ≤ limits, as rows on (…, z). A logarithm is rounded outward for side 1, inward for -1."""
        rows, limits, first = rows.copy(), limits.copy(), rows.shape[1] - len(self.scale)
        for index, row in enumerate(rows):
            used = np.flatnonzero(row[first:])
            shifts = sum(Fraction(row[first + k]) * Fraction(self.shift[k]) for k in used)
            limit = Fraction(limits[index]) - shifts
            factors = {k: Fraction(row[first + k]) * Fraction(self.scale[k]) for k in used.tolist() if self.scale[k]}
            row[first:] = 0.0
            if all(self.functions[k] == LINEAR for k in factors):
                signs, bound = {k: float(factor) for k, factor in factors.items()}, float(limit)
            elif row.any():
                raise InputError(_NOT_POLYHEDRAL.format(self))
            else:
                signs, bound = self._bound(factors, limit) if len(factors) == 1 else self._comparison(factors, limit)
                bound += side * tolerance.ROUNDING * abs(bound)
            row[[first + k for k in signs]], limits[index] = list(signs.values()), bound
        return rows, limits

    def _bound(self, factors: dict[int, Fraction], limit: Fraction) -> tuple[dict[int, float], float]:
        ((output, factor),) = factors.items()
        function, sign = self.functions[output], math.copysign(1.0, factor)
        share = (limit / factor + 1) / 2 if function == TANH else limit / factor
        rivals = [k for k in np.flatnonzero(self.groups == self.groups[output]).tolist() if k != output]
        if function == SOFTMAX and not rivals:
            return {}, float(limit - factor)
        if not 0 < share < 1:  # the ends of the range are never reached
            return {}, sign if share >= 1 else -sign
        if function == SOFTMAX and len(rivals) > 1:
            raise InputError(_NOT_POLYHEDRAL.format(self))
        logit = _log(share / (1 - share)) / (2 if function == TANH else 1)
        return {output: sign} | ({rivals[0]: -sign} if function == SOFTMAX else {}), sign * logit

    def _comparison(self, factors: dict[int, Fraction], limit: Fraction) -> tuple[dict[int, float], float]:
        lesser, greater = max(factors, key=factors.__getitem__), min(factors, key=factors.__getitem__)
        ratio, function = -factors[greater] / factors[lesser], self.functions[lesser]
        is_alike = self.groups[lesser] == self.groups[greater] if function == SOFTMAX else ratio == 1
        if len(factors) > 2 or limit or ratio <= 0 or function != self.functions[greater] or not is_alike:
            raise InputError(_NOT_POLYHEDRAL.format(self))
        return {lesser: 1.0, greater: -1.0}, _log(ratio)


def _log(value: Fraction) -> float:
    """Good to a few units in the last place, also near 1."""
    if value < 1:
        return -_log(1 / value)
    return math.log1p(value - 1) if value < 2**1000 else math.log(value.numerator // value.denominator)
