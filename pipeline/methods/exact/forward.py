"""Forward reachable sets, by iterating the one-step atlas."""

from dataclasses import replace

import numpy as np

from pipeline.geometry.generators import Maps
from pipeline.geometry.merging import simplified
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.scales import zoomed
from pipeline.geometry.shapes import Shapes, describe, describe_each
from pipeline.marching.atlas import Atlas
from pipeline.methods.exact.disturbed import disturbed_image
from pipeline.methods.exact.front import Front
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats
from pipeline.numerics.journal import Journal
from pipeline.sets.claims.reach import Forward
from pipeline.sets.pieces import AffinePieces, Explorer
from pipeline.sets.preconditions import require_complete
from pipeline.sets.simulation.probing import around
from pipeline.sets.simulation.simulator import Hints
from pipeline.sets.state_set import Membership, StateSet, check_count, membership_by_search
from pipeline.sets.union import EXACT, OUTER, SetLike, polyhedra_of
from pipeline.system.closed_loop import ClosedLoop

_FEW_PIECES = 2_000


def has_only_outputs(loop: ClosedLoop, controls: int) -> bool:
    """Whether a forward set is no set of states, so that it needs no coordinates for the fixed inputs."""
    return loop.step.inputs - controls != loop.step.outputs


def forward_set(
    loop: ClosedLoop, atlas: Atlas, initial: SetLike | None, steps: int, controls: int, journal: Journal
) -> StateSet:
    """Each step cuts the set by the regions, and maps each part by its region's map.

    Every step's rounding is carried along. If the loop magnifies it, the set is widened by it and is "outer".
    """
    require_complete(atlas)
    partition, scale, states = atlas.partition, loop.space.scale, loop.space.dimension - controls
    given = None if initial is None else zoomed(polyhedra_of(initial, "the initial set", scale[:states]))[0]
    if has_only_outputs(loop, controls) and partition.frame.flat:
        return _from_slice(atlas, given)
    explorer, inside = Explorer.over(atlas), loop.space.states(states)
    start = inside if given is None else describe(given)
    front, is_disjoint = Front.starting(start, scale[:states], partition.grain), False
    for step in range(1, steps + 1):
        front = front.within(inside.polyhedra)
        if step == 1:
            start = front.pieces.shapes
        if controls:
            front = front.with_controls(loop.space.rows)
        front = front.advanced(explorer.near(*front.pieces.image_bounds), not has_only_outputs(loop, controls))
        if len(loop.disturbance):
            shapes, front = front.restarted(is_last=True)
            front = front.with_shapes(shapes := disturbed_image(loop.disturbance, shapes))
        elif controls or step == steps or front.has_drifted:
            shapes, front = front.restarted(is_last=step == steps)
        if controls and (step < steps or len(shapes) < _FEW_PIECES):
            shapes, is_disjoint = simplified(shapes)
            front = front.with_shapes(shapes)
        else:
            is_disjoint = False
        check_count(len(front.pieces), step, steps, journal)
    membership = Membership.none()
    if not has_only_outputs(loop, controls):
        inputs = (
            shapes if not controls else describe(shapes.polyhedra.extruded(np.append(shapes.scale, scale[states:])))
        )
        membership = membership_by_search(atlas, inputs, steps, explorer)
    claim = Forward(side=EXACT if front.is_exact else OUTER, steps=steps, controls=controls, left_domain=front.has_left)
    hints = Hints(around(start, *front.origins), front.extremes)
    found = StateSet(shapes, claim, membership, is_disjoint=is_disjoint, source=given, hints=hints)
    found.is_connected = len(start) == 1 and not front.has_left  # as the network is continuous
    return found


def _from_slice(atlas: Atlas, given: Polyhedra | None) -> StateSet:
    """One step in the slice's own coordinates, at a cost that does not grow with the number of inputs."""
    frame, regions = atlas.partition.frame, atlas.bare_regions
    local = frame.basis, frame.origin, np.ones(frame.dimension)
    shapes, kept = describe_each(regions.polyhedra.substituted(*local))
    maps = Maps(regions.matrix @ frame.basis, regions.matrix @ frame.origin + regions.shift).take(kept)
    boundary = Polyhedra.of([frame.boundary], frame.scale).substituted(*local)
    start = describe(boundary if given is None else _on_slice(given, *local))
    front = Front.starting(start, local[2], atlas.partition.grain).within(boundary)
    probes = around(front.pieces.shapes)
    outputs, front = front.advanced(AffinePieces(regions.ids[kept], shapes, maps), False).restarted(is_last=True)
    left = given is not None and _leaves(describe(given), Polyhedra.of([atlas.domain], frame.scale))
    claim = Forward(side=EXACT if front.is_exact else OUTER, steps=1, left_domain=left)
    extremes = None if front.extremes is None else frame.inputs_at(front.extremes)
    hints = Hints(lambda random, count: frame.inputs_at(probes(random, count)), extremes)
    return StateSet(outputs, claim, source=given, hints=hints)


def _on_slice(given: Polyhedra, basis: Floats, origin: Floats, scale: Floats) -> Polyhedra:
    """Rows on the fixed inputs are judged here, where the size of their terms is still known."""
    rows, room = given.substituted(basis, origin, scale), tolerance.SET * replace(given, scale=np.abs(origin)).row_sizes
    is_constant = np.abs(rows.normals).sum(axis=1) <= tolerance.SET * (np.abs(given.normals) @ np.abs(basis)).sum(
        axis=1
    )
    return zoomed(rows.keep_rows(~(is_constant & (rows.offsets >= -room))))[0]


def _leaves(start: Shapes, domain: Polyhedra) -> bool:
    return Front.starting(start, domain.scale, 1.0).within(domain).has_left
