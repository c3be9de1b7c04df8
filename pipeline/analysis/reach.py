"""Exact forward and backward reachable sets, by iterating the one-step atlas."""

from collections.abc import Mapping
from typing import overload

import numpy as np

from pipeline.errors import PolymarchError
from pipeline.geometry.difference import covered, disjoint
from pipeline.geometry.images import image, projection
from pipeline.geometry.merging import simplified, without_covered_flats
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Maps, Shapes, describe, describe_each, intersect
from pipeline.marching.atlas import Atlas
from pipeline.sets.cells import (
    Cells,
    all_cells,
    require_complete,
    require_few_inputs,
    require_steps,
    state_count,
    state_domain,
    without_repeats,
)
from pipeline.sets.journal import Journal
from pipeline.sets.state_set import MAX_PIECES, Membership, StateSet, membership_by_search, membership_of
from pipeline.sets.union import PolyhedralSet, SetLike, polyhedra_of, shapes_of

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
    """
    require_complete(atlas)
    require_few_inputs(atlas.terrain, outputs_only=True)
    require_steps(steps, 1)
    network, scale, journal = atlas.network, atlas.terrain.frame.scale, journal or Journal()
    states = state_count(atlas.network, controls) if controls or steps > 1 else network.inputs
    given = None if initial is None else polyhedra_of(initial, states, "the initial set", scale[:states])
    if states != network.outputs and atlas.terrain.frame.flat:
        return _forward_from_slice(atlas, given)
    cells, inside = all_cells(atlas), state_domain(atlas, states)
    current, left, is_disjoint = inside if given is None else describe(given), False, False
    for step in range(1, steps + 1):
        left = left or not covered(current, inside).all()
        current = _images(cells, Polyhedra.of([atlas.domain], scale), current.polyhedra.extruded(scale))
        if controls and (step < steps or len(current) < _FEW_PIECES):
            current, is_disjoint = simplified(current)
        else:
            is_disjoint = False
        _check_count(current, step, steps, journal)
    membership = Membership.none()
    if states == network.outputs:
        membership = membership_by_search(cells, describe(current.polyhedra.extruded(scale)), steps)
    return StateSet(
        current,
        "forward",
        {"steps": int(steps), "left_domain": left, "controls": controls},
        membership,
        is_disjoint=is_disjoint,
    )


def _images(cells: Cells, domain: Polyhedra, inputs: Polyhedra) -> Shapes:
    """A set that only touches the domain still has states in it, so it is cut by the domain before the regions."""
    count = len(inputs)
    admitted = intersect(inputs, domain, np.arange(count), np.zeros(count, np.int64), keep_flat=True).shapes
    found = cells.meeting(admitted)
    parts, origins = without_repeats(found)
    return image(parts, cells.maps.take(found.seconds[origins]))


def _forward_from_slice(atlas: Atlas, given: Polyhedra | None) -> StateSet:
    """One step in the slice's own coordinates, at a cost that does not grow with the number of inputs."""
    frame, regions = atlas.terrain.frame, atlas.regions
    local = frame.basis, frame.origin, np.ones(frame.dimension)
    shapes, kept = describe_each(regions.polyhedra.substituted(*local))
    maps = Maps(regions.matrix @ frame.basis, regions.matrix @ frame.origin + regions.shift).take(kept)
    walls = Polyhedra.of([frame.walls], frame.scale).substituted(*local)
    inputs = walls if given is None else given.substituted(*local)
    outputs = _images(Cells(regions.ids[kept], shapes, maps), walls, inputs)
    left = given is not None and not PolyhedralSet(describe(given)).issubset(atlas.domain)
    return StateSet(outputs, "forward", {"steps": 1, "left_domain": left, "controls": 0}, Membership.none())


@overload
def backward_reach(
    atlas: Atlas, target: Mapping[str, SetLike], steps: int = 1, *, controls: int = 0, journal: Journal | None = None
) -> dict[str, StateSet]: ...
@overload
def backward_reach(
    atlas: Atlas, target: SetLike, steps: int = 1, *, controls: int = 0, journal: Journal | None = None
) -> StateSet: ...
def backward_reach(
    atlas: Atlas,
    target: SetLike | Mapping[str, SetLike],
    steps: int = 1,
    *,
    controls: int = 0,
    journal: Journal | None = None,
) -> StateSet | dict[str, StateSet]:
    """The states that are in `target` after exactly `steps`, staying in the domain until then.

    With `controls`, those for which some admissible controls do that. A state whose output only touches the target
    counts, so pieces may be flat. A mapping of names to targets is solved in one pass and gives a mapping of sets.
    """
    if not isinstance(target, Mapping):
        return backward_reach(atlas, {"": target}, steps, controls=controls, journal=journal)[""]
    require_steps(steps, 1)
    cells, network, journal = all_cells(atlas), atlas.network, journal or Journal()
    states = state_count(atlas.network, controls) if controls or steps > 1 else network.inputs
    scale = cells.output_scale
    current = {
        name: disjoint(shapes_of(each, network.outputs, "the target", scale))[0] for name, each in target.items()
    }
    results: dict[str, StateSet] = {}
    for step in range(1, steps + 1 if current else 0):
        groups = np.repeat(np.arange(len(current)), [len(shapes) for shapes in current.values()])
        found = cells.preimage(Shapes.join(list(current.values())), keep_flat=True)
        for group, name in enumerate(current):
            own = found.take(groups[found.seconds] == group)
            inputs, origins = without_repeats(own)
            shapes, is_disjoint = (
                simplified(projection(inputs, states)) if controls else (without_covered_flats(inputs), True)
            )
            current[name] = shapes
            if step == steps:
                membership = membership_of(cells, inputs, own.firsts[origins], steps)
                results[name] = StateSet(
                    shapes, "backward", {"steps": int(steps), "controls": controls}, membership, is_disjoint=is_disjoint
                )
        _check_count(found.shapes, step, steps, journal)
    return results


def _check_count(shapes: Shapes, step: int, steps: int, journal: Journal) -> None:
    if len(shapes) > MAX_PIECES:
        raise PolymarchError(f"step {step} has over {MAX_PIECES:,} polyhedra: ask for fewer steps or a smaller set")
    journal.record(f"step {step} of {steps}: {len(shapes):,} polyhedra")
