"""The product's other work, made ready to be measured."""

import contextlib
import csv
import io
import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import polymarch as pm
from benchmarks.cases import PUBLISHED
from flows import stages
from graphstore.locating import describe_state
from polymarch.cli import app

Work = Callable[[], Any]


def command(*arguments: Any) -> Work:
    line = [sys.executable, "-m", "polymarch", *map(str, arguments)]
    return lambda: subprocess.run(line, check=True, capture_output=True).stdout


def study(path: Path, store: str) -> Work:
    """Through the command line's own entry point, less the imports. It returns the summary."""

    def work() -> Any:
        with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()) as printed:
            app(
                ["run", str(path), "--store", store, "--out", out, "--no-report", "--no-prefect", "--json"],
                standalone_mode=False,
            )
        return json.loads(printed.getvalue())

    return work


def stage(name: str, atlas: str, store: str, settings: dict[str, Any]) -> Work:
    """One analysis of an atlas that is stored already, reading it and writing the results included."""
    copy = tempfile.TemporaryDirectory()
    shutil.copytree(store, copy.name, dirs_exist_ok=True)
    return lambda: {key: facts["volume"] for key, facts in getattr(stages, name)(atlas, copy.name, **settings).items()}


def lookups(atlas: str, store: str) -> Work:
    """Returns the median and the worst milliseconds of `neighbors` and of `locate`, at states in and around the set."""
    graph, states = pm.open_atlas(atlas, store), np.random.default_rng(0).uniform([-3, -4], [1, 4], (60, 2))
    regions = [describe_state(graph, state)["region"] for state in states[:10]]
    pm.query(graph, "neighbors", region=regions[0])

    def milliseconds(call: Callable[[Any], Any], items: Any) -> tuple[float, float]:
        times = []
        for item in items:
            started = time.perf_counter()
            call(item)
            times.append(1000 * (time.perf_counter() - started))
        return float(np.median(times)), max(times)

    return lambda: (
        milliseconds(lambda region: pm.query(graph, "neighbors", region=region), regions),
        milliseconds(lambda state: describe_state(graph, state), states[10:]),
    )


def parquet(atlas: str, store: str) -> Work:
    def work() -> None:
        with tempfile.TemporaryDirectory() as folder, pm.open_atlas(atlas, store) as graph:
            pm.export(graph, "parquet", folder)

    return work


def report(path: Path, store: str) -> Work:
    """Of a study whose results are stored. Returns its megabytes."""

    def work() -> float:
        with tempfile.TemporaryDirectory() as out:
            pm.run(path, store, out=out, prefect=False)
            return (Path(out) / "report.html").stat().st_size / 1e6

    return work


def verdicts() -> tuple[int, list[float]]:
    """How many of the ACAS Xu verdicts are right, and each command's seconds."""
    folder, right, times = PUBLISHED / "acasxu", 0, []
    for row in csv.DictReader((folder / "verdicts.csv").read_text().splitlines()):
        files = folder / f"ACASXU_run2a_{row['network']}_batch_2000.onnx", folder / f"prop_{row['property']}.vnnlib"
        started = time.perf_counter()
        right += command("verify", *files, "--timeout", 116)().split()[0].decode() == row["verdict"]
        times.append(time.perf_counter() - started)
    return right, times
