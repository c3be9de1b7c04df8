"""Cutting a march into tiles that can be walked apart from each other."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pipeline.geometry.lp import deepest_point
from pipeline.marching.keys import ID
from pipeline.marching.partition import PartitionProblem
from pipeline.marching.regions import RegionBatch
from pipeline.marching.walk import Walk
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats

_SAMPLES = 4096


class Tile(NamedTuple):
    """The points lower ≤ u < upper, in the frame's coordinates."""

    lower: Floats
    upper: Floats


def split_domain(partition: PartitionProblem, count: int) -> list[Tile]:
    """Tiles that together are the whole space. Each cut halves a sample of the domain across its longest side."""
    frame = partition.frame
    whole = Tile(np.full(frame.dimension, -np.inf), np.full(frame.dimension, np.inf))
    tiles = [(whole, frame.sample(_SAMPLES))]
    while frame.dimension and len(tiles) < count and len(tiles[0][1]) > 1:
        tile, points = tiles.pop(0)
        on_axis = np.arange(frame.dimension) == np.ptp(points, axis=0).argmax()
        middle = np.median(points[:, on_axis])
        below = points[:, on_axis].ravel() < middle
        tiles.append((tile._replace(upper=np.where(on_axis, middle, tile.upper)), points[below]))
        tiles.append((tile._replace(lower=np.where(on_axis, middle, tile.lower)), points[~below]))
    return [tile for tile, _ in tiles]


def march_tile(partition: PartitionProblem, tile: Tile) -> Iterator[RegionBatch]:
    """The regions whose centre is in the tile, with the edges among them. The walk crosses all that reach into it."""
    frame, axes = partition.frame, np.eye(partition.frame.dimension)
    normals, offsets = frame.local_boundary()
    normals, offsets = np.vstack([normals, -axes, axes]), np.concatenate([offsets, -tile.lower, tile.upper])
    start = deepest_point(normals[np.isfinite(offsets)], offsets[np.isfinite(offsets)]).point
    walk = Walk(partition, window=(tile.lower - tolerance.MARGIN, tile.upper + tolerance.MARGIN))
    foreign = np.empty(0, ID)
    for batch in walk.start(frame.inputs_at(start)).batches():
        centers = frame.coordinates(batch.regions.center)
        own = ((centers >= tile.lower) & (centers < tile.upper)).all(axis=1)
        foreign = np.concatenate([foreign, batch.regions.ids[~own]])
        inner = ~np.isin(batch.edges.sources, foreign) & ~np.isin(batch.edges.targets, foreign)
        yield RegionBatch(batch.regions.take(own), batch.edges.take(inner))
