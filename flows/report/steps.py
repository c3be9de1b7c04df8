"""The parts of a picture that come from following the dynamics: colours by step, and sample trajectories."""

import numpy as np

from flows.study.sets import read_set
from flows.study.study import Study
from pipeline.analysis.cells import all_cells
from pipeline.analysis.fixed_points import FixedPoint
from pipeline.analysis.seed import automatic_seed
from pipeline.analysis.state_set import StateSet
from pipeline.arrays import Floats, Integers, starts_of
from pipeline.drawing.planes import Plane, Polygons
from pipeline.geometry import tolerance
from pipeline.geometry.boxes import BoxIndex
from pipeline.geometry.merging import simplified
from pipeline.geometry.outlines import outlines
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Generators, describe, hull, intersect
from pipeline.geometry.union import PolyhedralSet, shapes_of
from pipeline.marching.graph import Atlas, positions

FINE_ATLAS = 20_000
"""With more regions than this, the regions themselves are small enough to carry a set's colours."""
_GRID = 170
_PATH_STEPS = 150


def polygons_by_step(
    study: Study, atlas: Atlas, plane: Plane, regions: Polygons, states: StateSet
) -> tuple[Polygons, Integers | None]:
    """A set's polygons on a plane, and for a region of attraction the step of each."""
    polygons = plane.section(shapes_of(states, states.dimension).polyhedra)
    if not len(polygons.owners) or states.kind == "forward" or states.dimension != atlas.network.inputs:
        return polygons, None
    if len(regions.owners) > FINE_ATLAS and not plane.note:
        polygons, steps = _by_region(atlas, plane, regions, polygons, states)
        return polygons, steps if states.kind == "roa" else None
    if states.kind != "roa":
        return polygons, None
    polygons = _gridded(polygons, plane)
    return polygons, _steps_to_seed(study, atlas, states, plane.inputs_at(polygons.centers))


def _by_region(
    atlas: Atlas, plane: Plane, regions: Polygons, pieces: Polygons, states: StateSet
) -> tuple[Polygons, Integers]:
    """A region that the set fills stands in for all its pieces."""
    cells, members = all_cells(atlas), states.membership
    points = plane.inputs_at(pieces.centers)
    asked, holders = cells.index.overlapping(points, points)
    inside = cells.shapes.polyhedra.take(holders).excess(points[asked]) <= tolerance.SET
    steps, whole = np.zeros(len(atlas) + 1, np.int64), np.zeros(len(atlas) + 1, bool)
    places, homes = positions(atlas.regions.ids, members.ids), np.full(len(points), -1)
    steps[places], whole[places] = members.step, members.whole
    homes[asked[inside]] = positions(atlas.regions.ids, cells.ids)[holders[inside]]
    filled, rest = regions.take(whole[regions.owners]), pieces.take(~whole[homes])
    counts = np.concatenate([np.diff(filled.starts), np.diff(rest.starts)])
    owners = np.concatenate([filled.owners, homes[~whole[homes]]])
    corners, centers = np.vstack([filled.corners, rest.corners]), np.vstack([filled.centers, rest.centers])
    return Polygons(corners, starts_of(counts), owners, centers), steps[owners]


def _gridded(polygons: Polygons, plane: Plane) -> Polygons:
    """The same area, cut along a grid so that each polygon is small enough for one colour."""
    points = np.column_stack([polygons.corners, np.ones(len(polygons.corners))])
    pieces = describe(hull(Generators(points, polygons.starts), plane.scale))
    pieces = simplified(pieces)[0] if len(pieces) < 100_000 else pieces
    counts = np.array([_GRID * _GRID // 20, 1] if plane.is_graph else [_GRID, _GRID])
    size = (plane.upper - plane.lower) / counts
    lower = plane.lower + size * np.indices(counts.tolist()).reshape(2, -1).T
    pairs = BoxIndex(lower, lower + size, plane.scale).overlapping(pieces.lower, pieces.upper)
    found = intersect(pieces.polyhedra, Polyhedra.boxes(lower, lower + size, plane.scale), *pairs)
    return Polygons(*outlines(found.shapes), found.firsts, found.shapes.center)


def _steps_to_seed(study: Study, atlas: Atlas, states: StateSet, points: Floats) -> Integers:
    roa, network = study.file.roa, atlas.network
    if study.seed is not None and roa is not None and roa.steps != "converge":
        seed = PolyhedralSet(read_set(study.seed, network.inputs))
    else:
        point = np.array(states.facts["fixed_point"])
        region = atlas.locate(point)
        seed = PolyhedralSet(
            automatic_seed(atlas, FixedPoint(point, "stable", 0.0, "", (region.id,) if region else ())).shapes
        )
    last = int(states.facts["steps"])
    steps, waiting = np.full(len(points), last), np.arange(len(points))
    for step in range(last):
        arrived = seed.contains(points)
        steps[waiting[arrived]] = step
        waiting, points = waiting[~arrived], network(points[~arrived])
    return steps


def trajectories(atlas: Atlas, plane: Plane) -> list[Floats]:
    """From a few states spread over the view, until they leave the domain. With one state they are cobwebs."""
    turns = 2 * np.pi * (np.arange(3 if plane.is_graph else 8) + 0.3) / (3 if plane.is_graph else 8)
    radii = 0.3 + 0.1 * (np.arange(len(turns)) % 2)
    starts = plane.lower + (plane.upper - plane.lower) * (
        0.5 + radii[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])
    )
    paths = []
    for state in plane.inputs_at(starts):
        states = [state]
        while len(states) < _PATH_STEPS and atlas.domain.contains(states[-1]) and np.abs(states[-1]).max() < 1e30:
            states.append(atlas.network(states[-1]))
        path = plane.place(np.array(states))
        if len(states) > 1:
            doubled = np.repeat(path[:, 0], 2)
            paths.append(np.column_stack([doubled[:-1], doubled[1:]]) if plane.is_graph else path)
    return paths
