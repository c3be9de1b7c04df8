"""Analyses that run while the store writes must give what they give afterwards."""

import pytest

import polymarch as pm
from flows import precomputation
from flows.enumeration import enumerate_study
from flows.progress import listening
from pipeline.analysis import invertibility
from tests.support.commands import write_study
from tests.support.networks import contraction, cube

NETWORK = contraction(0, 2)
CONVERGE = '[roa]\nsteps = "converge"'


@pytest.fixture(autouse=True)
def _any_atlas_is_worth_it(monkeypatch):
    monkeypatch.setattr(precomputation, "_LEAST_REGIONS", 0)


def results(summary):
    return {key: summary[key] for key in ("fixed_points", "homeomorphism", "sets", "unknown", "stopped")}


@pytest.mark.parametrize("analyses", [CONVERGE, "[roa]\nsteps = 3", '[roa]\nsteps = 3\nmethod = "connected"'])
def test_the_stages_store_what_was_worked_out_ahead(store, analyses, monkeypatch):
    study = write_study(NETWORK, analyses)
    assert "ahead" not in enumerate_study(study, "other")["seconds"]
    afterwards = pm.run(study, "other")
    with monkeypatch.context() as only_ahead:
        told, asked, decide = [], [], invertibility.homeomorphism
        only_ahead.setattr(invertibility, "homeomorphism", lambda atlas: asked.append(type(atlas)) or decide(atlas))
        with listening(lambda stage, note: told.append((stage, note))):
            meanwhile = pm.run(study, store)
    assert asked == [precomputation.MemoryAtlas]
    steps = [(stage, note) for stage, note in told if note.startswith("step")]
    assert steps and len(set(steps)) == len(steps) and meanwhile["seconds"]["ahead"] > 0
    assert results(meanwhile) == results(afterwards) == results(pm.run(study, store))
    with pm.open_atlas(study, store) as atlas:
        assert all(check.passed for check in pm.audit(atlas))


def test_a_refused_seed_leaves_the_atlas_and_its_fixed_points():
    study = write_study(NETWORK, "[roa]\nsteps = 1\nseed = { lower = [1.5, 1.5], upper = [2, 2] }")
    with pytest.raises(pm.InputError, match="the seed is refused"):
        pm.run(study, "store")
    with pm.open_atlas(study, "store") as atlas:
        assert atlas.complete and len(pm.query(atlas, "fixed-points")) == 1


def test_ctrl_c_keeps_the_steps_so_far(store):
    def interrupt(stage, note):
        if note.startswith("step 3 "):
            raise KeyboardInterrupt

    study, told = write_study(NETWORK, "[roa]\nsteps = 5"), []
    with listening(interrupt):
        assert pm.run(study, store)["stopped"] == "interrupted"
    with listening(lambda stage, note: told.append(note.split()[:2])):
        resumed = pm.run(study, store)
    assert [words[1] for words in told if words[:1] == ["step"]] == ["3", "4", "5"]
    undisturbed = pm.region_of_attraction(pm.enumerate_regions(NETWORK, cube(2, 2)), steps=5)
    assert resumed["sets"]["roa-0"]["volume"] == pytest.approx(undisturbed.volume, rel=1e-12)


def test_under_a_time_limit_nothing_is_worked_out_ahead():
    assert "ahead" not in pm.run(write_study(NETWORK, CONVERGE), "store", max_seconds=600)["seconds"]
