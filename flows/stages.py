"""The analyses as stages. Each takes an atlas id, reads the graph from the store and writes its results back.

So each can run alone, in a later process. Each returns its part of the summary, and reuses a stored result that came
from the same recipe.
"""

import json
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal

from flows.progress import StoredJournal, deadline_in, tell
from flows.study.sets import SetSource, read_set
from graphstore import results
from graphstore.atlas import StoredAtlas
from graphstore.opening import open_store
from pipeline.analysis.attraction.basins import check_convergible, divide_domain
from pipeline.analysis.attraction.seed import NoSeedError, proved_seed
from pipeline.analysis.attraction.stepwise import choose_fixed_point, grow_roa, seed_shapes
from pipeline.analysis.equilibria.fixed_points import FixedPoint, fixed_points
from pipeline.analysis.homeomorphism import homeomorphism
from pipeline.analysis.invariance import control_invariant_set
from pipeline.analysis.reach import backward_reach, forward_reach
from pipeline.analysis.transitions import transitions
from pipeline.errors import InputError
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.numerics.arrays import fingerprint
from pipeline.numerics.plain import plain
from pipeline.sets.cells import require_complete
from pipeline.sets.state_set import StateSet

REVISION = 1
"""Part of every recipe. Raising it makes runs work results out again, as they must after a correction."""

Sets = dict[str, dict[str, Any]]


@contextmanager
def _opened(atlas: str, store: str | None) -> Iterator[StoredAtlas]:
    with open_store(store) as opened:
        StoredAtlas.open(opened, atlas)  # an unknown id must not create a schema or a lock
        with opened.writing(atlas):
            graph = StoredAtlas.open(opened, atlas)
            require_complete(graph)
            yield graph


def _recipe(*settings: object, given: list[Polyhedron] | None = None) -> str:
    arrays = [array for polyhedron in given or () for array in (polyhedron.A, polyhedron.b)]
    return fingerprint(json.dumps([REVISION, given is None, *settings]), *arrays)


def _stored(graph: StoredAtlas, recipes: dict[str, str]) -> Sets:
    """The summaries of those of the named sets that are stored with their recipe."""
    records = results.set_records(graph)
    return {name: records[name]["summary"] for name in recipes if records.get(name, {}).get("recipe") == recipes[name]}


def _ensure(graph: StoredAtlas, name: str, recipe: str, make: Callable[[], StateSet]) -> Sets:
    return _stored(graph, {name: recipe}) or {name: results.save_set(graph, name, recipe, make())}


def _fixed_points(graph: StoredAtlas) -> list[FixedPoint]:
    if "fixed points" not in graph.derived:
        tell("fixed points")
        if results.load_fixed_points(graph, _recipe()) is None:
            results.save_fixed_points(graph, _recipe(), fixed_points(graph))
        graph.derived["fixed points"] = results.load_fixed_points(graph, _recipe())
    return graph.derived["fixed points"]


def find_fixed_points(atlas: str, store: str | None = None) -> list[dict[str, Any]]:
    """Store an atlas's fixed points with their stability."""
    with _opened(atlas, store) as graph:
        shown = ("point", "stability", "spectral_radius", "reason", "dimension")
        return [
            {key: plain(getattr(fixed, key)) for key in shown} | {"continuum": fixed.dimension > 0}
            for fixed in _fixed_points(graph)
        ]


def check_homeomorphism(atlas: str, store: str | None = None) -> dict[str, Any]:
    """Store whether an atlas's map is one-to-one."""
    with _opened(atlas, store) as graph:
        tell("homeomorphism")
        summary = results.load_finding(graph, "homeomorphism", _recipe())
        if summary is None:
            summary = plain(vars(homeomorphism(graph)))
            results.save_finding(graph, "homeomorphism", _recipe(), summary)
        return dict(summary)


