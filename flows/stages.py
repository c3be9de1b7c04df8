"""The built-in analyses as functions of an id and a store, which the flows of the same purpose wrap.

Each can run alone, in a later process, and returns its part of the summary. The id is a system's or an atlas's. With
the path of a `study`, it is that study's system on the atlas, and the results are stored for that study. Without one,
they are stored for all studies of the system.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Literal, cast

from flows.study.sets import SetSource, read_conditional_set, read_set
from flows.study.study import Study, study_key
from flows.working import Outcome, work_out
from graphstore.atlas import StoredAtlas
from graphstore.cells import graph_records
from graphstore.migration import writing
from graphstore.opening import open_store
from graphstore.sets import Summaries
from graphstore.store import DamageError, Store
from graphstore.system import StoredSystem, StudyKey, atlas_of, load_loop, system_of_study
from pipeline.analysis.analysis import Analysis
from pipeline.analysis.attraction import Attraction
from pipeline.analysis.checks import SpecificationCheck
from pipeline.analysis.fixed_points import FixedPoints
from pipeline.analysis.invariance import ControlInvariance
from pipeline.analysis.invertibility import Invertibility
from pipeline.analysis.reach import BackwardReach, ForwardReach
from pipeline.analysis.transitions import CellTransitions, RegionTransitions
from pipeline.errors import InputError, StoppedError
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.methods.results import NoSeedError
from pipeline.numerics.cores import Spreader
from pipeline.numerics.deadline import time_limit
from pipeline.sets.preconditions import require_complete
from pipeline.system.closed_loop import ClosedLoop


def find_fixed_points(
    atlas: str, store: str | None = None, max_seconds: float | None = None, study: str | None = None
) -> list[dict[str, Any]]:
    """Store a system's fixed points with their stability."""
    with _opened(atlas, store, max_seconds, study) as system:
        return list(FixedPoints().shown(_finished(system, FixedPoints()).summary))


def check_homeomorphism(
    atlas: str, store: str | None = None, max_seconds: float | None = None, study: str | None = None
) -> dict[str, Any]:
    """Store whether a system's map is one-to-one."""
    with _opened(atlas, store, max_seconds, study) as system:
        return dict(_finished(system, Invertibility()).summary)


def grow_regions_of_attraction(
    atlas: str,
    store: str | None = None,
    steps: int | Literal["converge"] = 30,
    method: str = "complete",
    seed: SetSource | None = None,
    tolerance: float = 1e-3,
    max_seconds: float | None = None,
    study: str | None = None,
    attractors: bool = False,
    dask: str | None = None,
) -> Summaries:
    """Store `roa-K` for each stable fixed point K, or for the one in `seed`. `steps` may be "converge"."""
    with _opened(atlas, store, max_seconds, study) as system:
        given = _read(seed, system.loop.step.inputs)
        asked = Attraction(
            steps=steps, method=cast(Any, method), seed=given, tolerance=tolerance, attractors=attractors
        )
        return _finished(system, asked, dask).sets


def reach_forward(
    atlas: str,
    store: str | None = None,
    name: str = "forward",
    initial: SetSource | None = None,
    steps: int = 1,
    controls: int = 0,
    max_seconds: float | None = None,
    study: str | None = None,
) -> Summaries:
    """Store under `name` the image of `initial`, by default the domain, after `steps`."""
    with _opened(atlas, store, max_seconds, study) as system:
        given = _read(initial, system.loop.step.inputs - controls)
        return _finished(system, ForwardReach(name=name, initial=given, steps=steps, controls=controls)).sets


def reach_backward(
    atlas: str,
    store: str | None = None,
    targets: dict[str, SetSource] | None = None,
    steps: int | Literal["converge"] = 1,
    controls: int = 0,
    max_seconds: float | None = None,
    study: str | None = None,
    tolerance: float = 1e-3,
    dask: str | None = None,
) -> Summaries:
    """Store the preimage of each of `targets` over `steps`, under its name. `steps` may be "converge"."""
    with _opened(atlas, store, max_seconds, study) as system:
        sets: Summaries = {}
        for name, source in (targets or {}).items():
            target = read_set(source, system.loop.step.outputs)
            asked = BackwardReach(name=name, target=target, steps=steps, controls=controls, tolerance=tolerance)
            sets |= _finished(system, asked, dask).sets
        return sets


def find_control_invariant_set(
    atlas: str,
    store: str | None = None,
    controls: int | None = None,
    max_steps: int = 500,
    max_seconds: float | None = None,
    study: str | None = None,
) -> Summaries:
    """Store the largest control invariant set as `control-invariant`."""
    with _opened(atlas, store, max_seconds, study) as system:
        return _finished(system, ControlInvariance(controls=controls, max_steps=max_steps)).sets


