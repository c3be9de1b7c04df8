"""Forward sets by enclosures: the starting set is covered by boxes, and the zonotope of each by a polyhedron."""

import numpy as np

from pipeline.enclosure.constraints import CAUGHT, CLEAR, Constraint, Constraints
from pipeline.enclosure.flowpipe import UNUSED, flowpipes, halves
from pipeline.enclosure.forms import CENTRE, REMAINDER
from pipeline.enclosure.instructions import HIGH, LOW
from pipeline.errors import UnprovedError
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.scales import zoomed
from pipeline.geometry.shapes import describe
from pipeline.marching.atlas import Atlas
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, power_of_two
from pipeline.numerics.journal import Journal
from pipeline.operations.intervals import UNDEFINED
from pipeline.sets.claims.reach import Forward
from pipeline.sets.simulation.probing import around
from pipeline.sets.simulation.simulator import Hints
from pipeline.sets.state_set import StateSet, membership_by_search
from pipeline.sets.union import OUTER, PolyhedralSet, SetLike, polyhedra_of
from pipeline.system.closed_loop import ClosedLoop

_LOOSENESS = 2.0**-9
"""Boxes are halved until the error of an image is this share of the set."""
_MOST_CELLS, _MOST_IMAGES = 40_000, 512


def forward_set(loop: ClosedLoop, atlas: Atlas, initial: SetLike | None, steps: int, journal: Journal) -> StateSet:
    """An outer set: a box is dropped only if all its trajectories leave the domain before the last step."""
    space, size = loop.space, loop.space.dimension
    (least, most), units, scale = space.bounds, space.units, space.scale
    constraints = Constraints.of(size, Constraint(space.exact, 0, steps - 1))
    given = None if initial is None else zoomed(polyhedra_of(initial, "the initial set", scale))[0]
    start = space.states(size) if given is None else describe(given.within(space.boundary))
    room = tolerance.SET * start.sizes
    lower, upper, owners = (
        (start.lower - room).clip(least),
        (start.upper + room).clip(None, most),
        np.arange(len(start)),
    )
    has_left = given is not None and not PolyhedralSet(describe(given)).issubset(atlas.domain)
    while True:
        found = flowpipes(loop.step, lower, upper, steps, units, constraints, with_ends=True, symbols=32)
        kept, has_left = found.verdicts != CAUGHT, has_left or bool((found.verdicts == CAUGHT).any())
        lower, upper, owners, found = (
            lower[kept],
            upper[kept],
            owners[kept],
            found.take(kept),
        )
        journal.record(f"{len(lower):,} cells")
        is_lost, is_image = found.flags > 0, ~np.isin(found.end_verdicts, (UNUSED, CAUGHT))
        ends = found.end_forms[is_image & ~is_lost[:, None]]
        extent = (
            (ends[..., HIGH].max(axis=0, initial=-np.inf) - ends[..., LOW].min(axis=0, initial=np.inf)) / units
        ).max()
        errors = (found.end_forms[..., REMAINDER] + np.abs(found.end_generators[..., size:]).sum(axis=-1)) / units
        errors = errors.max(axis=(1, 2), where=is_image[..., None], initial=0.0)
        is_loose = (
            (found.verdicts != CLEAR)
            | (errors > _LOOSENESS * extent)
            | ~start.polyhedra.take(owners).holds_boxes(lower, upper, tolerance.POINT)
        )
        is_loose = is_loose & (len(lower) + is_loose.sum() <= _MOST_IMAGES >> 2 * (size > 2)) | is_lost
        is_loose &= ((upper - lower) / units).max(axis=1) > tolerance.MARGIN
        if not is_loose.any() or len(lower) > _MOST_CELLS:
            break
        parts, parents = (
            halves(lower[is_loose], upper[is_loose], found.split_scores[is_loose].argmax(axis=1)),
            np.repeat(owners[is_loose], 2),
        )
        near = start.polyhedra.take(parents).may_meet_boxes(*parts, tolerance.POINT)
        lower, upper, owners = (
            np.concatenate([old[~is_loose], new[near]])
            for old, new in zip((lower, upper, owners), (*parts, parents), strict=True)
        )
    if is_lost.any():
        raise UnprovedError(
            "a formula may be undefined on the way"
            if (found.flags & UNDEFINED).any()
            else "the enclosures grow without bound"
        )
    shapes = describe(_around_zonotopes(found.end_forms[is_image], found.end_generators[is_image]))
    if len(shapes) < is_image.sum():
        raise UnprovedError("an image is too thin for double precision to describe")
    claim = Forward(side=OUTER, steps=steps, left_domain=has_left or bool((found.verdicts != CLEAR).any()))
    members = membership_by_search(atlas, shapes.in_scale(scale), steps)
    return StateSet(shapes, claim, members, source=given, hints=Hints(around(start)))


def _around_zonotopes(forms: Floats, given: Floats) -> Polyhedra:
    """Rows along the axes, and those of the parallelotope of each zonotope's longest independent generators."""
    (count, size, _), bounds = forms.shape, forms[..., [LOW, HIGH]]
    scale = power_of_two(np.abs(bounds).max(axis=(0, 2), initial=0.0))
    generators = left = given / scale[:, None]
    edges = np.zeros((count, size, size))
    for place in range(size):
        lengths = np.linalg.norm(left, axis=1)
        chosen = np.arange(count), slice(None), lengths.argmax(axis=1)
        unit = left[chosen] / np.maximum(lengths.max(axis=1, keepdims=True), 1e-300)
        edges[..., place] = generators[chosen] / np.maximum(
            np.linalg.norm(generators[chosen], axis=1, keepdims=True), 1e-300
        )
        left = left - unit[..., None] * (unit[:, None] @ left)
    normals = np.linalg.pinv(edges, 1 / tolerance.WIDE)
    normals = np.where(np.abs(normals) > tolerance.THIN, normals, 0.0) / scale
    middles = (normals @ forms[..., CENTRE, None])[..., 0]
    reach = (
        np.abs(normals @ given).sum(axis=2)
        + (np.abs(normals) @ (forms[..., REMAINDER] + tolerance.MARGIN * scale)[..., None])[..., 0]
    )
    rows = Polyhedra(
        np.concatenate([normals, -normals], axis=1).reshape(-1, size),
        np.hstack([reach + middles, reach - middles]).ravel(),
        2 * size * np.arange(count + 1),
        scale,
    )
    return Polyhedra.boxes(
        bounds[..., LOW] - tolerance.MARGIN * scale, bounds[..., HIGH] + tolerance.MARGIN * scale, scale
    ).each_with(rows)
