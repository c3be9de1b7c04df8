"""Methods are broken on purpose, and the simulation test must notice."""

import numpy as np
import pytest

import polymarch as pm
from pipeline.geometry import clipping
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import describe
from pipeline.methods.exact import backward, front, invariance, stepwise, transitions
from pipeline.methods.exact.forward import forward_set
from pipeline.methods.exact.label_trees import BASINS, ESCAPES
from pipeline.methods.exact.labelling import Labelling
from pipeline.numerics.journal import Journal
from pipeline.sets import pieces
from pipeline.sets.simulation_test import contradictions
from tests.support.commands import write_study
from tests.support.networks import contraction, cube, linear

box = pm.Polyhedron.box
NETWORK = contraction(0, 2, rate=1.0)
SATURATED = pm.closed_loop(linear([[-1.5]]), A=[[2.0]], B=[[1.0]], control_lower=[-1], control_upper=[1])


@pytest.fixture
def atlas():
    return pm.enumerate_regions(NETWORK, cube(2))


def altered(monkeypatch, owner, name, change):
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments, **options: change(original(*arguments, **options)))


def without(place):
    def drop(found):
        shapes, origins = found
        kept = np.delete(np.arange(len(shapes)), np.argsort(-shapes.volume)[place])
        return shapes.take(kept), origins[kept]

    return drop


@pytest.mark.parametrize("place", range(4))
@pytest.mark.parametrize(("module", "reach"), [(pieces, pm.forward_reach), (backward, pm.backward_reach)])
def test_a_dropped_piece_is_caught(atlas, monkeypatch, module, reach, place):
    assert len(reach(atlas, cube(2, 0.5))) > 6
    altered(monkeypatch, module, "without_repeats", without(place))
    with pytest.raises(pm.UnprovedError, match="missing"):
        reach(atlas, cube(2, 0.5))


def test_a_forward_set_that_is_too_wide_is_caught(atlas, monkeypatch):
    altered(monkeypatch, front, "image", lambda found: (describe(found[0].polyhedra.widened(1e-5)), True))
    with pytest.raises(pm.UnprovedError, match="not reached"):
        pm.forward_reach(atlas, cube(2, 0.5), 2)


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        (lambda shapes, labels, owners: (shapes, np.where(labels == ESCAPES, BASINS, labels), owners), "leaves"),
        (
            lambda shapes, labels, owners: (shapes, np.where(labels == BASINS, ESCAPES, labels), owners),
            "does not leave",
        ),
        (lambda shapes, labels, owners: (shapes.take(np.arange(1, len(labels))), labels[1:], owners[1:]), "add up"),
    ],
    ids=["escapes as basin", "basin as escapes", "dropped"],
)
def test_a_wrong_label_is_caught(monkeypatch, change, problem):
    altered(monkeypatch, Labelling, "leaves", lambda found: change(*found))
    with pytest.raises(pm.UnprovedError, match=problem):
        pm.basins(pm.enumerate_regions(SATURATED, cube(1, 3)))


def test_a_seed_that_is_too_large_is_caught(monkeypatch):
    altered(
        monkeypatch,
        stepwise,
        "automatic_seed",
        lambda seed: seed._replace(shapes=describe(seed.shapes.polyhedra.widened(0.2))),
    )
    with pytest.raises(pm.UnprovedError, match=r"leaves the domain|the state -?1 does not converge"):
        pm.region_of_attraction(pm.enumerate_regions(SATURATED, cube(1, 3)), steps=1)


def test_skipping_the_clip_to_the_regions_is_caught(atlas, monkeypatch):
    def unclipped(self, target, **options):
        space = Polyhedra.of([pm.Polyhedron.space(2)], self.shapes.scale).take(np.zeros(len(self), np.int64))
        return pieces.intersect(space, target.polyhedra, np.arange(len(self)), np.zeros(len(self), np.int64), self.maps)

    monkeypatch.setattr(pieces.AffinePieces, "preimage", unclipped)
    with pytest.raises(pm.UnprovedError, match="outside the domain"):
        pm.backward_reach(atlas, cube(2, 5))


def test_an_invariant_set_that_has_not_settled_is_caught(monkeypatch):
    monkeypatch.setattr(invariance, "_holds", lambda *_: True)
    with pytest.raises(pm.UnprovedError, match="cannot be kept"):
        pm.control_invariant_set(pm.enumerate_regions(linear([[2.0, 1.0]]), box([-3, -1], [3, 1])))


def test_missing_transitions_are_caught(atlas, monkeypatch):
    altered(monkeypatch, transitions, "successors", lambda pairs: (pairs[0][:0], pairs[1][:0]))
    altered(monkeypatch, transitions, "subtract", without(0))
    for find in (pm.transitions(atlas).recurrent, pm.transitions(atlas).leaving):
        with pytest.raises(pm.UnprovedError, match="missing"):
            find()


def test_it_runs_no_kernel(atlas, monkeypatch):
    found = forward_set(atlas.loop, atlas, cube(2, 0.5), 3, 0, Journal())
    monkeypatch.setattr(clipping, "clip_pairs", None)
    monkeypatch.setattr("pipeline.geometry.boxes._search", None)
    for name in ("_map", "_bound", "_support"):
        monkeypatch.setattr(f"pipeline.geometry.generators.{name}", None)
    assert list(contradictions(atlas.loop, found, found.hints, count=500)) == []


def test_a_run_calls_a_failed_set_unknown_and_stores_none(monkeypatch):
    text = '[[backward]]\nname = "bad"\nto = { lower = [%s, -1], upper = [1, 1] }\n[require]\nempty = ["bad"]'
    assert pm.run(write_study(linear(np.eye(2) / 4), text % 0.9), "store")["requirements"]["met"]
    altered(monkeypatch, backward, "without_repeats", without(0))
    summary = pm.run(write_study(linear(np.eye(2) / 4), text % 0.1), "store", out="out")
    assert (summary["sets"], summary["requirements"]["met"]) == ({}, False)
    assert "failed its check" in summary["unknown"]["bad"]
    with pm.open_atlas("study.toml", "store") as stored:
        assert pm.stored_sets(stored) == {}
