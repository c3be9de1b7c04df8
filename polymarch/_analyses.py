"""The public analyses that choose between several of the pipeline's."""

import os
from pathlib import Path
from typing import Literal

from numpy.typing import ArrayLike

from pipeline.analysis.attraction.basins import check_convergible, divide_domain
from pipeline.analysis.attraction.seed import automatic_seed, proved_seed
from pipeline.analysis.attraction.stepwise import choose_fixed_point, grow_roa, seed_shapes
from pipeline.analysis.equilibria.fixed_points import FixedPoint
from pipeline.analysis.verification.search import Verification, decide
from pipeline.analysis.verification.vnnlib import read_specification
from pipeline.errors import InputError
from pipeline.marching.atlas import Atlas
from pipeline.network.network import Network
from pipeline.network.readers import load_network
from pipeline.numerics.cores import worker_count
from pipeline.sets.journal import Journal
from pipeline.sets.state_set import StateSet
from pipeline.sets.union import SetLike


def region_of_attraction(
    atlas: Atlas,
    fixed_point: FixedPoint | ArrayLike | None = None,
    steps: int | Literal["converge"] = 30,
    *,
    method: str = "complete",
    seed: SetLike | None = None,
    tolerance: float = 1e-3,
) -> StateSet:
    """The states that are in a seed around a stable fixed point after exactly `steps`, never leaving the domain.

    The fixed point may be left out if it is the only stable one, or lies in `seed`. A given seed is first proved to
    converge. "complete" gives all such states; "connected" and "unrolled" give those that a walk from the seed reaches.
    With "converge" it is the basin, grown until no more than `tolerance` of the domain is undecided, if that can be.
    """
    given = seed_shapes(atlas, seed)
    fixed = choose_fixed_point(atlas, fixed_point, given)
    if steps != "converge":
        return grow_roa(atlas, fixed, steps, method, given, Journal())
    check_convergible(atlas.terrain, tolerance, method)
    automatic_seed(atlas, fixed) if given is None else proved_seed(atlas, fixed, given)
    return divide_domain(atlas, {0: fixed}, tolerance, Journal())["roa-0"]


def verify(
    network: Network | str | os.PathLike[str],
    specification: str | os.PathLike[str],
    *,
    timeout: float | None = None,
    workers: int | None = None,
) -> Verification:
    """Decide whether some input meets a VNN-LIB file, which states what must not happen."""
    if timeout is not None and not timeout >= 0:
        raise InputError(f"timeout must not be negative, but is {timeout!r}")
    model = network if isinstance(network, Network) else load_network(network)
    cases = read_specification(Path(specification), model.inputs, model.outputs)
    return decide(model, cases, timeout, worker_count(workers))
