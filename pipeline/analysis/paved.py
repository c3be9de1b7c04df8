"""Sets of a loop that needs enclosures: where it can go, and where it can come from."""

from dataclasses import replace

import numpy as np

from pipeline.errors import UnprovedError
from pipeline.geometry.membership import ExactSet
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.scales import zoomed
from pipeline.geometry.shapes import describe
from pipeline.marching.atlas import Atlas
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, Integers, power_of_two
from pipeline.plant.constraints import CAUGHT, CLEAR, Constraint, Constraints
from pipeline.plant.following import follow, halves
from pipeline.plant.intervals import UNDEFINED
from pipeline.plant.loop import Loop
from pipeline.sets.cells import all_cells, state_domain
from pipeline.sets.checker import Evidence
from pipeline.sets.checker.probing import around
from pipeline.sets.journal import Journal
from pipeline.sets.paving import MEMBER, OUT, Paving, bounding_box
from pipeline.sets.preconditions import require_paveable
from pipeline.sets.state_set import StateSet, membership_by_search
from pipeline.sets.union import INNER, OUTER, PolyhedralSet, shapes_of

_LOOSENESS = 2.0**-9
"""Cells are halved until what is undecided, or the error of an image, is this share of the set."""
_MOST_CELLS, _MOST_IMAGES = 40_000, 512


def staying_in_domain(atlas: Atlas, last: int) -> Constraint:
    """At the sampling instants from the start to step `last`."""
    require_paveable(atlas.terrain)
    return Constraint(ExactSet.of([atlas.domain], atlas.domain.dimension), 0, last)


def first_paving(atlas: Atlas, steps: int) -> Paving:
    """A few open cells over the domain, whose labels will look so many steps ahead."""
    require_paveable(atlas.terrain)
    paving = Paving.over(*bounding_box(atlas)[:2], 6)
    paving.tree.steps[:] = steps
    return paving


def label_arriving(
    paving: Paving, atlas: Atlas, loop: Loop, target: ExactSet, steps: int, side: str, journal: Journal
) -> None:
    """As MEMBER, the states that stay in the domain and are then in the target: surely if INNER, or else perhaps."""
    constraints = Constraints.of(loop.inputs, staying_in_domain(atlas, steps - 1), Constraint(target, steps, steps))
    cells, axes, inside = paving.open_cells(), np.zeros(0, np.int64), 0.0
    while True:
        found = follow(loop, paving.tree.lower[cells], paving.tree.upper[cells], steps, paving.units, constraints)
        paving.label(cells[found.verdicts == CLEAR], MEMBER)
        paving.label(cells[found.verdicts == CAUGHT], OUT)
        axes = np.append(axes, np.zeros(len(paving) - len(axes), np.int64))
        axes[cells], inside = found.blame.argmax(axis=1), inside + paving.volumes(cells[found.verdicts == CLEAR]).sum()
        volumes = paving.volumes(cells := paving.open_cells())
        journal.record(f"{len(paving) // 2:,} cells")
        if (
            volumes.sum() <= _LOOSENESS * inside
            or len(cells) > _MOST_CELLS
            or not (_widths(paving, cells, axes) > tolerance.MARGIN).all()
        ):
            break
        cells = cells[volumes >= volumes.max() / 2]
        cells = paving.split(cells, axes[cells])
    paving.label(cells, OUT if side == INNER else MEMBER)


def _widths(paving: Paving, cells: Integers, axes: Integers) -> Floats:
    return (paving.tree.upper[cells, axes[cells]] - paving.tree.lower[cells, axes[cells]]) / paving.units[axes[cells]]


def paved_backward(
    atlas: Atlas, loop: Loop, target: ExactSet, steps: int, journal: Journal
) -> tuple[StateSet, Evidence]:
    facts = {"side": OUTER, "steps": int(steps), "controls": 0}
    source = zoomed(replace(target.rounded, scale=atlas.terrain.frame.scale))[0]
    label_arriving(paving := first_paving(atlas, steps), atlas, loop, target, steps, OUTER, journal)
    found = paving.as_set(atlas, MEMBER, "backward", facts, source)
    return found, Evidence(around(shapes_of(found, loop.inputs), state_domain(atlas, loop.inputs)))


