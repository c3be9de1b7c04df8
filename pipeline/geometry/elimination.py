"""Fourier–Motzkin elimination: the rows of a polyhedron's shadow, without its vertices."""

import numpy as np

from pipeline.geometry.lp import unit_rows
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import describe_each
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import gather, starts_of

_AT_ONCE = 5_000


def eliminated(polyhedra: Polyhedra, dimension: int) -> Polyhedra:
    """The rows of each shadow on the first coordinates."""
    parts = []
    for members in np.array_split(np.arange(len(polyhedra)), 1 + len(polyhedra) // _AT_ONCE):
        parts.append(polyhedra.take(members))
        while parts[-1].dimension > dimension:
            parts[-1] = _pruned(_eliminate_last(parts[-1]))
    return Polyhedra.join(parts)


def _pruned(polyhedra: Polyhedra) -> Polyhedra:
    """Without redundant rows. One that is too thin to be described keeps them all, and so its place."""
    shapes, kept = describe_each(polyhedra)
    places = np.arange(len(polyhedra)) + len(kept)
    places[kept] = np.arange(len(kept))
    return Polyhedra.join([shapes.polyhedra, polyhedra]).take(places)


def _eliminate_last(polyhedra: Polyhedra) -> Polyhedra:
    """Fourier and Motzkin: each upper bound on the last coordinate is added to each lower bound."""
    rows, owners = np.column_stack([polyhedra.normals * polyhedra.scale, polyhedra.offsets]), polyhedra.owners
    sizes = np.abs(rows[:, :-1]).sum(axis=1)
    slopes = np.where(np.abs(rows[:, -2]) > tolerance.SET * sizes, rows[:, -2], 0.0)
    level, rising, falling = (np.flatnonzero(chosen) for chosen in (slopes == 0, slopes > 0, slopes < 0))
    partners, starts = gather(starts_of(np.bincount(owners[falling], minlength=len(polyhedra))), owners[rising])
    ups, downs = np.repeat(rising, np.diff(starts)), falling[partners]
    sums = rows[ups] / slopes[ups, None] - rows[downs] / slopes[downs, None]
    noise = tolerance.SET * (sizes[ups] / slopes[ups] - sizes[downs] / slopes[downs])
    bounding = np.abs(sums[:, :-2]).sum(axis=1) > noise  # opposite rows say nothing of the other coordinates
    rows, owners = np.vstack([rows[level], sums[bounding]]), np.concatenate([owners[level], owners[ups][bounding]])
    rows, scale = rows[np.argsort(owners, kind="stable")], polyhedra.scale[:-1]
    starts = starts_of(np.bincount(owners, minlength=len(polyhedra)))
    return Polyhedra(*unit_rows(rows[:, :-2] / scale, rows[:, -1]), starts, scale)
