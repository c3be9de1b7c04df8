"""A whole study, stage by stage. The same steps serve a direct run and the parent flow."""

import json
import logging
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from flows import stages
from flows.ahead import analyses_following
from flows.enumeration import check_limits, enumerate_study
from flows.progress import tell
from flows.requirements import unmet
from flows.study.schema import RequireTable
from flows.study.sets import read_set
from flows.study.study import Study
from graphstore import catalogue
from graphstore.atlas import StoredAtlas
from graphstore.files import check_writable, write_text
from graphstore.loops import hash_of_study, under
from graphstore.opening import open_store, resolve_address
from graphstore.results import save_run
from graphstore.store import Store
from pipeline.analysis.warming import compiling_beside
from pipeline.errors import INTERRUPTED, OUT_OF_TIME, StoppedError, UnprovedError
from pipeline.numerics.cores import worker_count, working_with
from pipeline.numerics.deadline import GRACE_SECONDS, seconds_left, time_limit

Caller = Callable[[Callable[..., Any]], Callable[..., Any]]
"""Gives, for a stage, what to call: the stage itself, or its flow."""
_NO_SEED = "no seed was found around its fixed point"


def default_folder(name: str) -> Path:
    return Path("results") / (re.sub(r"[^\w.-]+", "-", name).strip(".-")[:80] or "study")


def run_study(
    study: str,
    store: str | None = None,
    out: str | None = None,
    workers: int | None = None,
    max_regions: int | None = None,
    max_seconds: float | None = None,
    dask: str | None = None,
    report: bool = True,
    *,
    caller: Caller = lambda stage: stage,
) -> dict[str, Any]:
    """Run a study, record the run in the store, write the summary and the report to `out`, and return the summary."""
    check_limits(workers, max_regions, max_seconds, dask)
    loaded, address, started = Study(study), resolve_address(store), time.monotonic()
    loaded.terrain.warn_beyond_limits()
    if out is not None:
        check_writable(Path(out) / "summary.json")
    with (
        compiling_beside(worker_count(workers)),
        open_store(address, create=True) as opened,
        opened.writing(loaded.terrain.id),
    ):
        with (
            time_limit(None if max_seconds is None else max_seconds - (time.monotonic() - started)),
            working_with(workers),
            analyses_following(loaded, report and out is not None),
        ):
            marched = caller(enumerate_study)(str(loaded.path), address, workers, max_regions, seconds_left(), dask)
            summary = _first_summary(loaded, marched)
            if not summary["stopped"]:
                try:
                    _analyse(loaded, _Stages(caller, summary, opened, loaded), dask)
                except (StoppedError, KeyboardInterrupt) as stop:
                    summary["stopped"] = getattr(stop, "cause", INTERRUPTED)
                    summary["sets"] |= getattr(stop, "sets", {})
            seconds = None
            if summary["stopped"] == INTERRUPTED:
                seconds = -GRACE_SECONDS  # the findings, without a picture
            elif max_seconds is not None:
                seconds = max(max_seconds - (time.monotonic() - started), -GRACE_SECONDS)
        if loaded.file.require or loaded.checks:
            problems = unmet(loaded.file.require or RequireTable(), summary)
            summary["requirements"] = {"met": not problems, "unmet": problems}
        save_run(opened, summary, loaded.path)
        if out is not None:
            write_text(Path(out) / "summary.json", json.dumps(summary, indent=2) + "\n")
            if report:
                from flows.report.page import write_report

                tell("report")
                atlas = StoredAtlas.open(opened, summary["atlas"]["id"])
                atlas.study = loaded.key
                atlas = under(atlas, hash_of_study(atlas))
                with time_limit(seconds), working_with(workers):
                    write_report(Path(out) / "report.html", loaded, atlas, summary)
    return summary


def _first_summary(study: Study, marched: dict[str, Any]) -> dict[str, Any]:
    undecided = {"verdict": "unknown", "reason": "the run stopped before this was checked"}
    return {
        "study": study.name,
        "atlas": marched["atlas"],
        "fixed_points": [],
        "homeomorphism": undecided if study.is_autonomous and not study.terrain.is_enclosed else None,
        "sets": {},
        "unknown": {},
        "seconds": marched["seconds"],
        "stopped": marched["stopped"],
        **({"checks": dict.fromkeys(study.checks, undecided | {"witness": None})} if study.checks else {}),
    } | study.terrain.network.about_squash()


