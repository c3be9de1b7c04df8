"""Reading formats 1 and 2, which hung all results on the atlas, as if they had systems.

Reading and migrating both go by what is worked out here. So a store reads the same before, during and after migrating.
"""

import hashlib
import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

from graphstore.store import FORMAT_VERSION, DamageError, Record, Store
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.numerics.arrays import Array, fingerprint
from pipeline.system.closed_loop import system_id

_BARE = ""
"""In place of a loop's hash, for the system that is the atlas's own network."""


def is_earlier(atlas: Record) -> bool:
    return bool(atlas["format_version"] < FORMAT_VERSION)


def earlier_recipe(revision: int, *settings: object, given: Sequence[Polyhedron] | None = None) -> str:
    """The hash under which format 1 (revision 1) or format 2 (revision 2) stored a result."""
    arrays = [array for polyhedron in given or () for array in (polyhedron.A, polyhedron.b)]
    return fingerprint(json.dumps([revision, given is None, *settings]), *arrays)


class Ownership:
    """Whose the results of one atlas are. A result that has a system already keeps it."""

    def __init__(self, store: Store, atlas: str) -> None:
        self._store, self._atlas = store, atlas
        self._record = next((row for row in store.rows("atlases") if row["id"] == atlas), None)
        self._owners: dict[str, str] = {}
        """The loop of each system that has been named."""

    @cached_property
    def has_stand_in(self) -> bool:
        """Whether the atlas is the single made-up region on which format 2 kept results where nothing was marched."""
        if (record := self._record) is None or record["regions"] > 1:
            return False
        hashes = (fingerprint("stand-in", str(loop["sha256"]), record["inputs"]) for loop in self._loops.values())
        said = any(run["summary"]["atlas"].get("of") == "nothing" for run in self._rows("atlas-runs"))
        return said or record["network_sha256"] in hashes

    @cached_property
    def sets(self) -> list[Record]:
        """A set's summary names its loop."""
        return [self._owned(row, row["summary"].get("loop", _BARE)) for row in self._rows("sets")]

    @cached_property
    def runs(self) -> list[Record]:
        return [self._owned(row, self._loop_of_run(row["summary"])) for row in self._rows("atlas-runs")]

    @cached_property
    def findings(self) -> list[Record]:
        """One that several systems shared is listed for each, unless that has its own."""
        rows = self._rows("findings")
        found = {(row["system"], row["name"], row["recipe"]): row for row in rows if row["system"]}
        for row in (row for row in rows if not row["system"]):
            for owned in (self._owned(row, loop) for loop in self._loops_of_finding(row)):
                found.setdefault((owned["system"], row["name"], row["recipe"]), owned | {"is_unowned": True})
        return sorted(found.values(), key=lambda row: (row["name"], row["system"]))

    @cached_property
    def systems(self) -> list[Record]:
        """Each that owns something, or that a study was last run with."""
        if (record := self._record) is None:
            return []
        runs, _ = self.runs, (self.sets, self.findings)
        for loop in [*self._studies.values(), *([] if self._owners or self._loops else [_BARE])]:
            self._system(loop)
        return [
            {
                "id": system,
                "atlas": self._atlas,
                "name": next((run["study"] for run in runs if run["system"] == system), record["name"]),
                "states": self._table(loop).get("states") or [f"x{k + 1}" for k in range(record["inputs"])],
                "loop": loop,
                "format_version": FORMAT_VERSION,
                "created": record["created"],
            }
            for system, loop in sorted(self._owners.items())
        ]

    def _loop_of_run(self, summary: dict[str, Any]) -> str:
        """Its sets name it, if it has any. Otherwise it is the one that its study was last run with."""
        if "of" not in summary["atlas"]:
            return _BARE
        place = hashlib.sha256(os.fsencode(summary.get("path", ""))).hexdigest()[:24]
        named = [facts["loop"] for facts in summary["sets"].values() if "loop" in facts]
        return next(filter(None, [*named, self._studies.get(place), *self._loops]), _BARE)

    def _loops_of_finding(self, row: Record) -> list[str]:
        name, recipe = row["name"], row["recipe"]
        runs = [run["summary"] for run in self._rows("atlas-runs")]
        if name.startswith("check-"):  # it has its tube's recipe, and is that of the last run to have such a check
            tubes = [tube["summary"].get("loop", _BARE) for tube in self._rows("sets") if tube["recipe"] == recipe]
            asked = [self._loop_of_run(run) for run in runs if name.removeprefix("check-") in run.get("checks", ())]
            return (tubes or asked[-1:] or list(self._loops) or [_BARE])[:1]
        if own := [loop for loop in self._studies.values() if earlier_recipe(2, loop) == recipe]:
            return own[:1]
        if recipe not in (earlier_recipe(1), earlier_recipe(2)) and name != "transitions":
            asked = [self._loop_of_run(run) for run in runs if run["fixed_points"] or not run["stopped"]]
            return (asked[-1:] or list(self._loops) or [_BARE])[:1]
        # The atlas's own network gave it, and loops that only add a disturbance shared it.
        disturbed = [loop for loop in self._loops if not self._table(loop) and name != "transitions"]
        is_bare = not disturbed or any("of" not in run["atlas"] for run in runs)
        return [*[_BARE] * is_bare, *disturbed]

    def _owned(self, row: Record, loop: str) -> Record:
        return row if row["system"] else row | {"system": self._system(loop)}

    def _system(self, loop: str) -> str:
        self._owners[system := system_id(self._atlas, loop)] = loop[:32]
        return system

    def _rows(self, statement: str) -> list[Record]:
        rows = self._store.rows(statement, atlas=self._atlas)
        return [row | {"summary": json.loads(row["summary"])} for row in rows]

    def _table(self, loop: str) -> dict[str, Any]:
        """The keys of a loop's plant."""
        arrays = self._loops.get(loop[:32])
        return {} if arrays is None else json.loads(str(arrays["loop"]))["plant"] or {}

    @cached_property
    def _loops(self) -> dict[str, dict[str, Array]]:
        """The stored loops that are intact, by the first half of their hashes."""
        loops = {}
        for name in sorted(self._store.payload_names(self._atlas)):
            with suppress(DamageError):
                if name.startswith("loop-") and (arrays := self._store.load_arrays(self._atlas, name)):
                    loops[name.removeprefix("loop-")] = arrays
        return loops

    @cached_property
    def _studies(self) -> dict[str, str]:
        """The loop that each study was last run with, by the hash of its path."""
        names = [name for name in sorted(self._store.payload_names(self._atlas)) if name.startswith("study-")]
        entries = {name.removeprefix("study-"): self._store.get_payload(self._atlas, name) or b"" for name in names}
        return {place: entry.decode() for place, entry in entries.items() if re.fullmatch(b"[0-9a-f]{64}", entry)}
