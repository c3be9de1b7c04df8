"""What analyses write back to an atlas: findings, fixed points, sets, transitions and runs.

Each result carries the recipe that it came from, so that a run can tell whether it has been worked out already. The
recipe goes in with the last of a result, so a reader finds it whole or not at all.
"""

import json
import secrets
import warnings
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from graphstore import catalogue, tables
from graphstore.atlas import StoredAtlas, delete_set
from graphstore.catalogue import Record
from graphstore.loops import under
from graphstore.store import Store
from pipeline.analysis.equilibria.fixed_points import FixedPoint
from pipeline.analysis.invariance import ControlInvariantSet
from pipeline.errors import InputError, PolymarchWarning, nearest_hint
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import describe
from pipeline.numerics.arrays import Array, fingerprint
from pipeline.numerics.plain import plain
from pipeline.sets.journal import pack_polyhedra, unpack_polyhedra
from pipeline.sets.state_set import Membership, StateSet
from pipeline.sets.union import shapes_of

REVISION = 3
"""Part of every recipe. Raising it makes runs work results out again, as they must after a correction."""
_MARK = f"{REVISION}:"
"""Begins the recipe of a finding of this revision."""
_MEMBERS = pa.schema({"id": pa.string(), "step": pa.int64(), "whole": pa.bool_()})
_SOURCE = "source_"
_MEASURES = (
    "kind",
    "volume",
    "infinite_volume",
    "volume_estimate",
    "volume_error",
    "polyhedra",
    "components",
    "lower",
    "upper",
)


def load_finding(atlas: StoredAtlas, name: str, recipe: str | None = None) -> Any:
    """A finding's summary, or None if there is none from that recipe."""
    rows = atlas.store.rows("finding", id=f"{atlas.id}-{name}")
    return next((json.loads(row["summary"]) for row in rows if recipe is None or _MARK + recipe == row["recipe"]), None)


def delete_finding(atlas: StoredAtlas, name: str) -> None:
    atlas.store.write("delete-finding", id=f"{atlas.id}-{name}")


def save_finding(atlas: StoredAtlas, name: str, recipe: str, summary: Any, **more: pa.Table) -> None:
    delete_finding(atlas, name)
    said = summary if isinstance(summary, dict) else {}
    words = {key: pa.scalar(said.get(key), pa.string()) for key in ("verdict", "reason")}
    node = {"id": f"{atlas.id}-{name}", "atlas": atlas.id, "name": name, **words, "recipe": _MARK + recipe}
    edge = tables.one_row(source=node["id"], target=atlas.id)
    atlas.store.insert({"Finding": tables.one_row(**node, summary=json.dumps(summary)), "ABOUT": edge, **more})


def save_fixed_points(atlas: StoredAtlas, recipe: str, points: list[FixedPoint]) -> None:
    delete_finding(atlas, "fixed-points")
    atlas.store.write("delete-fixed-points", atlas=atlas.id)
    nodes, links = [], []
    for number, fixed in enumerate(points):
        node = {"id": f"{atlas.id}-p{number}", "atlas": atlas.id, "number": number, "point": fixed.point.tolist()}
        nodes.append(
            node | {key: getattr(fixed, key) for key in ("stability", "spectral_radius", "reason", "dimension")}
        )
        links += [{"source": node["id"], "target": region} for region in fixed.regions]
    more = {"FixedPoint": pa.Table.from_pylist(nodes), "LIES_IN": pa.Table.from_pylist(links)}
    save_finding(atlas, "fixed-points", recipe, [plain(vars(fixed) | {"continuum": None}) for fixed in points], **more)


def load_fixed_points(atlas: StoredAtlas, recipe: str) -> list[FixedPoint] | None:
    """All but the extent of a continuum, which is not stored."""
    rows = load_finding(atlas, "fixed-points", recipe)
    return rows and [
        FixedPoint(**row | {"point": np.array(row["point"]), "regions": tuple(row["regions"])} | _radius(row))
        for row in rows
    ]


def _radius(row: dict[str, Any]) -> dict[str, float]:
    return {"spectral_radius": np.nan if row["spectral_radius"] is None else row["spectral_radius"]}


def save_transitions(atlas: StoredAtlas, recipe: str, sources: Array, targets: Array, summary: Any) -> None:
    delete_finding(atlas, "transitions")
    for page in atlas.pages(atlas.store.batch_rows):
        atlas.store.write("delete-transitions", **page)
    _insert_edges(atlas, "MAPS_TO", pa.table({"source": tables.texts(sources), "target": tables.texts(targets)}))
    save_finding(atlas, "transitions", recipe, summary)


