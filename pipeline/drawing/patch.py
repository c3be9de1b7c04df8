"""The regions that are drawn of an atlas that is too large to draw whole."""

import numpy as np

from pipeline.drawing.planes import slices
from pipeline.marching.atlas import Atlas
from pipeline.marching.memory import MemoryAtlas
from pipeline.marching.regions import RegionBatch, Regions
from pipeline.marching.walk import Walk
from pipeline.numerics.arrays import Flags, Floats
from pipeline.system.closed_loop import ClosedLoop

PATCH_REGIONS = 60_000


def drawn_part(loop: ClosedLoop, atlas: Atlas, through: Floats | None = None) -> Atlas:
    """All of it if it fits in memory. Else those regions of the `slices` through a state that are fewest steps from it.

    They are marched again, which is quicker than a search of the store.
    """
    if atlas.fits_in_memory:
        return atlas
    partition, patch = atlas.partition, MemoryAtlas(atlas.partition, [], complete=False)
    planes = slices(loop, patch, loop.space.names, through)
    middle = partition.frame.inputs_at(partition.frame.inner) if through is None else through

    def are_seen(regions: Regions) -> Flags:
        owners = np.concatenate([plane.section(regions.polyhedra).owners for plane in planes])
        return np.bincount(owners, minlength=len(regions)) > 0

    walk, batches = Walk(partition, keep=are_seen).start(planes[0].inputs_at(planes[0].place(middle))), []
    for batch in walk.batches():
        batches.append(RegionBatch(batch.regions.bare(), batch.edges))
        if sum(map(len, batches)) >= PATCH_REGIONS:
            break
    return MemoryAtlas(partition, batches, complete=False)
