"""Users' queries: the named ones of the library, and typed Cypher."""

import logging
import re
from typing import Any

import queries
from graphstore import nodes
from graphstore.atlas import find_record
from graphstore.cells import graph_records, is_linked, nodes_of
from graphstore.earlier_formats import is_earlier
from graphstore.findings import seen_findings
from graphstore.reading_only import require_reading, tokens_of
from graphstore.records import FINDINGS, records
from graphstore.sets import named_records
from graphstore.store import Rows, Store
from graphstore.system import StoredSystem, last_system
from pipeline.errors import InputError, nearest_hint
from pipeline.marching.atlas import as_ids
from pipeline.sets.cell_graph import PavedGraph

_NAME = re.compile(r"[\w-]+")


def run_query(system: StoredSystem, query: str, parameters: dict[str, Any]) -> Rows:
    """Read-only. `$atlas` and `$system` are bound, and so are the lists of ids in docs/queries.md."""
    store = system.store
    named = queries.library(store.dialect).get(query)
    if named is None:
        if _NAME.fullmatch(query) or not query.strip():
            raise InputError(f"there is no query named {query!r}{nearest_hint(query, queries.library(store.dialect))}")
        return _typed(system, query, _bound(system, query, None) | parameters)
    given = _checked(named, parameters)
    values = _bound(system, named.text, None if given.get("set") == "*" else given.get("set")) | given
    (_require_cells if ":Cell" in named.text else _require_subjects)(system, named, values)
    if system.loop.caveat and ":Region" in named.text and "FixedPoint" not in named.text:
        logging.getLogger("polymarch").warning("Note: %s.", system.loop.caveat)
    rows = store.ask(store.adapted(named.text), values)
    if query == "slowest-way-home":
        return _slowest_way(store, rows)
    if system.atlas.partition.is_empty:  # format 2 has a made-up region, which is not to be seen
        if "region" in rows.columns:
            return Rows(rows.columns, [[*row[:-1], None] for row in rows.values])
        return Rows(rows.columns, []) if ":Region" in named.text else rows
    return _one_path(store, rows, values) if query == "shortest-path" else rows


def _typed(system: StoredSystem, query: str, values: dict[str, Any]) -> Rows:
    store = system.store
    require_reading(tokens := tokens_of(query, store.dialect), store.dialect)
    # Ladybug would take a missing parameter for null, and answer with no rows.
    for name in sorted({token[1:] for token in tokens if re.fullmatch(r"\$\w+", token)} - set(values)):
        raise InputError(f"the query needs the parameter {name!r}: give it with -p {name}=VALUE")
    record = find_record(store, system.atlas.id)
    if record and is_earlier(record) and re.search(r"\. system |: System |[{,] system : ", " ".join(tokens) + " "):
        raise InputError(f"format {record['format_version']} has no systems to query: run `polymarch migrate` first")
    return store.ask(query, values)


def _bound(system: StoredSystem, text: str, only_set: str | None) -> dict[str, Any]:
    """Lists begin with an id that matches nothing, since Ladybug cannot tell the type of an empty one."""
    latest = last_system(system.store, system.atlas.id) if system.sees_all and "$system" in text else None
    values: dict[str, Any] = {"atlas": system.atlas.id, "system": latest["id"] if latest else system.loop.id}
    if re.search(r"StateSet|IN_SET|\$set", text):
        values["sets"] = ["", *(row["id"] for row in named_records(system, only_set and [only_set]).values())]
    if "$graphs" in text:
        values["graphs"] = ["", *(row["id"] for row in graph_records(system).values())]
    if re.search(r"Finding|\$findings", text):
        values["findings"] = [
            "",
            *(row["id"] for row in seen_findings(system, "check-" * ("'check-'" in text)).values()),
        ]
    if re.search(r"FixedPoint|\$fixed_points", text):
        found = seen_findings(system, "fixed-points").values()
        values["fixed_points"] = ["", *(i for row in found for i in nodes.point_ids(row["id"], len(row["summary"])))]
    return values


