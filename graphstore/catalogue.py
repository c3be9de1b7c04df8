"""Which stored result a name stands for.

Studies of one system may each have a set or a finding of one name. A study sees its own, and for other names the
system's latest. Studies that ask for the very same result share one node. Other systems' results are never seen,
except through an atlas id, which stands for the latest of all.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from graphstore.records import FINDINGS, SETS, records
from graphstore.store import DamageError, Record
from graphstore.system import StoredSystem

_PAYLOADS = {SETS: "catalogue", FINDINGS: "catalogue-findings"}


class Catalogue:
    """That of the SETS or of the FINDINGS. It is one JSON payload for the whole atlas."""

    def __init__(self, system: StoredSystem, statement: str) -> None:
        self._system, self._payload = system, _PAYLOADS[statement]
        everything = records(system.store, system.atlas.id, statement)
        self.records = [row for row in everything if system.sees_all or row["system"] == system.loop.id]
        """Of all results that might be seen."""
        self._whole: dict[str, Any] = {"latest": {}, "studies": {}, "systems": {}}
        with suppress(ValueError, TypeError):  # one that is lost counts as empty, and runs fill it again
            self._whole |= json.loads(system.store.get_payload(system.atlas.id, self._payload) or b"")
        # Format 2 had one section for all systems, which serves each until it has its own.
        shared = {key: self._whole[key] for key in ("latest", "studies")}
        self._own = self._whole["systems"].get(system.loop.id) or json.loads(json.dumps(shared))

    def by_name(self) -> dict[str, Record]:
        system, known = self._system, {row["id"]: row for row in self.records}
        chosen = {row["name"]: row["id"] for row in self.records}
        # Format 2 had no catalogue of findings, and its migration copies those that several systems shared.
        if not self._whole["latest"] and len(chosen) < len({(row["name"], row["recipe"]) for row in self.records}):
            place = system.store.place_of(system.atlas.id, self._payload)
            raise DamageError(f"{place}, which says whose each result is, is missing or damaged")
        latest = (self._whole if system.sees_all else self._own)["latest"]
        chosen |= {name: identity for name, identity in latest.items() if identity in known}
        if (study := system.study) is not None:
            # A study that has been moved is known by its text.
            moved = [entry for entry in self._own["studies"].values() if entry["text"] == study.text]
            chosen |= self._own["studies"].get(study.place, moved[-1] if moved else {"sets": {}})["sets"]
        return {name: known[chosen[name]] for name in sorted(chosen) if chosen[name] in known}

    def assign(self, ids: Mapping[str, str | None]) -> list[Record]:
        """Let names stand for stored results, or in the study for none. Without a study, that holds for all studies.

        Returns the results that no name stands for any more.
        """
        system, own, before = self._system, self._own, json.dumps(self._whole)
        stored = {name: identity for name, identity in ids.items() if identity}
        own["latest"] |= stored
        if system.study is None:
            for entry in own["studies"].values():
                entry["sets"] |= stored
        else:
            earlier = own["studies"].get(system.study.place, {"sets": {}})["sets"]
            own["studies"][system.study.place] = {"text": system.study.text, "sets": earlier | dict(ids)}
        whole = self._whole | {"latest": self._whole["latest"] | stored}
        whole["systems"] = whole["systems"] | {system.loop.id: own}
        if json.dumps(whole) == before:
            return []
        system.store.put_payload(system.atlas.id, self._payload, json.dumps(whole).encode())
        used = {*own["latest"].values(), *(i for entry in own["studies"].values() for i in entry["sets"].values())}
        return [row for row in self.records if row["name"] in ids and row["id"] not in used]
