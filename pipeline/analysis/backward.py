"""Backward reachable sets, by iterating the one-step atlas."""

from collections.abc import Mapping
from functools import partial
from typing import overload

import numpy as np

from pipeline.analysis.paved import paved_backward
from pipeline.errors import UnprovedError
from pipeline.geometry.difference import disjoint
from pipeline.geometry.generators import Maps
from pipeline.geometry.images import projection
from pipeline.geometry.merging import needed_pieces, simplified
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.scales import widths, zoom_for, zoomed
from pipeline.geometry.shapes import Overlaps, Shapes, describe
from pipeline.marching.atlas import Atlas
from pipeline.network.network import Network
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats
from pipeline.sets.cells import Cells, all_cells, without_repeats
from pipeline.sets.checker import Evidence, confirmed
from pipeline.sets.checker.probing import around
from pipeline.sets.disturbed import pushed
from pipeline.sets.journal import Journal
from pipeline.sets.preconditions import require_steps, state_count
from pipeline.sets.state_set import StateSet, check_count, membership_of
from pipeline.sets.union import EXACT, OUTER, SetLike, exact_set, polyhedra_of

_RESOLVED = 16 * tolerance.SET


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
    counts, so pieces may be flat. The `side` is "outer" if many states end within rounding of the target's border,
    for those are included. A mapping of names to targets gives a mapping of sets.
    """
    if isinstance(target, Mapping):
        return {
            name: backward_reach(atlas, to, steps, controls=controls, journal=journal) for name, to in target.items()
        }
    before = target if atlas.terrain.is_enclosed else before_squash(atlas.network, target)
    return confirmed(atlas, partial(find_backward, atlas, before, steps, controls, journal or Journal()))


def before_squash(network: Network, target: SetLike) -> SetLike:
    """The values before a last tanh, sigmoid or softmax that give outputs in `target`."""
    if network.squash is None:
        return target
    parts = polyhedra_of(target, "the target", np.ones(network.outputs))
    return [Polyhedron(*network.squash.pulled_back(part.A, part.b)) for part in parts]


def find_backward(
    atlas: Atlas, target: SetLike, steps: int, controls: int, journal: Journal
) -> tuple[StateSet, Evidence]:
    require_steps(steps, 1)
    if atlas.terrain.loop is not None and atlas.terrain.is_enclosed:
        state_count(atlas.terrain.loop, controls)
        goal = exact_set(target, "the target", atlas.terrain.loop.outputs)
        return paved_backward(atlas, atlas.terrain.loop, goal, steps, journal)
    cells, grain, scale = all_cells(atlas), atlas.terrain.grain, atlas.terrain.frame.scale
    states = state_count(atlas.network, controls) if controls or steps > 1 else atlas.network.inputs
    given, zoom = zoomed(polyhedra_of(target, "the target", cells.output_scale), grain)
    # Going backward magnifies rounding where the loop contracts, so the target starts out wider by more than that.
    slack = 4 * tolerance.ROUNDING * (np.abs(given.offsets) + grain * np.abs(given.normals) @ given.scale) * (steps > 1)
    current = disjoint(describe(given.moved(slack)))[0]
    to_target = Maps.same(len(current), np.eye(given.dimension))
    is_disturbed = atlas.terrain.loop is not None
    for step in range(1, steps + 1):
        if is_disturbed:
            current = disjoint(pushed(atlas.terrain, current, -1.0))[0]
        found = cells.preimage(current, keep_flat=True, zoom=zoom)
        if step == 1 and not is_disturbed:
            _require_resolved(given, cells, found)
        inputs, origins = without_repeats(found)
        if controls:
            current, is_disjoint = simplified(projection(inputs, states))
        else:
            needed, is_disjoint = needed_pieces(inputs), True
            current, used = inputs.take(needed), origins[needed]
            if steps > 1 and not is_disturbed:
                to_target = to_target.take(found.seconds[used]).after(cells.maps.take(found.firsts[used]))
        zoom = _finer(zoom, current, scale[:states], grain)
        check_count(len(inputs), step, steps, journal)
    is_exact = bool(controls) or is_disturbed or steps == 1 or not _shows_slack(current, to_target, given, slack)
    facts = {"side": EXACT if is_exact else OUTER, "steps": int(steps), "controls": controls}
    membership = membership_of(cells, inputs, found.firsts[origins], steps)
    result = StateSet(current, "backward", facts, membership, is_disjoint=is_disjoint, source=given)
    return result, Evidence(around(current, cells.shapes))


def _require_resolved(target: Polyhedra, cells: Cells, found: Overlaps) -> None:
    """Refuse a target that has an interior, but is thinner than the rounding of the outputs that come near it."""
    flat = found.shapes.dimension < cells.shapes.dimension[found.firsts]
    terms = cells.maps.take(found.firsts[flat]).terms(found.shapes.sizes[flat])
    if len(terms):
        noise = _RESOLVED * terms.max(axis=0)
        if (widths(Polyhedra(target.normals, target.offsets, target.starts, np.maximum(noise, 1e-100))) < 1).any():
            raise UnprovedError(
                "the target is too thin for double precision among numbers of this size: widen it, shrink the "
                "domain, or make it flat with lower = upper"
            )


def _finer(zoom: float, shapes: Shapes, scale: Floats, grain: float) -> float:
    """Follow a set that is shrinking, as far as the atlas is accurate."""
    spans = ((shapes.upper - shapes.lower) / scale).min(axis=1)[shapes.dimension == len(scale)]
    return min(zoom, zoom_for(spans.max(), grain)) if len(spans) else zoom


def _shows_slack(shapes: Shapes, to_target: Maps, target: Polyhedra, slack: Floats) -> bool:
    """Whether what was added to the target's rows has grown into more than rounding of the starting states."""
    ends, each, sizes = shapes.generators.mapped(to_target), np.arange(len(shapes)), shapes.sizes
    for row in np.flatnonzero(slack > 0):
        gains = np.einsum("kj,kj->k", np.abs(target.normals[row] @ to_target.matrix), sizes)
        magnified = each[slack[row] > tolerance.POINT * gains]
        reach = ends.support(np.tile(target.normals[row], (len(magnified), 1)), magnified)
        if (np.abs(reach - target.offsets[row]) <= 16 * slack[row]).any():
            return True
    return False
