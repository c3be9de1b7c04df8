"""Where the network returns its input."""

import warnings
from dataclasses import replace

import numpy as np

from pipeline.errors import PolymarchWarning
from pipeline.geometry.boxes import BoxIndex
from pipeline.geometry.components import component_labels, linked
from pipeline.geometry.generators import Maps
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.shapes import Shapes, intersect
from pipeline.marching.atlas import Atlas
from pipeline.marching.memory import marched
from pipeline.marching.partition import PartitionProblem
from pipeline.marching.regions import Regions, gaps_to_identity, spectral_radii
from pipeline.methods.exact.stability import judge, judge_matrix, star_at
from pipeline.methods.results import FixedPoint, in_order, regions_at
from pipeline.network.network import Network
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, Integers
from pipeline.sets.union import PolyhedralSet


def fixed_points(atlas: Atlas, shift: Floats) -> list[FixedPoint]:
    """All those of x ↦ network(x) + shift in the domain. The shift may be empty.

    Each region's equation C x + d = x is solved within that region, so none is missed. One on a facet or vertex is
    listed once, and so is each connected continuum. A partial atlas gives those of the regions it has, with a warning.
    """
    if not atlas.complete:
        warnings.warn("the atlas is incomplete, so there may be more fixed points", PolymarchWarning, stacklevel=2)
    partition, scale = atlas.partition, atlas.partition.frame.scale
    if shift.any():
        shifted = partition.network.then(Network([(np.eye(len(shift)), shift)]))
        moved = fixed_points(marched(PartitionProblem(shifted, partition.domain)), shift[:0])
        return [replace(fixed, regions=regions_at(atlas, fixed.point)) for fixed in moved]
    regions = atlas.fetch_bare(atlas.index.may_be_fixed())
    solutions, owners = _solve(partition, regions)
    regions = regions.take(owners)
    blurs = _blurs(regions)
    labels = _groups(solutions, blurs)
    found = []
    for members in (np.flatnonzero(labels == label) for label in np.unique(labels)):
        group = regions.take(members), solutions.take(members)
        found.append(_continuum(*group) if group[1].dimension.any() else _isolated(partition, *group, blurs[members]))
    return in_order(found, scale)


def _solve(partition: PartitionProblem, regions: Regions) -> tuple[Shapes, Integers]:
    """Each region's solutions of C x + d = x, as the preimage under x ↦ (C x + d, x) of the region's diagonal.

    The equations come first, so that only the solutions have vertices, and no rank has to be decided.
    """
    cells, count, size = partition.cells(regions), len(regions), partition.network.inputs
    identity, scale, each = np.eye(size), np.tile(cells.scale, 2), np.arange(count)
    equations = Polyhedron(np.block([[identity, -identity], [-identity, identity]]), np.zeros(2 * size))
    lifted = Polyhedra(np.hstack([np.zeros_like(cells.normals), cells.normals]), cells.offsets, cells.starts, scale)
    diagonals = Polyhedra.of([equations], scale).take(0 * each).each_with(lifted)
    stacked = np.concatenate([regions.matrix, np.broadcast_to(identity, regions.matrix.shape)], axis=1)
    maps = Maps(stacked, np.hstack([regions.shift, np.zeros_like(regions.shift)]))
    spaces = Polyhedra.of([Polyhedron.space(size)], cells.scale).take(0 * each)
    found = intersect(spaces, diagonals, each, each, maps, keep_flat=True)
    return found.shapes, found.firsts


def _blurs(regions: Regions) -> Floats:
    spreads = np.linalg.svd(gaps_to_identity(regions), compute_uv=False)
    least = np.where(spreads > tolerance.SET, spreads, 1.0).min(axis=1, initial=1.0)
    return np.clip(4 * tolerance.SET / least, tolerance.POINT, 1 / tolerance.STRETCH)


def _groups(solutions: Shapes, blurs: Floats) -> Integers:
    """A label for each region's solutions, the same for those that are one point or one continuum."""
    if solutions.dimension.any():
        return component_labels(solutions, blurs)
    lower, upper = (solutions.center + side * blurs[:, None] * solutions.scale for side in (-1, 1))
    return linked(len(solutions), *BoxIndex(lower, upper, solutions.scale).overlapping(lower, upper))


def _ids(regions: Regions) -> tuple[str, ...]:
    return tuple(regions.ids.astype(str).tolist())


def _isolated(partition: PartitionProblem, regions: Regions, solutions: Shapes, blurs: Floats) -> FixedPoint:
    best, blur, scale = int(blurs.argmin()), float(2 * blurs.max()), solutions.scale
    point = solutions.center[best]
    gaps = gaps_to_identity(regions)[best]
    if np.linalg.svd(gaps, compute_uv=False).min() > 1 / tolerance.STRETCH:
        # Solving rounds to the size of the terms, and finding a vertex to that of the domain.
        point = np.linalg.solve(gaps, regions.shift[best] / scale) * scale
    point = np.where(np.abs(point) <= tolerance.ROUNDING * partition.grain * scale, 0.0, point)
    if len(regions) == 1 and partition.cells(regions).excess(point[None])[0] < -blur:
        stability, reason = judge_matrix(regions.matrix[0] * scale / scale[:, None])
        radius = spectral_radii(regions.matrix)[0]
    else:
        star = star_at(partition, point, blur)
        stability, reason = judge(star)
        radius = spectral_radii(star.matrices).max()
    return FixedPoint(point, stability, float(radius), reason, _ids(regions), blur=blur)


def _continuum(regions: Regions, solutions: Shapes) -> FixedPoint:
    dimension, radius = int(solutions.dimension.max()), float(spectral_radii(regions.matrix).max())
    states = PolyhedralSet(solutions.take(solutions.dimension > 0))
    reason = f"it is one of a {dimension}-dimensional continuum of fixed points, so it attracts no neighbourhood"
    point = solutions.center[solutions.dimension.argmax()]
    return FixedPoint(point, "undecided", radius, reason, _ids(regions), dimension, states)
