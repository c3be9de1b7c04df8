"""Plants on one controller share its atlas, and nothing else."""

from pathlib import Path

import numpy as np
import pytest

import polymarch as pm
from flows import stages
from tests.support.commands import polymarch, polymarch_json, save_network, tamper

CONTROLLER = pm.Network([([[1], [-1]], [0, 0]), ([[-0.25, 0.5]], [0])])
PLANTS = {"calm": "x / 2 + u + 0.375", "wild": "3 * x + u"}
TRUTH = {"calm": ([0.5], "stable", "holds"), "wild": ([0.0], "unstable", "violated")}


def write_plants(observe="x"):
    save_network("controller.npz", CONTROLLER)
    for name, formula in PLANTS.items():
        Path(f"{name}.toml").write_text(
            f"""network = {{ path = "controller.npz" }}
            plant = {{ states = ["x"], controls = ["u"], next = ["{formula}"], observe = ["{observe}"] }}
            domain = {{ lower = [-2], upper = [2] }}
            roa = {{ steps = "converge", tolerance = 0.05 }}
            [[check]]
            name = "stays"
            from = {{ lower = [-0.25], upper = [0.25] }}
            steps = 5
            always = {{ lower = [-1], upper = [1] }}"""
        )


def assert_sees_its_own(name, subject, summary, store):
    point, stability, verdict = TRUTH[name]
    with pm.open_atlas(subject, store) as atlas:
        assert [(row["point"], row["stability"]) for row in pm.query(atlas, "fixed-points")][:1] == [
            (pytest.approx(point), stability)
        ]
        assert [row["verdict"] for row in pm.query(atlas, "checks")] == [verdict]
        assert {key: found.volume for key, found in pm.stored_sets(atlas).items()} == {
            key: pytest.approx(facts["volume"]) for key, facts in summary["sets"].items()
        }
        typed = pm.query(atlas, "MATCH (p:FixedPoint) WHERE p.system = $system RETURN p.stability AS stability")
        assert typed == [{"stability": stability}]


def test_two_plants_by_turns_share_an_atlas_and_keep_their_results(store):
    write_plants()
    first = {name: pm.run(f"{name}.toml", store) for name in PLANTS}
    assert [summary["atlas"]["reused"] for summary in first.values()] == [False, True]
    for turn in [*PLANTS, *PLANTS]:
        stored = tamper(store, "MATCH (n) WHERE n.recipe IS NOT NULL RETURN n.id, n.summary ORDER BY n.id")
        assert pm.run(f"{turn}.toml", store)["sets"] == first[turn]["sets"]
        assert tamper(store, "MATCH (n) WHERE n.recipe IS NOT NULL RETURN n.id, n.summary ORDER BY n.id") == stored
        for name, summary in first.items():
            for subject in f"{name}.toml", summary["system"]["id"]:
                assert_sees_its_own(name, subject, summary, store)
    assert sorted(tamper(store, "MATCH (s:System)-[:USES]->(a:Atlas) RETURN s.name, s.id, s.states, a.id")) == [
        [name, summary["system"]["id"], ["x"], first["calm"]["atlas"]["id"]] for name, summary in first.items()
    ]
    for name, (_, _, verdict) in TRUTH.items():
        runs = polymarch_json("history", f"{name}.toml", "--store", store, "--json")
        assert [run["checks"]["stays"]["verdict"] for run in runs] == [verdict] * 3


def test_answers_are_about_the_closed_loop_or_say_that_they_are_not():
    write_plants()
    pm.run("calm.toml", "store"), pm.run("wild.toml", "store")
    answer = polymarch_json("locate", "calm.toml", "--at", "1", "--json", "--store", "store")
    assert (answer["next"], answer["output"], answer["of"]) == ([0.625], [-0.25], "controller")
    assert "roa-0" in answer["sets"] and "controller's" in answer["note"]
    assert "controller's" in polymarch("query", "calm.toml", "expanding-regions", "--store", "store").stderr


def test_dropping_one_plant_leaves_the_other_whole(store):
    write_plants()
    calm, _ = pm.run("calm.toml", store), pm.run("wild.toml", store)
    assert calm["system"]["id"] in polymarch("drop", "wild.toml", "--store", store).stdout
    assert_sees_its_own("calm", "calm.toml", calm, store)
    for label in "Finding", "FixedPoint", "StateSet", "StudyRun":
        assert tamper(store, f"MATCH (n:{label}) RETURN DISTINCT n.system") == [[calm["system"]["id"]]]
    polymarch("drop", "calm.toml", "--store", store)
    assert polymarch_json("list", "--store", store, "--json") == []


def test_where_nothing_is_marched_there_is_no_atlas_but_its_id_serves(store):
    write_plants(observe="x + 0 * sin(x) + x^3 / 1e9")
    summaries = {name: pm.run(f"{name}.toml", store) for name in PLANTS}
    assert tamper(store, "MATCH (n:Atlas) RETURN n.id") == tamper(store, "MATCH (n:Region) RETURN n.id") == []
    for name, summary in summaries.items():
        assert (summary["atlas"]["regions"], summary["atlas"]["of"]) == (0, "nothing")
        assert_sees_its_own(name, f"{name}.toml", summary, store)
        (fixed,) = stages.find_fixed_points(summary["atlas"]["id"], store, study=f"{name}.toml")
        np.testing.assert_allclose(fixed["point"], TRUTH[name][0], atol=1e-8)
    (fixed,) = stages.find_fixed_points(summaries["wild"]["atlas"]["id"], store)
    assert fixed["stability"] == "unstable"