def _insert_edges(atlas: StoredAtlas, kind: str, edges: pa.Table) -> None:
    size = atlas.growth * atlas.store.batch_edges
    for start in range(0, len(edges), size):
        atlas.store.insert({kind: edges.take(np.arange(start, min(start + size, len(edges))))})


def reuse_sets(atlas: StoredAtlas, recipes: dict[str, str]) -> dict[str, dict[str, Any]]:
    """The summaries of the named sets that are stored whole, with their recipe. The names then stand for them."""
    found = {row["name"]: row for row in catalogue.all_records(atlas) if recipes.get(row["name"]) == row["recipe"]}
    found = {name: row for name, row in found.items() if atlas.store.has_arrays(atlas.id, row["id"])}
    catalogue.assign(atlas, {name: row["id"] for name, row in found.items()})
    return {name: found[name]["summary"] for name in recipes if name in found}


def save_set(atlas: StoredAtlas, name: str, recipe: str, states: StateSet) -> dict[str, Any]:
    """Returns the set's summary."""
    measures = {"volume": states.volume, "polyhedra": len(states), "components": states.count_components()}
    measures |= {"infinite_volume": True} if states.volume == np.inf else {}
    if states.volume is None:
        measures |= dict(zip(("volume_estimate", "volume_error"), states.volume_estimate, strict=True))
    states.facts |= {"loop": atlas.terrain.loop.sha256} if atlas.terrain.loop else {}
    states.facts |= {"revision": REVISION} if _was_corrected(states.facts | {"kind": states.kind}) else {}
    summary = plain({"kind": states.kind, **states.facts, **measures, "lower": states.lower, "upper": states.upper})
    store, identity = atlas.store, f"{atlas.id}-s{fingerprint(name, recipe)[:16]}"
    delete_set(store, atlas.id, identity)
    ids, step, whole = states.membership
    is_large = len(ids) > store.batch_edges
    size = {"volume": pa.scalar(states.volume, pa.float64()), "polyhedra": len(states)}
    texts = {"recipe": "" if is_large else recipe, "summary": json.dumps(summary), "side": states.side}
    node = tables.one_row(id=identity, atlas=atlas.id, name=name, kind=states.kind, **size, **texts)
    edges = pa.table(
        {"source": tables.texts(ids), "target": pa.repeat(identity, len(ids)), "step": step, "whole": whole}
    )
    arrays = pack_polyhedra(shapes_of(states, states.dimension).polyhedra) | {"disjoint": np.array(states.is_disjoint)}
    store.save_arrays(
        atlas.id, identity, arrays | ({} if states.source is None else pack_polyhedra(states.source, _SOURCE))
    )
    store.insert({"StateSet": node} | ({} if is_large else {"IN_SET": edges}))
    if is_large:
        _insert_edges(atlas, "IN_SET", edges)
        store.write("set-recipe", id=identity, recipe=recipe)
    catalogue.assign(atlas, {name: identity})
    atlas.derived["set", identity], states.recipe = states, recipe
    return summary


def _was_corrected(summary: Mapping[str, Any]) -> bool:
    """Whether a set is of a kind that revision 3 has corrected."""
    return "loop" in summary or summary["kind"] == "tube"


def warn_if_doubtful(sets: Mapping[str, Mapping[str, Any]], findings: Iterable[str] = ()) -> None:
    """Of those among some sets' summaries that an earlier release may have got wrong, and of all these findings."""
    names = [n for n, s in sets.items() if "side" not in s or (_was_corrected(s) and s.get("revision") != REVISION)]
    if names := list(dict.fromkeys([*names, *findings])):
        message = f"an earlier polymarch stored {', '.join(map(repr, names))}, which may be wrong: run the study again"
        warnings.warn(message, PolymarchWarning, stacklevel=4)


def own_findings(atlas: StoredAtlas, prefix: str) -> dict[str, Record]:
    """The findings whose names begin so, with a warning for any that may be wrong, or whose place another has taken.

    An atlas holds one finding of each name. A study sees it only if it has that study's recipe.
    """
    rows = {row["name"]: row for row in atlas.store.rows("findings", atlas=atlas.id) if row["name"].startswith(prefix)}
    rows = {name: row | {"summary": json.loads(row["summary"])} for name, row in rows.items()}
    old = {name for name, row in rows.items() if not row["recipe"].startswith(_MARK)}
    if atlas.recipes is not None:
        wanted = {name: recipes for name, recipes in atlas.recipes.items() if name.startswith(prefix)}
        others = {name for name in rows.keys() & wanted if not _is_own(atlas, rows[name], wanted[name], name in old)}
        for name in sorted(others):
            message = f"the stored {name!r} is that of another plant or specification: run this study to see its own"
            warnings.warn(message, PolymarchWarning, stacklevel=4)
        rows = {name: row for name, row in rows.items() if name in wanted.keys() - others}
    corrected = ("check-", "fixed-points") if atlas.terrain.loop else "check-"
    warn_if_doubtful({}, [name for name in rows if name in old and name.startswith(corrected)])
    return rows


