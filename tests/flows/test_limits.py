"""Time limits and Ctrl-C inside one long step."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest

import polymarch as pm
from flows import stages
from pipeline.errors import StoppedError
from pipeline.numerics import deadline
from tests.support.commands import running, write_study
from tests.support.networks import contraction, linear

ANNOUNCING = """
import sys, polymarch as pm
from flows.progress import listening
with listening(lambda stage, note: print(stage, note, flush=True)):
    print(pm.run("study.toml", "store")["stopped"])
"""


@pytest.mark.parametrize(
    ("stage", "settings"),
    [
        (stages.find_fixed_points, {}),
        (stages.check_homeomorphism, {}),
        (stages.grow_regions_of_attraction, {"steps": "converge"}),
        (stages.reach_forward, {}),
        (stages.reach_backward, {"targets": {"high": {"lower": [0, 0]}}}),
        (stages.find_control_invariant_set, {}),
        (stages.store_transitions, {}),
    ],
)
def test_each_stage_stops_inside_its_first_step(monkeypatch, stage, settings):
    from flows.enumeration import enumerate_study

    atlas = enumerate_study(write_study(contraction(0, 2)), "store")["atlas"]["id"]
    monkeypatch.setattr(deadline.checkpoint, "__defaults__", (0.0,))
    with pytest.raises(StoppedError):
        stage(atlas, "store", max_seconds=0, **settings)
    with pm.open_atlas(atlas, "store") as stored:
        assert pm.stored_sets(stored) == {}
    assert stage(atlas, "store", **settings)


def test_a_report_that_runs_out_of_time_has_its_findings(monkeypatch):
    pm.run(write_study(contraction(0, 2)), "store")
    monkeypatch.setattr(deadline.checkpoint, "__defaults__", (0.0,))
    assert pm.run("study.toml", "store", out="out", max_seconds=0)["stopped"] == "max-seconds"
    assert all(words in Path("out/report.html").read_text() for words in ("no time to draw", "reached its time limit"))


def test_ctrl_c_ends_a_long_analysis():
    write_study(linear([[0.6, -0.8], [0.8, 0.6]]), '[[forward]]\nname = "far"\nsteps = 1000000')
    with running([sys.executable, "-c", ANNOUNCING], stdout=subprocess.PIPE, text=True) as process:
        next(line for line in process.stdout if line.startswith("far step 5 "))
        process.send_signal(signal.SIGINT)
        assert process.communicate()[0].split()[-1] == "interrupted"
