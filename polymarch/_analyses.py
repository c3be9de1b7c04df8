"""The public analyses that choose between several of the pipeline's."""

from typing import Literal

from numpy.typing import ArrayLike

from pipeline.analysis.attraction.basins import check_convergible, divide_domain
from pipeline.analysis.attraction.seed import NoSeedError, proved_seed
from pipeline.analysis.attraction.stepwise import choose_fixed_point, grow_roa, seed_shapes
from pipeline.analysis.checks.specification import Specification
from pipeline.analysis.checks.verdict import Verdict, run_check
from pipeline.analysis.equilibria.fixed_points import FixedPoint
from pipeline.errors import INTERRUPTED, InputError
from pipeline.marching.atlas import Atlas
from pipeline.network.network import Network
from pipeline.numerics.cores import worker_count, working_with
from pipeline.numerics.deadline import time_limit
from pipeline.numerics.plain import spell
from pipeline.plant.loop import Loop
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
    if given is not None:
        proved_seed(atlas, fixed, given)
    if "roa-0" not in (sets := divide_domain(atlas, {0: fixed}, tolerance, Journal())):
        raise NoSeedError(f"no set around the fixed point {spell(fixed.point)} could be proved to stay in the domain")
    return sets["roa-0"]


def check(
    loop: Network | Loop,
    initial: SetLike,
    steps: int,
    *,
    after: int = 0,
    always: SetLike | None = None,
    avoid: SetLike | None = None,
    end: SetLike | None = None,
    timeout: float | None = None,
    workers: int | None = None,
) -> Verdict:
    """Whether all ways from `initial` are in `always` and out of `avoid` from step `after` on, and end in `end`.

    The sets are closed. In continuous time, the first two apply between the sampling instants too.
    """
    if not isinstance(loop, Network | Loop):
        raise InputError(f"loop must be a Network or come from closed_loop, not {type(loop).__name__}")
    if timeout is not None and not timeout >= 0:
        raise InputError(f"timeout must not be negative, but is {timeout!r}")
    goal = Specification.of(
        loop if isinstance(loop, Loop) else Loop(loop), initial, steps, after, always=always, avoid=avoid, end=end
    )
    with time_limit(timeout), working_with(worker_count(workers)):
        verdict = run_check(goal, Journal())
    if verdict.stopped == INTERRUPTED:
        raise KeyboardInterrupt
    return verdict
