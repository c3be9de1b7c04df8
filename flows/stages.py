"""The analyses as stages. Each takes an atlas id, reads the graph from the store and writes its results back.

So each can run alone, in a later process. Each returns its part of the summary, and reuses a stored result that came
from the same recipe. A set is stored for the `study` whose path is given, and without one for all studies.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Literal

from flows.attraction import Plan, plans_for
from flows.progress import StoredJournal, tell
from flows.recipes import check_recipe, fixed_point_recipe, ready_or, recipe_of, recipe_on
from flows.report.findings import about_check
from flows.study.sets import SetSource, read_set, specification
from flows.study.study import Study, study_key
from graphstore import results
from graphstore.atlas import StoredAtlas
from graphstore.loops import hash_of_study, knows_study, save_loop, under
from graphstore.opening import open_store
from pipeline.analysis.attraction.seed import NoSeedError
from pipeline.analysis.backward import backward_reach
from pipeline.analysis.checks.refinement import Spreader
from pipeline.analysis.checks.verdict import NO_TIME_FOR_A_TUBE, UNKNOWN, Verdict, run_check
from pipeline.analysis.equilibria.fixed_points import FixedPoint, fixed_points
from pipeline.analysis.forward import forward_reach
from pipeline.analysis.homeomorphism import homeomorphism
from pipeline.analysis.invariance import control_invariant_set
from pipeline.analysis.transitions import transitions
from pipeline.errors import INTERRUPTED, InputError, StoppedError
from pipeline.numerics.deadline import overtime, seconds_left, time_limit
from pipeline.numerics.plain import plain
from pipeline.sets.preconditions import require_complete
from pipeline.sets.state_set import StateSet

Sets = dict[str, dict[str, Any]]


@contextmanager
def _opened(
    atlas: str, store: str | None, max_seconds: float | None, study: str | None = None
) -> Iterator[StoredAtlas]:
    with time_limit(max_seconds), open_store(store) as opened:
        StoredAtlas.open(opened, atlas)  # an unknown id must not create a schema or a lock
        with opened.writing(atlas):
            graph = StoredAtlas.open(opened, atlas)
            require_complete(graph)
            graph.upgrade()
            graph.study = None if study is None else study_key(study)
            if study is not None and not knows_study(graph) and (loaded := Study(study)).terrain.id == graph.id:
                save_loop(graph, loaded.terrain.loop)
            yield under(graph, hash_of_study(graph))


def _ensure(graph: StoredAtlas, name: str, recipe: str, make: Callable[[], StateSet]) -> Sets:
    return results.reuse_sets(graph, {name: recipe}) or {name: results.save_set(graph, name, recipe, make())}


def _fixed_points(graph: StoredAtlas) -> list[FixedPoint]:
    """The graph holds those of one plant at a time."""
    recipe = fixed_point_recipe(graph.terrain)
    if graph.derived.get("fixed points", [None])[0] != recipe:
        tell("fixed points")
        if results.load_fixed_points(graph, recipe) is None:
            results.save_fixed_points(graph, recipe, ready_or(graph, "fixed-points", lambda: fixed_points(graph)))
        graph.derived["fixed points"] = recipe, results.load_fixed_points(graph, recipe)
    return graph.derived["fixed points"][1]


def find_fixed_points(
    atlas: str, store: str | None = None, max_seconds: float | None = None, study: str | None = None
) -> list[dict[str, Any]]:
    """Store an atlas's fixed points with their stability."""
    with _opened(atlas, store, max_seconds, study) as graph:
        shown = ("point", "stability", "spectral_radius", "reason", "dimension")
        return [
            {key: plain(getattr(fixed, key)) for key in shown} | {"continuum": fixed.dimension > 0}
            for fixed in _fixed_points(graph)
        ]