def paved_forward(
    atlas: Atlas, loop: Loop, given: Polyhedra | None, steps: int, journal: Journal
) -> tuple[StateSet, Evidence]:
    """The starting set is covered by boxes, and each one's zonotope by a polyhedron."""
    constraints = Constraints.of(loop.inputs, staying_in_domain(atlas, steps - 1))
    least, most, walls = bounding_box(atlas)
    units, scale = (most - least) / 2, atlas.terrain.frame.scale
    start = state_domain(atlas, loop.inputs) if given is None else describe(given.within(walls))
    room = tolerance.SET * start.sizes
    lower, upper, owners = (
        (start.lower - room).clip(least),
        (start.upper + room).clip(None, most),
        np.arange(len(start)),
    )
    has_left = given is not None and not PolyhedralSet(describe(given)).issubset(atlas.domain)
    while True:
        found = follow(loop, lower, upper, steps, units, constraints, with_ends=True, symbols=32)
        kept, has_left = found.verdicts != CAUGHT, has_left or bool((found.verdicts == CAUGHT).any())
        lower, upper, owners, found = (
            lower[kept],
            upper[kept],
            owners[kept],
            type(found)._make(part[kept] for part in found),
        )
        journal.record(f"{len(lower):,} cells")
        is_lost, ends = found.flags > 0, found.ends[found.flags == 0]
        extent = ((ends[..., 1].max(axis=0, initial=-np.inf) - ends[..., 0].min(axis=0, initial=np.inf)) / units).max()
        errors = ((found.ends[..., 3] + np.abs(found.ends[..., 4 + loop.inputs :]).sum(axis=2)) / units).max(axis=1)
        is_loose = (
            (found.verdicts != CLEAR)
            | (errors > _LOOSENESS * extent)
            | ~start.polyhedra.take(owners).holds_boxes(lower, upper, tolerance.POINT)
        )
        is_loose = is_loose & (len(lower) + is_loose.sum() <= _MOST_IMAGES >> 2 * (loop.inputs > 2)) | is_lost
        is_loose &= ((upper - lower) / units).max(axis=1) > tolerance.MARGIN
        if not is_loose.any() or len(lower) > _MOST_CELLS:
            break
        parts, parents = (
            halves(lower[is_loose], upper[is_loose], found.blame[is_loose].argmax(axis=1)),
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
    shapes = describe(_around_zonotopes(found.ends))
    if len(shapes) < len(lower):
        raise UnprovedError("an image is too thin for double precision to describe")
    facts = {
        "side": OUTER,
        "steps": int(steps),
        "controls": 0,
        "left_domain": has_left or bool((found.verdicts != CLEAR).any()),
    }
    members = membership_by_search(all_cells(atlas), shapes.in_scale(scale), steps)
    return StateSet(shapes, "forward", facts, members, source=given), Evidence(around(start))


def _around_zonotopes(ends: Floats) -> Polyhedra:
    """Rows along the axes, and those of the parallelotope of each zonotope's longest independent generators."""
    (count, size, _), bounds = ends.shape, ends[..., :2]
    scale = power_of_two(np.abs(bounds).max(axis=(0, 2), initial=0.0))
    generators = left = ends[..., 4:] / scale[:, None]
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
    middles = (normals @ ends[..., 2:3])[..., 0]
    reach = (
        np.abs(normals @ ends[..., 4:]).sum(axis=2)
        + (np.abs(normals) @ (ends[..., 3] + tolerance.MARGIN * scale)[..., None])[..., 0]
    )
    rows = Polyhedra(
        np.concatenate([normals, -normals], axis=1).reshape(-1, size),
        np.hstack([reach + middles, reach - middles]).ravel(),
        2 * size * np.arange(count + 1),
        scale,
    )
    return Polyhedra.boxes(
        bounds[..., 0] - tolerance.MARGIN * scale, bounds[..., 1] + tolerance.MARGIN * scale, scale
    ).each_with(rows)
