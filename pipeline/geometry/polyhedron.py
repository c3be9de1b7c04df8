"""One convex polyhedron, with the way between its rows and its vertices."""

from numpy.typing import ArrayLike

from pipeline.errors import InputError
from pipeline.geometry.halfspaces import HalfSpaces
from pipeline.numerics.arrays import Floats, as_floats


class Polyhedron(HalfSpaces):
    """The closed set {x : A x ≤ b}. It may be empty, flat or unbounded.

    >>> square = Polyhedron.box([0, 0], [1, 1])
    >>> square.contains([[0.5, 1.0], [0.5, 1.001]]).tolist()
    [True, False]
    """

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
        rows, exact_rows = spanned(corners, directions.reshape(-1, corners.shape[1]))
        hull = cls(rows.A, rows.b)
        hull._exact_rows = exact_rows
        return hull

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
