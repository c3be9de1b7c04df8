"""A whole study, stage by stage. The same steps serve a direct run and the parent flow."""

import json
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from flows import stages
from flows.enumeration import check_limits, enumerate_study
from flows.progress import INTERRUPTED, OUT_OF_TIME, StoppedError, deadline_in, tell
from flows.requirements import unmet
from flows.study.study import Study
from graphstore.atlas import StoredAtlas
from graphstore.files import check_writable, write_text
from graphstore.opening import open_store, resolve_address
from graphstore.results import save_run

Caller = Callable[[Callable[..., Any]], Callable[..., Any]]
"""Gives, for a stage, what to call: the stage itself, or its flow."""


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
    loaded, address, deadline = Study(study), resolve_address(store), deadline_in(max_seconds)
    loaded.terrain.warn_beyond_limits()
    if out is not None:
        check_writable(Path(out) / "summary.json")
    with open_store(address, create=True) as opened, opened.writing(loaded.terrain.id):
        seconds_left = None if max_seconds is None else max(deadline - time.monotonic(), 0.0)
        marched = caller(enumerate_study)(str(loaded.path), address, workers, max_regions, seconds_left, dask)
        undecided = {"verdict": "unknown", "reason": "the run stopped before this was checked"}
        summary = {
            "study": loaded.name,
            "atlas": marched["atlas"],
            "fixed_points": [],
            "homeomorphism": undecided if loaded.is_autonomous else None,
            "sets": {},
            "seconds": marched["seconds"],
            "stopped": marched["stopped"],
        }
        if not summary["stopped"]:
            try:
                _analyse(loaded, _Stages(caller, summary, address, deadline))
            except (StoppedError, KeyboardInterrupt) as stop:
                summary["stopped"] = stop.cause if isinstance(stop, StoppedError) else INTERRUPTED
        if loaded.file.require:
            problems = ["the run stopped early"] if summary["stopped"] else unmet(loaded.file.require, summary)
            summary["requirements"] = {"met": not problems, "unmet": problems}
        save_run(opened, summary)
        if out is not None:
            write_text(Path(out) / "summary.json", json.dumps(summary, indent=2) + "\n")
            if report and summary["stopped"] != INTERRUPTED:
                from flows.report.page import write_report

                tell("report")
                write_report(
                    Path(out) / "report.html", loaded, StoredAtlas.open(opened, summary["atlas"]["id"]), summary
                )
    return summary


class _Stages:
    def __init__(self, caller: Caller, summary: dict[str, Any], address: str, deadline: float) -> None:
        self.summary, self._caller, self._address, self._deadline = summary, caller, address, deadline

    def call(self, timer: str, stage: Callable[..., Any], *, stepwise: bool = True, **settings: Any) -> Any:
        started, seconds = time.monotonic(), self.summary["seconds"]
        if started >= self._deadline:
            raise StoppedError(OUT_OF_TIME)
        if stepwise and self._deadline < float("inf"):
            settings["max_seconds"] = self._deadline - started
        try:
            return self._caller(stage)(self.summary["atlas"]["id"], self._address, **settings)
        finally:
            seconds[timer] = seconds.get(timer, 0.0) + time.monotonic() - started


def _analyse(study: Study, run: _Stages) -> None:
    file, summary, sets, controls = study.file, run.summary, run.summary["sets"], study.controls
    if study.is_autonomous:
        summary["fixed_points"] = run.call("fixed_points", stages.find_fixed_points, stepwise=False)
        summary["homeomorphism"] = run.call("homeomorphism", stages.check_homeomorphism, stepwise=False)
    if file.roa:
        settings = file.roa.model_dump(exclude={"seed"})
        with study.blaming_seed():
            sets |= run.call("roa", stages.grow_regions_of_attraction, seed=study.seed, **settings)
    for table in file.forward:
        settings = {"name": table.name, "initial": study.initial_sets[table.name], "steps": table.steps}
        sets |= run.call("forward", stages.reach_forward, controls=controls, **settings)
    for steps in sorted({table.steps for table in file.backward}):
        targets = {table.name: study.targets[table.name] for table in file.backward if table.steps == steps}
        sets |= run.call("backward", stages.reach_backward, targets=targets, steps=steps, controls=controls)
    if file.control_invariant is not None:
        limit = file.control_invariant.max_steps
        sets |= run.call("control_invariant", stages.find_control_invariant_set, controls=controls, max_steps=limit)
    if file.transitions is not None:
        found = run.call("transitions", stages.store_transitions, stepwise=False, controls=controls)
        summary["transitions"] = {"edges": found["edges"]}
        sets |= found["sets"]