def _is_own(atlas: StoredAtlas, finding: Record, recipes: tuple[str, ...], is_old: bool) -> bool:
    """The recipe of an earlier release's verdict cannot be worked out any more, but its tube has the same."""
    if not (is_old and finding["name"].startswith("check-")):
        return finding["recipe"].removeprefix(_MARK) in recipes
    tubes = [record for record in catalogue.all_records(atlas) if record["recipe"] == finding["recipe"]]
    return not tubes or any(record in tubes for record in catalogue.set_records(atlas).values())


def load_polyhedra(atlas: StoredAtlas, record: Record) -> Polyhedra:
    """A set's rows alone, which is quicker than the whole set."""
    if ("rows", record["id"]) not in atlas.derived:
        atlas.derived["rows", record["id"]] = unpack_polyhedra(_set_payload(atlas, record))
    return atlas.derived["rows", record["id"]]


def load_sets(atlas: StoredAtlas, names: Iterable[str] | None = None) -> dict[str, StateSet]:
    """The named sets, or all."""
    return {name: load_set(atlas, record) for name, record in named_records(atlas, names).items()}


def named_records(atlas: StoredAtlas, names: Iterable[str] | None = None) -> dict[str, Record]:
    """Those of the named sets, or of all, with a warning for any that may be wrong."""
    records = catalogue.set_records(atlas)
    for name in (names := list(records if names is None else names)):
        if name not in records:
            raise InputError(f"atlas {atlas.id} has no set {name!r}{nearest_hint(name, records)}")
    warn_if_doubtful({name: records[name]["summary"] for name in names})
    return {name: records[name] for name in names}


def load_set(atlas: StoredAtlas, record: Record) -> StateSet:
    if ("set", record["id"]) in atlas.derived:
        return atlas.derived["set", record["id"]]
    arrays, members = _set_payload(atlas, record), atlas.store.table("members", _MEMBERS, id=record["id"])
    membership = Membership(tables.read_ids(members["id"]), members["step"].to_numpy(), members["whole"].to_numpy())
    facts = {key: value for key, value in record["summary"].items() if key not in _MEASURES}
    shapes = describe(unpack_polyhedra(arrays))
    kind, is_disjoint = record["summary"]["kind"], bool(arrays["disjoint"])
    if kind == "control-invariant":
        states: StateSet = ControlInvariantSet(shapes, facts, membership, is_disjoint, under(atlas, facts.get("loop")))
    else:
        source = unpack_polyhedra(arrays, _SOURCE) if f"{_SOURCE}scale" in arrays else None
        states = StateSet(shapes, kind, facts, membership, is_disjoint=is_disjoint, source=source)
    if states.dimension > 3 and not record["summary"].get(
        "infinite_volume"
    ):  # it was dear, or was known from the cells
        states.volume = record["summary"]["volume"]
    states.recipe, states.has_known_source = record["recipe"], "side" in facts
    atlas.derived["set", record["id"]] = states
    return states


def save_run(store: Store, summary: dict[str, Any], path: Path) -> None:
    finished = datetime.now(UTC).isoformat(timespec="milliseconds")
    run = {
        "id": secrets.token_hex(12),
        "atlas": summary["atlas"]["id"],
        "study": summary["study"],
        "finished": finished,
    }
    about = {"path": str(path.resolve()), "revision": REVISION}
    store.insert({"StudyRun": tables.one_row(**run, summary=json.dumps(summary | about))})


def load_runs(store: Store, study: str, path: Path) -> list[dict[str, Any]]:
    """The summaries of a study's runs, oldest first, each with the time at which it `finished`.

    Runs under its name are its own, unless they came from another file that is still there.
    """
    runs = [{"finished": row["finished"], **json.loads(row["summary"])} for row in store.rows("runs", study=study)]
    runs = [run for run in runs if not (other := Path(run.pop("path", path))).exists() or other.samefile(path)]
    revisions = [run.pop("revision", None) for run in runs]
    if runs:
        warn_if_doubtful(runs[-1]["sets"], runs[-1].get("checks", ()) if revisions[-1] != REVISION else ())
    return runs


def _set_payload(atlas: StoredAtlas, record: dict[str, Any]) -> dict[str, Array]:
    return atlas.store.require_arrays(atlas.id, record["id"], f"the polyhedra of set {record['name']!r}")
