"""What a run says and does before it marches."""

import logging
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import polymarch as pm
from pipeline.marching.estimate import estimated_regions
from pipeline.marching.partition import PartitionProblem
from tests.support.commands import polymarch, polymarch_json, save_network, write_study
from tests.support.networks import contraction, cube, degenerate_layers, random_network

CONVERGE = '[roa]\nsteps = "converge"\ntolerance = 0.2'


@pytest.mark.parametrize("widths", [(1, 30, 30, 1), (2, 40, 40, 1), (3, 16, 16, 1), (4, 8, 8, 8, 1), (6, 12, 1)])
@pytest.mark.parametrize("half", [0.25, 3, None])
def test_the_estimate_is_within_a_factor_of_two(widths, half):
    network, domain = random_network(1, *widths), half and cube(widths[0], half)
    regions = len(pm.enumerate_regions(network, domain))
    assert regions / 2 <= estimated_regions(PartitionProblem(network, domain)) <= 2 * regions


@pytest.mark.parametrize("kind", ["repeated", "dead", "no-bias", "ternary", "pencil", "on-wall"])
def test_the_estimate_of_a_small_atlas_is_exact_also_where_cuts_coincide(kind):
    network = pm.Network(degenerate_layers(np.random.default_rng(0), kind, 2))
    for domain in cube(2, 2), pm.Polyhedron.box([-2, 0.5], [2, 0.5]), pm.Polyhedron.box([1, 1], [1, 1]):
        regions = len(pm.enumerate_regions(network, domain))
        assert estimated_regions(PartitionProblem(network, domain)) == pytest.approx(regions, rel=0.2 * (regions > 48))


def write_wide_study(analyses):
    """A 4-256-256-1 controller as PyTorch initialises it, on a stable plant."""
    random, sizes = np.random.default_rng(0), pairwise([4, 256, 256, 1])
    layers = [(random.uniform(-1, 1, (n, m)) / m**0.5, random.uniform(-1, 1, n) / m**0.5) for m, n in sizes]
    save_network("wide.npz", controller := pm.Network(layers))
    plant = (0.8 * np.eye(4) + 0.3 * np.eye(4, k=1), np.array([[0], [0], [0], [0.1]]))
    Path("wide.toml").write_text(
        f'[network]\npath = "wide.npz"\n[plant]\nA = {plant[0].tolist()}\nB = {plant[1].tolist()}\n'
        f"[domain]\nlower = {[-3] * 4}\nupper = {[3] * 4}\n{analyses}"
    )
    return lambda states: states @ plant[0].T + controller(states) @ plant[1].T


def test_a_hopeless_atlas_is_not_marched_for_a_basin_and_the_summary_says_why():
    step = write_wide_study(CONVERGE)
    summary = pm.run("wide.toml", "store", report=False)
    assert summary["atlas"]["regions"] == 0
    assert summary["atlas"]["estimate"] > 1e8
    assert "enclosures" in summary["atlas"]["reason"]
    assert any(summary["atlas"]["reason"] in finding["text"] for finding in summary["findings"])
    with pm.open_atlas("wide.toml", "store") as atlas:
        sets = pm.stored_sets(atlas)
    states = starts = np.random.default_rng(0).uniform(-3, 3, (4_000, 4))
    stays = np.ones(len(states), bool)
    for _ in range(200):
        stays &= (np.abs(states := step(states)) <= 3).all(axis=1)
    proved = sets["roa-0"].contains(starts)
    assert stays[proved].all()
    assert not stays[sets["escapes"].contains(starts)].any()
    assert proved.mean() > stays.mean() - 0.2
    assert states[proved] == pytest.approx(np.tile(summary["fixed_points"][0]["point"], (proved.sum(), 1)), abs=1e-4)
    polymarch("drop", "wide.toml", "--store", "store")
    assert polymarch_json("list", "--json", "--store", "store") == []


def test_a_hopeless_atlas_that_is_needed_gets_a_warning_with_advice(caplog):
    write_wide_study('[transitions]\n[roa]\nsteps = "converge"')
    with caplog.at_level(logging.WARNING, "polymarch"):
        summary = pm.run("wide.toml", "store", report=False, max_regions=10)
    assert summary["atlas"]["regions"] == 10
    assert "GB of disk" in caplog.text or "TB of disk" in caplog.text
    assert "Halving the domain" in caplog.text


def test_enclosures_can_be_asked_for_and_give_a_part_of_the_exact_basin():
    network = contraction(0, 2, bend=0.2)
    exact = pm.run(write_study(network, CONVERGE.replace("0.2", "1e-3")), "store", report=False)
    enclosed = pm.run(write_study(network, f'{CONVERGE}\nmethod = "enclosures"', name="other"), "store", report=False)
    assert (enclosed["atlas"]["regions"], enclosed["sets"]["roa-0"]["method"]) == (0, "enclosures")
    assert 0 <= exact["sets"]["roa-0"]["volume"] + 16e-3 - enclosed["sets"]["roa-0"]["volume"] <= 16 * 0.201