def grow_regions_of_attraction(
    atlas: str,
    store: str | None = None,
    steps: int | Literal["converge"] = 30,
    method: str = "complete",
    seed: SetSource | None = None,
    tolerance: float = 1e-3,
    max_seconds: float | None = None,
) -> Sets:
    """Store `roa-K` for each stable fixed point K, or for the one in `seed`. `steps` may be "converge"."""
    deadline = deadline_in(max_seconds)
    with _opened(atlas, store) as graph:
        points, given = _fixed_points(graph), None if seed is None else read_set(seed, graph.network.inputs)
        shapes = seed_shapes(graph, given)
        chosen = [fixed for fixed in points if fixed.stability == "stable"]
        if shapes is not None:
            chosen = [choose_fixed_point(graph, None, shapes, points)]
        if steps == "converge":
            if shapes is not None:
                proved_seed(graph, chosen[0], shapes)
            return _converge(graph, method, points, chosen, tolerance, deadline)
        sets: Sets = {}
        for fixed in chosen:
            name = f"roa-{points.index(fixed)}"
            recipe = _recipe(name, method, given=given)
            try:
                with StoredJournal(graph, name, recipe, deadline) as journal:
                    grow = partial(grow_roa, graph, fixed, steps, method, shapes, journal)
                    sets |= _ensure(graph, name, _recipe(recipe, steps), grow)
            except NoSeedError as error:
                if shapes is not None:
                    raise InputError(f"the seed is refused: {error}") from None
                logging.getLogger("polymarch").warning("There is no %s: %s.", name, error)
        return sets


def _converge(
    graph: StoredAtlas,
    method: str,
    points: list[FixedPoint],
    chosen: list[FixedPoint],
    tolerance: float,
    deadline: float,
) -> Sets:
    check_convergible(graph.terrain, tolerance, method)
    numbers = [points.index(fixed) for fixed in chosen]
    recipe = _recipe("converge", numbers, tolerance)
    names = [*(f"roa-{number}" for number in numbers), "escapes", "undecided"]
    if len(sets := _stored(graph, dict.fromkeys(names, recipe))) == len(names):
        return sets
    with StoredJournal(graph, "basins", _recipe("converge", numbers), deadline) as journal:
        found = divide_domain(graph, {number: points[number] for number in numbers}, tolerance, journal)
    return {name: results.save_set(graph, name, recipe, states) for name, states in found.items()}


def reach_forward(
    atlas: str,
    store: str | None = None,
    name: str = "forward",
    initial: SetSource | None = None,
    steps: int = 1,
    controls: int = 0,
    max_seconds: float | None = None,
) -> Sets:
    """Store under `name` the image of `initial`, by default the domain, after `steps`."""
    with _opened(atlas, store) as graph:
        given = None if initial is None else read_set(initial, graph.network.inputs - controls)
        recipe = _recipe("forward", steps, controls, given=given)
        with StoredJournal(graph, name, recipe, deadline_in(max_seconds)) as journal:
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
) -> Sets:
    """Store the preimage of each of `targets` over `steps`, under its name. They are solved in one pass."""
    with _opened(atlas, store) as graph:
        given = {name: read_set(source, graph.network.outputs) for name, source in (targets or {}).items()}
        recipes = {name: _recipe("backward", steps, controls, given=polyhedra) for name, polyhedra in given.items()}
        sets = _stored(graph, recipes)
        if missing := {name: polyhedra for name, polyhedra in given.items() if name not in sets}:
            with StoredJournal(graph, ", ".join(missing), "", deadline_in(max_seconds)) as journal:
                found = backward_reach(graph, missing, steps, controls=controls, journal=journal)
            sets |= {name: results.save_set(graph, name, recipes[name], states) for name, states in found.items()}
        return {name: sets[name] for name in given}


def find_control_invariant_set(
    atlas: str,
    store: str | None = None,
    controls: int | None = None,
    max_steps: int = 500,
    max_seconds: float | None = None,
) -> Sets:
    """Store the largest control invariant set as `control-invariant`."""
    name = "control-invariant"
    with _opened(atlas, store) as graph, StoredJournal(graph, name, _recipe(name), deadline_in(max_seconds)) as journal:
        find = partial(control_invariant_set, graph, controls, max_steps, journal=journal)
        return _ensure(graph, name, _recipe(name, max_steps), find)


def store_transitions(atlas: str, store: str | None = None, controls: int = 0) -> dict[str, Any]:
    """Store the MAPS_TO edges, and the sets `recurrent` and `leaving`. Returns `edges`, a count, and `sets`."""
    with _opened(atlas, store) as graph:
        tell("transitions")
        recipe = _recipe("transitions", controls)
        summary = results.load_finding(graph, "transitions", recipe)
        if summary is None:
            found = transitions(graph, controls=controls)
            made = {"recurrent": found.recurrent(), "leaving": found.leaving()}
            summary = {"edges": len(found), "sets": {n: results.save_set(graph, n, recipe, s) for n, s in made.items()}}
            results.save_transitions(graph, recipe, found.sources, found.targets, summary)
        return dict(summary)
