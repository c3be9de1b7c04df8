"""The public functions on stored atlases."""

import os
import re
import warnings
import weakref
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from flows.auditing import audit_stored
from flows.recipes import finding_recipes
from flows.study.study import Study, StudyLike, find_study, study_key
from graphstore import exports, results
from graphstore.atlas import StoredAtlas, drop_atlas, find_record, load_terrain
from graphstore.library import run_query
from graphstore.opening import Address, open_store
from graphstore.store import DamageError, Store
from pipeline.analysis.audit import Check, audit_atlas
from pipeline.errors import InputError, PolymarchWarning
from pipeline.marching.atlas import Atlas
from pipeline.network.circuit import floors_of_format_1
from pipeline.sets.state_set import StateSet
from pipeline.sets.union import PolyhedralSet, shapes_of


class OpenAtlas(StoredAtlas):
    """A stored atlas that keeps its store open until it is closed, or no longer referred to."""

    def hold(self, resources: ExitStack, study: StudyLike | None) -> "OpenAtlas":
        self.path = None if study is None else find_study(study).resolve()
        self.study = None if study is None else study_key(study)
        self.close = weakref.finalize(self, resources.close)
        return self

    def __enter__(self) -> "OpenAtlas":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_atlas(study: StudyLike, store: Address = None) -> OpenAtlas:
    """The stored atlas of a study or an id. Use it in a `with` block: an embedded store is locked meanwhile.

    Where studies on one atlas have sets of one name, a study gives its own, and an id those of the last run.
    """
    loaded = None if _is_id(study) else Study(study)
    with ExitStack() as resources:
        opened = resources.enter_context(open_store(store))
        if (record := _record_of(opened, study, loaded)) is None:
            raise _no_atlas(opened.address, study)
        if loaded is None:
            return OpenAtlas(opened, record, load_terrain(opened, record["id"])).hold(resources.pop_all(), None)
        try:
            terrain = load_terrain(opened, record["id"]).under(loaded.terrain.loop)
        except DamageError:
            if record["id"] != (terrain := loaded.terrain).id:
                raise
        atlas = OpenAtlas(opened, record, terrain)
        atlas.recipes = finding_recipes(terrain, loaded.specifications)
        return atlas.hold(resources.pop_all(), study)


def drop_stored(study: StudyLike, store: Address) -> tuple[str, int]:
    """Remove the atlas of a study or an id, however damaged it is. Returns its id and how many regions it had."""
    loaded = None if _is_id(study) else Study(study)
    with open_store(store, repair=True) as opened:
        record = _record_of(opened, study, loaded)
        atlas = record["id"] if record else loaded.terrain.id if loaded else str(study)
        if record is None and not opened.has_payloads(atlas):
            raise _no_atlas(opened.address, study)
        return atlas, drop_atlas(opened, atlas)


def _is_id(study: StudyLike) -> bool:
    return bool(re.fullmatch("a[0-9a-f]{20}", str(study))) and not os.path.exists(study)


def _record_of(store: Store, study: StudyLike, loaded: Study | None) -> dict[str, Any] | None:
    record = find_record(store, loaded.terrain.id if loaded else str(study))
    if record is None and loaded is not None:
        with floors_of_format_1(), warnings.catch_warnings():
            warnings.simplefilter("ignore", PolymarchWarning)  # they have been given once
            record = find_record(store, Study(study).terrain.id)
        if record is not None:
            message = f"an earlier polymarch rounded {study} to its far bounds, which may be wrong: run it again"
            warnings.warn(message, PolymarchWarning, stacklevel=3)
    return record


def _no_atlas(address: str, study: StudyLike) -> InputError:
    return InputError(f"{address}: there is no atlas of {study} here: run the study first")


def stored_sets(atlas: Atlas) -> dict[str, StateSet]:
    """The sets that runs have stored with an atlas, by name. An atlas in memory has none."""
    if not isinstance(atlas, StoredAtlas):
        return {}
    return results.load_sets(atlas)


def query(atlas: Atlas, query: str, /, **parameters: Any) -> list[dict[str, Any]]:
    """The rows of a named query or of typed Cypher, read-only and with `$atlas` bound."""
    if not isinstance(atlas, StoredAtlas):
        raise InputError("a query needs a stored atlas, from open_atlas")
    return run_query(atlas, query, parameters).as_dicts()


def export(subject: Atlas | PolyhedralSet, format: str, path: str | os.PathLike[str]) -> None:
    """Write an atlas or a set as json, npz, graphml, parquet, mat or geojson."""
    if isinstance(subject, PolyhedralSet):
        exports.export_set(shapes_of(subject, subject.dimension).polyhedra, format, Path(path))
    else:
        exports.export_atlas(subject, format, Path(path))


def audit(atlas: Atlas, *, exact: bool = False) -> list[Check]:
    """Re-check an atlas and its stored sets by independent means. Each check has a `name`, `passed` and `problems`."""
    return (
        audit_stored(atlas, atlas.path, exact) if isinstance(atlas, OpenAtlas) else audit_atlas(atlas, rational=exact)
    )
