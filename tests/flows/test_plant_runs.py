"""Formulas, disturbances and checks in stored runs."""

import json
import signal
import tomllib
from pathlib import Path

import distributed
import numpy as np
import pytest

import polymarch as pm
from flows import stages
from flows.progress import listening
from tests.support import relay
from tests.support.commands import (
    COMMAND,
    ask,
    polymarch,
    polymarch_json,
    running,
    save_network,
    wait_until,
    write_study,
)
from tests.support.networks import linear

CONTROLLER = pm.Network([([[3, 1], [-3, -1]], [0.5, 0.5]), ([[-2.5, 2.5]], [0])])
PLANT = """[plant]
states = ["theta", "omega"]
controls = ["u"]
control_lower = [-4.0]
control_upper = [4.0]
next = ["theta + 0.05 * omega", "omega + 0.05 * (10 * sin(theta) + u)"]
"""
BASINS = '[roa]\nsteps = "converge"\ntolerance = 0.01\n'
CHECK = """[[check]]
name = "<calm>"
from = { lower = [-0.1, -0.1], upper = [0.1, 0.1] }
steps = 30
always = { lower = [-0.2, -1.0], upper = [0.2, 1.0] }
"""


def write_checks(controller=CONTROLLER, text=PLANT + CHECK):
    save_network("gate.npz", controller)
    Path("gate.toml").write_text('[network]\npath = "gate.npz"\n' + text)
    return "gate.toml"


def test_formulas_share_the_controllers_atlas_but_not_their_sets(store):
    more = '[[forward]]\nname = "next"\nfrom = { vertices = [[0, 0], [0.1, 0], [0, 0.1]] }\n'
    more += "[require]\nmin_volume = { roa-1 = 1.0 }\n"
    heavy = pm.run(write_study(CONTROLLER, PLANT + BASINS + more + CHECK, name="heavy"), store)
    pushed = "[disturbance]\nmatrix = [[0.0], [0.05]]\nlower = [-0.1]\nupper = [0.1]\n"
    light = pm.run(write_study(CONTROLLER, PLANT.replace("10 *", "3 *") + BASINS + pushed, name="light"), store)
    assert heavy["requirements"]["met"] and light["atlas"]["reused"] and light["atlas"]["regions"] == 3
    assert [fixed["stability"] for fixed in heavy["fixed_points"]] == ["unstable", "stable", "unstable"]
    assert light["sets"]["roa-0"]["volume"] > heavy["sets"]["roa-1"]["volume"] and "settles" in light["sets"]["roa-0"]
    assert pm.run("heavy.toml", store)["sets"] == heavy["sets"]
    where = polymarch_json("locate", "heavy.toml", "--at", "0.05,0.01", "--json", "--store", store)
    assert {"roa-1", "<calm>"} <= set(where["sets"]) and "roa-0" not in where["sets"] and where["next"][0] == 0.0505
    with pm.open_atlas(heavy["atlas"]["id"], store) as atlas:
        assert [check.problems for check in pm.audit(atlas) if not check.passed] == []
        assert len(pm.query(atlas, "set-regions", set="roa-1")) == 3
        assert [row["verdict"] for row in pm.query(atlas, "checks")] == ["holds"]
        pm.export(pm.stored_sets(atlas)["roa-1"], "json", "basin.json")
    assert (
        pm.run(write_study(CONTROLLER, PLANT + '[[forward]]\nname = "again"\nfrom = "basin.json"'), store)["sets"][
            "again"
        ]["volume"]
        > 0
    )


def test_a_robust_safety_filter_is_stored():
    text = "controls = 1\n[disturbance]\nmatrix = [[1.0]]\nlower = [-0.25]\nupper = [0.25]\n[control_invariant]"
    assert pm.run(write_study(linear([[2.0, 1.0]]), text, half=1.0), "store")["sets"]["control-invariant"][
        "volume"
    ] == pytest.approx(1.5)
    (allowed,) = polymarch_json("locate", "study.toml", "--at", "0.1", "--json", "--store", "store")["controls"]
    assert allowed["lower"] + allowed["upper"] == pytest.approx([-0.7, 0.3], abs=1e-6)


def test_a_safety_filter_for_formulas_is_stored():
    text = PLANT + "[control_invariant]\nfree_controls = "
    closed, free = (pm.run(write_study(linear([[0.0, 0.0]]), text + word), "store") for word in ("false", "true"))
    assert closed["sets"]["control-invariant"]["volume"] == 0 < free["sets"]["control-invariant"]["volume"]
    where = polymarch_json("locate", "study.toml", "--at", "0,0", "--json", "--store", "store")
    assert where["sets"] == ["control-invariant"] and where["safe_control"] == [0]
    assert [(part["lower"], part["upper"]) for part in where["controls"]] == [([-4], [4])]
    with pm.open_atlas("study.toml", "store") as atlas:
        assert [check.problems for check in pm.audit(atlas) if not check.passed] == []
    with pytest.raises(pm.InputError, match=r"line \d+.*need a plant of formulas"):
        pm.run(write_study(linear([[0.5]]), "[control_invariant]\nfree_controls = true"), "store")


