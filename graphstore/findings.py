"""Findings: what an analysis gives beside its sets, as a summary in a node, with any fixed points and transitions.

Each result carries the recipe that it came from, so that a run can tell whether it has been worked out already. The
recipe goes in with the last of a result, so a reader finds it whole or not at all.
"""

import json
import warnings
from collections.abc import Iterable
from typing import Any

import pyarrow as pa

from graphstore import nodes, tables
from graphstore.catalogue import Catalogue
from graphstore.records import FINDINGS, SETS
from graphstore.store import Record
from graphstore.system import StoredSystem
from pipeline.analysis.analysis import Analysis, GraphParts
from pipeline.errors import PolymarchWarning
from pipeline.numerics.arrays import fingerprint
from pipeline.system.closed_loop import ClosedLoop

REVISION = 3
"""Part of every recipe. Raising it makes runs work all results out again, as they must after a correction."""
_MARK = f"{REVISION}:"


def recipe_of(loop: ClosedLoop, analysis: Analysis, *omitted: str) -> str:
    """A hash of a question and of the system that it is about. Those of earlier revisions are told by their start."""
    return _MARK + fingerprint(loop.id, analysis.fingerprint(*omitted))


def reuse_finding(system: StoredSystem, name: str, recipe: str) -> Any:
    """The summary of the finding from that recipe, for which the name then stands. None if there is none."""
    catalogue = Catalogue(system, FINDINGS)
    found = next((row for row in catalogue.records if (row["name"], row["recipe"]) == (name, recipe)), None)
    if found is not None:
        _delete(system, catalogue.assign({name: found["id"]}))
    return found and found["summary"]


def save_finding(system: StoredSystem, name: str, recipe: str, summary: Any, parts: GraphParts) -> None:
    store, atlas = system.store, system.atlas
    record = {"id": nodes.finding_id(atlas.id, system.loop.id, name, recipe), "name": name, "recipe": recipe}
    replaced = [row for row in Catalogue(system, FINDINGS).records if row["name"] == name]
    _delete(system, [row for row in replaced if row["id"] == record["id"] or parts.transitions is not None])
    if parts.transitions is not None:
        for page in atlas.pages(store.batch_rows):
            store.write("delete-transitions", **page)
        columns = [*map(tables.texts, parts.transitions), pa.repeat(1, len(parts.transitions[0]))]
        atlas.insert_edges("MAPS_TO-Region", [pa.table(columns, tables.TRANSITIONS)])
    record |= {"atlas": atlas.id, "system": system.loop.id, "summary": json.dumps(summary)}
    store.insert(nodes.finding_tables(record, parts.fixed_points, not atlas.partition.is_empty))
    _delete(system, Catalogue(system, FINDINGS).assign({name: record["id"]}))


def seen_findings(system: StoredSystem, prefix: str = "") -> dict[str, Record]:
    """Those whose names begin so, with a warning for any that may be wrong, or that answers another question."""
    catalogue = Catalogue(system, FINDINGS)
    if system.recipes is None:
        rows = {name: row for name, row in catalogue.by_name().items() if name.startswith(prefix)}
    else:
        asked = [row for row in catalogue.records if row["name"] in system.recipes and row["name"].startswith(prefix)]
        # One of this revision comes last, and so is preferred.
        rows = {row["name"]: row for row in sorted(asked, key=_is_current) if _answers(system, row)}
        for name in sorted({row["name"] for row in asked} - rows.keys()):
            message = f"the stored {name!r} is that of another specification: run this study to see its own"
            warnings.warn(message, PolymarchWarning, stacklevel=4)
    corrected = ("check-", "fixed-points") if system.loop.loop_sha256 else "check-"
    warn_of_earlier(name for name, row in rows.items() if not _is_current(row) and name.startswith(corrected))
    return rows


def warn_of_earlier(names: Iterable[str]) -> None:
    if listed := ", ".join(map(repr, dict.fromkeys(names))):
        message = f"an earlier polymarch stored {listed}, which may be wrong: run the study again"
        warnings.warn(message, PolymarchWarning, stacklevel=5)


def _is_current(finding: Record) -> bool:
    return bool(finding["recipe"].startswith(_MARK))


def _answers(system: StoredSystem, finding: Record) -> bool:
    """Whether a finding is the answer to the study's own question of that name.

    The recipe of an earlier release's verdict cannot be worked out any more, but its tube has the same.
    """
    assert system.recipes is not None
    if _is_current(finding):
        return bool(finding["recipe"] == system.recipes[finding["name"]])
    sets = Catalogue(system, SETS)
    tubes = [row for row in sets.records if row["recipe"] == finding["recipe"]]
    return not tubes or any(row in tubes for row in sets.by_name().values())


def _delete(system: StoredSystem, findings: list[Record]) -> None:
    for row in findings:
        system.store.write("delete-finding", atlas=system.atlas.id, id=row["id"], points=nodes.points_prefix(row["id"]))
