"""Backward reachable sets, by iterating the one-step atlas."""

import numpy as np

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
from pipeline.methods.exact.disturbed import disturbed_image
from pipeline.network.network import Network
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats
from pipeline.numerics.journal import Journal
from pipeline.sets.claims.reach import Backward
from pipeline.sets.pieces import AffinePieces, Explorer, without_repeats
from pipeline.sets.simulation.probing import around
from pipeline.sets.simulation.simulator import Hints
from pipeline.sets.state_set import StateSet, check_count, membership_of
from pipeline.sets.union import EXACT, OUTER, SetLike, polyhedra_of
from pipeline.system.closed_loop import ClosedLoop

_RESOLVED = 16 * tolerance.SET


def before_squash(network: Network, target: SetLike) -> SetLike:
    """The values before a last tanh, sigmoid or softmax that give outputs in `target`."""
    if network.squash is None:
        return target
    parts = polyhedra_of(target, "the target", np.ones(network.outputs))
    return [Polyhedron(*network.squash.pulled_back(part.A, part.b)) for part in parts]


def backward_set(
    loop: ClosedLoop, atlas: Atlas, target: SetLike, steps: int, controls: int, journal: Journal
) -> StateSet:
    """Each step intersects the regions with the preimage of the last set under its map, and projects controls away.

    Flat pieces are kept, so no state that only touches the target is lost. The set is "outer" if the room that was left
    for rounding has grown enough to show.
    """
    explorer, grain, scale = Explorer.over(atlas), atlas.partition.grain, loop.space.scale
    states = loop.space.dimension - controls
    given, zoom = zoomed(polyhedra_of(target, "the target", explorer.cells.output_scale), grain)
    # Going backward magnifies rounding where the loop contracts, so the target starts out wider by more than that.
    slack = 4 * tolerance.ROUNDING * (np.abs(given.offsets) + grain * np.abs(given.normals) @ given.scale) * (steps > 1)
    current = disjoint(describe(given.moved(slack)))[0]
    to_target = Maps.same(len(current), np.eye(given.dimension))
    is_disturbed = len(loop.disturbance) > 0
    for step in range(1, steps + 1):
        if is_disturbed:
            current = disjoint(disturbed_image(loop.disturbance, current, -1.0))[0]
        cells = explorer.near(current.lower, current.upper, of_images=True)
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
    claim = Backward(side=EXACT if is_exact else OUTER, steps=steps, controls=controls)
    membership, hints = membership_of(cells, inputs, found.firsts[origins], steps), Hints(around(current, cells.shapes))
    return StateSet(current, claim, membership, is_disjoint=is_disjoint, source=given, hints=hints)


def _require_resolved(target: Polyhedra, cells: AffinePieces, found: Overlaps) -> None:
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
