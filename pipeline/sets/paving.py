"""A box cut into labelled cells, as a binary tree. An open cell may be labelled on either side of a slab."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from pipeline.geometry.membership import ExactSet
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.shapes import describe
from pipeline.marching.atlas import Atlas
from pipeline.numerics.arrays import Array, Flags, Floats, Integers, kernel_array, power_of_two
from pipeline.numerics.compiled import kernel
from pipeline.numerics.deadline import paced
from pipeline.numerics.records import record
from pipeline.sets.cells import all_cells
from pipeline.sets.journal import Snapshot
from pipeline.sets.state_set import Membership, StateSet

OPEN, OUT, MEMBER = range(3)
"""Labels. Further sets of members count up from the last."""
INNER, OUTER = -2, -1
"""A cut is a normal, then these two offsets."""
MAX_DEPTH = 512


@record
class Tree(NamedTuple):
    children: Integers
    """The first of two, or 0 for a leaf."""
    axes: Integers
    middles: Floats
    lower: Floats
    upper: Floats
    labels: Integers
    """OPEN, unless all of the node has one label."""
    steps: Integers
    """How many steps the proof of a label looks ahead."""
    cuts: Floats
    """In an open leaf, normal @ x ≤ inner has the label in `parts`, and normal @ x ≥ outer is OUT."""
    parts: Integers
    parents: Integers


class Paving:
    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self.units = (tree.upper[0] - tree.lower[0]) / 2

    @classmethod
    def over(cls, lower: Floats, upper: Floats, halvings: int = 0) -> "Paving":
        """Halved so often along each axis in turn."""
        root: Snapshot = {name: np.zeros(1, np.int64) for name in Tree._fields}
        cuts = np.append(np.zeros(len(lower)), [-np.inf, np.inf])
        paving = cls.restored(
            root | {"middles": np.zeros(1), "lower": lower[None], "upper": upper[None], "cuts": cuts[None]}
        )
        cells = np.zeros(1, np.int64)
        for count in range(halvings):
            cells = paving.split(cells, np.full(len(cells), count % len(lower)))
        return paving

    @classmethod
    def restored(cls, snapshot: Snapshot) -> "Paving":
        return cls(Tree._make(np.array(snapshot[name]) for name in Tree._fields))

    def snapshot(self) -> Snapshot:
        return {name: array.copy() for name, array in self.tree._asdict().items()}

    def __len__(self) -> int:
        return len(self.tree.labels)

    def open_cells(self) -> Integers:
        return np.flatnonzero((self.tree.children == 0) & (self.tree.labels == OPEN))

    def split(self, cells: Integers, axes: Integers) -> Integers:
        """Returns the halves, in pairs. They inherit what is known of their cell."""
        first, each = len(self), np.arange(len(cells))
        tree = self.tree = Tree._make(np.concatenate([part, np.repeat(part[cells], 2, axis=0)]) for part in self.tree)
        middles = tree.lower[cells, axes] / 2 + tree.upper[cells, axes] / 2
        tree.children[cells], tree.axes[cells], tree.middles[cells] = first + 2 * each, axes, middles
        tree.upper[first + 2 * each, axes] = tree.lower[first + 2 * each + 1, axes] = middles
        tree.parents[first:] = np.repeat(cells, 2)
        return np.arange(first, len(self))

    def label(self, cells: Integers, labels: Integers | int) -> None:
        """A node whose halves have one label gets it too."""
        tree = self.tree
        tree.labels[cells] = labels
        while len(cells := cells[(tree.labels[cells] != OPEN) & (cells > 0)]):
            cells = np.unique(tree.parents[cells])
            cells = cells[tree.labels[tree.children[cells]] == tree.labels[tree.children[cells] + 1]]
            first = tree.children[cells]
            tree.labels[cells], tree.steps[cells] = (
                tree.labels[first],
                np.maximum(tree.steps[first], tree.steps[first + 1]),
            )

    def volumes(self, cells: Integers) -> Floats:
        """As shares of the whole box."""
        return ((self.tree.upper[cells] - self.tree.lower[cells]) / (2 * self.units)).prod(axis=1)

    def shares_below(self, cells: Integers, cuts: Floats) -> Floats:
        """The share of each cell below its inner and its outer offset, by inclusion and exclusion of its corners."""
        lower, upper, normals = self.tree.lower[cells], self.tree.upper[cells], cuts[:, :INNER]
        rises = np.abs(normals) * (upper - lower)
        levels = cuts[:, INNER:] - np.minimum(normals * lower, normals * upper).sum(axis=1, keepdims=True)
        shares, counts = 1.0 * (levels >= rises.sum(axis=1, keepdims=True)), np.count_nonzero(rises, axis=1)
        rises = -np.sort(-rises)
        for count in np.unique(counts[counts > 0]).tolist():
            rows, sides = np.nonzero((counts == count)[:, None] & (levels > 0) & (shares < 1))
            own, total = rises[rows, :count] / rises[rows, :1], np.zeros(len(rows))
            level = levels[rows, sides] / rises[rows, 0]
            for corner in itertools.product((0.0, 1.0), repeat=count):
                total += (-1) ** sum(corner) * np.maximum(level - own @ corner, 0.0) ** count
            shares[rows, sides] = (total / (math.factorial(count) * own.prod(axis=1))).clip(0, 1)
        return shares

    def pieces(self, label: int, scale: Floats) -> tuple[Polyhedra, float]:
        """The states with a label, and their volume."""
        tree, leaves = self.tree, self.open_cells()
        is_top = np.append(True, tree.labels[tree.parents[1:]] == OPEN)
        whole = np.flatnonzero((tree.labels == label) & is_top & (label != OPEN))
        below = self.shares_below(leaves, tree.cuts[leaves])
        shares = {OPEN: below[:, 1] - below[:, 0], OUT: 1 - below[:, 1]}.get(
            label, below[:, 0] * (tree.parts[leaves] == label)
        )
        leaves, below, shares = leaves[shares > 0], below[shares > 0], shares[shares > 0]
        cuts, free = tree.cuts[leaves], np.full(len(leaves), np.inf)
        slab = {
            OPEN: (np.where(below[:, 0] > 0, -cuts[:, INNER], free), np.where(below[:, 1] < 1, cuts[:, OUTER], free))
        }
        offsets = np.column_stack((slab | {OUT: (-cuts[:, OUTER], free)}).get(label, (free, cuts[:, INNER]))).ravel()
        normals = np.stack([-cuts[:, :INNER], cuts[:, :INNER]], axis=1).reshape(-1, len(scale))
        sides = Polyhedra(normals, offsets, 2 * np.arange(len(leaves) + 1), scale).keep_rows(np.isfinite(offsets))
        boxes = [Polyhedra.boxes(tree.lower[cells], tree.upper[cells], scale) for cells in (whole, leaves)]
        volume = (self.volumes(whole).sum() + self.volumes(leaves) @ shares) * (2 * self.units).prod()
        return Polyhedra.join([boxes[0], boxes[1].each_with(sides)]), float(volume)

    def as_set(self, atlas: Atlas, label: int, kind: str, facts: dict, source: Polyhedra | None = None) -> StateSet:
        """The states of the atlas's domain that have a label."""
        rows, volume = self.pieces(
            label, power_of_two(np.maximum(np.abs(self.tree.lower[0]), np.abs(self.tree.upper[0])))
        )
        slanted = np.count_nonzero(atlas.domain.A, axis=1) > 1
        shapes = describe(rows.within(Polyhedron(atlas.domain.A[slanted], atlas.domain.b[slanted])))
        shapes = shapes.take(solid) if not (solid := shapes.dimension == rows.dimension).all() else shapes
        states = StateSet(shapes, kind, facts, self._membership(atlas, label), is_disjoint=True, source=source)
        if not slanted.any():
            states.volume = volume
        return states

    def _membership(self, atlas: Atlas, label: int) -> Membership:
        """A region counts as met unless its bounds or one of its rows part it from each cell."""
        tree, cells, leaves = self.tree, all_cells(atlas), self.open_cells()
        steps, rows = np.empty((2, len(cells)), np.int64), cells.shapes.polyhedra
        regions = tuple(
            map(kernel_array, (rows.normals, rows.offsets, rows.starts, cells.shapes.lower, cells.shapes.upper))
        )
        for is_wanted, found in zip((True, False), steps, strict=True):
            sides = np.zeros((len(self), 3), bool)  # below, within and above a slab
            sides[tree.labels != OPEN] = ((tree.labels[tree.labels != OPEN] == label) == is_wanted)[:, None]
            sides[leaves] = (np.column_stack(np.broadcast_arrays(tree.parts[leaves], OPEN, OUT)) == label) == is_wanted
            sides[leaves, ::2] &= np.isfinite(tree.cuts[leaves, INNER:])
            holds, stack = np.asarray(sides.any(axis=1)), np.zeros(MAX_DEPTH, np.int64)
            _mark_ancestors(tree.parents, holds)
            for some in paced(len(cells)):
                _first_met(tree, sides, holds, regions, some.start, some.stop, stack, found)
        met = steps[0] >= 0
        return Membership(cells.ids[met], steps[0, met], steps[1, met] < 0)