def _checked(query: queries.NamedQuery, given: dict[str, Any]) -> dict[str, Any]:
    known = {parameter.name: parameter for parameter in query.parameters}
    for name in sorted(set(given) - set(known)):
        raise InputError(f"the query {query.name} has no parameter {name!r}{nearest_hint(name, known)}")
    values: dict[str, Any] = {}
    for name, parameter in known.items():
        value = given.get(name, parameter.default)
        if value is None:
            raise InputError(f"the query {query.name} needs -p {name}=VALUE: {parameter.meaning}")
        if parameter.type == "integer" and not re.fullmatch(r"[0-9]{1,18}", str(value)):
            raise InputError(f"the parameter {name} must be a whole number, not {value!r}")
        values[name] = int(value) if parameter.type == "integer" else str(value)
    return values


def _require_subjects(system: StoredSystem, query: queries.NamedQuery, values: dict[str, Any]) -> None:
    """No rows must mean that there are none, not that a name was mistyped or an analysis never ran."""
    store, atlas = system.store, system.atlas.id
    for name in {"region", "source", "target"} & set(values):
        if not len(system.atlas.fetch(as_ids([values[name]]))):
            raise InputError(f"atlas {atlas} has no region {values[name]!r}")
    if "[transitions]" in query.purpose and all(
        row["name"] != "transitions" for row in records(store, atlas, FINDINGS)
    ):
        raise InputError(f"the query {query.name} needs MAPS_TO edges: add [transitions] to the study and run it")


def _require_cells(system: StoredSystem, query: queries.NamedQuery, values: dict[str, Any]) -> None:
    graphs = [nodes_of(system, record) for record in graph_records(system).values()]
    if not (graphs := [one for one in graphs if one.label == PavedGraph.label]):
        raise InputError(f'the query {query.name} needs cells, which come from "converge" by enclosures')
    if "cell" in values and not (graphs := [one for one in graphs if one.has(values["cell"])]):
        raise InputError(f"system {system.loop.id} has no cell {values['cell']!r}")
    if any(one.stored() < one.count for one in graphs):
        raise InputError(f"the query {query.name} needs all cells, and some are not stored: run the study again")
    if "[transitions]" in query.purpose and not all(map(is_linked, graphs)):
        raise InputError(f"the query {query.name} needs MAPS_TO edges: add [transitions] to the study and run it")


def _slowest_way(store: Store, first: Rows) -> Rows:
    way, successors = list[list[Any]](), queries.library(store.dialect)["cell-successors"].text
    following = [row | {"steps": 0} for row in first.as_dicts()]
    while following:
        cell = max(following, key=lambda row: row["steps"] + row["steps_left"])
        way.append([cell["steps"] + (way[-1][0] if way else 0), cell["id"], cell["fate"], cell["steps_left"]])
        rows = store.ask(successors, {"cell": cell["id"]}).as_dicts()
        following = [
            row
            for row in rows
            if row["fate"] != "escapes" and row["steps_left"] is not None and row["steps_left"] < cell["steps_left"]
        ]
    return Rows(["step", "id", "fate", "steps_left"], way)


def _one_path(store: Store, rows: Rows, values: dict[str, Any]) -> Rows:
    """Among the regions on all shortest paths, go on to the least neighbour at each step."""
    source, target = values["source"], values["target"]
    between = [row for row in rows.as_dicts() if row["id"] not in (source, target)]
    path = [source]
    for step in sorted({row["step"] for row in between}):
        path.append(min(row["id"] for row in between if row["step"] == step and path[-1] in row["neighbors"]))
    if source != target:
        if not between and not any(edge["target"] == target for edge in store.rows("edges-of", region=source)):
            return Rows(["step", "id"], [])
        path.append(target)
    return Rows(["step", "id"], [list(pair) for pair in enumerate(path)])
