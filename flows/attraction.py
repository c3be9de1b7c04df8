"""From the settings of `[roa]` to the sets that they ask for, and how each is found."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, NamedTuple

from flows.recipes import recipe_of, recipe_on
from flows.study.sets import SetSource, read_set
from pipeline.analysis.attraction.basins import check_convergible, divide_domain
from pipeline.analysis.attraction.seed import proved_seed
from pipeline.analysis.attraction.stepwise import choose_fixed_point, grow_roa, seed_shapes
from pipeline.analysis.equilibria.fixed_points import FixedPoint
from pipeline.marching.atlas import Atlas
from pipeline.sets.journal import Journal
from pipeline.sets.state_set import StateSet


class Plan(NamedTuple):
    title: str
    names: list[str]
    recipe: str
    steps_recipe: str
    """Of the journal, which runs that differ only in how far they go can share."""
    find: Callable[[Journal], dict[str, StateSet]]


def plans_for(
    graph: Atlas,
    points: list[FixedPoint],
    steps: int | Literal["converge"],
    method: str,
    seed: SetSource | None,
    tolerance: float,
) -> Iterator[Plan]:
    """One for each stable fixed point, or for the one in `seed`; with "converge", one for them all."""
    given = None if seed is None else read_set(seed, graph.network.inputs)
    chosen = [fixed for fixed in points if fixed.stability == "stable"]
    if (shapes := seed_shapes(graph, given)) is not None:
        chosen = [choose_fixed_point(graph, None, shapes, points)]
    numbered = {points.index(fixed): fixed for fixed in chosen}
    named = {f"roa-{number}": fixed for number, fixed in numbered.items()}
    if steps == "converge":
        if shapes is not None:
            proved_seed(graph, chosen[0], shapes)
        check_convergible(graph.terrain, tolerance, method)
        names, recipe = [*named, "escapes", "undecided"], partial(recipe_on, graph, "converge", list(numbered))
        yield Plan("basins", names, recipe(tolerance), recipe(), partial(divide_domain, graph, numbered, tolerance))
        return

    def grow(name: str, count: int, journal: Journal) -> dict[str, StateSet]:
        return {name: grow_roa(graph, named[name], count, method, shapes, journal)}

    for name in named:
        growth = recipe_on(graph, name, method, given=given)
        yield Plan(name, [name], recipe_of(growth, steps), growth, partial(grow, name, steps))
