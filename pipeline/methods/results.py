"""What all methods give, beside sets."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from pipeline.errors import UnprovedError
from pipeline.marching.atlas import Atlas
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats
from pipeline.sets.union import PolyhedralSet


class NoSeedError(UnprovedError):
    """No set around a stable fixed point could be proved to converge to it."""


@dataclass(frozen=True, eq=False)
class FixedPoint:
    """A state that the undisturbed loop maps onto itself: an equilibrium."""

    point: Floats
    stability: str
    """"stable" (asymptotically), "unstable" or "undecided". Only what is proved is claimed."""
    spectral_radius: float
    """The largest among the regions that hold the point."""
    reason: str
    regions: tuple[str, ...] = field(repr=False)
    dimension: int = 0
    """Above 0 for a continuum of fixed points, of which `point` is one."""
    continuum: PolyhedralSet | None = field(default=None, repr=False)
    blur: float = field(default=tolerance.POINT, repr=False)
    """The share of the coordinates' size to which the point is known."""


class ControlChooser(Protocol):
    """A safety filter: it knows which controls keep a state in a control invariant set."""

    def admissible(self, state: ArrayLike) -> PolyhedralSet: ...
    def choose(self, states: ArrayLike, desired: ArrayLike | None) -> Floats: ...


def in_order(found: list[FixedPoint], scale: Floats) -> list[FixedPoint]:
    """By their coordinates, whatever rounding has done to those that are equal."""
    return sorted(found, key=lambda fixed: tuple(np.round(fixed.point / scale / tolerance.MARGIN)))


def regions_at(atlas: Atlas, point: Floats) -> tuple[str, ...]:
    """The ids of the regions that hold a point."""
    room = tolerance.THIN * np.maximum(np.abs(point), atlas.partition.frame.scale)[None]
    regions = atlas.bare_regions if atlas.is_at_hand else atlas.fetch_bare(atlas.index.near(point - room, point + room))
    return tuple(regions.ids[regions.polyhedra.holding(point, tolerance.POINT)].astype(str).tolist())
