"""The whole domain split into basins of attraction, the states that escape, and an undecided rest."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

from pipeline.marching.atlas import Atlas
from pipeline.methods.division import seeds_of
from pipeline.methods.exact.blockwise import BlockwisePreimages
from pipeline.methods.exact.preimages import Preimages
from pipeline.methods.exact.seed import automatic_seed
from pipeline.methods.results import FixedPoint
from pipeline.numerics.journal import Journal, Snapshot
from pipeline.sets.state_set import StateSet

_FEW_REGIONS, _FEW_NODES = 2_048, 600_000
"""For exact preimages in three states: regions, a quarter as many for each further state; nodes over all steps."""


def basins(atlas: Atlas, points: dict[int, FixedPoint], tolerance: float, journal: Journal) -> dict[str, StateSet]:
    seeds = seeds_of(points, partial(automatic_seed, atlas))
    # Blocks are weighed by their volumes, which are known up to three dimensions.
    division = Preimages if atlas.fits_in_memory or atlas.network.inputs > 3 else BlockwisePreimages
    return division(atlas, points, seeds, tolerance, journal.recall()).refined(journal)


def basins_if_few(
    atlas: Atlas, points: dict[int, FixedPoint], tolerance: float, journal: Journal
) -> dict[str, StateSet]:
    """The same, or no sets if the regions or the preimages are too many, or if a point has no seed."""
    if len(atlas) > max(_FEW_REGIONS >> 2 * (atlas.network.inputs - 3), 64):
        return {}
    if len(seeds := seeds_of(points, partial(automatic_seed, atlas), logging.DEBUG)) < len(points):
        return {}
    division, nodes = Preimages(atlas, points, seeds, tolerance, None), []

    def is_within_budget() -> bool:
        nodes.append(len(division.labelling.children))
        return sum(nodes) <= _FEW_NODES

    return division.refined(_Forgetful(journal), is_within_budget)


class _Forgetful(Journal):
    """For an attempt that may be given up, and whose steps must not replace those of the method that follows."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal

    def record(self, note: str, snapshot: Snapshot | None = None) -> None:
        self._journal.record(note)

    def salvage(self, finish: Callable[[], Any]) -> None:
        self._journal.salvage(finish)
