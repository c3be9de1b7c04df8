"""Forward reachable sets, by iterating the one-step atlas."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pipeline.analysis.paved import paved_forward
from pipeline.geometry.generators import Maps
from pipeline.geometry.merging import simplified
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.scales import zoomed
from pipeline.geometry.shapes import Shapes, describe, describe_each
from pipeline.marching.atlas import Atlas
from pipeline.marching.terrain import Terrain
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats
from pipeline.sets.cells import Cells, all_cells, state_domain
from pipeline.sets.checker import Evidence, confirmed
from pipeline.sets.checker.probing import around
from pipeline.sets.disturbed import pushed
from pipeline.sets.following import Front
from pipeline.sets.journal import Journal
from pipeline.sets.preconditions import require_complete, require_few_inputs, require_steps, state_count
from pipeline.sets.state_set import Membership, StateSet, check_count, membership_by_search
from pipeline.sets.union import EXACT, OUTER, SetLike, polyhedra_of

_FEW_PIECES = 2_000


def forward_reach(
    atlas: Atlas,
    initial: SetLike | None = None,
    steps: int = 1,
    *,
    controls: int = 0,
    journal: Journal | None = None,
) -> StateSet:
    """The outputs after exactly `steps` from the states of `initial`, by default those of the domain.

    The last `controls` inputs range over all that the domain admits, at every step. The network is applied inside the
    domain only: `left_domain` says whether a state was outside it before the last step. Images may be flat or open.
    The `side` is "outer" if the loop has magnified rounding, for which the set was widened.
    """
    return confirmed(atlas, partial(find_forward, atlas, initial, steps, controls, journal or Journal()))


def has_only_outputs(terrain: Terrain, controls: int) -> bool:
    """Whether a forward set is no set of states, so that it needs no coordinates for the fixed inputs."""
    return terrain.dynamics.inputs - controls != terrain.dynamics.outputs


def find_forward(
    atlas: Atlas, initial: SetLike | None, steps: int, controls: int, journal: Journal
) -> tuple[StateSet, Evidence]:
    require_complete(atlas)
    require_few_inputs(atlas.terrain, outputs_only=True)
    require_steps(steps, 1)
    terrain, scale = atlas.terrain, atlas.terrain.frame.scale
    if terrain.loop is not None and terrain.is_enclosed:
        state_count(terrain.loop, controls)
        given = None if initial is None else zoomed(polyhedra_of(initial, "the initial set", scale))[0]
        return paved_forward(atlas, terrain.loop, given, steps, journal)
    atlas.network.require_affine("a forward set")
    states = state_count(atlas.network, controls) if controls or steps > 1 else atlas.network.inputs
    given = None if initial is None else zoomed(polyhedra_of(initial, "the initial set", scale[:states]))[0]
    facts: dict[str, Any] = {"steps": int(steps), "controls": controls}
    if has_only_outputs(terrain, controls) and terrain.frame.flat:
        return _from_slice(atlas, given, facts)
    cells, inside = all_cells(atlas), state_domain(atlas, states)
    start = inside if given is None else describe(given)
    front, is_disjoint = Front.starting(start, scale[:states], terrain.grain), False
    for step in range(1, steps + 1):
        front = front.within(inside.polyhedra)
        if step == 1:
            start = front.pieces.shapes
        if controls:
            front = front.with_controls(Polyhedra.of([atlas.domain], scale))
        front = front.advanced(cells, not has_only_outputs(terrain, controls))
        if terrain.loop is not None:
            shapes, front = front.restarted(is_last=True)
            front = front.with_shapes(shapes := pushed(terrain, shapes))
        elif controls or step == steps or front.has_drifted:
            shapes, front = front.restarted(is_last=step == steps)
        if controls and (step < steps or len(shapes) < _FEW_PIECES):
            shapes, is_disjoint = simplified(shapes)
            front = front.with_shapes(shapes)
        else:
            is_disjoint = False
        check_count(len(front.pieces), step, steps, journal)
    membership = Membership.none()
    if not has_only_outputs(terrain, controls):
        inputs = (
            shapes if not controls else describe(shapes.polyhedra.extruded(np.append(shapes.scale, scale[states:])))
        )
        membership = membership_by_search(cells, inputs, steps)
    facts |= {"side": EXACT if front.is_exact else OUTER, "left_domain": front.has_left}
    found = StateSet(shapes, "forward", facts, membership, is_disjoint=is_disjoint, source=given)
    found.is_connected = len(start) == 1 and not front.has_left  # as the network is continuous
    return found, Evidence(around(start, *front.origins), front.extremes)


def _from_slice(atlas: Atlas, given: Polyhedra | None, facts: dict[str, Any]) -> tuple[StateSet, Evidence]:
    """One step in the slice's own coordinates, at a cost that does not grow with the number of inputs."""
    frame, regions = atlas.terrain.frame, atlas.bare_regions
    local = frame.basis, frame.origin, np.ones(frame.dimension)
    shapes, kept = describe_each(regions.polyhedra.substituted(*local))
    maps = Maps(regions.matrix @ frame.basis, regions.matrix @ frame.origin + regions.shift).take(kept)
    walls = Polyhedra.of([frame.walls], frame.scale).substituted(*local)
    start = describe(walls if given is None else _on_slice(given, *local))
    front = Front.starting(start, local[2], atlas.terrain.grain).within(walls)
    probes = around(front.pieces.shapes)
    outputs, front = front.advanced(Cells(regions.ids[kept], shapes, maps), False).restarted(is_last=True)
    left = given is not None and _leaves(describe(given), Polyhedra.of([atlas.domain], frame.scale))
    more = {"side": EXACT if front.is_exact else OUTER, "left_domain": left}
    found = StateSet(outputs, "forward", facts | more, Membership.none(), source=given)
    extremes = None if front.extremes is None else frame.inputs_at(front.extremes)
    return found, Evidence(lambda random, count: frame.inputs_at(probes(random, count)), extremes)


def _on_slice(given: Polyhedra, basis: Floats, origin: Floats, scale: Floats) -> Polyhedra:
    """Rows on the fixed inputs are judged here, where the size of their terms is still known."""
    rows, room = given.substituted(basis, origin, scale), tolerance.SET * replace(given, scale=np.abs(origin)).row_sizes
    is_constant = np.abs(rows.normals).sum(axis=1) <= tolerance.SET * (np.abs(given.normals) @ np.abs(basis)).sum(
        axis=1
    )
    return zoomed(rows.keep_rows(~(is_constant & (rows.offsets >= -room))))[0]


def _leaves(start: Shapes, domain: Polyhedra) -> bool:
    return Front.starting(start, domain.scale, 1.0).within(domain).has_left