class _Stages:
    def __init__(self, caller: Caller, summary: dict[str, Any], store: Store, study: Study) -> None:
        self.summary, self._caller, self._store, self._study = summary, caller, store, study

    def call(self, timer: str, stage: Callable[..., Any], **settings: Any) -> Any:
        started, seconds = time.monotonic(), self.summary["seconds"]
        if seconds_left() == 0:
            raise StoppedError(OUT_OF_TIME)
        try:
            return self._caller(stage)(
                self.summary["atlas"]["id"], self._store.address, max_seconds=seconds_left(), **settings
            )
        finally:
            seconds[timer] = seconds.get(timer, 0.0) + time.monotonic() - started

    def make(self, names: list[str], timer: str, stage: Callable[..., Any], /, **settings: Any) -> Any:
        """Call a stage that makes the named sets. Those that it cannot prove are unknown, and the run goes on."""
        try:
            found, reason = self.call(timer, stage, study=str(self._study.path.resolve()), **settings), None
        except UnprovedError as error:
            found, reason = {}, str(error)
            logging.getLogger("polymarch").warning("There is no %s: %s.", ", ".join(names), reason)
        sets = found["sets"] if stage in (stages.store_transitions, stages.check_specification) and found else found
        self.summary["sets"] |= sets
        if missing := [name for name in names if name not in sets]:
            self.summary["unknown"] |= dict.fromkeys(missing, reason or found.get("why_no_tube") or _NO_SEED)
            atlas = StoredAtlas.open(self._store, self.summary["atlas"]["id"])
            atlas.study = self._study.key
            catalogue.assign(atlas, dict.fromkeys(missing))
        return found


def _analyse(study: Study, run: _Stages, dask: str | None) -> None:
    file, summary, controls = study.file, run.summary, study.controls
    if study.is_autonomous:
        summary["fixed_points"] = run.call("fixed_points", stages.find_fixed_points, study=str(study.path.resolve()))
    if study.is_autonomous and not study.terrain.is_enclosed:
        summary["homeomorphism"] = run.call("homeomorphism", stages.check_homeomorphism)
    if file.roa:
        stable = [number for number, fixed in enumerate(summary["fixed_points"]) if fixed["stability"] == "stable"]
        names = [
            f"roa-{number}"
            for number in stable
            if study.seed is None or _is_in_seed(study, summary["fixed_points"][number]["point"])
        ]
        names += ["escapes", "undecided"] if file.roa.steps == "converge" else []
        with study.blaming_seed():
            run.make(
                names,
                "roa",
                stages.grow_regions_of_attraction,
                seed=study.seed,
                **file.roa.model_dump(exclude={"seed"}),
            )
    for table in file.forward:
        settings = {"name": table.name, "initial": study.initial_sets[table.name], "steps": table.steps}
        run.make([table.name], "forward", stages.reach_forward, controls=controls, **settings)
    for target in file.backward:
        settings = {"targets": {target.name: study.targets[target.name]}, "steps": target.steps}
        run.make([target.name], "backward", stages.reach_backward, controls=controls, **settings)
    if file.control_invariant is not None:
        settings = {"controls": study.steering_controls, "max_steps": file.control_invariant.max_steps}
        run.make(["control-invariant"], "control_invariant", stages.find_control_invariant_set, **settings)
    if file.transitions is not None and (
        found := run.make(["recurrent", "leaving"], "transitions", stages.store_transitions, controls=controls)
    ):
        summary["transitions"] = {"edges": found["edges"]}
    for name, settings in study.checks.items():
        if found := run.make([name], "check", stages.check_specification, dask=dask, **settings):
            summary["checks"][name] = found["check"]
            if found["stopped"]:
                raise StoppedError(found["stopped"])


def _is_in_seed(study: Study, point: list[float]) -> bool:
    return study.seed is not None and any(part.contains(point) for part in read_set(study.seed, len(point)))
