"""A label for every state of the domain, as a forest of `label_trees`, and the step that pulls it back."""

from dataclasses import dataclass

import numpy as np

from pipeline.errors import UnprovedError
from pipeline.geometry.cone import FULL, KEPT, enlarged, new_cone
from pipeline.geometry.faces import new_facet_list
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Shapes, as_operand, intersect, is_tangled
from pipeline.numerics.arrays import Array, Floats, Integers, doubled, gather, kernel_array
from pipeline.numerics.deadline import checkpoint
from pipeline.sets import label_trees
from pipeline.sets.cells import Cells, solid
from pipeline.sets.journal import Snapshot, pack_polyhedra, unpack_polyhedra
from pipeline.sets.label_trees import (
    CURSOR_SIZE,
    DEPTH,
    FRAME_SIZE,
    LEAST_VOLUME,
    PAUSED,
    Forest,
    Memory,
    Sources,
    Targets,
)


@dataclass(frozen=True)
class Labelling:
    roots: Integers
    planes: Polyhedra
    children: Integers
    volumes: Floats
    """For each cell the volume of each label, in column ~label; above three dimensions, that of bounding boxes."""

    @classmethod
    def uniform(cls, labels: Integers, cells: Shapes, kinds: int) -> "Labelling":
        """One label for each cell, out of so many kinds."""
        scale, volumes = cells.scale, np.zeros((len(labels), kinds))
        sizes = np.where(np.isnan(cells.volume), (cells.upper - cells.lower).prod(axis=1), cells.volume)
        volumes[np.arange(len(labels)), ~labels] = np.maximum(sizes, LEAST_VOLUME * scale.prod())
        planes = Polyhedra(np.zeros((0, len(scale))), np.zeros(0), np.zeros(len(labels) + 1, np.int64), scale)
        return cls(labels, planes, np.zeros((0, 2), np.int64), volumes)

    def with_trees(self, cells: Integers, new: "Labelling") -> "Labelling":
        order = np.arange(len(self.roots))
        order[cells] = len(order) + np.arange(len(cells))
        planes = Polyhedra.join([self.planes, new.planes])
        children = np.concatenate([self.children, new.children])[gather(planes.starts, order)[0]]
        roots, volumes = np.concatenate([self.roots, new.roots]), np.concatenate([self.volumes, new.volumes])
        return Labelling(roots[order], planes.take(order), children, volumes[order])

    def leaves(self, cells: Shapes) -> tuple[Shapes, Integers, Integers]:
        """Convex pieces that tile the cells, with the label and the cell of each."""
        planes, count = self.planes, len(self.planes.offsets)
        normals, offsets = (
            np.vstack([planes.normals, -planes.normals]),
            np.concatenate([planes.offsets, -planes.offsets]),
        )
        halves = Polyhedra(normals, offsets, np.arange(2 * count + 1), planes.scale)
        pieces, references, owners, finished = cells, self.roots, np.arange(len(cells)), []
        while len(pieces):
            is_leaf, inner = references < 0, np.flatnonzero(references >= 0)
            finished.append((pieces.take(is_leaf), references[is_leaf], owners[is_leaf]))
            nodes = planes.starts[owners[inner]] + references[inner]
            pairs = np.repeat(inner, 2), np.column_stack([nodes, nodes + count]).ravel()
            found = solid(intersect(pieces.polyhedra, halves, *pairs), pieces)
            pieces, owners = found.shapes, owners[found.firsts]
            references = self.children.T.ravel()[found.seconds]
        parts, labels, origins = zip(*finished, strict=True)
        return Shapes.join(parts), np.concatenate(labels), np.concatenate(origins)

    def snapshot(self) -> Snapshot:
        return {"roots": self.roots, "children": self.children, "volumes": self.volumes} | pack_polyhedra(self.planes)

    @classmethod
    def restored(cls, saved: Snapshot) -> "Labelling":
        return cls(saved["roots"], unpack_polyhedra(saved), saved["children"], saved["volumes"])


def pull_back(
    cells: Cells,
    candidates: tuple[Integers, Integers],
    tiles: Shapes,
    labelling: Labelling,
    walls: Polyhedra,
    least_width: float,
) -> Labelling:
    """Label each state of `cells` as `labelling` labels its image among `tiles`, or as escaping beyond `walls`.

    `candidates` lists, for each cell, the tiles that its image meets. No undecided strip is thinner than `least_width`.
    """
    scale, count = cells.shapes.scale, len(cells)
    arrays = map(kernel_array, (*cells.maps, *candidates))
    sources = Sources._make([as_operand(cells.shapes.polyhedra), *arrays, least_width])
    forest = Forest(kernel_array(labelling.roots), as_operand(labelling.planes), kernel_array(labelling.children))
    corners, corner_starts = map(kernel_array, tiles.generators)
    targets = Targets(as_operand(walls), as_operand(tiles.polyhedra), corners, corner_starts, forest)
    room = 2 * len(labelling.children) + 1024
    roots, starts, volumes = (
        np.zeros(count, np.int64),
        np.zeros(count + 1, np.int64),
        np.zeros((count, labelling.volumes.shape[1])),
    )
    nodes: list[Array] = [np.empty((room, len(scale))), np.empty(room), np.empty((room, 2), np.int64)]
    work: list[Array] = [np.zeros((256, FRAME_SIZE), np.int64), np.zeros(2**16, np.int64)]
    cone, cursor = new_cone(len(scale) + 1, 2048, 63, is_local=True), np.zeros(CURSOR_SIZE, np.int64)
    cursor[DEPTH] = -1
    while True:
        checkpoint()
        memory = Memory._make([*work, new_facet_list(cone), np.zeros((3, len(scale)))])
        out = Forest(roots, as_operand(Polyhedra(nodes[0], nodes[1], starts, scale)), nodes[2])
        outcome = label_trees.relabel(cone, memory, sources, targets, out, volumes, cursor)
        if outcome == KEPT:
            normals, offsets, children = (part[: starts[-1]] for part in nodes)
            return Labelling(roots, Polyhedra(normals, offsets, starts, scale), children, volumes * scale.prod())
        if outcome == FULL and is_tangled(cone):
            raise UnprovedError("the border of a basin is too intricate for double precision")
        if outcome == FULL:
            cone = enlarged(cone)
        elif outcome != PAUSED:
            nodes, work = [doubled(part) for part in nodes], [doubled(part) for part in work]
