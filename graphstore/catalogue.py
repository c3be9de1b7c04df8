"""Which stored set a name stands for.

Studies that share an atlas may each have a set of one name. A study sees its own, and for the other names, as an atlas
id does for all, the latest. Studies that ask for the very same set share one node. A study never sees the
sets of another plant or disturbance.
"""

import json
from contextlib import suppress
from typing import Any

from graphstore.atlas import StoredAtlas, delete_set
from graphstore.store import DamageError

_PAYLOAD = "catalogue"
Record = dict[str, Any]


def all_records(atlas: StoredAtlas) -> list[Record]:
    """The id, name, recipe and summary of every stored set."""
    return [row | {"summary": json.loads(row["summary"])} for row in atlas.store.rows("sets", atlas=atlas.id)]


def set_records(atlas: StoredAtlas) -> dict[str, Record]:
    """Those that the atlas's study sees, by name."""
    records, catalogue = {record["id"]: record for record in all_records(atlas)}, _load(atlas)
    if not catalogue["latest"] and len({record["name"] for record in records.values()}) < len(records):
        place = atlas.store.place_of(atlas.id, _PAYLOAD)
        raise DamageError(f"{place}, which says whose each set is, is missing or damaged")
    chosen = {record["name"]: identity for identity, record in records.items()} | catalogue["latest"]
    if atlas.study is not None:
        # A study that has been moved is known by its text.
        moved = [entry for entry in catalogue["studies"].values() if entry["text"] == atlas.study.text]
        chosen |= catalogue["studies"].get(atlas.study.place, moved[-1] if moved else {"sets": {}})["sets"]
        loop = atlas.terrain.loop and atlas.terrain.loop.sha256
        records = {identity: record for identity, record in records.items() if record["summary"].get("loop") == loop}
    return {name: records[chosen[name]] for name in sorted(chosen) if chosen[name] in records}


def assign(atlas: StoredAtlas, ids: dict[str, str | None]) -> None:
    """Let names stand for stored sets, or in the atlas's study for none. Without a study, that holds for all studies.

    Sets that no name stands for any more are deleted.
    """
    catalogue, stored = _load(atlas), {name: identity for name, identity in ids.items() if identity}
    before = json.dumps(catalogue)
    catalogue["latest"] |= stored
    if atlas.study is None:
        for entry in catalogue["studies"].values():
            entry["sets"] |= stored
    else:
        sets = catalogue["studies"].get(atlas.study.place, {"sets": {}})["sets"]
        catalogue["studies"][atlas.study.place] = {"text": atlas.study.text, "sets": sets | ids}
    if json.dumps(catalogue) == before:
        return
    atlas.store.put_payload(atlas.id, _PAYLOAD, json.dumps(catalogue).encode())
    used = {
        *catalogue["latest"].values(),
        *(i for entry in catalogue["studies"].values() for i in entry["sets"].values()),
    }
    for record in all_records(atlas):
        if record["name"] in catalogue["latest"] and record["id"] not in used:
            delete_set(atlas.store, atlas.id, record["id"])
            atlas.store.delete_payload(atlas.id, record["id"])
            atlas.derived.pop(("set", record["id"]), None)


def _load(atlas: StoredAtlas) -> dict[str, Any]:
    """One that is lost counts as empty, and runs fill it again."""
    with suppress(ValueError, KeyError, TypeError):
        stored = json.loads(atlas.store.get_payload(atlas.id, _PAYLOAD) or b"")
        return {"latest": dict(stored["latest"]), "studies": dict(stored["studies"])}
    return {"latest": {}, "studies": {}}
