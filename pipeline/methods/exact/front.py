"""A set on its way forward, as polyhedra of starting states and the maps that have taken them to the present.

The polyhedra stay well shaped however thin their images get, and each cut is a row pulled back to the start.
"""

from dataclasses import dataclass, replace

import numpy as np

from pipeline.geometry.images import image
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Shapes, intersect
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, power_of_two
from pipeline.sets.pieces import AffinePieces

_STEP_ERROR = 2.0**-51
_MOST_CANCELLATION = 2.0**6
_LEAST_SCALE = 2.0**-300


@dataclass(frozen=True)
class Front:
    """The states reached so far, as affine images of polyhedra, with an estimate of their rounding."""

    pieces: AffinePieces
    drift: Floats
    """For each piece, the sum of e eᵀ over the rounding errors e of its steps, each carried to the present."""
    units: Floats
    """The atlas's scale of the present states."""
    grain: float
    """The share of `units` at which the atlas's constant terms are rounded."""
    age: int = 0
    """The steps since the start, or since the pieces were last made anew."""
    is_exact: bool = True
    has_left: bool = False
    origins: tuple[Shapes, ...] = ()
    """Once the pieces have been made anew, the starting states of the first ones."""
    extremes: Floats | None = None
    """At the end, if they are known, starting states that reach the set's bounds."""

    @classmethod
    def starting(cls, shapes: Shapes, units: Floats, grain: float) -> "Front":
        return cls(AffinePieces.still(shapes), np.zeros((len(shapes), len(units), len(units))), units, grain)

    def with_shapes(self, shapes: Shapes) -> "Front":
        size = len(shapes.scale)
        return replace(self, pieces=AffinePieces.still(shapes), drift=np.zeros((len(shapes), size, size)), age=0)

    def within(self, domain: Polyhedra) -> "Front":
        """Without the states that are outside one polyhedron now. Those that only touch it stay."""
        pieces, each = self.pieces, np.arange(len(self.pieces))
        lower, upper = pieces.image_bounds
        if len(pieces) and np.isfinite(upper - lower).all():
            reach = np.maximum(domain.normals * lower.min(axis=0), domain.normals * upper.max(axis=0)).sum(axis=1)
            if len(domain) and (reach <= domain.offsets).all():
                return self
        found = intersect(pieces.shapes.polyhedra, domain, each, 0 * each, pieces.maps, keep_flat=True, blur=self._blur)
        has_left = self.has_left or len(found.firsts) < len(each) or bool(found.was_cut.any())
        kept = AffinePieces(pieces.ids[found.firsts], found.shapes, pieces.maps.take(found.firsts))
        return replace(self, pieces=kept, drift=self.drift[found.firsts], has_left=has_left)

    def with_controls(self, domain: Polyhedra) -> "Front":
        """Each state with all the controls that the domain admits. The pieces must have been made anew."""
        shapes = self.pieces.shapes
        rows = shapes.polyhedra.extruded(np.append(shapes.scale, domain.scale[len(shapes.scale) :]))
        each = np.arange(len(shapes))
        inputs = intersect(rows, domain, each, 0 * each, keep_flat=True).shapes
        return replace(self.with_shapes(inputs), units=domain.scale)

    def advanced(self, cells: AffinePieces, gives_states: bool) -> "Front":
        """One step on, to outputs that are states again or are not."""
        pieces, parents, holders = self.pieces.advanced(cells, self._blur)
        step, terms = cells.maps.take(holders), self.pieces.maps.take(parents).terms(pieces.shapes.sizes)
        errors = _STEP_ERROR * step.terms(np.maximum(terms, self.grain * self.units))
        drift = step.matrix @ self.drift[parents] @ step.matrix.transpose(0, 2, 1)
        drift += errors[:, None] ** 2 * np.eye(errors.shape[1])
        units = cells.shapes.scale[: errors.shape[1]] if gives_states else cells.output_scale
        return replace(self, pieces=pieces, drift=drift, units=units, age=self.age + 1)

    @property
    def has_drifted(self) -> bool:
        """Whether rounding has been magnified, or a piece is now a small difference of large terms."""
        pieces, terms = self.pieces, self.pieces.maps.terms(self.pieces.shapes.sizes)
        present = np.abs(pieces.image_bounds).max(axis=0)
        if not np.isfinite(pieces.image_bounds).all():
            present = pieces.shapes.generators.mapped(pieces.maps).sizes()
        at_start = (pieces.shapes.scale / self.units).max()
        sizes = np.maximum((present / self.units).max(axis=1, keepdims=True), max(at_start, self.grain)) * self.units
        return bool((self._errors > tolerance.POINT * sizes).any() or (terms > _MOST_CANCELLATION * sizes).any())

    def restarted(self, is_last: bool) -> tuple[Shapes, "Front"]:
        """The present states as rows, widened by any error beyond rounding, and a front that starts from them."""
        pieces, scale = self.pieces, self._scale()
        sizes = np.maximum(pieces.shapes.generators.mapped(pieces.maps).sizes(), scale)
        is_square = pieces.maps.matrix.shape[1] == pieces.maps.matrix.shape[2]
        errors = np.where((self._errors > tolerance.SET / 2 * sizes).any(axis=1, keepdims=True), self._errors, 0.0)
        if is_square and not is_last:  # what has drifted is about to be magnified further
            errors, scale = self._errors + 16 * tolerance.SET * sizes, np.minimum(scale, self.units)
        shapes, is_exact = image(pieces.shapes, pieces.maps, scale, errors)
        is_exact &= self.is_exact and (is_last or not is_square) and bool((errors <= tolerance.POINT * sizes).all())
        is_first = not self.origins
        origins = (pieces.shapes,) if is_first else self.origins
        extremes = self._extremes() if is_first and is_last and is_exact and len(pieces) else None
        return shapes, replace(self.with_shapes(shapes), is_exact=is_exact, origins=origins, extremes=extremes)

    @property
    def _errors(self) -> Floats:
        """A bound on each coordinate's error, by Cauchy and Schwarz. Unlike a box, it does not grow by turning."""
        return np.sqrt(self.age * self.drift.shape[1] * np.abs(np.diagonal(self.drift, axis1=1, axis2=2)))

    @property
    def _blur(self) -> Floats:
        """A set that has shrunk below the rounding of the regions' rows must not fall between them."""
        return tolerance.ROUNDING * self.grain * self.units

    def _scale(self) -> Floats:
        """The size of the present terms. Rounding spreads between coordinates, so none is taken as far smaller."""
        terms = self.pieces.maps.terms(self.pieces.shapes.scale).max(axis=0, initial=0.0)
        least = max((terms / self.units).max() / tolerance.WIDE, self.grain / 4, _LEAST_SCALE)
        return power_of_two(np.maximum(terms, least * self.units))

    def _extremes(self) -> Floats:
        starts = self.pieces.shapes.generators
        is_vertex = starts.points[:, -1] > 0
        ends = starts.mapped(self.pieces.maps).points[is_vertex, :-1]
        return starts.points[is_vertex][np.concatenate([ends.argmin(axis=0), ends.argmax(axis=0)]), :-1]
