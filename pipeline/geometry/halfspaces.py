"""An intersection of half-spaces: what the rest of the geometry needs of one polyhedron."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pipeline.errors import InputError
from pipeline.geometry.inequalities import Inequality, System
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, as_floats


class HalfSpaces:
    """The closed set {x : A x ≤ b}, by its rows alone. It may be empty, flat or unbounded."""

    _exact_rows: Callable[[], System] | None = None
    """Where A and b are only the nearest floats, as for a hull, this gives the rows themselves."""

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        self.A = as_floats(A, "A", 2)
        self.b = as_floats(b, "b", 1)
        if len(self.A) != len(self.b):
            raise InputError(f"A has {len(self.A)} rows, so b must have {len(self.A)} entries, but has {len(self.b)}")

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> Self:
        """The states between two corners. Bounds may be infinite, and equal bounds fix a coordinate."""
        low = as_floats(lower, "lower", 1, allow_infinite=True)
        high = as_floats(upper, "upper", 1, allow_infinite=True)
        if len(low) != len(high):
            raise InputError(f"lower has {len(low)} entries, but upper has {len(high)}")
        if np.isposinf(low).any() or np.isneginf(high).any():
            raise InputError("the box is empty: a lower bound is inf or an upper bound is -inf")
        axes, offsets = np.eye(len(low)), np.concatenate([-low, high])
        finite = np.isfinite(offsets)
        return cls(np.vstack([-axes, axes])[finite] + 0.0, offsets[finite] + 0.0)

    @classmethod
    def space(cls, dimension: int) -> Self:
        """All of Rⁿ."""
        return cls(np.zeros((0, dimension)), np.zeros(0))

    def inequalities(self) -> System:
        """The rows in exact arithmetic."""
        if self._exact_rows is not None:
            return self._exact_rows()
        return tuple(map(Inequality.of, self.A.tolist(), self.b.tolist()))

    @property
    def dimension(self) -> int:
        """The number of coordinates of the surrounding space."""
        return self.A.shape[1]

    def __and__(self, other: "HalfSpaces") -> Self:
        if not isinstance(other, HalfSpaces):
            return NotImplemented
        if other.dimension != self.dimension:
            raise InputError(f"cannot intersect sets of {self.dimension} and {other.dimension} coordinates")
        both = type(self)(np.vstack([self.A, other.A]), np.concatenate([self.b, other.b]))
        if self._exact_rows or other._exact_rows:
            both._exact_rows = partial(_joined_rows, self, other)
        return both

    def contains(self, points: ArrayLike) -> Any:
        """For a point, or for each row of points, whether it is inside or within rounding of the boundary."""
        states = as_points(points, self.dimension)
        room = tolerance.SET * (np.abs(states) @ np.abs(self.A.T) + np.abs(self.b))
        return (states @ self.A.T <= self.b + room).all(axis=-1)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self.b)} half-spaces in R^{self.dimension}>"


def _joined_rows(one: HalfSpaces, other: HalfSpaces) -> System:
    return one.inequalities() + other.inequalities()


def as_points(points: ArrayLike, dimension: int) -> Floats:
    """Check one point or rows of points."""
    array = as_floats(points, "points")
    if array.ndim not in (1, 2) or array.shape[-1] != dimension:
        raise InputError(f"points must have shape (k, {dimension}) or ({dimension},), but have shape {array.shape}")
    return array
