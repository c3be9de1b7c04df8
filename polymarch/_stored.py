"""The public functions on stored atlases."""

import os
import re
import warnings
import weakref
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from flows.auditing import audit_stored
from flows.study.study import Study, StudyLike, find_study, study_key
from graphstore import exports, results
from graphstore.atlas import StoredAtlas, find_record, load_terrain
from graphstore.library import run_query
from graphstore.opening import Address, open_store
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
    is_id = re.fullmatch("a[0-9a-f]{20}", str(study)) and not os.path.exists(study)
    terrain = None if is_id else Study(study).terrain
    atlas = str(study) if terrain is None else terrain.id
    with ExitStack() as resources:
        opened = resources.enter_context(open_store(store))
        if (record := find_record(opened, atlas)) is None and not is_id:
            with floors_of_format_1():
                record = find_record(opened, atlas := Study(study).terrain.id)
            if record is not None:
                message = f"an earlier polymarch rounded {study} to its far bounds, which may be wrong: run it again"
                warnings.warn(message, PolymarchWarning, stacklevel=2)
        if record is None:
            raise InputError(f"{opened.address}: there is no atlas of {study} here: run the study first")
        return OpenAtlas(opened, record, load_terrain(opened, atlas).under(terrain.loop if terrain else None)).hold(
            resources.pop_all(), None if is_id else study
        )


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
