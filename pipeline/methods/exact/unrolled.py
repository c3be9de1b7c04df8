"""The paper's way to a t-step region of attraction: a connected march on the network concatenated t times."""

import numpy as np

from pipeline.geometry.generators import Maps
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.shapes import Shapes, intersect
from pipeline.marching.partition import PartitionProblem
from pipeline.marching.regions import Regions
from pipeline.marching.walk import Walk
from pipeline.numerics.arrays import Bytes, Flags, Floats
from pipeline.sets.pieces import AffinePieces, index_of, solid, without_repeats


def march_unrolled(partition: PartitionProblem, point: Floats, seed: Shapes, steps: int) -> tuple[Shapes, int]:
    """The connected part around `point` of the states that are in `seed` after `steps`, and the regions explored."""
    unrolled, index = PartitionProblem(partition.network.repeat(steps), partition.domain), index_of(seed)
    parts = [seed.take(np.zeros(0, np.int64))]

    def reaches_seed(regions: Regions) -> Flags:
        cells = AffinePieces.of(unrolled, regions)
        found = cells.preimage(seed, index)
        pieces, origins = without_repeats(found)
        owners = np.flatnonzero(np.isin(regions.ids, cells.ids))[found.firsts[origins]]
        pieces, staying = _staying_inside(partition, pieces, regions.patterns[owners], steps)
        parts.append(pieces)
        return np.isin(np.arange(len(regions)), owners[staying])

    walk = Walk(unrolled, keep=reaches_seed).start(point)
    for _ in walk.batches():
        pass
    return Shapes.join(parts), walk.explored


def _staying_inside(
    partition: PartitionProblem, pieces: Shapes, patterns: Bytes, steps: int
) -> tuple[Shapes, np.ndarray]:
    """Cut away the states that leave the domain on the way, which the concatenated network does not see."""
    network, domain, count = partition.network, partition.domain, len(pieces)
    if steps == 1 or not len(domain.b) or not count:
        return pieces, np.arange(count)
    size, maps, path = int(network.pattern_starts[-1]), Maps.same(count, np.eye(network.inputs)), []
    for step in range(steps - 1):
        rows = network.affine_maps(
            patterns[:, step * size : (step + 1) * size], np.eye(network.inputs, network.inputs + 1)
        )
        maps = Maps(rows[:, :, :-1], rows[:, :, -1]).after(maps)
        path.append(maps)
    states = Maps._make(np.concatenate(column, axis=1) for column in zip(*path, strict=True))
    boundary = Polyhedron(np.kron(np.eye(steps - 1), domain.A), np.tile(domain.b, steps - 1))
    corridor = Polyhedra.of([boundary], np.tile(pieces.scale, steps - 1))
    found = solid(intersect(pieces.polyhedra, corridor, np.arange(count), np.zeros(count, np.int64), states), pieces)
    return found.shapes, found.firsts
