"""A labelled paving as a graph of cells."""

import numpy as np

from pipeline.enclosure.cell_images import Edges
from pipeline.enclosure.cell_reachability import CELL, CORNERS, TAKEN
from pipeline.enclosure.paving import OPEN, OUT, Paving
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.shapes import describe_each
from pipeline.methods.enclosing.attractors import Attractor
from pipeline.methods.enclosing.labelling import Labelling
from pipeline.numerics.arrays import Flags, Floats, Integers
from pipeline.operations.intervals import UNDEFINED
from pipeline.sets.cell_graph import UNDECIDED, PavedGraph
from pipeline.system.space import StateSpace


def paved_graph(labelling: Labelling, names: dict[int, str], attractors: dict[str, Attractor]) -> PavedGraph:
    """`names` has the fate of each label. The cells of `attractors` are leaves, with those names as their fates."""
    paving, tree, notes = labelling.paving, labelling.paving.tree, labelling.notes
    leaves = np.flatnonzero(tree.children == 0)
    volumes = _volumes_within(labelling.loop.space, tree.lower[leaves], tree.upper[leaves])
    leaves, volumes = leaves[volumes > 0], volumes[volumes > 0]
    numbers, fates, components = np.full(len(paving), -1), tree.labels[leaves], np.full(len(leaves), -1)
    numbers[leaves], is_open, edges = np.arange(len(leaves)), fates == OPEN, []
    for place, attractor in enumerate(attractors.values(), len(names) + 1):
        cells, own = numbers[paving.carve(attractor.lower, attractor.upper)], attractor.components
        fates[cells], components[cells] = place, np.where(own < 0, -1, own + components.max() + 1)
        edges.append(Edges(cells[attractor.edges.sources], cells[attractor.edges.targets], attractor.edges.steps))
    parts, shares = _parts(paving, leaves, is_open)
    causes = [notes["flags"][leaves] & UNDEFINED > 0, notes["idle"][leaves] > 0, parts >= 0, is_open]
    landings = labelling.landings[np.isin(labelling.landings[:, CELL].astype(np.int64), notes["proof"][leaves])]
    return PavedGraph(
        labelling.loop.step,
        *Edges.join(edges).distinct(),
        children=tree.children.astype(np.int32),
        axes=tree.axes.astype(np.int8),
        middles=tree.middles,
        numbers=numbers,
        lower=tree.lower[leaves],
        upper=tree.upper[leaves],
        volumes=volumes,
        names=np.array([UNDECIDED, *(names[label] for label in sorted(names)), *attractors]),
        fates=fates.astype(np.int32),
        parts=parts.astype(np.int32),
        part_volumes=shares * (tree.upper[leaves] - tree.lower[leaves]).prod(axis=1),
        steps=np.where(is_open & (parts <= OUT), -1, tree.steps[leaves]).astype(np.int32),
        causes=((np.argmax(causes, axis=0) + 1) * is_open).astype(np.int8),
        components=components.astype(np.int32),
        proofs=notes["proof"][leaves],
        landing_proofs=landings[:, CELL].astype(np.int64),
        landing_steps=landings[:, TAKEN].astype(np.int32),
        landing_boxes=landings[:, CORNERS:].reshape(len(landings), 2, tree.lower.shape[1]),
    )


def _parts(paving: Paving, leaves: Integers, is_open: Flags) -> tuple[Integers, Floats]:
    """The label of what stays in the domain, or else OUT if a part leaves; and the share of the cell that has it."""
    parts, shares, cells = np.full(len(leaves), -1), np.zeros(len(leaves)), leaves[is_open]
    below, labels = paving.shares_below(cells, paving.tree.cuts[cells]), paving.tree.parts[cells]
    has_member = (below[:, 0] > 0) & (labels > OUT)
    parts[is_open] = np.where(has_member, labels, np.where(below[:, 1] < 1, OUT, -1))
    shares[is_open] = np.where(has_member, below[:, 0], 1 - below[:, 1])
    return parts, shares


def _volumes_within(space: StateSpace, lower: Floats, upper: Floats) -> Floats:
    volumes, is_slanted = (upper - lower).prod(axis=1), np.count_nonzero(space.domain.A, axis=1) > 1
    normals, offsets = space.domain.A[is_slanted], space.domain.b[is_slanted]
    is_cut = (upper @ normals.clip(0).T + lower @ normals.clip(None, 0).T > offsets).any(axis=1)
    if len(cut := np.flatnonzero(is_cut)):
        boxes = Polyhedra.boxes(lower[cut], upper[cut], space.scale)
        (shapes, kept), volumes[cut] = describe_each(boxes.within(Polyhedron(normals, offsets))), 0.0
        volumes[cut[kept]] = np.where(shapes.dimension == space.dimension, shapes.volume, 0.0)
    return volumes
