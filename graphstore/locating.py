"""All that a store knows of one state."""

from typing import Any

from numpy.typing import ArrayLike

from graphstore import sets
from graphstore.cells import record_of_graph
from graphstore.store import Record
from graphstore.system import StoredSystem
from pipeline.analysis.invariance import ControlInvariantSet
from pipeline.errors import InputError
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, as_floats
from pipeline.numerics.plain import plain, spell
from pipeline.sets.cell_graph import PavedGraph
from pipeline.sets.claims.tube import Tube
from pipeline.sets.claims.wording import counted
from pipeline.sets.explanation import Explanation, explain
from pipeline.sets.union import shapes_of


def describe_state(system: StoredSystem, given: ArrayLike) -> dict[str, Any]:
    """Its next state, its region with that region's map, and the sets that hold it.

    If the domain has controls and the state is given without them, it has sets but no region.
    """
    point, records, loop = as_floats(given, "the state", 1), sets.named_records(system), system.loop
    controls = max((record["summary"].get("controls", 0) for record in records.values()), default=0)
    answer: dict[str, Any] = {"state": point, "region": None}
    doubtful = {name: row for name, row in records.items() if len(row["summary"]["lower"]) == len(point)}
    filled = set()
    if not (controls and len(point) == loop.step.outputs < loop.space.dimension):
        answer |= _in_atlas(system, point)
    if answer["region"] is not None:  # only a set that fills part of the region has to be read
        met = {row["id"]: row["whole"] for row in system.store.rows("sets-of-region", region=answer["region"])}
        doubtful = {
            name: row for name, row in records.items() if row["id"] in met or row["summary"]["kind"] == Tube.kind
        }
        filled = {name for name, row in doubtful.items() if met.get(row["id"])}
    answer["sets"] = [name for name, row in doubtful.items() if name in filled or _holds(system, row, point)]
    if controls and "control-invariant" in records:
        safe = sets.load_set(system, records["control-invariant"])
        assert isinstance(safe, ControlInvariantSet)
        state = point[: safe.dimension]
        shapes = shapes_of(safe.admissible_controls(state), controls)
        parts = zip(shapes.polyhedra, shapes.lower, shapes.upper, strict=True)
        answer["controls"] = [{"A": part.A, "b": part.b, "lower": low, "upper": high} for part, low, high in parts]
        answer["safe_control"] = safe.safe_control(state) if len(shapes) else None
    return dict(plain(answer))


def explain_state(system: StoredSystem, given: ArrayLike, name: str | None) -> Explanation:
    """By the graph of cells that proves the set of that name."""
    point, record = as_floats(given, "the state", 1), record_of_graph(system, name)
    loop, graph = system.owner_of(record), sets.load_graph(system, record)
    if len(point) != loop.space.dimension:
        raise InputError(f"the state must have {counted(loop.space.dimension, 'number')}, not {len(point)}")
    point = loop.space.wrapped(point[None])[0]
    if isinstance(graph, PavedGraph) and (
        loop.space.has_left(point[None])[0] or not len(graph.holding(point[None], tolerance.ROUNDING))
    ):
        raise InputError(f"the state {spell(point)} is outside the domain")
    records = {key: row for key, row in sets.named_records(system).items() if row["recipe"] == record["recipe"]}
    return explain(graph, loop, {key: sets.load_set(system, row) for key, row in records.items()}, point)


def _in_atlas(system: StoredSystem, point: Floats) -> dict[str, Any]:
    atlas, loop, network = system.atlas, system.loop, system.atlas.network
    region = atlas.locate(point)
    if loop.space.has_left(point[None], tolerance.ROUNDING)[0] or (region is None and not atlas.complete):
        where = "in a part that the atlas has not reached" if atlas.domain.contains(point) else "outside the domain"
        raise InputError(f"the state {spell(point)} is {where}")
    answer: dict[str, Any] = {"next": loop.step(point)} if loop.is_autonomous else {}
    if region is not None:
        answer |= {"region": region.id, "output": region.C @ point + region.d, "C": region.C, "d": region.d}
        answer |= {"output": network(point), **network.about_squash()} if network.squash else {}
    if loop.step.actions is not None:
        answer["action"] = loop.step.action_at(point)
    answer["neighbors"] = [] if region is None else atlas.neighbors(region.id)
    return answer | {"of": loop.subject.value} | ({"note": loop.caveat} if loop.caveat else {})


def _holds(system: StoredSystem, record: Record, point: Floats) -> bool:
    polyhedra = sets.load_polyhedra(system, record)
    return bool(polyhedra.holding(point[: polyhedra.dimension], tolerance.SET).any())
