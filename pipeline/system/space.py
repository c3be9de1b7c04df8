"""The states that a study is about."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from pipeline.errors import InputError
from pipeline.geometry.frame import Frame
from pipeline.geometry.halfspaces import HalfSpaces
from pipeline.geometry.images import projection
from pipeline.geometry.membership import ExactSet
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.shapes import Shapes, describe
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Flags, Floats
from pipeline.system.angles import HALF_TURN, circle, wrapped


@dataclass(frozen=True, eq=False)
class StateSpace:
    """A closed, convex domain with a name for each axis. A trajectory counts only until it has left the domain.

    The domain may be flat or unbounded. Its last `controls` axes, if any, are controls and not states.
    """

    domain: Polyhedron
    frame: Frame
    """Coordinates in which the domain has full dimension and about unit size."""
    names: Sequence[str]
    controls: int = 0
    angles: tuple[int, ...] = ()
    """The axes that are wrapped after each step."""

    def __post_init__(self) -> None:
        if len(self.names) != self.dimension:
            raise InputError(f"there are {len(self.names)} names for {self.dimension} inputs")

    @property
    def dimension(self) -> int:
        return self.domain.dimension

    @property
    def scale(self) -> Floats:
        """The size of each coordinate, to which tolerances are relative."""
        return self.frame.scale

    @cached_property
    def exact(self) -> ExactSet:
        """The domain in exact arithmetic. A state has left it precisely if it is not in this set."""
        return ExactSet.of([self.domain], self.dimension)

    @cached_property
    def rows(self) -> Polyhedra:
        return Polyhedra.of([self.domain], self.scale)

    def has_left(self, states: Floats, rounding: float = tolerance.SET) -> Flags:
        """For rows of simulated states: whether each is outside by more than that share of its terms, or is NaN."""
        terms = np.maximum(np.abs(states), self.scale) @ np.abs(self.domain.A).T + np.abs(self.domain.b)
        return ~(states @ self.domain.A.T - self.domain.b <= rounding * terms).all(axis=1) | np.isnan(states).any(
            axis=1
        )

    @cached_property
    def circles(self) -> list[int]:
        """The angles that the domain does not confine."""
        rows = self.domain.A
        is_slanted = np.count_nonzero(rows, axis=1) > 1
        is_whole = [self.bounds[0][axis] < -np.pi and np.pi < self.bounds[1][axis] for axis in self.angles]
        return [axis for axis in compress(self.angles, is_whole) if not rows[is_slanted, axis].any()]

    def wrapped(self, states: Floats) -> Floats:
        """With each angle in [-π, π). Of a difference of two states, that is the shorter way round."""
        return np.where(np.isin(np.arange(states.shape[-1]), self.angles), wrapped(states), states)

    def states(self, count: int) -> Shapes:
        """The values that the first so many coordinates take: the states that have some admissible control."""
        return projection(describe(self.rows), count)

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The least box of floats around the domain."""
        (lower,), (upper,) = self.exact.bounding_boxes()
        return lower, upper

    @property
    def units(self) -> Floats:
        """Half the width of `bounds`, by which errors along different axes are compared."""
        return (self.bounds[1] - self.bounds[0]) / 2

    @cached_property
    def boundary(self) -> HalfSpaces:
        """The domain's constraints, each scaled so that its largest entry is about ±1."""
        (rows,) = self.exact.rounded.keep_rows(np.count_nonzero(self.exact.rounded.normals, axis=1) > 0)
        return rows

    def require_solid(self, why: str) -> None:
        if self.frame.flat or not self.frame.bounded:
            raise InputError(f"{why}, so the domain must be bounded and not flat")


def with_circles(domain: Polyhedron | None, size: int, centres: dict[int, float]) -> Polyhedron | None:
    """The domain with each open end of an angle at its seam. So is an end at the float that stands for π."""
    if not centres or not (domain is None or (isinstance(domain, Polyhedron) and domain.dimension == size)):
        return domain
    domain = domain or Polyhedron.space(size)
    if not len(exact := ExactSet.of([domain], size).without_empty_pieces()):
        return domain
    is_open, ends = np.isinf(exact.bounding_boxes())[:, 0], np.outer([-np.inf, np.inf], np.ones(size))
    for axis, centre in centres.items():
        ends[:, axis] = np.where(is_open[:, axis], circle(centre), ends[:, axis])
    sizes = np.abs(domain.A)
    is_seam = (sizes.sum(axis=1) == 1) & (sizes[:, list(centres)].max(axis=1) == 1) & (domain.b == np.pi)
    return Polyhedron(domain.A, np.where(is_seam, HALF_TURN, domain.b)) & Polyhedron.box(*ends)
