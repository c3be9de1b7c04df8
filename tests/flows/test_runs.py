import contextlib
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import polymarch as pm
from flows import stages
from flows.progress import StoppedError, listening
from graphstore.local import servers
from tests.support.commands import (
    COMMAND,
    contents,
    polymarch,
    polymarch_json,
    running,
    tamper,
    wait_until,
    write_study,
)
from tests.support.networks import contraction, cube, linear, random_network

NETWORK = contraction(0, 2)
LARGE = random_network(0, 2, 56, 56, 56, 56, 1)
# A run that says when it has started to march, so that a test can strike at a chosen moment after that.
ANNOUNCING = """
import sys, polymarch as pm
from flows.progress import listening
from graphstore.embedded import EmbeddedStore
from pipeline.marching import walk
walk.BATCH_REGIONS = EmbeddedStore.batch_rows = 1500
with listening(lambda stage, note: print(stage, note, flush=True)):
    sys.exit(3 if pm.run("study.toml", sys.argv[1])["stopped"] else 0)
"""


def announcing_run(store):
    return running([sys.executable, "-c", ANNOUNCING, store], stdout=subprocess.PIPE, text=True)


def wait_for_regions(process, count):
    for line in process.stdout:
        words = line.split()
        if words[0] not in ("estimate", "march") or (words[1:] and int(words[1].replace(",", "")) >= count):
            return


@pytest.fixture(scope="module")
def undisturbed():
    return contents(pm.enumerate_regions(LARGE, cube(2, 3)))


def assert_resumes(store, undisturbed):
    with pm.open_atlas("study.toml", store) as atlas:
        before = len(atlas)
    summary = pm.run("study.toml", store)["atlas"]
    assert (summary["complete"], summary["marched"]) == (True, len(undisturbed[0]) - before)
    with pm.open_atlas("study.toml", store) as atlas:
        assert contents(atlas) == undisturbed
        assert pm.query(atlas, "MATCH (r:Region) RETURN count(*) AS n") == [{"n": len(undisturbed[0])}]
    return before


def assert_published_summary(summary):
    assert [summary["atlas"][key] for key in ("regions", "edges", "volume", "complete")] == [
        248,
        458,
        pytest.approx(30),
        True,
    ]
    (fixed,) = summary["fixed_points"]
    assert (fixed["point"], fixed["stability"]) == (pytest.approx([0.1398910122, -0.0007708882]), "stable")
    assert summary["homeomorphism"]["verdict"] == "yes"
    roa = summary["sets"]["roa-0"]
    assert [roa[key] for key in ("kind", "steps", "invariant", "polyhedra", "components")] == [
        "roa",
        30,
        False,
        32_753,
        1,
    ]
    assert roa["volume"] == pytest.approx(10.980230, abs=1e-6)


@pytest.mark.parametrize("mode", ["--no-prefect", "--prefect"])
def test_the_published_study(published, store, prefect_api, mode):
    summary = polymarch_json(
        "run", published.study("vanderpol"), "--store", store, mode, "--json", "--out", "out", "--no-report"
    )
    assert_published_summary(summary)
    assert summary == json.loads(Path("out/summary.json").read_text())
    assert summary["atlas"]["id"] == published.atlas("vanderpol").id


@pytest.mark.slow
def test_the_taxinet_study(published, store):
    summary = pm.run(published.study("taxinet"), store)
    assert (summary["atlas"]["regions"], summary["atlas"]["edges"], len(summary["fixed_points"])) == (
        244_920,
        488_620,
        3,
    )
    assert (summary["homeomorphism"]["verdict"], summary["sets"]["roa-2"]["volume"]) == (
        "no",
        pytest.approx(15.911446, rel=1e-6),
    )
    polymarch("audit", published.study("taxinet"), "--store", store)


def test_a_second_run_reuses_everything_and_new_weights_do_not(store):
    first, second = (pm.run(write_study(NETWORK, "[roa]\nsteps = 3"), store) for _ in range(2))
    assert [(run["atlas"]["reused"], run["atlas"]["marched"] > 0) for run in (first, second)] == [
        (False, True),
        (True, False),
    ]
    assert all(first[key] == second[key] for key in ("fixed_points", "homeomorphism", "sets"))
    third = pm.run(write_study(contraction(1, 2), "[roa]\nsteps = 3"), store)
    assert not third["atlas"]["reused"]
    ids = [run["atlas"]["id"] for run in (first, second, third)]
    assert [run["atlas"]["id"] for run in polymarch_json("history", "study.toml", "--store", store, "--json")] == ids
    assert ids[2] != ids[0]