def check_homeomorphism(atlas: str, store: str | None = None, max_seconds: float | None = None) -> dict[str, Any]:
    """Store whether an atlas's map is one-to-one."""
    with _opened(atlas, store, max_seconds) as graph:
        tell("homeomorphism")
        summary = results.load_finding(graph, "homeomorphism", recipe_of())
        if summary is None:
            summary = plain(vars(ready_or(graph, "homeomorphism", lambda: homeomorphism(graph))))
            results.save_finding(graph, "homeomorphism", recipe_of(), summary)
        return dict(summary)


def grow_regions_of_attraction(
    atlas: str,
    store: str | None = None,
    steps: int | Literal["converge"] = 30,
    method: str = "complete",
    seed: SetSource | None = None,
    tolerance: float = 1e-3,
    max_seconds: float | None = None,
    study: str | None = None,
) -> Sets:
    """Store `roa-K` for each stable fixed point K, or for the one in `seed`. `steps` may be "converge"."""
    with _opened(atlas, store, max_seconds, study) as graph:
        sets: Sets = {}
        for plan in plans_for(graph, _fixed_points(graph), steps, method, seed, tolerance):
            if len(known := results.reuse_sets(graph, dict.fromkeys(plan.names, plan.recipe))) == len(plan.names):
                sets |= known
                continue
            journal = StoredJournal(graph, plan.title, plan.steps_recipe)
            try:
                with journal:
                    for name, states in ready_or(graph, plan.recipe, partial(plan.find, journal)).items():
                        sets[name] = results.save_set(graph, name, plan.recipe, states)
            except StoppedError as stop:
                stop.sets = sets | _save_so_far(graph, plan, journal.salvaged)
                raise
            except NoSeedError as error:
                if seed is not None:
                    raise InputError(f"the seed is refused: {error}") from None
                logging.getLogger("polymarch").warning("There is no %s: %s.", plan.title, error)
        return sets


def _save_so_far(graph: StoredAtlas, plan: Plan, salvaged: StateSet | dict[str, StateSet] | None) -> Sets:
    """Under a recipe of their own, so that the next run goes on and replaces them."""
    found = {plan.title: salvaged} if isinstance(salvaged, StateSet) else salvaged or {}
    sets = {}
    with suppress(StoppedError), overtime():
        for name, states in found.items():
            sets[name] = results.save_set(graph, name, recipe_of("so far", plan.recipe), states)
    return sets


def reach_forward(
    atlas: str,
    store: str | None = None,
    name: str = "forward",
    initial: SetSource | None = None,
    steps: int = 1,
    controls: int = 0,
    max_seconds: float | None = None,
    study: str | None = None,
) -> Sets:
    """Store under `name` the image of `initial`, by default the domain, after `steps`."""
    with _opened(atlas, store, max_seconds, study) as graph:
        given = None if initial is None else read_set(initial, graph.terrain.dynamics.inputs - controls)
        recipe = recipe_on(graph, "forward", steps, controls, given=given)
        with StoredJournal(graph, name, recipe) as journal:
            return _ensure(
                graph, name, recipe, lambda: forward_reach(graph, given, steps, controls=controls, journal=journal)
            )


def reach_backward(
    atlas: str,
    store: str | None = None,
    targets: dict[str, SetSource] | None = None,
    steps: int = 1,
    controls: int = 0,
    max_seconds: float | None = None,
    study: str | None = None,
) -> Sets:
    """Store the preimage of each of `targets` over `steps`, under its name."""
    with _opened(atlas, store, max_seconds, study) as graph:
        sets: Sets = {}
        for name, source in (targets or {}).items():
            given = read_set(source, graph.terrain.dynamics.outputs)
            with StoredJournal(graph, name, "") as journal:
                find: Callable[[], Any] = partial(
                    backward_reach, graph, given, steps, controls=controls, journal=journal
                )
                sets |= _ensure(graph, name, recipe_on(graph, "backward", steps, controls, given=given), find)
        return sets


