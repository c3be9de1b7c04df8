"""Hashes of the settings that a result comes from, by which runs tell whether it has been worked out already."""

import json
from collections.abc import Callable
from typing import TypeVar

from graphstore.results import REVISION
from pipeline.analysis.checks.specification import Specification
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.marching.atlas import Atlas
from pipeline.marching.terrain import Terrain
from pipeline.numerics.arrays import fingerprint

Result = TypeVar("Result")


def recipe_of(*settings: object, given: list[Polyhedron] | None = None, revision: int = REVISION) -> str:
    arrays = [array for polyhedron in given or () for array in (polyhedron.A, polyhedron.b)]
    return fingerprint(json.dumps([revision, given is None, *settings]), *arrays)


def recipe_on(graph: Atlas, *settings: object, given: list[Polyhedron] | None = None) -> str:
    """For a result that depends on the atlas's plant too."""
    return recipe_of(*settings, *([graph.terrain.loop.sha256] if graph.terrain.loop else []), given=given)


def check_recipe(terrain: Terrain, goal: Specification) -> str:
    return recipe_of("check", goal.sha256, terrain.loop and terrain.loop.sha256)


def fixed_point_recipe(terrain: Terrain, revision: int = REVISION) -> str:
    """Loops that differ only in a disturbance around zero have the same fixed points."""
    loop = terrain.loop
    is_own = loop is not None and (terrain.is_enclosed or (revision > 2 and loop.disturbance.nominal_shift.any()))
    return recipe_of(*([loop.sha256] if loop and is_own else []), revision=revision)


def finding_recipes(terrain: Terrain, goals: dict[str, Specification]) -> dict[str, tuple[str, ...]]:
    """For each finding that a study may have, the recipes under which some release has stored it."""
    revisions = range(1, REVISION + 1)
    return {
        "fixed-points": tuple(fixed_point_recipe(terrain, revision) for revision in revisions),
        "homeomorphism": tuple(recipe_of(revision=revision) for revision in revisions if not terrain.is_enclosed),
        **{f"check-{name}": (check_recipe(terrain, goal),) for name, goal in goals.items()},
    }


def ready_or(graph: Atlas, key: str, work: Callable[[], Result]) -> Result:
    """What `flows.ahead` has left under a key, or else the result of `work`."""
    return graph.derived.pop(("ahead", key)) if ("ahead", key) in graph.derived else work()
