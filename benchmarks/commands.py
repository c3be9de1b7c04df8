"""Whole commands, with their imports, of whichever polymarch comes first on the path."""

import json
import os
import subprocess
import sys
import tempfile
import time
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from benchmarks.measure import Measure


def command(*arguments: Any) -> Measure:
    """The answer is what it printed."""
    package = PathFinder.find_spec("polymarch")
    assert package and package.origin, "run this from the checkout"
    line, started = [sys.executable, "-m", "polymarch", *map(str, arguments)], time.perf_counter()
    with subprocess.Popen(line, cwd=Path(package.origin).parents[1], stdout=subprocess.PIPE, text=True) as process:
        printed, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) in (1, 2):
        sys.exit(f"{' '.join(line[2:])} has failed")
    return Measure(time.perf_counter() - started, usage.ru_maxrss / 1000, printed)


def run(study: Any, store: str, *options: Any, report: bool = False) -> Measure:
    """The answer is the summary."""
    with tempfile.TemporaryDirectory() as out:
        flags = ["--json", "--no-prefect", "--report" if report else "--no-report", *options]
        done = command("run", study, "--store", store, "--out", out, *flags)
    return done._replace(answer=json.loads(done.answer))
