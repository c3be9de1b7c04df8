"""A quadratic function that shrinks on each of many cones, however they follow each other."""

from typing import NamedTuple

import numpy as np

from pipeline.errors import PolymarchError
from pipeline.geometry.lp import LinearProgram
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Shapes, describe, intersect
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, Integers, gather, owners_of, unit_length
from pipeline.numerics.deadline import checkpoint

_ROUNDS, _CUTS_EACH, _MAX_PARTS = 60, 60, 100_000


class Contraction(NamedTuple):
    """Each step multiplies the length of transform @ z by at most `rate`, which is below 1."""

    transform: Floats
    rate: float


def find_contraction(cones: Polyhedra, matrices: Floats) -> Contraction | None:
    """For the map that is matrices[k] on cone k. A linear program proposes it, and `_refuting_rays` proves it."""
    shapes, size = describe(cones), cones.dimension
    if len(shapes) != len(cones):
        return None
    rays, owners = _rays(shapes)
    transform: Floats = np.eye(size)
    middles = np.add.reduceat(rays, np.flatnonzero(np.diff(owners, prepend=-1)))
    rays, owners = np.vstack([rays, middles]), np.concatenate([owners, np.unique(owners)])
    rays, owners = rays[rays.any(axis=1)], owners[rays.any(axis=1)]
    for _ in range(4):
        images = np.einsum("kij,kj->ki", matrices[owners], rays)
        if (best := _best_coordinates(rays, images, transform)) is None:
            return None
        transform = best
        seen = (np.linalg.norm(images @ transform.T, axis=1) / np.linalg.norm(rays @ transform.T, axis=1)).max()
        if seen >= 1 - tolerance.THIN:
            return None
        rate, inverse = float(seen + (1 - seen) / 2), np.linalg.inv(transform).astype(np.float64)
        turned = describe(cones.substituted(inverse, np.zeros(size), np.ones(size)))
        found = _refuting_rays(turned, transform @ matrices @ inverse, rate) if len(turned) == len(cones) else None
        if found is None:
            return None
        if not len(found[0]):
            return Contraction(transform, rate)
        rays, owners = np.vstack([rays, found[0] @ inverse.T]), np.concatenate([owners, found[1]])
    return None


def _rays(cones: Shapes) -> tuple[Floats, Integers]:
    points, starts = cones.generators
    is_ray = points[:, -1] == 0
    return unit_length(points[is_ray, :-1]), owners_of(starts)[is_ray]


def _best_coordinates(rays: Floats, images: Floats, transform: Floats) -> Floats | None:
    """A factor of the form that shrinks most surely along the rays. It is solved again in its own coordinates."""
    for _ in range(3):
        before, after = rays @ transform.T, images @ transform.T
        lengths = np.linalg.norm(before, axis=1, keepdims=True)
        form = _best_form(before / lengths, after / lengths)
        if form is None:
            return None
        transform = np.linalg.cholesky(form).T @ transform
    return transform / np.linalg.norm(transform, 2) if np.linalg.cond(transform) < 1 / tolerance.THIN else None


def _best_form(before: Floats, after: Floats) -> Floats | None:
    """Maximise t with xᵀPx - yᵀPy ≥ t on each ray, P ≥ t and entries within ±1, adding the worst rows as they show."""
    size = before.shape[1]
    ones, others = np.triu_indices(size)

    def squares(vectors: Floats) -> Floats:
        return vectors[:, ones] * vectors[:, others] * np.where(ones == others, 1, 2)

    gains, rows, limits = squares(before) - squares(after), squares(np.eye(size)), np.eye(len(ones), len(ones) + 1)
    for _ in range(_ROUNDS):
        checkpoint()
        normals = np.vstack([np.column_stack([-rows, np.ones(len(rows))]), limits, -limits])
        try:
            best = LinearProgram(normals, np.append(np.zeros(len(rows)), np.ones(2 * len(ones)))).maximize(
                np.eye(len(ones) + 1)[-1]
            )
        except PolymarchError:
            return None
        if not best.value > 100 * tolerance.SOLVER:
            return None
        form, margins = np.zeros((size, size)), gains @ best.point[:-1]
        form[ones, others] = form[others, ones] = best.point[:-1]
        values, vectors = np.linalg.eigh(form)
        if min(margins.min(), values[0]) > 0.9 * best.value:
            return form
        rows = np.vstack([rows, gains[np.argsort(margins)[:_CUTS_EACH]], squares(vectors.T[values < best.value])])
    return None


def _refuting_rays(cones: Shapes, matrices: Floats, rate: float) -> tuple[Floats, Integers] | None:
    """Rays that shrink by less than `rate`, with their cones: none if it is proved that there are none.

    A state is a sum of its cone's rays, so its form xᵀQx is positive if rᵀQs is for each pair of them. Cones where
    that fails are halved. None if they get too many.
    """
    forms = rate**2 * np.eye(matrices.shape[1]) - matrices.transpose(0, 2, 1) @ matrices
    room = tolerance.MARGIN * (1 + np.abs(forms).max())
    holders = np.flatnonzero(np.linalg.eigvalsh(forms)[:, 0] <= room)
    cones, worked = cones.take(holders), 0
    while len(cones) and (worked := worked + len(cones)) <= _MAX_PARTS:
        rays, owners = _rays(cones)
        if not len(rays):
            break
        starts, pulled = (
            np.searchsorted(owners, np.arange(len(cones) + 1)),
            np.einsum("kij,kj->ki", forms[holders[owners]], rays),
        )
        if (wrong := np.einsum("ki,ki->k", pulled, rays) <= 2 * room).any():
            return rays[wrong], holders[owners[wrong]]
        partners, pair_starts = gather(starts, owners)
        firsts = owners_of(pair_starts)
        values = np.einsum("ki,ki->k", pulled[firsts], rays[partners])
        failed = np.flatnonzero(values <= room)
        failed = failed[np.argsort(values[failed])]
        chosen, worst = np.unique(owners[firsts[failed]], return_index=True)
        across = rays[firsts[failed[worst]]] - rays[partners[failed[worst]]]
        count = 2 * len(chosen)
        halves = Polyhedra(
            np.stack([across, -across], axis=1).reshape(count, rays.shape[1]),
            np.zeros(count),
            np.arange(count + 1),
            cones.scale,
        )
        found = intersect(cones.polyhedra, halves, np.repeat(chosen, 2), np.arange(count))
        cones, holders = found.shapes, holders[found.firsts]
    return (np.zeros((0, matrices.shape[1])), holders[:0]) if worked <= _MAX_PARTS else None