def find_control_invariant_set(
    atlas: str,
    store: str | None = None,
    controls: int | None = None,
    max_steps: int = 500,
    max_seconds: float | None = None,
    study: str | None = None,
) -> Sets:
    """Store the largest control invariant set as `control-invariant`."""
    name = "control-invariant"
    with (
        _opened(atlas, store, max_seconds, study) as graph,
        StoredJournal(graph, name, recipe_on(graph, name)) as journal,
    ):
        find = partial(control_invariant_set, graph, controls, max_steps, journal=journal)
        freed = [controls] if controls and graph.terrain.is_enclosed else []
        return _ensure(graph, name, recipe_on(graph, name, max_steps, *freed), find)


def store_transitions(
    atlas: str, store: str | None = None, controls: int = 0, max_seconds: float | None = None, study: str | None = None
) -> dict[str, Any]:
    """Store the MAPS_TO edges, and the sets `recurrent` and `leaving`. Returns `edges`, a count, and `sets`."""
    with _opened(atlas, store, max_seconds, study) as graph:
        tell("transitions")
        recipe = recipe_on(graph, "transitions", controls)
        summary = results.load_finding(graph, "transitions", recipe)
        if summary is None or len(results.reuse_sets(graph, dict.fromkeys(summary["sets"], recipe))) < 2:
            found = transitions(graph, controls=controls)
            made = {"recurrent": found.recurrent(), "leaving": found.leaving()}
            summary = {"edges": len(found), "sets": {n: results.save_set(graph, n, recipe, s) for n, s in made.items()}}
            results.save_transitions(graph, recipe, found.sources, found.targets, summary)
        return dict(summary)


def check_specification(
    atlas: str,
    store: str | None = None,
    name: str = "check",
    initial: SetSource | None = None,
    steps: int = 1,
    after: int = 0,
    always: SetSource | None = None,
    avoid: SetSource | None = None,
    end: SetSource | None = None,
    dask: str | None = None,
    max_seconds: float | None = None,
    study: str | None = None,
) -> dict[str, Any]:
    """Store a verdict as soon as it is known, and then its tube under `name`.

    Returns `check`, `sets`, what `stopped` it, if anything, and if there is no tube, `why_no_tube`.
    """
    with _opened(atlas, store, max_seconds, study) as graph:
        goal = specification(graph.terrain.dynamics, steps, after, initial=initial, always=always, avoid=avoid, end=end)
        recipe = check_recipe(graph.terrain, goal)
        known = results.load_finding(graph, f"check-{name}", recipe)
        is_decided = known and known["verdict"] != UNKNOWN
        if is_decided and (sets := results.reuse_sets(graph, {name: recipe})):
            return {"check": known, "sets": sets, "stopped": None}

        def announce(verdict: Verdict) -> None:
            nonlocal known
            if not (is_decided and verdict.stopped):
                results.save_finding(graph, f"check-{name}", recipe, known := verdict.summary())
                logging.getLogger("polymarch").info("%s", about_check(name, known).text)

        with StoredJournal(graph, name, recipe) as journal, _spreading(dask) as spread:
            verdict = run_check(goal, journal, spread, announce)
        found = {"check": known, "sets": {}, "stopped": verdict.stopped}
        if verdict.tube is None:
            return found | {"why_no_tube": verdict.why_no_tube}
        try:
            with time_limit(None if (left := seconds_left()) is None else left / 2):
                return found | {"sets": {name: results.save_set(graph, name, recipe, verdict.tube)}}
        except (StoppedError, KeyboardInterrupt) as stop:
            stopped = INTERRUPTED if isinstance(stop, KeyboardInterrupt) else None
            return found | {"why_no_tube": NO_TIME_FOR_A_TUBE, "stopped": stopped}


@contextmanager
def _spreading(dask: str | None) -> Iterator[Spreader | None]:
    if dask is None:
        yield None
        return
    from flows import cluster

    with cluster.connected(dask) as client:
        yield partial(cluster.mapped, client)