@pytest.mark.parametrize(
    ("network", "table", "shorter", "longer"),
    [
        (NETWORK, "[roa]\n", "steps = 2", "steps = 5"),
        (NETWORK, '[roa]\nmethod = "connected"\n', "steps = 2", "steps = 5"),
        (NETWORK, '[roa]\nsteps = "converge"\n', "tolerance = 0.5", "tolerance = 0.001"),
        (linear([[2.0, 0.5]]), "controls = 1\n[control_invariant]\n", "max_steps = 4", "max_steps = 99"),
    ],
    ids=["complete", "connected", "converge", "invariant"],
)
def test_steps_are_saved_and_extended(store, network, table, shorter, longer):
    pm.run(write_study(network, table + shorter), store)
    notes = []
    with listening(lambda stage, note: notes.append(note)):
        extended = pm.run(write_study(network, table + longer), store)["sets"]
    assert int(next(note for note in notes if note.startswith("step")).split()[1].rstrip(":")) > 1
    fresh = pm.run("study.toml", "fresh")["sets"]
    assert {name: (s["steps"], s["volume"]) for name, s in extended.items()} == {
        name: (s["steps"], pytest.approx(s["volume"])) for name, s in fresh.items()
    }
    assert pm.run(write_study(network, table + shorter), store)["stopped"] is None


def test_an_analysis_that_runs_out_of_time_keeps_its_step():
    atlas = pm.run(write_study(NETWORK), "store")["atlas"]["id"]
    for _ in range(3):
        with pytest.raises(StoppedError):
            stages.grow_regions_of_attraction(atlas, "store", steps=3, max_seconds=0)
    assert stages.grow_regions_of_attraction(atlas, "store", steps=3, max_seconds=0)["roa-0"]["steps"] == 3


def test_limits_leave_a_partial_atlas_that_claims_nothing(store, undisturbed):
    study = write_study(
        LARGE, '[[backward]]\nname = "high"\nto = { lower = [99] }\n[require]\nempty = ["high"]', half=3.0
    )
    partial = polymarch_json("run", study, "--store", store, "--max-regions", 500, "--json", status=3)
    assert (partial["atlas"]["regions"], partial["atlas"]["complete"], partial["sets"]) == (500, False, {})
    assert not partial["requirements"]["met"]
    assert pm.run(study, store, max_regions=700)["atlas"]["regions"] == 1200
    assert pm.run(study, store, max_seconds=0)["stopped"] == "max-seconds"
    with pm.open_atlas(study, store) as atlas, pytest.raises(pm.InputError, match="incomplete"):
        pm.forward_reach(atlas)
    assert "incomplete" in polymarch("query", study, "degree-distribution", "--store", store).stderr
    assert assert_resumes(store, undisturbed) > 1200


def test_a_partial_atlas_is_never_called_one_to_one():
    summary = pm.run(write_study(NETWORK), "store", max_regions=3)
    with pm.open_atlas("study.toml", "store") as atlas:
        assert summary["homeomorphism"]["verdict"] == pm.homeomorphism(atlas).verdict == "unknown"


def test_a_missing_edge_keeps_an_atlas_open_until_it_is_mended(store):
    whole = pm.run(write_study(NETWORK), store)["atlas"]
    tamper(store, "MATCH (:Region)-[e:ADJACENT]->(:Region) WITH e LIMIT 3 DELETE e")
    tamper(store, "MATCH (a:Atlas) SET a.complete = false")
    mended = pm.run("study.toml", store)["atlas"]
    assert 0 < mended["read"] <= 6  # the ends of the lost edges
    assert mended == whole | {"marched": 0, "volume": pytest.approx(16), "read": mended["read"]}


def test_a_false_edge_fails_the_closing_check(store):
    pm.run(write_study(NETWORK), store)
    with pm.open_atlas("study.toml", store) as atlas:
        one, other = sorted(atlas.locate(corner).id for corner in ([-2, -2], [2, 2]))
    link = "MATCH (a:Region {id: $one}), (b:Region {id: $other}) CREATE (a)-[:ADJACENT {layer: 0, neuron: 0}]->(b)"
    tamper(store, link, one=one, other=other)
    tamper(store, "MATCH (a:Atlas) SET a.complete = false")
    with pytest.raises(pm.PolymarchError, match="closing check"):
        pm.run("study.toml", store)


def test_ctrl_c_leaves_a_partial_atlas(store, undisturbed):
    write_study(LARGE, half=3.0)
    with announcing_run(store) as process:
        wait_for_regions(process, 3000)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 3
    assert 3000 <= assert_resumes(store, undisturbed) < len(undisturbed[0])


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 20))])
def test_a_killed_run_is_resumed(store, undisturbed, seed):
    random = np.random.default_rng(seed)
    write_study(LARGE, half=3.0)
    with announcing_run(store) as process:
        wait_for_regions(process, random.integers(len(undisturbed[0])))
        time.sleep(random.uniform(0, 0.2))
        process.kill()
    assert_resumes(store, undisturbed)


