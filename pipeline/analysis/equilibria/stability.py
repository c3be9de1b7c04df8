"""The dynamics around one fixed point, and its stability.

Inside a region the eigenvalues decide. Where several regions meet, the map is linear on each of several cones, and
their eigenvalues decide nothing: each cone may be stable while switching between them diverges.
"""

from typing import NamedTuple

import numpy as np

from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.shapes import Maps, Shapes, describe, intersect
from pipeline.marching.regions import RegionBatch, spectral_radii
from pipeline.marching.terrain import Terrain
from pipeline.marching.walk import Walk
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, power_of_two
from pipeline.sets.cells import MAX_FREE_INPUTS, solid, without_repeats

MAX_STEPS = 2_000
MAX_PIECES = 20_000
_SHRUNK = 0.99


class Star(NamedTuple):
    """The regions that meet at a fixed point, whatever the domain, over z = (x - point) / reach."""

    point: Floats
    reach: Floats
    cones: Polyhedra
    matrices: Floats
    surroundings: Polyhedron
    """A bounded neighbourhood of the origin in which the cones are the regions."""


class Pieces(NamedTuple):
    """Sets of starting states, each with the linear map that has taken it to the present."""

    shapes: Shapes
    maps: Maps

    @classmethod
    def starting(cls, polyhedron: Polyhedron) -> "Pieces":
        shapes = describe(Polyhedra.of([polyhedron], np.ones(polyhedron.dimension)))
        return cls(shapes, Maps.same(len(shapes), np.eye(polyhedron.dimension)))

    def take(self, items: np.ndarray) -> "Pieces":
        return Pieces(self.shapes.take(items), self.maps.take(items))

    def advanced(self, cells: Polyhedra, matrices: Floats) -> "Pieces":
        """One step on: split by the cell that the present state is in, and drop the states that are in none."""
        firsts, seconds = np.divmod(np.arange(len(self.shapes) * len(cells)), len(cells))
        found = solid(intersect(self.shapes.polyhedra, cells, firsts, seconds, self.maps), self.shapes)
        shapes, origins = without_repeats(found)
        products = matrices[found.seconds[origins]] @ self.maps.matrix[found.firsts[origins]]
        return Pieces(shapes, Maps(products, np.zeros(products.shape[:2])))

    def within(self, target: Polyhedron) -> np.ndarray:
        """Which pieces are now wholly inside `target`."""
        count, goal = len(self.shapes), Polyhedra.of([target], self.shapes.scale)
        found = intersect(self.shapes.polyhedra, goal, np.arange(count), np.zeros(count, np.int64), self.maps)
        return np.isin(np.arange(count), found.firsts[~found.was_cut])

    @property
    def out_of_hand(self) -> bool:
        """Past this stretch, a piece too thin to keep could still matter."""
        return len(self.shapes) > MAX_PIECES or bool(np.abs(self.maps.matrix).max(initial=0) > tolerance.STRETCH)


def star_at(terrain: Terrain, point: Floats, blur: float) -> Star:
    """`blur` is the share of the coordinates' size to which the point is known."""
    frame, size = terrain.frame, len(point)
    widths = np.abs(frame.basis).sum(axis=1)
    reach = power_of_two(np.maximum(2 * np.where(widths > 0, widths, frame.scale), np.abs(point) / tolerance.STRETCH))
    around = Terrain(terrain.network, Polyhedron.box(point - reach, point + reach))
    walk = Walk(around, keep=lambda regions: regions.polyhedra.holding(point, blur)).start(point)
    regions = RegionBatch.join(list(walk.batches())).regions
    local = regions.polyhedra.substituted(np.diag(reach), point, np.ones(size))
    through = local.offsets <= blur * regions.polyhedra.row_sizes
    cones = Polyhedra(local.normals, np.zeros(len(through)), local.starts, local.scale).keep_rows(through)
    surroundings = Polyhedron(local.normals[~through], local.offsets[~through])
    return Star(point, reach, cones, regions.matrix * reach / reach[:, None], surroundings)


def judge(star: Star) -> tuple[str, str]:
    """The stability and its reason."""
    if np.allclose(star.matrices, star.matrices[0], rtol=tolerance.SET, atol=0.0):
        return judge_matrix(star.matrices[0])
    size, count = len(star.point), len(star.cones)
    if size > MAX_FREE_INPUTS:
        return "undecided", f"{count} regions meet here, in too many dimensions to follow their switching"
    pieces, none_ended = Pieces.starting(Polyhedron.box(-np.ones(size), np.ones(size))), True
    shrunk = Polyhedron.box(np.full(size, -_SHRUNK), np.full(size, _SHRUNK))
    for _ in range(MAX_STEPS):
        pieces = pieces.advanced(star.cones, star.matrices)
        if pieces.out_of_hand:
            break
        if _has_growing_ray(pieces):
            return "unstable", f"{count} regions meet here, and some states move straight away from it"
        if none_ended and np.linalg.svd(pieces.maps.matrix, compute_uv=False).min() > 1 / _SHRUNK:
            return "unstable", f"{count} regions meet here, and all states near it move away"
        ended = pieces.within(shrunk)
        # The map scales with the state, so a box whose states all enter a smaller copy of it goes on shrinking.
        if ended.all():
            return "stable", f"{count} regions meet here, and a box around it contracts under their switching"
        pieces, none_ended = pieces.take(~ended), none_ended and not ended.any()
    return "undecided", f"{count} regions meet here, and neither contraction nor divergence could be proved"


def judge_matrix(matrix: Floats) -> tuple[str, str]:
    radius = float(spectral_radii(matrix[None])[0])
    if radius < 1 - tolerance.MARGIN and _powers_shrink(matrix):
        return "stable", "all eigenvalues lie inside the unit circle"
    # A repeated eigenvalue is known only to a root of the rounding error.
    if radius > 1 + _eigenvalue_error(matrix):
        return "unstable", "an eigenvalue lies outside the unit circle"
    return "undecided", "an eigenvalue lies on the unit circle, to within rounding"


def _powers_shrink(matrix: Floats) -> bool:
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(40):
            if np.abs(matrix).sum(axis=1).max() < 0.5:
                return True
            matrix = matrix @ matrix
    return False


def _eigenvalue_error(matrix: Floats) -> float:
    noise = tolerance.ROUNDING * np.linalg.norm(matrix)
    conditioning = np.linalg.cond(np.linalg.eig(matrix).eigenvectors)
    return max(tolerance.MARGIN, float(min(noise * conditioning, noise ** (1 / len(matrix)))))


def _has_growing_ray(pieces: Pieces) -> bool:
    """Whether some piece holds an eigenvector of its own map, with a real eigenvalue above 1."""
    values, vectors = np.linalg.eig(pieces.maps.matrix)
    owners, columns = np.nonzero((values.imag == 0) & (values.real > 1 / _SHRUNK))
    rays = vectors[owners, :, columns].real
    polyhedra = pieces.shapes.polyhedra.take(owners)
    return any((polyhedra.excess(side * rays / 2) <= tolerance.SET).any() for side in (-1, 1))
