"""Re-checking an atlas by other means than those that made it: plain NumPy, HiGHS, Qhull, simulation and rationals."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from pipeline.analysis.audit import exact, tessellation
from pipeline.marching.atlas import Atlas

_NAMED_AT_MOST = 20


@dataclass(frozen=True)
class Check:
    """One line of an audit: what was tested, and what was found wrong."""

    name: str
    passed: bool
    failures: int
    problems: list[str]
    """The first few failures, each naming its region or set."""
    note: str = ""
    """What passing does not mean: a sound tube, for one, may be that of a specification that is violated."""


Tests = dict[str, Callable[[], Iterable[str]]]
"""By name, functions that give what they find wrong."""


def audit_atlas(
    atlas: Atlas,
    more: Tests | None = None,
    *,
    rational: bool = False,
    starting: Callable[[str], None] = lambda name: None,
) -> list[Check]:
    """Test the atlas's regions, if it has any, and then run some `more` tests."""
    if rational:
        exact.require_cdd()
    tests: Tests = {"complete": lambda: [] if atlas.complete else ["the atlas is not marked complete"]}
    if not atlas.partition.is_empty:
        tiles, frame = tessellation.Tessellation(atlas), atlas.partition.frame
        tests["maps equal the network"], tests["no row is redundant"] = tiles.wrong_maps, tiles.redundant_rows
        tests["facets are matched from both sides"] = tiles.unmatched_facets
        tests |= {"volumes add up": tiles.wrong_volumes} if frame.bounded and 0 < frame.dimension <= 3 else {}
    tests |= more or {}
    if rational and len(atlas):
        tests["facets equal those of rational arithmetic"] = lambda: exact.wrong_facets(atlas)
    results = []
    for name, test in tests.items():
        starting(name)
        problems = list(test())
        results.append(Check(name, not problems, len(problems), problems[:_NAMED_AT_MOST]))
    return results
