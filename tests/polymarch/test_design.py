"""One pipeline: an outside analysis is served as our own are, and nothing above the methods asks the loop's kind."""

import ast
import importlib
import json
import sys
from pathlib import Path

import numpy as np
import pytest

import polymarch as pm
from pipeline.analysis.analysis import KNOWN
from tests.support.commands import COMMAND, polymarch_json, running, write_study
from tests.support.published import ROOT

NETWORK = pm.Network([([[1, 0], [-1, 0], [0, 1], [0, -1]], [0] * 4), ([[3, -0.5, 0, 0], [3, 0, 0.5, -0.5]], [0, 0])])
KINDS = {"regularity", "Regularity", "is_affine", "plant", "Subject", "subject", "disturbance", "Loop", "Plant"}


@pytest.fixture
def gain():
    yield importlib.import_module("tests.support.largest_gain").LargestGain
    del KNOWN["gain"], sys.modules["tests.support.largest_gain"]


def test_an_outside_analysis_is_run_stored_reused_queried_and_reported(gain, store, monkeypatch):
    runs, run = [], gain.run
    monkeypatch.setattr(gain, "run", lambda self, context: runs.append(self.norm) or run(self, context))
    summary = pm.run(study := write_study(NETWORK, "[gain]\nnorm = 1"), store, out="out")
    assert summary["gain"]["factor"] == 6 and "gain is at most 6." in Path("out/report.html").read_text()
    assert pm.run(study, store)["gain"] == summary["gain"] and runs == [1]
    with pm.open_atlas(study, store) as atlas:
        (row,) = pm.query(atlas, "MATCH (f:Finding {name: 'gain'}) WHERE f.system = $system RETURN f.summary AS said")
        assert json.loads(row["said"]) == summary["gain"]
        assert "gain" in [row["name"] for row in pm.query(atlas, "findings")]
        assert {check.name: check.passed for check in pm.audit(atlas)}["gain passes its own check"]
        assert pm.analyse(atlas, gain(norm=1)).factor == 6
    spectral = np.linalg.norm([[3, 0], [3, 0.5]], 2)
    assert pm.run(write_study(NETWORK, "[gain]"), store)["gain"]["factor"] == pytest.approx(spectral)
    history = polymarch_json("list", "--store", store, "--json")
    assert len(history) == 1 and runs == [1, 1, 2]


def test_its_settings_and_its_check_are_heeded(gain, monkeypatch):
    with pytest.raises(pm.InputError, match=r"line \d+.*gain\.norm"):
        pm.run(write_study(NETWORK, "[gain]\nnorm = 3"), "store")
    run = gain.run
    monkeypatch.setattr(gain, "run", lambda self, context: type(found := run(self, context))(1.0, found.region))
    summary = pm.run(write_study(NETWORK, "[gain]"), "store")
    assert "gain" not in summary and "finite differences" in summary["unknown"]["gain"]


def test_an_installed_package_offers_it_to_the_command_line(monkeypatch):
    Path("gains-1.dist-info").mkdir()
    Path("gains-1.dist-info/METADATA").write_text("Name: gains\nVersion: 1\n")
    Path("gains-1.dist-info/entry_points.txt").write_text("[polymarch.analyses]\ngain = gains:LargestGain\n")
    Path("gains.py").write_text((ROOT / "tests/support/largest_gain.py").read_text())
    with running([*COMMAND, "run", write_study(NETWORK, "[gain]\nnorm = 1"), "--no-report", "--out", "."]) as process:
        assert process.wait() == 0
    assert json.loads(Path("summary.json").read_text())["gain"]["factor"] == 6


def conditions(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.If | ast.IfExp | ast.While):
            yield node.test
        elif isinstance(node, ast.Match):
            yield node.subject
        elif isinstance(node, ast.comprehension):
            yield from node.ifs
        elif isinstance(node, ast.BoolOp):
            yield from node.values[:-1]


def test_nothing_above_the_methods_branches_on_the_kind_of_loop():
    """Reading a study's `[plant]` is what builds the loop, so that one module is left out."""
    files = [
        file
        for folder in ("pipeline/analysis", "pipeline/drawing", "flows", "graphstore")
        for file in (ROOT / folder).rglob("*.py")
    ]
    assert len(files) > 70
    assert not [
        f"{file.relative_to(ROOT)}:{node.lineno}"
        for file in set(files) - {ROOT / "flows/study/study.py"}
        for condition in conditions(ast.parse(file.read_text()))
        for node in ast.walk(condition)
        if getattr(node, "attr", getattr(node, "id", None)) in KINDS
    ]