@pytest.mark.slow
def test_a_run_outlives_a_restart_of_neo4j(neo4j_home, neo4j_address, undisturbed):
    write_study(LARGE, half=3.0)
    with announcing_run(neo4j_address) as process:
        wait_for_regions(process, 4_000)
        neo4j_home.server("neo4j").process.kill()
        wait_until(lambda: not neo4j_home.server("neo4j").running)
        assert process.poll() is None
        servers.up(neo4j_home, ["neo4j"])
        assert neo4j_home.server("neo4j").address == neo4j_address
        process.communicate()
        assert process.returncode == 0
    assert assert_resumes(neo4j_address, undisturbed) == len(undisturbed[0])


def test_two_runs_at_once_both_succeed(store, undisturbed):
    command = [*COMMAND, "run", write_study(LARGE, half=3.0), "--store", store, "--json", "--no-report"]
    with running(command, stdout=subprocess.PIPE) as one, running(command, stdout=subprocess.PIPE) as other:
        assert sorted(json.loads(process.communicate()[0])["atlas"]["reused"] for process in (one, other)) == [
            False,
            True,
        ]
    assert_resumes(store, undisturbed)


@pytest.mark.parametrize(
    ("requirement", "met"),
    [
        ("homeomorphism = true", True),
        ("min_volume = { roa-0 = 1.0 }", True),
        ("min_volume = { roa-0 = 17 }", False),
        ("min_volume = { roa-1 = 0.1 }", False),
        ('empty = ["far"]', True),
        ('empty = ["near"]', False),
    ],
)
def test_requirements(requirement, met):
    targets = "".join(
        f'[[backward]]\nname = "{name}"\nto = {{ lower = [{at}, 0] }}\n' for name, at in (("far", 9), ("near", 0))
    )
    summary = pm.run(
        write_study(linear(np.eye(2) / 2), f"[roa]\nsteps = 1\n{targets}[require]\n{requirement}"), "store"
    )
    assert summary["requirements"]["met"] == met


def test_no_escapes_is_not_granted_while_states_are_undecided():
    turning = linear([[0, -1.0], [1.0, 0]])
    summary = pm.run(write_study(turning, '[roa]\nsteps = "converge"\n[require]\nempty = ["escapes"]'), "store")
    assert (summary["sets"]["escapes"]["polyhedra"], summary["requirements"]["met"]) == (0, False)


@pytest.mark.parametrize(
    ("tables", "problem"),
    [
        ('[[forward]]\nname = "far"\nsteps = 99\n[require]\nmin_volume = { far = 1 }', "outer bound"),
        ('[roa]\nsteps = "converge"\n[require]\nmin_volume = { undecided = 1e-9 }', "outer bound"),
    ],
)
def test_a_requirement_takes_only_the_side_that_proves_it(tables, problem):
    assert problem in pm.run(write_study(linear([[2.0]], [0.1]), tables), "store")["requirements"]["unmet"][0]


def test_studies_on_one_atlas_keep_their_own_sets(store):
    def volume(study):
        with pm.open_atlas(study, store) as atlas:
            (row,) = pm.query(atlas, "sets")
            assert row["volume"] == pytest.approx(pm.stored_sets(atlas)["next"].volume)
            assert len(pm.query(atlas, "set-regions", set="next")) == 1
            return round(row["volume"], 9), row["side"]

    def run(folder, side):
        Path(folder).mkdir(exist_ok=True)
        with contextlib.chdir(folder):
            write_study(linear([[0.5]]), f'[[forward]]\nname = "next"\nfrom = {{ lower = [0], upper = [{side}] }}')
        return pm.run(f"{folder}/study.toml", store)["atlas"]["id"]

    atlas = run("one", 1)
    assert run("two", 2) == atlas
    assert [volume(study) for study in ("one", "two", atlas)] == [(0.5, "exact"), (1, "exact"), (1, "exact")]
    run("one", 1)
    Path("two").rename("moved")
    assert [volume(study)[0] for study in ("one", "moved", atlas)] == [0.5, 1, 0.5]
    run("one", 0.5)
    assert tamper(store, "MATCH (s:StateSet) RETURN count(*)") == [[2]]
    stages.reach_forward(atlas, store, "next")
    assert [volume(study)[0] for study in ("one", "moved", atlas)] == [2, 2, 2]