@kernel
def _mark_ancestors(parents: Integers, holds: Flags) -> None:
    for node in range(len(holds) - 1, 0, -1):
        holds[parents[node]] |= holds[node]


@kernel
def _first_met(
    tree: Tree,
    sides: Flags,
    holds: Flags,
    regions: tuple[Array, ...],
    first: int,
    last: int,
    stack: Integers,
    found: Integers,
) -> None:
    """For each region, the steps of some wanted cell that it may meet, or -1."""
    normals, offsets, starts, lower, upper = regions
    size = lower.shape[1]
    for region in range(first, last):
        stack[0], depth, found[region] = 0, 1, -1
        while depth > 0 and found[region] < 0:
            depth -= 1
            node = stack[depth]
            is_near = holds[node]
            for row in range(starts[region], starts[region + 1] * is_near):
                least, terms = -offsets[row], abs(offsets[row])
                for axis in range(size):
                    low, high = (
                        max(tree.lower[node, axis], lower[region, axis]),
                        min(tree.upper[node, axis], upper[region, axis]),
                    )
                    term = min(normals[row, axis] * low, normals[row, axis] * high)
                    least, terms = least + term, terms + abs(term)
                if least > 1e-9 * terms:
                    is_near = False
                    break
            if is_near and tree.labels[node] == OPEN and tree.children[node]:
                axis, child = tree.axes[node], tree.children[node]
                stack[depth] = child + 1
                depth += upper[region, axis] > tree.middles[node]
                stack[depth] = child
                depth += lower[region, axis] < tree.middles[node]
            elif is_near:
                least = most = 0.0
                for axis in range(size):
                    low, high = (
                        max(tree.lower[node, axis], lower[region, axis]),
                        min(tree.upper[node, axis], upper[region, axis]),
                    )
                    low, high = tree.cuts[node, axis] * low, tree.cuts[node, axis] * high
                    least, most = least + min(low, high), most + max(low, high)
                inner, outer = tree.cuts[node, size], tree.cuts[node, size + 1]
                is_met = (sides[node, 0] and least <= inner) or (sides[node, 2] and most >= outer)
                if is_met or (sides[node, 1] and most >= inner and least <= outer) or tree.labels[node] != OPEN:
                    found[region] = tree.steps[node]


def bounding_box(atlas: Atlas) -> tuple[Floats, Floats, Polyhedron]:
    """The least box of floats around the domain, and its rows with the largest entry of each at about ±1."""
    if "bounding box" not in atlas.derived:
        domain = ExactSet.of([atlas.domain], atlas.domain.dimension)
        (lower,), (upper,) = domain.bounding_boxes()
        (walls,) = domain.rounded.keep_rows(np.count_nonzero(domain.rounded.normals, axis=1) > 0)
        atlas.derived["bounding box"] = lower, upper, walls
    return atlas.derived["bounding box"]
