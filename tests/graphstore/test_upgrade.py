"""Stores that releases wrote: commit d301af5 in format 1, and commit 907d95e in format 2."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

import polymarch as pm
from tests.support.commands import polymarch, polymarch_json
from tests.support.releases import unpacked

WRONG = {
    "square": {"bad", "image", "maps equal the network", "volumes add up"},
    "contracting": {"after-20", "after-25"},
    "plant": {"control-invariant"},
    "clipped": {"roa-1"},
    "tripled": {"escapes"},
    "strip": {"image"},
    "tiny-bias": {"image", "no row is redundant"},
    "small": {"next"},
    "large": set(),
    "right": set(),
}


@pytest.fixture
def summaries():
    return unpacked(1)


def failed_sets(study):
    with pm.open_atlas(study, "store") as atlas:
        return {check.name.removesuffix(" agrees with simulation") for check in pm.audit(atlas) if not check.passed}


def test_all_is_readable_with_a_warning_and_stays_in_its_format(summaries):
    before = summaries["right"]
    with pm.open_atlas("right.toml", "store") as atlas:
        assert (len(atlas), len(atlas.edges)) == (before["atlas"]["regions"], before["atlas"]["edges"])
        with pytest.warns(pm.PolymarchWarning, match="may be wrong"):
            sets = pm.stored_sets(atlas)
        with pytest.warns(pm.PolymarchWarning, match="may be wrong"):
            assert [(row["name"], row["side"]) for row in pm.query(atlas, "sets")] == [(name, None) for name in sets]
    assert {name: (len(found), found.volume, found.side) for name, found in sets.items()} == {
        name: (facts["polyhedra"], pytest.approx(facts["volume"]), "unknown") for name, facts in before["sets"].items()
    }
    for command in (
        ["locate", "--at", "0.1,0.1"],
        ["export", "--set", "next", "--format", "json", "-o", "next.json"],
        ["plot", "-o", "figure.png"],
        ["history"],
    ):
        assert "may be wrong" in polymarch(command[0], "right.toml", *command[1:], "--store", "store").stderr
    assert json.loads(Path("store/format.json").read_text()) == {"format_version": 1}


def test_the_audit_fails_on_just_the_wrong_sets(summaries):
    assert {name: failed_sets(f"{name}.toml") for name in summaries} == WRONG


def test_a_set_of_unknown_origin_does_not_pass(summaries):
    assert failed_sets(summaries["square"]["atlas"]["id"]) == WRONG["square"]


def test_the_next_run_mends_its_sets_and_keeps_all_else(summaries):
    runs = {name: pm.run(f"{name}.toml", "store") for name in summaries if name != "right"}
    assert all(run["sets"].keys() == summaries[name]["sets"].keys() for name, run in runs.items())
    assert {name for name, run in runs.items() if not run["atlas"]["reused"]} == {"square", "tiny-bias"}
    assert (runs["square"]["sets"]["bad"]["volume"], runs["tiny-bias"]["sets"]["image"]["volume"]) == pytest.approx(
        (0.08, 1)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", pm.PolymarchWarning)
        for name in runs:
            assert failed_sets(f"{name}.toml") == set()
            with pm.open_atlas(f"{name}.toml", "store") as atlas:
                assert {row["side"] for row in pm.query(atlas, "sets")} <= {"exact", "inner", "outer"}
    with pm.open_atlas("right.toml", "store") as atlas, pytest.warns(pm.PolymarchWarning):
        volumes = [found.volume for found in pm.stored_sets(atlas).values()]
    np.testing.assert_allclose(volumes, [facts["volume"] for _, facts in sorted(summaries["right"]["sets"].items())])
    assert len(polymarch_json("history", "square.toml", "--store", "store", "--json")) == 2
    assert json.loads(Path("store/format.json").read_text()) == {"format_version": 3}


def test_a_false_proof_of_format_2_carries_a_warning_until_it_is_worked_out_again():
    assert unpacked(2)["corridors"]["checks"]["inside"]["verdict"] == "holds"
    asked = ["query", "corridors.toml", "checks", "--store", "store"]
    for command in asked, ["history", "corridors.toml", "--store", "store"]:
        assert "may be wrong" in polymarch(*command).stderr
    assert "holds" not in polymarch("query", "unstable.toml", "checks", "--store", "store").stdout
    assert pm.run("corridors.toml", "store")["checks"]["inside"]["verdict"] == "violated"
    after = polymarch(*asked)
    assert "violated" in after.stdout and not after.stderr
