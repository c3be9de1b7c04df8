"""All that a stored atlas knows of one state."""

from typing import Any

from numpy.typing import ArrayLike

from graphstore import results
from graphstore.atlas import StoredAtlas
from graphstore.catalogue import Record
from pipeline.analysis.invariance import ControlInvariantSet
from pipeline.errors import InputError
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, as_floats
from pipeline.numerics.plain import plain, spell
from pipeline.sets.union import shapes_of


def describe_state(atlas: StoredAtlas, given: ArrayLike) -> dict[str, Any]:
    """Its region and map, and the sets that hold it. Without its controls, a state has sets but no region."""
    point, network, records = as_floats(given, "the state", 1), atlas.network, results.named_records(atlas)
    controls = max((record["summary"].get("controls", 0) for record in records.values()), default=0)
    answer: dict[str, Any] = {"state": point, "region": None}
    if controls and not atlas.terrain.is_enclosed and len(point) == network.inputs - controls:
        names = [name for name in records if len(records[name]["summary"]["lower"]) == len(point)]
        answer["sets"] = [name for name in names if _holds(atlas, records[name], point)]
    else:
        region = atlas.locate(point)
        if region is None:
            where = "in a part that the atlas has not reached" if atlas.domain.contains(point) else "outside the domain"
            raise InputError(f"the state {spell(point)} is {where}")
        answer |= {"region": region.id, "output": region.C @ point + region.d, "C": region.C, "d": region.d}
        answer |= {"output": network(point), **network.about_squash()} if network.squash else {}
        if atlas.terrain.loop is not None and atlas.terrain.loop.inputs == atlas.terrain.loop.outputs:
            answer = answer if atlas.terrain.has_regions else {"state": point, "region": None}
            answer["next"] = atlas.terrain.loop(point)
        answer["neighbors"] = atlas.neighbors(region.id)
        # Only a set that fills part of the region has to be read.
        met = {row["id"]: row["whole"] for row in atlas.store.rows("sets-of-region", region=region.id)}
        met |= {row["id"]: False for row in records.values() if row["summary"]["kind"] == "tube"}
        answer["sets"] = [
            name for name, row in records.items() if row["id"] in met and (met[row["id"]] or _holds(atlas, row, point))
        ]
    if controls and "control-invariant" in records:
        safe = results.load_set(atlas, records["control-invariant"])
        assert isinstance(safe, ControlInvariantSet)
        state = point[: safe.dimension]
        shapes = shapes_of(safe.admissible_controls(state), controls)
        parts = zip(shapes.polyhedra, shapes.lower, shapes.upper, strict=True)
        answer["controls"] = [{"A": part.A, "b": part.b, "lower": low, "upper": high} for part, low, high in parts]
        answer["safe_control"] = safe.safe_control(state) if len(shapes) else None
    return dict(plain(answer))


def _holds(atlas: StoredAtlas, record: Record, point: Floats) -> bool:
    polyhedra = results.load_polyhedra(atlas, record)
    return bool(polyhedra.holding(point[: polyhedra.dimension], tolerance.SET).any())
