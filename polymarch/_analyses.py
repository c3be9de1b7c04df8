"""The analyses as functions. Each takes an atlas, in memory or stored, and stores nothing."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from pipeline.analysis.analysis import Analysis, Context, Result
from pipeline.analysis.attraction import Attraction, Basins
from pipeline.analysis.checks import SpecificationCheck
from pipeline.analysis.fixed_points import FixedPoints
from pipeline.analysis.invariance import ControlInvariance, ControlInvariantSet
from pipeline.analysis.invertibility import Invertibility
from pipeline.analysis.reach import BackwardReach, ForwardReach
from pipeline.analysis.transitions import RegionTransitions
from pipeline.errors import INTERRUPTED, InputError
from pipeline.marching.memory import marched
from pipeline.methods.checks.verdict import Verdict
from pipeline.methods.exact import transitions as exact
from pipeline.methods.exact.homeomorphism import Homeomorphism
from pipeline.methods.results import FixedPoint, NoSeedError
from pipeline.network.network import Network
from pipeline.numerics.cores import worker_count, working_with
from pipeline.numerics.deadline import time_limit
from pipeline.numerics.journal import Journal
from pipeline.numerics.plain import spell
from pipeline.sets.conditional import Conditions
from pipeline.sets.state_set import StateSet
from pipeline.sets.union import SetLike
from pipeline.system.closed_loop import ClosedLoop
from pipeline.system.loop import Loop
from polymarch._atlases import Atlas

CheckedSet = SetLike | Conditions | Mapping[str, Any]
Steps = int | Literal["converge"]


def analyse(atlas: Atlas, analysis: Analysis[Result], *, journal: Journal | None = None) -> Result:
    """The result of any `Analysis`, once it has passed its check."""
    return analysis.perform(Context(atlas.loop, atlas, journal))


def fixed_points(atlas: Atlas) -> list[FixedPoint]:
    """All fixed points in the domain, sorted by their coordinates.

    One on a facet or vertex is listed once, and so is each connected continuum. A partial atlas gives those of the
    regions it has, with a warning.
    """
    return analyse(atlas, FixedPoints())


def homeomorphism(atlas: Atlas) -> Homeomorphism:
    """Decide whether the map is one-to-one on the domain. A partial atlas can give "no", but never "yes"."""
    return analyse(atlas, Invertibility())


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
    asked = Attraction(steps=steps, method=cast(Any, method), seed=_lasting(seed), tolerance=tolerance)
    asked.require((context := Context(atlas.loop, atlas)).loop)
    if isinstance(fixed_point, FixedPoint):
        fixed = asked.fixed_point(context, [fixed_point])
    else:
        fixed = asked.fixed_point(context, fixed_points(atlas), near=fixed_point)
    (part,) = asked.parts_for(context, {0: fixed})
    if "roa-0" not in (sets := part.perform(context)):
        raise NoSeedError(f"no set around the fixed point {spell(fixed.point)} could be proved to stay in the domain")
    return sets["roa-0"]


def basins(
    atlas: Atlas, *, tolerance: float = 1e-3, method: str = "complete", attractors: bool = False
) -> dict[str, StateSet]:
    """The sets `roa-K` for each stable fixed point K, `escapes` and `undecided`, which together tile the domain.

    It stops once the undecided share of the domain is at most `tolerance`, or has stopped shrinking; `undecided` says
    which in `converged` and `reason`. The domain must be bounded and not flat. `method` may be "enclosures".
    With `attractors`, there are also `attractor-K` and `basin-K` for what is no equilibrium, such as a limit cycle.
    """
    Attraction(steps="converge", tolerance=tolerance, method=cast(Any, method), attractors=attractors).require(
        atlas.loop
    )
    stable = {number: fixed for number, fixed in enumerate(fixed_points(atlas)) if fixed.stability == "stable"}
    return analyse(atlas, Basins(points=stable, tolerance=tolerance, method=method, attractors=attractors))


def forward_reach(
    atlas: Atlas, initial: SetLike | None = None, steps: int = 1, *, controls: int = 0, journal: Journal | None = None
) -> StateSet:
    """The outputs after exactly `steps` from the states of `initial`, by default those of the domain.

    The last `controls` inputs range over all that the domain admits, at every step. The network is applied inside the
    domain only: `left_domain` says whether a state was outside it before the last step. Images may be flat or open.
    The `side` is "outer" if the loop has magnified rounding, for which the set was widened.
    """
    asked = ForwardReach(name="forward", initial=_lasting(initial), steps=steps, controls=controls)
    return analyse(atlas, asked, journal=journal)[asked.name]


@overload
def backward_reach(
    atlas: Atlas, target: Mapping[str, SetLike], steps: Steps = 1, *, controls: int = 0, journal: Journal | None = None,
    tolerance: float = 1e-3,
) -> dict[str, StateSet]: ...  # fmt: skip
@overload
def backward_reach(
    atlas: Atlas, target: SetLike, steps: Steps = 1, *, controls: int = 0, journal: Journal | None = None,
    tolerance: float = 1e-3,
) -> StateSet: ...  # fmt: skip
def backward_reach(
    atlas: Atlas, target: SetLike | Mapping[str, SetLike], steps: Steps = 1, *, controls: int = 0,
    journal: Journal | None = None, tolerance: float = 1e-3,
) -> StateSet | dict[str, StateSet]:  # fmt: skip
    """The states that are in `target` after exactly `steps`, staying in the domain until then.

    With `controls`, those for which some admissible controls do that. A state whose output only touches the target
    counts, so pieces may be flat. The `side` is "outer" if many states end within rounding of the target's border,
    for those are included. A mapping of names to targets gives a mapping of sets.

    With "converge", it is an inner set of the states that come to the target sooner or later. It grows until no more
    than `tolerance` of the domain is undecided, and its `steps` bound the time.
    """
    if isinstance(target, Mapping):
        return {
            name: backward_reach(atlas, to, steps, controls=controls, journal=journal, tolerance=tolerance)
            for name, to in target.items()
        }
    asked = BackwardReach(name="backward", target=_lasting(target), steps=steps, controls=controls, tolerance=tolerance)
    return analyse(atlas, asked, journal=journal)[asked.name]


def control_invariant_set(
    atlas: Atlas, controls: int | None = None, max_steps: int = 500, *, journal: Journal | None = None
) -> ControlInvariantSet:
    """The states from which some admissible controls keep the system in the domain forever. It may be empty.

    `controls` is the number of trailing inputs that are controls; by default, those beyond the number of outputs.
    With none, this is the largest invariant set. The `side` is "inner" for a set that is invariant with a margin,
    "exact" for one that admits none, as under a rotation, and "outer" if `invariant` is false.

    For a loop around formulas, `controls` frees the plant's controls from the controller, within their limits.
    """
    (found,) = analyse(atlas, ControlInvariance(controls=controls, max_steps=max_steps), journal=journal).values()
    return cast(ControlInvariantSet, found)


def transitions(atlas: Atlas, *, controls: int = 0) -> exact.Transitions:
    """Which regions map into which.

    With `controls`, a region maps to each one that its image meets under some next control.
    """
    RegionTransitions(controls=controls).require(atlas.loop)
    return exact.transitions(atlas.loop, atlas, controls)


def check(
    loop: Network | Loop,
    initial: SetLike,
    steps: int | Literal["forever"],
    *,
    after: int = 0,
    always: CheckedSet | None = None,
    avoid: CheckedSet | None = None,
    end: CheckedSet | None = None,
    reach: CheckedSet | None = None,
    names: Sequence[str] | None = None,
    timeout: float | None = None,
    workers: int | None = None,
) -> Verdict:
    """Whether all ways from `initial` are in `always` and out of `avoid` from step `after` on, and end in `end`.

    With `reach`, each must be in that set at some sampling instant up to `steps`, and ends there. In continuous time,
    the first two apply between the sampling instants too. Each of the four may be `Conditions`, or a dictionary as in
    a study, such as {"where": ["abs(x) <= 1"]}. `names` are those of the states, if the loop has none.

    With "forever", `always` and `avoid` apply at all times, and `reach` means sooner or later.
    """
    if not isinstance(loop, Network | Loop):
        raise InputError(f"loop must be a Network or come from closed_loop, not {type(loop).__name__}")
    if timeout is not None and not timeout >= 0:
        raise InputError(f"timeout must not be negative, but is {timeout!r}")
    sets = {"always": always, "avoid": avoid, "end": end, "reach": reach}
    given = {key: _checked_set(states, loop.outputs) for key, states in (sets | {"initial": initial}).items()}
    asked = SpecificationCheck(name="check", steps=steps, after=after, **given)
    system = ClosedLoop(loop, names=names, is_marched=False)
    with time_limit(timeout), working_with(worker_count(workers)):
        verdict = asked.perform(Context(system, marched(system.partition)))
    if verdict.stopped == INTERRUPTED:
        raise KeyboardInterrupt
    return verdict


def _lasting(states: Any) -> Any:
    """A set is read more than once, which would use up a generator of polyhedra."""
    return list(states) if isinstance(states, Iterator) else states


def _checked_set(states: Any, dimension: int) -> Any:
    if not isinstance(states, Mapping):
        return _lasting(states)
    from flows.study.sets import read_conditional_set

    return read_conditional_set({key: np.asarray(value).tolist() for key, value in states.items()}, dimension)
