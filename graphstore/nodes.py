"""Systems and findings as the tables of nodes and edges that a store inserts in one transaction."""

import json
from collections.abc import Sequence

import pyarrow as pa

from graphstore.store import Record
from graphstore.tables import one_row
from pipeline.methods.results import FixedPoint
from pipeline.numerics.arrays import fingerprint


def system_tables(system: Record, is_marched: bool) -> dict[str, pa.Table]:
    columns = "id", "atlas", "name", "states", "loop", "format_version", "created"
    edges = {"USES": one_row(source=system["id"], target=system["atlas"])} if is_marched else {}
    return {"System": one_row(**{column: system[column] for column in columns}), **edges}


def finding_id(atlas: str, system: str, name: str, recipe: str) -> str:
    return f"{atlas}-f{fingerprint(system, name, recipe)[:16]}"


def point_ids(finding: str, count: int) -> list[str]:
    return [f"{points_prefix(finding)}{number}" for number in range(count)]


def points_prefix(finding: str) -> str:
    """What the ids of a finding's fixed points begin with. Earlier formats named them after the atlas alone."""
    return finding.removesuffix("-fixed-points") + "-p"


def finding_tables(finding: Record, points: Sequence[FixedPoint], is_marched: bool) -> dict[str, pa.Table]:
    """For a record whose summary is JSON text."""
    summary, atlas, system = json.loads(finding["summary"]), finding["atlas"], finding["system"]
    said = {key: summary.get(key) if isinstance(summary, dict) else None for key in ("verdict", "reason")}
    words = {key: pa.scalar(None if value is None else str(value), pa.string()) for key, value in said.items()}
    texts = {key: finding[key] for key in ("recipe", "summary", "system")}
    nodes, links = [], []
    for number, (identity, fixed) in enumerate(zip(point_ids(finding["id"], len(points)), points, strict=True)):
        facts = {key: getattr(fixed, key) for key in ("stability", "spectral_radius", "reason", "dimension")}
        node = {"id": identity, "atlas": atlas, "number": number, "point": fixed.point.tolist()}
        nodes.append(node | facts | {"system": system})
        links += [{"source": identity, "target": region} for region in fixed.regions if is_marched]
    return {
        "Finding": one_row(id=finding["id"], atlas=atlas, name=finding["name"], **words, **texts),
        "FixedPoint": pa.Table.from_pylist(nodes),
        "ABOUT": pa.Table.from_pylist([{"source": finding["id"], "target": atlas}] * is_marched),
        "LIES_IN": pa.Table.from_pylist(links),
    }
