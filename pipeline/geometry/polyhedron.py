"""One convex polyhedron."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pipeline.errors import InputError
from pipeline.geometry.inequalities import Inequality, System
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, as_floats


class Polyhedron:
    """The closed set {x : A x ≤ b}. It may be empty, flat or unbounded.

    >>> square = Polyhedron.box([0, 0], [1, 1])
    >>> square.contains([[0.5, 1.0], [0.5, 1.001]]).tolist()
    [True, False]
    """

    _exact_rows: Callable[[], System] | None = None
    """Where A and b are only the nearest floats, as for a hull, this gives the rows themselves."""

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        self.A = as_floats(A, "A", 2)
        self.b = as_floats(b, "b", 1)
        if len(self.A) != len(self.b):
            raise InputError(f"A has {len(self.A)} rows, so b must have {len(self.A)} entries, but has {len(self.b)}")

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> "Polyhedron":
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
    def space(cls, dimension: int) -> "Polyhedron":
        """All of Rⁿ."""
        return cls(np.zeros((0, dimension)), np.zeros(0))

    @classmethod
    def from_vertices(cls, points: ArrayLike, rays: ArrayLike | None = None) -> "Polyhedron":
        """The convex hull of some points, open along any `rays`. It may be flat; no points give the empty set.

        >>> triangle = Polyhedron.from_vertices([[0, 0], [2, 0], [0, 2], [0.5, 0.5]])
        >>> len(triangle.b), len(triangle.vertices), triangle.contains([[1, 1], [1, 1.001]]).tolist()
        (3, 3, [True, False])
        """
        from pipeline.geometry.spans import spanned

        corners = as_floats(points, "vertices", 2)
        directions = as_floats([] if rays is None else rays, "rays")
        if not corners.shape[1] or (directions.size and directions.shape[1:] != corners.shape[1:]):
            raise InputError(
                f"vertices and rays must be rows of one length, not {corners.shape} and {directions.shape}"
            )
        hull, exact_rows = spanned(corners, directions.reshape(-1, corners.shape[1]))
        hull._exact_rows = exact_rows
        return hull

    def inequalities(self) -> System:
        """The rows in exact arithmetic."""
        if self._exact_rows is not None:
            return self._exact_rows()
        return tuple(map(Inequality.of, self.A.tolist(), self.b.tolist()))

    @property
    def vertices(self) -> Floats:
        """The corners, as rows. A set that holds a line has none, and gives points that span it with `rays`."""
        from pipeline.geometry.spans import generators_of

        return generators_of(self)[0]

    @property
    def rays(self) -> Floats:
        """The unit directions in which it is unbounded, as rows. A line gives two."""
        from pipeline.geometry.spans import generators_of

        return generators_of(self)[1]

    @property
    def dimension(self) -> int:
        """The number of coordinates of the surrounding space."""
        return self.A.shape[1]

    def __and__(self, other: "Polyhedron") -> "Polyhedron":
        if not isinstance(other, Polyhedron):
            return NotImplemented
        if other.dimension != self.dimension:
            raise InputError(f"cannot intersect sets of {self.dimension} and {other.dimension} coordinates")
        both = Polyhedron(np.vstack([self.A, other.A]), np.concatenate([self.b, other.b]))
        if self._exact_rows or other._exact_rows:
            both._exact_rows = partial(_joined_rows, self, other)
        return both

    def contains(self, points: ArrayLike) -> Any:
        """For a point, or for each row of points, whether it is inside or within rounding of the boundary."""
        states = as_points(points, self.dimension)
        room = tolerance.SET * (np.abs(states) @ np.abs(self.A.T) + np.abs(self.b))
        return (states @ self.A.T <= self.b + room).all(axis=-1)

    def __repr__(self) -> str:
        return f"<Polyhedron of {len(self.b)} half-spaces in R^{self.dimension}>"


def _joined_rows(one: Polyhedron, other: Polyhedron) -> System:
    return one.inequalities() + other.inequalities()


def as_points(points: ArrayLike, dimension: int) -> Floats:
    """Check one point or rows of points."""
    array = as_floats(points, "points")
    if array.ndim not in (1, 2) or array.shape[-1] != dimension:
        raise InputError(f"points must have shape (k, {dimension}) or ({dimension},), but have shape {array.shape}")
    return array
