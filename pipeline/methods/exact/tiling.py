"""The domain as a few boxes that each have one label, and small tiles along the borders between labels."""

from typing import NamedTuple

import numpy as np

from pipeline.geometry.boxes import BoxIndex
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.shapes import Shapes, describe_each, intersect
from pipeline.marching.blocks import Blocks
from pipeline.marching.partition import PartitionProblem
from pipeline.numerics.arrays import Floats, Integers
from pipeline.sets.pieces import index_of, solid

MIXED = 0
"""The label of a block whose states have several."""
_BLOCKS_IN_A_TILE = 8


class Tiles(NamedTuple):
    """Boxes that tile the domain."""

    whole: tuple[Shapes, Integers]
    """The boxes that have one label, and those labels."""
    border: Shapes

    def clipped(self, pieces: Shapes, labels: Integers) -> tuple[Shapes, Integers]:
        """The parts of labelled pieces that lie in the tiles on the border."""
        pairs = index_of(self.border).overlapping(pieces.lower, pieces.upper)
        found = solid(intersect(pieces.polyhedra, self.border.polyhedra, *pairs), pieces)
        return found.shapes, labels[found.firsts]


def label_range(index: BoxIndex, lower: Floats, upper: Floats, labels: Integers) -> tuple[Integers, Integers, Integers]:
    """For each box: the least and the greatest label of the indexed blocks that it meets, and how many those are."""
    lowest, highest = np.full(len(lower), MIXED), np.full(len(lower), labels.min())
    counts = np.zeros(len(lower), np.int64)
    for boxes, blocks in index.overlapping_in_parts(lower, upper):
        np.minimum.at(lowest, boxes, labels[blocks])
        np.maximum.at(highest, boxes, labels[blocks])
        counts += np.bincount(boxes, minlength=len(lower))
    return lowest, highest, counts


def tiles_of(partition: PartitionProblem, index: BoxIndex, blocks: Blocks, labels: Integers) -> Tiles:
    """Halve the domain's bounds along each axis in turn, until a box meets one label or few blocks."""
    scale, domain = partition.frame.scale, partition.domain
    bounds = describe_each(Polyhedra.of([domain], scale))[0]
    lower, upper, found = bounds.lower, bounds.upper, []
    # Where blocks overlap a great deal, smaller tiles would meet no fewer of them.
    halvings = len(blocks).bit_length() + 2
    for depth in range(halvings + 1):
        lowest, highest, counts = label_range(index, lower, upper, labels)
        label = np.where(lowest == highest, lowest, MIXED)
        is_halved = (label == MIXED) & (counts > _BLOCKS_IN_A_TILE) & (depth < halvings)
        is_done = ~is_halved & (counts > 0)
        found.append((lower[is_done], upper[is_done], label[is_done]))
        lower, upper = lower[is_halved], upper[is_halved]
        middle = np.where(np.arange(len(scale)) == depth % len(scale), (lower + upper) / 2, np.nan)
        lower, upper = np.vstack([lower, np.fmax(lower, middle)]), np.vstack([np.fmin(upper, middle), upper])
    lower, upper, label = map(np.concatenate, zip(*found, strict=True))
    slanted = np.count_nonzero(domain.A, axis=1) > 1
    shapes, kept = describe_each(
        Polyhedra.boxes(lower, upper, scale).within(Polyhedron(domain.A[slanted], domain.b[slanted]))
    )
    is_solid, label = shapes.dimension == len(scale), label[kept]
    is_whole = is_solid & (label != MIXED)
    return Tiles((shapes.take(is_whole), label[is_whole]), shapes.take(is_solid & (label == MIXED)))
