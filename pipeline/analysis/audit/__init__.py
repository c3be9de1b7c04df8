"""Re-checking an atlas by other means than those that made it: plain NumPy, HiGHS, Qhull, simulation and rationals."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial

from pipeline.analysis.audit import exact, tessellation
from pipeline.analysis.audit.sets import contradictions
from pipeline.marching.atlas import Atlas
from pipeline.sets.state_set import StateSet

_NAMED_AT_MOST = 20


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    failures: int
    problems: list[str]
    """The first few failures, each naming its region or set."""
    note: str = ""
    """What passing does not mean: a sound tube, for one, may be that of a specification that is violated."""


def audit_atlas(
    atlas: Atlas,
    sets: Mapping[str, StateSet] | None = None,
    views: Mapping[str, Atlas] | None = None,
    *,
    rational: bool = False,
    starting: Callable[[str], None] = lambda name: None,
) -> list[Check]:
    """`views` gives the atlas with the loop that each set is of."""
    if rational:
        exact.require_cdd()
    tiles = tessellation.Tessellation(atlas)
    checks: dict[str, Callable[[], Iterable[str]]] = {
        "complete": lambda: [] if atlas.complete else ["the atlas is not marked complete"],
        "maps equal the network": tiles.wrong_maps,
        "no row is redundant": tiles.redundant_rows,
        "facets are matched from both sides": tiles.unmatched_facets,
    }
    if atlas.terrain.frame.bounded and 0 < atlas.terrain.frame.dimension <= 3:
        checks["volumes add up"] = tiles.wrong_volumes
    for name, states in (sets or {}).items():
        checks[f"{name} agrees with simulation"] = partial(
            contradictions, (views or {}).get(name, atlas), name, states, sets or {}
        )
    if rational:
        checks["facets equal those of rational arithmetic"] = lambda: exact.wrong_facets(atlas)
    results = []
    for name, check in checks.items():
        starting(name)
        problems = list(check())
        results.append(Check(name, not problems, len(problems), problems[:_NAMED_AT_MOST]))
    return results
