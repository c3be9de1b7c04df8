"""Users' queries: the named ones of the library, and typed Cypher."""

import re
from typing import Any

import queries
from graphstore.atlas import StoredAtlas
from graphstore.reading_only import require_reading, tokens_of
from graphstore.results import named_records, own_findings
from graphstore.store import Rows, Store
from pipeline.errors import InputError, nearest_hint
from pipeline.marching.atlas import as_ids

_NAME = re.compile(r"[\w-]+")


def run_query(atlas: StoredAtlas, query: str, parameters: dict[str, Any]) -> Rows:
    """Read-only, with `$atlas` bound, and `$sets` to the ids of the sets that its names stand for."""
    store = atlas.store
    named = queries.library(store.dialect).get(query)
    if named is None:
        if _NAME.fullmatch(query) or not query.strip():
            raise InputError(f"there is no query named {query!r}{nearest_hint(query, queries.library(store.dialect))}")
        values = {"atlas": atlas.id, **_sets(atlas, query, None), **_findings(atlas, query), **parameters}
        require_reading(tokens := tokens_of(query, store.dialect), store.dialect)
        # Ladybug would take a missing parameter for null, and answer with no rows.
        for name in sorted({token[1:] for token in tokens if re.fullmatch(r"\$\w+", token)} - set(values)):
            raise InputError(f"the query needs the parameter {name!r}: give it with -p {name}=VALUE")
        return store.ask(query, values)
    values = {"atlas": atlas.id, **_checked(named, parameters)}
    values |= _sets(atlas, named.text, values.get("set")) | _findings(atlas, named.text)
    _require_subjects(atlas, named, values)
    rows = store.ask(named.text if store.has_sides else named.text.replace("s.side", "NULL"), values)
    return _one_path(store, rows, values) if query == "shortest-path" else rows


def _sets(atlas: StoredAtlas, text: str, name: str | None) -> dict[str, list[str]]:
    if not re.search(r"StateSet|IN_SET|\$sets", text):
        return {}
    # Ladybug cannot tell the type of an empty list.
    return {"sets": ["", *(record["id"] for record in named_records(atlas, None if name is None else [name]).values())]}


def _findings(atlas: StoredAtlas, text: str) -> dict[str, list[str]]:
    if not re.search(r"Finding|FixedPoint|\$findings", text):
        return {}
    prefix = "fixed-points" if "Finding" not in text else "check-" if "'check-'" in text else ""
    return {"findings": ["", *(record["id"] for record in own_findings(atlas, prefix).values())]}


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


def _require_subjects(graph: StoredAtlas, query: queries.NamedQuery, values: dict[str, Any]) -> None:
    """No rows must mean that there are none, not that a name was mistyped or an analysis never ran."""
    store, atlas = graph.store, graph.id
    for name in {"region", "source", "target"} & set(values):
        if not len(graph.fetch(as_ids([values[name]]))):
            raise InputError(f"atlas {atlas} has no region {values[name]!r}")
    if "[transitions]" in query.purpose and not store.rows("finding", id=f"{atlas}-transitions"):
        raise InputError(f"the query {query.name} needs MAPS_TO edges: add [transitions] to the study and run it")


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
