"""Moving a store from format 1 or 2 to format 3, in place.

Every step may be repeated, and none removes anything that is still needed. An atlas is marked as done last. So a
migration that is killed loses nothing, and goes on at the next run.
"""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from graphstore import nodes
from graphstore.atlas import PARTITION, UNVERIFIED, find_record, remove_regions
from graphstore.earlier_formats import Ownership, is_earlier
from graphstore.store import FORMAT_VERSION, DamageError, Store
from pipeline.analysis.fixed_points import FixedPoints


@contextmanager
def writing(store: Store, atlas: str) -> Iterator[None]:
    """Be the only run that writes to an atlas, in a store that is up to date."""
    migrate(store)
    with store.writing(atlas):
        yield


def migrate(store: Store) -> int:
    """Returns how many atlases were in an earlier format. It holds one lock at a time, so that runs cannot deadlock."""
    earlier = [record["id"] for record in store.rows("atlases") if is_earlier(record)]
    for atlas in earlier:
        with store.writing(atlas):
            if (record := find_record(store, atlas)) is not None and is_earlier(record):
                logging.getLogger("polymarch").info("Moving atlas %s to format %d.", atlas, FORMAT_VERSION)
                _migrate_atlas(store, atlas, record["format_version"])
    return len(earlier)


def remove_stand_in(store: Store, atlas: str) -> None:
    """The made-up region goes, and its atlas with it. The results stay with their systems."""
    with suppress(DamageError):
        if (arrays := store.load_arrays(atlas, PARTITION)) is not None:
            store.save_arrays(atlas, PARTITION, {key: array for key, array in arrays.items() if "domain" in key})
    remove_regions(store, atlas)
    store.write("delete-atlas", atlas=atlas)


def _migrate_atlas(store: Store, atlas: str, version: int) -> None:
    ownership, known = Ownership(store, atlas), {row["id"] for row in store.system_rows()}
    is_marched = not ownership.has_stand_in
    if version == 1:
        store.put_payload(atlas, UNVERIFIED, b"format 1")
    for system in (system for system in ownership.systems if system["id"] not in known):
        store.insert(nodes.system_tables(system, is_marched))
    ids: dict[str, list[str]] = {}
    for row in (*ownership.sets, *ownership.runs):
        ids.setdefault(row["system"], []).append(row["id"])
    unowned = [row for row in ownership.findings if row.get("is_unowned")]
    keepers = {row["id"]: row["system"] for row in unowned}
    for row in unowned:
        points = FixedPoints().restore(row["summary"]) if row["name"] == FixedPoints().finding else []
        if keepers[row["id"]] == row["system"]:
            ids.setdefault(row["system"], []).extend([row["id"], *nodes.point_ids(row["id"], len(points))])
        else:
            copy = row | {"id": nodes.finding_id(atlas, row["system"], row["name"], row["recipe"]), "atlas": atlas}
            store.insert(nodes.finding_tables(copy | {"summary": json.dumps(row["summary"])}, points, is_marched))
    for owner, own in ids.items():
        store.write("set-owner", atlas=atlas, system=owner, ids=own)
    if is_marched:
        store.write("set-format", atlas=atlas, format=FORMAT_VERSION)
    else:
        remove_stand_in(store, atlas)
