"""Hashes of the settings that a result comes from, by which runs tell whether it has been worked out already."""

import json
from collections.abc import Callable
from typing import TypeVar

from pipeline.geometry.polyhedron import Polyhedron
from pipeline.marching.atlas import Atlas
from pipeline.numerics.arrays import fingerprint

Result = TypeVar("Result")
REVISION = 2
"""Part of every recipe. Raising it makes runs work results out again, as they must after a correction."""


def recipe_of(*settings: object, given: list[Polyhedron] | None = None, revision: int = REVISION) -> str:
    arrays = [array for polyhedron in given or () for array in (polyhedron.A, polyhedron.b)]
    return fingerprint(json.dumps([revision, given is None, *settings]), *arrays)


def recipe_on(graph: Atlas, *settings: object, given: list[Polyhedron] | None = None) -> str:
    """For a result that depends on the atlas's plant too."""
    return recipe_of(*settings, *([graph.terrain.loop.sha256] if graph.terrain.loop else []), given=given)


def ready_or(graph: Atlas, key: str, work: Callable[[], Result]) -> Result:
    """What `flows.ahead` has left under a key, or else the result of `work`."""
    return graph.derived.pop(("ahead", key)) if ("ahead", key) in graph.derived else work()