def test_a_mistake_in_a_formula_names_its_line():
    study = write_checks(text=PLANT.replace("sin(theta)", "sin(teta)") + CHECK)
    assert "line 8: plant: next[1], column 26: the name 'teta'" in polymarch("run", study, status=2).stderr


def test_basins_resume_where_they_stopped():
    study, notes = write_study(CONTROLLER, PLANT + BASINS.replace("0.01", "0.002")), []

    def listen(stage, note):
        notes.extend([note] * ("cells" in note))
        if len(notes) == 4 and "cells" in note:
            raise KeyboardInterrupt

    with listening(listen):
        assert pm.run(study, "store")["stopped"] == "interrupted"
        assert pm.run(study, "store")["sets"]["undecided"]["converged"]
    counts = [int(note.split()[0].replace(",", "")) for note in notes]
    assert counts[4] > counts[2]


def test_checks_gate_a_run_and_show_in_its_history(store):
    assert (
        polymarch_json("run", write_checks(), "--json", "--no-report", "--store", store)["checks"]["<calm>"]["verdict"]
        == "holds"
    )
    summary = polymarch_json(
        "run", write_checks(linear([[-1.0, 0.0]])), "--json", "--no-report", "--store", store, status=4
    )
    witness = summary["checks"]["<calm>"]["witness"]
    assert (
        set(witness) == {"state", "time", "disturbances", "parameters", "broken"}
        and summary["sets"]["<calm>"]["side"] == "outer"
    )
    history = polymarch("history", "gate.toml", "--store", store).stdout
    assert history.index("holds") < history.index("violated")


def test_an_undecided_check_goes_on_in_the_next_run():
    text = '[plant]\nstates = ["x", "y"]\ncontrols = ["u"]\nnext = ["sin(40 * x)^2", "1 - cos(40 * x)^2"]\n'
    text += '[[check]]\nname = "c"\nfrom = { lower = [0.0, 0.0], upper = [1.0, 1.0] }\n'
    text += "steps = 1\nend = { A = [[1.0, -1.0]], b = [0.001] }"
    study, notes = write_checks(text=text), []

    def listen(stage, note):
        notes.extend([note] * ("proved" in note))
        if "proved" in note and not note.startswith(("0", "100")) and "stopped" not in notes:
            notes.append("stopped")
            raise KeyboardInterrupt

    with listening(listen):
        first = pm.run(study, "store")
        assert (
            first["stopped"] and first["checks"]["c"]["verdict"] == "unknown" and 0 < first["checks"]["c"]["share"] < 1
        )
        assert pm.run(study, "store")["checks"]["c"]["verdict"] == "holds"
    assert len(notes) - notes.index("stopped") < notes.index("stopped")


def test_a_check_is_refined_on_a_dask_cluster(prefect_api):
    options = {"processes": False, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, silence_logs=50, **options) as cluster:
        summary = polymarch_json(
            "run", write_checks(), "--json", "--no-report", "--store", "store", "--dask", cluster.scheduler_address
        )
        assert summary["checks"]["<calm>"]["verdict"] == "holds" and cluster.scheduler.n_tasks > 0


@pytest.mark.parametrize("table", [relay.BASINS.replace("0.03", "0.01"), relay.FOREVER], ids=["basins", "forever"])
def test_cells_on_a_dask_cluster_are_those_of_one_process(table, monkeypatch):
    options = {"processes": False, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    monkeypatch.setattr("pipeline.enclosure.cell_images._CELLS_EACH_TASK", 16)
    monkeypatch.setattr("pipeline.methods.enclosing.labelling._TASKS", 2)
    alone = pm.run(relay.relay_study(table), "store", prefect=False)
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, silence_logs=50, **options) as cluster:
        plain = pm.run(relay.relay_study(), "other", prefect=False)["system"]["id"]
        given = {"store": "other", "dask": cluster.scheduler_address}
        if table == relay.FOREVER:
            check = tomllib.loads(table)["check"][0]
            sets = stages.check_specification(plain, initial=check.pop("from"), **check, **given)["sets"]
        else:
            sets = stages.grow_regions_of_attraction(plain, **tomllib.loads(table)["roa"], **given)
        assert cluster.scheduler.n_tasks > 0
    assert {name: (facts["volume"], facts.get("graph")) for name, facts in sets.items()} == {
        name: (facts["volume"], facts.get("graph")) for name, facts in alone["sets"].items()
    }


def test_a_bad_controller_fails_the_next_scheduled_run(prefect_api):
    def verdicts():
        artifacts = [a for a in ask(prefect_api, "artifacts") if a["key"] == "polymarch-gate"]
        states = {run["id"]: run["state_type"] for run in ask(prefect_api, "flow_runs")}
        return {
            states.get(a["flow_run_id"]): json.loads(a["data"].strip("`json\n"))["checks"]["<calm>"] for a in artifacts
        }

    with running([*COMMAND, "schedule", write_checks(), "--every", 10, "--store", "store", "--no-report"]) as server:
        wait_until(lambda: "COMPLETED" in verdicts())
        save_network("bad.npz", linear([[-1.0, 0.0]]))
        Path("bad.npz").replace("gate.npz")
        wait_until(lambda: "FAILED" in verdicts())
        server.send_signal(signal.SIGINT)
        server.wait(60)
    assert np.abs(verdicts()["FAILED"]["witness"]["state"]).max() <= 0.1