def store_transitions(
    atlas: str, store: str | None = None, controls: int = 0, max_seconds: float | None = None, study: str | None = None
) -> dict[str, Any]:
    """Store the MAPS_TO edges of regions, with the sets `recurrent` and `leaving`, and those of any stored cells.

    Returns `edges`, a count, and `sets`. If there are cells, `cell_edges` counts theirs.
    """
    with _opened(atlas, store, max_seconds, study) as system:
        found: dict[str, Any] = {"sets": {}}
        if not graph_records(system) or RegionTransitions.applies_to(system.loop):
            outcome = _finished(system, RegionTransitions(controls=controls))
            found = dict(outcome.summary, sets=outcome.sets)
        if graph_records(system):
            count = _finished(system, CellTransitions()).summary["edges"]
            found = {"edges": count, "cell_edges": count} | found
        return found


def check_specification(
    atlas: str,
    store: str | None = None,
    name: str = "check",
    initial: SetSource | None = None,
    steps: int | Literal["forever"] = 1,
    after: int = 0,
    always: SetSource | None = None,
    avoid: SetSource | None = None,
    end: SetSource | None = None,
    dask: str | None = None,
    max_seconds: float | None = None,
    study: str | None = None,
    reach: SetSource | None = None,
) -> dict[str, Any]:
    """Store a verdict as soon as it is known, and then its tube under `name`.

    Returns `check`, `sets`, what `stopped` it, if anything, and if there is no tube, `why_no_tube`.
    """
    with _opened(atlas, store, max_seconds, study) as system, spreading(dask) as spread:
        size, sources = system.loop.step.outputs, {"always": always, "avoid": avoid, "end": end, "reach": reach}
        sets = {key: read_conditional_set(source, size) for key, source in sources.items() if source is not None}
        check = SpecificationCheck(name=name, initial=_read(initial, size) or [], steps=steps, after=after, **sets)
        outcome = work_out(system, check, spread)
        for error in outcome.errors:
            raise error
        found = {"check": outcome.summary or dict(check.pending), "sets": outcome.sets, "stopped": outcome.stopped}
        return found | ({"why_no_tube": outcome.unknown[name]} if outcome.unknown else {})


@contextmanager
def spreading(dask: str | None) -> Iterator[Spreader | None]:
    """What maps a function over a list on a Dask cluster, if an address is given."""
    if dask is None:
        yield None
        return
    from functools import partial

    from flows import cluster

    with cluster.connected(dask) as client:
        yield partial(cluster.mapped, client)


def _read(source: SetSource | None, dimension: int) -> list[Polyhedron] | None:
    return None if source is None else read_set(source, dimension)


def _finished(system: StoredSystem, analysis: Analysis, dask: str | None = None) -> Outcome:
    """A stage that runs alone raises what a whole run would only note. A fixed point may lack a seed, though."""
    with spreading(dask) as spread:
        outcome = work_out(system, analysis, spread)
    if outcome.stopped:
        raise StoppedError(outcome.stopped)
    for error in (error for error in outcome.errors if not isinstance(error, NoSeedError)):
        raise error
    return outcome


@contextmanager
def _opened(identity: str, store: str | None, max_seconds: float | None, study: str | None) -> Iterator[StoredSystem]:
    with time_limit(max_seconds), open_store(store) as opened:
        atlas = atlas_of(opened, identity)  # first, as an unknown id must not create a schema or a lock
        with writing(opened, atlas):
            key = None if study is None else study_key(study)
            loop = (study and key and identity == atlas and _loop_of(opened, atlas, study, key)) or load_loop(
                opened, identity
            )
            stored = StoredAtlas.open(opened, loop.partition)
            require_complete(stored)
            if not stored.verify():
                raise InputError(f"an earlier polymarch marched atlas {atlas} wrongly: run its study again")
            stored.ensure_index()
            system = StoredSystem(loop, stored, key)
            if not system.is_stored:
                system.save(stored.name)
            yield system


def _loop_of(store: Store, atlas: str, study: str, key: StudyKey) -> ClosedLoop | None:
    """The one that was stored for a study, or else the one that it describes, if that is on this atlas."""
    with suppress(DamageError, InputError):
        if (known := system_of_study(store, atlas, key)) is not None:
            return load_loop(store, known)
    return loop if (loop := Study(study).loop).partition.id == atlas else None
