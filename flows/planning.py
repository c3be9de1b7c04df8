"""What a march would cost, and whether the study is better answered without one."""

import logging
from contextlib import suppress
from typing import NamedTuple

from flows.progress import LOG_SECONDS, duration, roughly, tell
from flows.study.study import Study
from graphstore.atlas import find_record, region_bytes
from graphstore.store import Store
from pipeline.errors import InputError, StoppedError
from pipeline.marching.estimate import estimated_regions
from pipeline.marching.partition import PartitionProblem

HOPELESS_REGIONS = 30_000_000
_USUAL_BYTES, _NODE_BYTES, _EDGE_BYTES = 300, 300, 100
_log = logging.getLogger("polymarch")


class Plan(NamedTuple):
    """The study as it is to be run."""

    study: Study
    estimate: int | None
    """Of the regions of its network, also if those are not to be marched. None if there was no time for that."""
    reason: str | None = None
    """Why they are not."""


def planned(study: Study, store: Store, *, must_march: bool) -> Plan:
    """The plan rests on the number of regions alone, so that it is the same on every machine."""
    partition, regions = study.loop.partition, None
    if partition.is_empty:
        return Plan(study, 0)
    if (record := find_record(store, partition.id)) and record["complete"]:
        return Plan(study, record["regions"])
    tell("estimate")
    with suppress(StoppedError):
        regions = round(estimated_regions(partition))
    if regions is None:
        return Plan(study, None)
    seconds, size = _cost(partition, store, regions)
    cost = f"about {roughly(regions)} regions, which would take about {duration(seconds)} and {_amount(size)} of disk"
    if regions <= HOPELESS_REGIONS:
        _log.log(logging.INFO if seconds > LOG_SECONDS else logging.DEBUG, "The atlas has %s.", cost)
        return Plan(study, regions)
    try:
        if must_march:
            raise InputError("that was asked for")
        plan = Plan(study.without_atlas(), regions, f"the atlas has {cost}, so enclosures are used instead")
    except InputError as need:
        _log.warning("Warning: the atlas has %s. It is marched since %s. %s", cost, need, _advice(partition))
        return Plan(study, regions)
    _log.info("No regions are marched: %s.", plan.reason)
    return plan


def _cost(partition: PartitionProblem, store: Store, regions: int) -> tuple[float, float]:
    """Seconds on two cores, and bytes. Regions are stored while others are marched, so the slower of the two counts."""
    size = region_bytes(partition, 2 * partition.frame.dimension)
    seconds = max(partition.engine.seconds_each, store.seconds_each * max(size / _USUAL_BYTES, 1.0))
    return regions * seconds, regions * (size + _NODE_BYTES + _EDGE_BYTES * partition.frame.dimension)


def _advice(partition: PartitionProblem) -> str:
    factor = 2**partition.frame.dimension
    return (
        f"Halving the domain along each axis divides the regions by up to {factor:,}, and so does halving each layer. "
        "Fixing an input, with lower = upper, gains more."
    )


def _amount(size: float) -> str:
    for unit, factor in ("TB", 1e12), ("GB", 1e9):
        if size >= factor:
            return f"{roughly(size / factor)} {unit}"
    return f"{roughly(size / 1e6)} MB"
