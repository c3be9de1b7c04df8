"""A label for every state of the domain, as a forest of `label_trees`, and the step that pulls it back."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.errors import UnprovedError
from pipeline.geometry.cone import FULL, KEPT, enlarged, new_cone
from pipeline.geometry.faces import new_facet_list
from pipeline.geometry.polyhedra import Polyhedra, pack_polyhedra, unpack_polyhedra
from pipeline.geometry.shapes import Shapes, as_operand, intersect, is_tangled
from pipeline.methods.exact import label_trees
from pipeline.methods.exact.label_trees import (
    CURSOR_SIZE,
    DEPTH,
    FRAME_SIZE,
    LEAST_VOLUME,
    PAUSED,
    Forest,
    Sources,
    Targets,
    Workspace,
)
from pipeline.numerics.arrays import Array, Floats, Integers, doubled, gather, kernel_array, picked
from pipeline.numerics.cores import in_parallel, stretches
from pipeline.numerics.deadline import checkpoint
from pipeline.numerics.journal import Snapshot
from pipeline.sets.pieces import AffinePieces, solid

_CELLS_AT_ONCE = 1024


@dataclass(frozen=True)
class Labelling:
    """The fate of every state of the domain, as a binary space partition of each region."""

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

    @classmethod
    def join(cls, parts: Sequence["Labelling"]) -> "Labelling":
        roots, planes, *rest = zip(
            *((part.roots, part.planes, part.children, part.volumes) for part in parts), strict=True
        )
        return cls(np.concatenate(roots), Polyhedra.join(planes), *map(np.concatenate, rest))

    def with_trees(self, cells: Integers, *new: "Labelling") -> "Labelling":
        """Those of `cells` are replaced by all of `new`, in order."""
        order = np.arange(len(self.roots))
        order[cells] = len(order) + np.arange(len(cells))
        return Labelling.join([self, *new]).take(order)

    def take(self, cells: Array) -> "Labelling":
        nodes, starts = gather(self.planes.starts, cells)
        planes = Polyhedra(picked(self.planes.normals, nodes), self.planes.offsets[nodes], starts, self.planes.scale)
        return Labelling(self.roots[cells], planes, picked(self.children, nodes), picked(self.volumes, cells))

    def leaves(self, cells: Shapes) -> tuple[Shapes, Integers, Integers]:
        """Convex pieces that tile the cells, with the label and the cell of each."""
        planes, count = self.planes, len(self.planes.offsets)
        normals, offsets = (
            np.vstack([planes.normals, -planes.normals]),
            np.concatenate([planes.offsets, -planes.offsets]),
        )
        halves = Polyhedra(normals, offsets, np.arange(2 * count + 1), planes.scale)
        pieces, references, owners = cells, self.roots, np.arange(len(cells))
        finished: list[tuple[Shapes, Integers, Integers]] = []
        while len(pieces) or not finished:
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
    cells: AffinePieces,
    candidates: tuple[Integers, Integers],
    tiles: Shapes,
    labelling: Labelling,
    boundary: Polyhedra,
    least_width: float,
) -> Labelling:
    """Label each state of `cells` as `labelling` labels its image among `tiles`, or as escaping beyond `boundary`.

    `candidates` lists, for each cell, the tiles that its image meets. No undecided strip is thinner than `least_width`.
    """
    forest = Forest(kernel_array(labelling.roots), as_operand(labelling.planes), kernel_array(labelling.children))
    corners, corner_starts = map(kernel_array, tiles.generators)
    targets = Targets(as_operand(boundary), as_operand(tiles.polyhedra), corners, corner_starts, forest)

    def trees(some: slice) -> Labelling:
        rows, ends = cells.shapes.polyhedra, slice(some.start, some.stop + 1)
        arrays = cells.maps.matrix[some], cells.maps.shift[some], candidates[0], candidates[1][ends]
        own = as_operand(rows)._replace(starts=kernel_array(rows.starts[ends]))
        return _grow(Sources._make([own, *map(kernel_array, arrays), least_width]), targets, labelling.volumes.shape[1])

    return Labelling.join(in_parallel(trees, stretches(len(cells), _CELLS_AT_ONCE)))


def _grow(sources: Sources, targets: Targets, kinds: int) -> Labelling:
    scale, count = sources.cells.scale, len(sources.matrix)
    room = 2 * len(targets.forest.children) * count // max(len(targets.forest.roots), 1) + 16 * count + 1024
    roots, starts, volumes = (
        np.zeros(count, np.int64),
        np.zeros(count + 1, np.int64),
        np.zeros((count, kinds)),
    )
    nodes: list[Array] = [np.empty((room, len(scale))), np.empty(room), np.empty((room, 2), np.int64)]
    work: list[Array] = [np.zeros((256, FRAME_SIZE), np.int64), np.zeros(2**16, np.int64)]
    cone, cursor = new_cone(len(scale) + 1, 2048, 63, is_local=True), np.zeros(CURSOR_SIZE, np.int64)
    cursor[DEPTH] = -1
    while True:
        checkpoint()
        memory = Workspace._make([*work, new_facet_list(cone), np.zeros((3, len(scale)))])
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
