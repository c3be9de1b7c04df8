"""The scale of a user's polyhedra, from their real extents.

A scale says which features near the origin are rounding, and how the axes compare. Points beyond it are judged by their
own coordinates, so a scale that is too small loses nothing, while one that is too large makes sets flat.
"""

from dataclasses import replace

import numpy as np

from pipeline.geometry.lp import unit_rows
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import NO_SCALE, Shapes, describe, literal_bounds
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Flags, Floats, power_of_two, reduce_each

ZOOM_BELOW = 2.0**-16
"""A set that is narrower than this share of a scale gets a finer one."""
_LARGEST_SCALE = 2.0**16
"""People write 1e20 for a bound that does not matter, and it must not blur the other bounds."""


def fitted(polyhedra: Polyhedra) -> Polyhedra:
    """The same polyhedra in a scale of their own, whatever scale they come with."""
    polyhedra = _normalized(without_noise(polyhedra))
    lower, upper, _ = literal_bounds(polyhedra)
    sizes = np.maximum(np.abs(lower), np.abs(upper))
    sizes = np.where(np.isfinite(sizes), sizes, 0.0)
    entries = np.abs(polyhedra.normals)
    largest = entries.max(axis=1, keepdims=True, initial=0.0)
    # Rows that were computed have noise well above the last bit, which would make an open axis tiny.
    links = (np.where(entries < share * largest, 0.0, entries) for share in (tolerance.DOUBT, tolerance.NOISE))
    scale = balanced(sizes.max(axis=0, initial=0.0), *links)
    shares = (sizes / scale).max(axis=1, initial=0.0)
    smallest = shares[(shares > 0) & np.isfinite(upper - lower).all(axis=1) & (upper > lower).all(axis=1)].min(
        initial=1
    )
    zoom = min(smallest if smallest < ZOOM_BELOW else 1.0, _LARGEST_SCALE / scale.max(), 1.0)
    return replace(polyhedra, scale=power_of_two(scale * zoom))


def zoomed(polyhedra: Polyhedra, finest: float = 0.0) -> tuple[Polyhedra, float]:
    """The same polyhedra, in a finer scale if one is narrow in theirs, and the factor, which is at least `finest`."""
    polyhedra = _normalized(without_noise(polyhedra, polyhedra.scale))
    zoom = zoom_for(widths(polyhedra).min(initial=1.0), finest)
    return replace(polyhedra, scale=polyhedra.scale * zoom), zoom


def zoom_for(share: float, finest: float) -> float:
    share = max(share, finest, NO_SCALE)
    return float(power_of_two(share)) if share < ZOOM_BELOW else 1.0


def widths(polyhedra: Polyhedra) -> Floats:
    """The least width of each polyhedron that has an interior, as a share of the scale, however small that is."""
    shapes = describe(replace(polyhedra, scale=polyhedra.scale * NO_SCALE))
    return widths_of(shapes.take(shapes.dimension == polyhedra.dimension), polyhedra.scale)


def widths_of(shapes: Shapes, scale: Floats) -> Floats:
    """How far each shape reaches behind the nearest of its rows, as a share of `scale`."""
    rows = shapes.polyhedra
    depths = rows.offsets + shapes.generators.support(-rows.normals, rows.owners)
    lengths = np.abs(rows.normals) @ scale
    shares = np.divide(depths, lengths, out=np.full(len(depths), np.inf), where=lengths > 0)
    return reduce_each(np.minimum, shares, rows.starts, np.inf)


def common_scale(first: Shapes, second: Shapes) -> Floats:
    """The first one's scale, made finer if the second would be lost in it."""
    if not len(first) or not len(second):
        return first.scale if len(first) else second.scale
    is_small = second.sizes.max(axis=0) < ZOOM_BELOW * first.scale
    return first.scale * (second.scale / first.scale)[is_small].min(initial=1.0)


def without_noise(polyhedra: Polyhedra, units: Floats | None = None) -> Polyhedra:
    """Make zero what cos and sin leave of a zero, where it would close an open set or tilt a flat one.

    Elsewhere such an entry is harmless, or is no noise at all, but the ratio of two very different units. `units` says
    how the axes compare, where that is known.
    """
    entries = np.abs(polyhedra.normals) * (1.0 if units is None else units)
    largest = entries.max(axis=1, keepdims=True, initial=0.0)
    suspect = (entries > 0) & (entries < tolerance.NOISE * largest * (largest < tolerance.WIDE if units is None else 8))
    if not suspect.any():
        return polyhedra
    clean = replace(polyhedra, normals=np.where(suspect, 0.0, polyhedra.normals))
    sizes, is_open = _sizes(clean)[polyhedra.owners], np.isinf(_sizes(polyhedra).max(axis=1))[polyhedra.owners, None]
    other_terms: Flags = ((clean.normals != 0) & (sizes > 0)).any(axis=1) | (polyhedra.offsets != 0)
    is_noise = np.where(np.isinf(sizes), is_open, ~other_terms[:, None] & (sizes < tolerance.WIDE))
    return replace(polyhedra, normals=np.where(suspect & is_noise, 0.0, polyhedra.normals))


def _sizes(polyhedra: Polyhedra) -> Floats:
    lower, upper, kept = literal_bounds(_normalized(polyhedra))
    sizes = np.zeros((len(polyhedra), polyhedra.dimension))
    sizes[kept] = np.maximum(np.abs(lower), np.abs(upper))
    return sizes


def _normalized(polyhedra: Polyhedra) -> Polyhedra:
    """With rows of unit length, and offsets whose products stay finite."""
    with np.errstate(over="ignore"):
        normals, offsets = unit_rows(polyhedra.normals, polyhedra.offsets)
    offsets = np.where(normals.any(axis=1), offsets.clip(-1e150, 1e150), np.sign(offsets))
    return replace(polyhedra, normals=normals, offsets=offsets)


def balanced(sizes: Floats, *normals: Floats) -> Floats:
    """An axis that is open or flat has the size 0. It takes that at which it weighs as much as the others in some row.

    The first of `normals` that links it to them decides. Its largest entry counts, as the least may be noise.
    """
    scale = sizes.copy()
    while not scale.all():
        for entries in map(np.abs, normals):
            terms = entries @ scale
            links = np.where(terms[:, None] > 0, entries / np.where(terms > 0, terms, 1.0)[:, None], 0.0).max(
                axis=0, initial=0
            )
            if (found := (scale == 0) & (links > 0)).any():
                scale[found] = 1 / links[found]
                break
        else:
            scale[np.argmin(scale)] = 1.0
    return scale
