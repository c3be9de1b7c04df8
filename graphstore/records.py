"""The stored results of an atlas as rows, each with the system that owns it, in whichever format they are."""

import json
from typing import Any

from graphstore.earlier_formats import Ownership, is_earlier
from graphstore.store import Record, Store

SETS, FINDINGS, RUNS = "sets", "findings", "atlas-runs"
"""The statements that read them."""


def records(store: Store, atlas: str, statement: str) -> list[Record]:
    """Rows with `id`, `system` and the parsed `summary`; sets and findings also have a `name` and a `recipe`."""
    rows = [row | {"summary": json.loads(row["summary"])} for row in store.rows(statement, atlas=atlas)]
    if all(row["system"] for row in rows):
        return rows
    ownership = Ownership(store, atlas)
    return {SETS: ownership.sets, FINDINGS: ownership.findings, RUNS: ownership.runs}[statement]


def system_records(store: Store, atlas: str | None = None) -> list[Record]:
    """The systems of one atlas or of all, oldest first, with those that an earlier format implies."""
    found = {row["id"]: row for row in store.system_rows() if atlas in (None, row["atlas"])}
    for record in store.rows("atlases"):
        if atlas in (None, record["id"]) and is_earlier(record):
            found = {row["id"]: row for row in Ownership(store, record["id"]).systems} | found
    return sorted(found.values(), key=lambda row: (row["created"], row["id"]))


def atlas_records(store: Store) -> list[Record]:
    """All that has an atlas id, oldest first. Systems for which nothing is marched give a record of no regions."""
    stored, systems = {row["id"]: row for row in store.rows("atlases")}, system_records(store)
    for record in stored.values():
        if is_earlier(record) and Ownership(store, record["id"]).has_stand_in:
            stored[record["id"]] = _no_atlas(record, record["inputs"])
    for system in systems:
        stored.setdefault(system["atlas"], _no_atlas(system | {"id": system["atlas"]}, len(system["states"])))
    for record in stored.values():
        record["systems"] = [system["id"] for system in systems if system["atlas"] == record["id"]]
    return sorted(stored.values(), key=lambda row: (row["created"], row["id"]))


def _no_atlas(record: Record, inputs: int) -> Record:
    nothing: dict[str, Any] = {"inputs": inputs, "outputs": None, "complete": True, "regions": 0, "edges": 0}
    return {key: record[key] for key in ("id", "name", "created", "format_version")} | nothing | {"volume": None}
