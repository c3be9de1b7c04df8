"""The controls that take a state into a set."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from pipeline.geometry.boxes import BoxIndex
from pipeline.geometry.difference import subtract
from pipeline.geometry.halfspaces import as_points
from pipeline.geometry.merging import simplified
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Shapes, describe_each
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, Integers, as_floats, gather, owners_of, reduce_each, starts_of
from pipeline.sets.pieces import AffinePieces
from pipeline.sets.union import PolyhedralSet


class _Pairs:
    """A set of (state, control) pairs that can be sliced at many states at once."""

    def __init__(self, shapes: Shapes, states: int) -> None:
        # To within rounding, the rows of a thin wedge hold controls far beyond its tip, so its bounds are added.
        is_control = np.arange(len(shapes.scale)) >= states
        bounds = np.where(is_control, shapes.lower, -np.inf), np.where(is_control, shapes.upper, np.inf)
        self._polyhedra, self._states = shapes.polyhedra.each_with(Polyhedra.boxes(*bounds, shapes.scale)), states
        self._index = BoxIndex(shapes.lower[:, :states], shapes.upper[:, :states], shapes.scale[:states])

    def at(self, points: Floats) -> tuple[Shapes, Integers]:
        """The slices, as shapes in the space of controls, and the point that each belongs to."""
        asked, pieces = self._index.overlapping(points, points)
        rows, size = self._polyhedra.take(pieces), self._states
        offsets = rows.offsets - np.einsum("ij,ij->i", rows.normals[:, :size], points[asked[rows.owners]])
        at = np.maximum(np.abs(points[asked[rows.owners]]), rows.scale[:size])
        normals, sizes = (
            rows.normals[:, size:],
            rows.row_sizes + np.einsum("ij,ij->i", np.abs(rows.normals[:, :size]), at),
        )
        on_states_only = np.abs(normals) @ rows.scale[size:] <= tolerance.SET * sizes
        normals = np.where(on_states_only[:, None], 0.0, normals)
        offsets = offsets + tolerance.SET * sizes * on_states_only
        slices = Polyhedra(normals, offsets, rows.starts, rows.scale[size:])
        shapes, kept = describe_each(slices)
        # Where a control has little effect, a state on the border needs the rounding of its own terms.
        again = np.flatnonzero(~np.isin(asked, asked[kept]))
        if len(again):
            more, found = describe_each(slices.moved(4 * tolerance.SET * sizes).take(again))
            order = np.argsort(kept := np.concatenate([kept, again[found]]))
            shapes, kept = Shapes.join([shapes, more]).take(order), kept[order]
        return shapes, asked[kept]


def steering(safe: Shapes, states: int) -> Callable[[Floats], Floats]:
    """For rows of states, the middle of some slice of a set of (state, control) pairs, or NaN where there is none."""
    pairs = _Pairs(safe, states)

    def steer(points: Floats) -> Floats:
        (slices, askers), controls = pairs.at(points), np.full((len(points), len(safe.scale) - states), np.nan)
        controls[askers] = slices.center
        return controls

    return steer


class SafetyFilter:
    """The exact set of the pairs of a state and a control whose next state is in a target."""

    def __init__(self, cells: AffinePieces, target: Shapes) -> None:
        self._states, self._controls = len(target.scale), len(cells.shapes.scale) - len(target.scale)
        safe, owners = cells.mapping_into(
            target, zoom=min((target.scale / cells.shapes.scale[: self._states]).min(), 1.0)
        )
        order = np.argsort(owners, kind="stable")
        self._safe = _Pairs(safe, self._states)
        self._unsafe = _Pairs(
            subtract(cells.shapes.in_scale(safe.scale), safe, (owners[order], order))[0], self._states
        )

    def admissible(self, state: ArrayLike) -> PolyhedralSet:
        point = as_points(as_floats(state, "the state", 1), self._states)
        return PolyhedralSet(simplified(self._safe.at(point[None])[0])[0])

    def choose(self, states: ArrayLike, desired: ArrayLike | None) -> Floats:
        given = as_points(states, self._states)
        points = np.atleast_2d(given)
        (safe, askers), (unsafe, unsafe_askers) = self._safe.at(points), self._unsafe.at(points)
        is_vertex = safe.generators.points[:, -1] > 0
        candidates = np.vstack([safe.center, safe.generators.points[is_vertex, :-1]])
        owners = np.concatenate([askers, askers[owners_of(safe.generators.starts)][is_vertex]])
        threats, starts = gather(starts_of(np.bincount(unsafe_askers, minlength=len(points))), owners)
        gaps = _gaps(unsafe.polyhedra.take(threats), candidates[owners_of(starts)])
        order = np.lexsort((-reduce_each(np.minimum, gaps, starts, np.inf), owners))
        served, best = np.unique(owners[order], return_index=True)
        controls = np.full((len(points), self._controls), np.nan)
        controls[served] = candidates[order[best]]
        if desired is not None:
            wishes = np.broadcast_to(as_points(desired, self._controls), controls.shape)
            granted = askers[safe.polyhedra.excess(wishes[askers]) <= 0]
            controls[granted] = wishes[granted]
        return controls if given.ndim == 2 else controls[0]


def _gaps(polyhedra: Polyhedra, points: Floats) -> Floats:
    """A lower bound on the distance from point k to polyhedron k, in scaled coordinates."""
    beyond = np.einsum("ij,ij->i", polyhedra.normals, points[polyhedra.owners]) - polyhedra.offsets
    return reduce_each(
        np.maximum, beyond / np.linalg.norm(polyhedra.normals * polyhedra.scale, axis=1), polyhedra.starts, 0
    )
