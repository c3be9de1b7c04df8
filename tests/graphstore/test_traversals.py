"""Analyses of a stored atlas read a part of it, and give what the whole atlas gives in memory."""

from pathlib import Path

import numpy as np
import pytest

import polymarch as pm
from graphstore import atlas as stored
from graphstore.embedded import EmbeddedStore
from graphstore.opening import open_store
from pipeline.marching import atlas as atlases
from pipeline.marching import blocks, frontier, visited, walk
from pipeline.methods.exact.basins import basins
from pipeline.numerics.journal import Journal
from tests.support.commands import contents, polymarch, tamper, write_study
from tests.support.networks import contraction, cube, random_layers

CONVERGE = '[roa]\nsteps = "converge"\ntolerance = 0.002'
LABELS = "Atlas", "System", "Region", "RegionBlock", "StateSet", "FixedPoint", "Finding", "StudyRun"


def bistable(seed=0, width=40, gain=0.8):
    """Two stable points near x1 = ±1, a saddle between them, and a bend that makes many regions."""
    (inner, bias), (outer, _) = random_layers(np.random.default_rng(seed), [2, width, 2])
    first = np.vstack([np.eye(2), [[1, 0], [1, 0]], inner]), np.concatenate([[8, 8, 0.5, -0.5], 2 * bias])
    linear = np.array([[0.6, -0.3], [0.2, gain]])
    return pm.Network([first, (np.hstack([linear, [[1, -1], [0, 0]], 0.05 * outer]), [-0.5, 0] - linear @ [8, 8])])


@pytest.fixture
def too_large(monkeypatch):
    """Makes every atlas count as too large for memory, with blocks so small that a few thousand regions give many."""

    def from_now_on():
        monkeypatch.setattr(atlases, "MOST_IN_MEMORY", 0)
        monkeypatch.setattr(stored, "_FEW_REGIONS", 0)
        monkeypatch.setattr(blocks, "BLOCK_REGIONS", 3)

    return from_now_on


def fates(network, domain, states, points):
    """By simulation: the number of the fixed point that each state tends to, or -1 if it leaves."""
    inside = np.ones(len(states), bool)
    for _ in range(400):
        inside &= domain.contains(states)
        states = np.where(inside[:, None], network(states), states)
    gaps = np.abs(states[:, None] - np.vstack([*points, [np.inf, np.inf]])).sum(axis=2)
    return np.where(inside, gaps.argmin(axis=1), -1)


def assert_divides_rightly(atlas, sets):
    states = np.random.default_rng(0).uniform(-2, 2, (20_000, 2))
    states = np.vstack([states, np.indices((33, 33)).reshape(2, -1).T / 8 - 2])  # the seams of the tiles too
    states = states[atlas.domain.contains(states)]
    truth = fates(atlas.network, atlas.domain, states, [fixed.point for fixed in pm.fixed_points(atlas)])
    for name, found in sets.items():
        if name != "undecided":
            assert (truth[found.contains(states)] == (-1 if name == "escapes" else int(name[4:]))).all()
    assert np.any([found.contains(states) for found in sets.values()], axis=0).all()
    assert sum(found.volume for found in sets.values()) == pytest.approx(atlas.partition.volume, rel=1e-9)


@pytest.mark.parametrize(
    ("network", "domain"),
    [
        (bistable(), cube(2, 2)),
        (bistable(1, gain=0.9), cube(2, 2)),
        (bistable(2), pm.Polyhedron([[1, 1], [-1, 1], [1, -1], [-1, -1]], [2, 2, 2, 2])),
        (contraction(0, 2, 40, bend=0.2), cube(2, 2)),
        (pm.Network([*contraction(0, 2, 40, bend=0.2).layers[:1], (np.zeros((2, 42)), [5, 0])]), cube(2, 2)),
    ],
)
def test_basins_by_blocks_agree_with_simulation_and_with_those_of_the_whole_atlas(network, domain, too_large):
    whole = pm.basins(pm.enumerate_regions(network, domain))
    too_large()
    sets = pm.basins(atlas := pm.enumerate_regions(network, domain))
    assert_divides_rightly(atlas, sets)
    assert sets["undecided"].share <= max(1e-3, 1.5 * whole["undecided"].share)
    room = sets["undecided"].volume + whole["undecided"].volume + 1e-9
    assert {name: found.volume for name, found in sets.items()} == {
        name: pytest.approx(found.volume, abs=room) for name, found in whole.items()
    }
    regions = atlas.regions
    for found in sets.values():
        members, holds = found.membership, found.contains(regions.center)
        assert len(set(members.ids)) == len(members.ids)
        assert set(members.ids[members.whole]) <= set(regions.ids[holds]) <= set(members.ids)


def test_basins_by_blocks_go_on_from_any_step(too_large):
    class Remembering(Journal):
        def __init__(self, saved=None):
            self.saved, self.snapshots = saved, []

        def recall(self):
            return self.saved

        def record(self, note, snapshot=None):
            self.snapshots.append(snapshot)

    too_large()
    atlas, journal = pm.enumerate_regions(bistable(), cube(2, 2)), Remembering()
    points = {number: fixed for number, fixed in enumerate(pm.fixed_points(atlas)) if fixed.stability == "stable"}
    basins(atlas, points, 1e-3, journal)
    for saved in journal.snapshots[0], journal.snapshots[len(journal.snapshots) // 2], journal.snapshots[-1]:
        sets = basins(atlas, points, 1e-3, again := Remembering(saved))
        assert len(again.snapshots) < len(journal.snapshots)
        assert sets["undecided"].converged
        assert_divides_rightly(atlas, sets)


QUESTIONS = """
[roa]
steps = 3
[[forward]]
name = "ahead"
from = { lower = [0.25, 0.25], upper = [0.5, 0.5] }
steps = 3
[[backward]]
name = "behind"
to = { lower = [0.5, 0.0], upper = [0.75, 0.25] }
steps = 2
"""


def answers(summary):
    sets = {name: (round(facts["volume"], 9), facts["side"]) for name, facts in summary["sets"].items()}
    points = [(fixed["point"], fixed["stability"]) for fixed in summary["fixed_points"]]
    return sets, points, summary["homeomorphism"]["verdict"]


MEMBERS = "MATCH (r:Region)-[e:IN_SET]->(s:StateSet) RETURN s.name, r.id, e.step, e.whole ORDER BY s.name, r.id"


@pytest.mark.parametrize("network", [bistable(), contraction(3, 2, 40, bend=2.0)])
def test_a_store_chooses_the_regions_that_the_analyses_need(network, store, too_large):
    study = write_study(network, QUESTIONS)
    whole = pm.run(study, "other", report=False)
    too_large()
    summary = pm.run(study, store, report=False)
    assert answers(summary) == answers(whole)
    assert tamper(store, MEMBERS) == tamper("other", MEMBERS)


def test_resuming_and_then_the_fixed_points_and_the_verdict_read_few_regions(store):
    pm.run(study := write_study(bistable(width=160)), store, report=False, max_regions=4_000)
    summary = pm.run(study, store, report=False)
    assert [fixed["stability"] for fixed in summary["fixed_points"]] == ["stable", "unstable", "stable"]
    assert 0 < summary["atlas"]["read"] < summary["atlas"]["regions"] / 8


def test_a_large_atlas_gets_its_basins_as_edges_and_a_picture(store, too_large, monkeypatch):
    too_large()
    monkeypatch.setattr("pipeline.drawing.patch.PATCH_REGIONS", 50)
    summary = pm.run(write_study(bistable(), CONVERGE), store, out="out")
    with pm.open_atlas(summary["system"]["id"], store) as atlas:
        assert_divides_rightly(atlas, sets := pm.stored_sets(atlas))
        assert {region for found in sets.values() for region in found.membership.ids} == set(atlas.regions.ids)
    page = Path("out/report.html").read_text()
    assert 'id="scene"' in page
    assert "The sets are drawn whole" in page


@pytest.mark.parametrize("damage", ["", "WITH b LIMIT 1"])
def test_blocks_that_are_missing_are_made_again_and_never_trusted(damage, store, too_large):
    too_large()
    first = pm.run(write_study(bistable()), store, report=False)
    tamper(store, f"MATCH (b:RegionBlock) {damage} DELETE b")
    with pm.open_atlas(first["system"]["id"], store) as atlas:
        assert_divides_rightly(atlas, pm.basins(atlas))
    pm.run("study.toml", store, report=False)
    assert tamper(store, "MATCH (b:RegionBlock) RETURN sum(b.count)") == [[first["atlas"]["regions"]]]


@pytest.mark.parametrize("misses_regions", [False, True])
def test_a_march_that_forgets_what_it_has_passed_stores_the_same_atlas(misses_regions, store, monkeypatch):
    expected, tables = contents(pm.enumerate_regions(network := bistable(width=120), cube(2, 2))), []
    monkeypatch.setattr(visited, "MOST_ROWS", 1)
    monkeypatch.setattr(frontier, "_CHUNK_REGIONS", 32)
    monkeypatch.setattr(walk, "VisitedSet", lambda **how: tables.append(visited.VisitedSet(**how)) or tables[-1])
    if misses_regions:
        follow, leads = walk.Walk._follow_leads, iter(range(10**9))
        monkeypatch.setattr(walk.Walk, "_follow_leads", lambda *given: next(leads) % 20 == 19 or follow(*given))
    summary = pm.run(write_study(network), store, report=False, workers=1)
    assert tables[0].forgotten > len(expected[0]) / (8 if misses_regions else 4)
    assert sum(table._may_forget for table in tables) == 1 + misses_regions
    with pm.open_atlas(summary["atlas"]["id"], store) as atlas:
        assert atlas.complete
        assert contents(atlas) == expected


def test_dropping_gives_the_disk_back_and_keeps_all_else():
    def size():
        return sum(file.stat().st_size for file in Path("store").rglob("*") if file.is_file())

    def everything():
        nodes = [tamper("store", f"MATCH (n:{label}) RETURN n.* ORDER BY n.id") for label in LABELS]
        return nodes, tamper(
            "store", "MATCH (a)-[e]->(b) RETURN label(e), a.id, b.id, e.* ORDER BY label(e), a.id, b.id"
        )

    pm.run(write_study(bistable(), f"{CONVERGE}\n[transitions]", name="kept"), "store", report=False)
    before, small = everything(), size()
    pm.run(write_study(bistable(width=400), name="large"), "store", report=False)
    assert size() > 2 * small
    polymarch("drop", "large.toml", "--store", "store")
    assert size() < 1.2 * small
    assert everything() == before
    assert pm.run("kept.toml", "store", report=False)["atlas"]["reused"]


@pytest.mark.parametrize("saved", ["whole", "stale", "cut short"])
def test_a_saved_frontier_spares_the_search_and_is_used_only_if_it_fits(saved, store, too_large, monkeypatch):
    expected, searches = contents(pm.enumerate_regions(network := bistable(width=160), cube(2, 2))), []
    atlas = pm.run(write_study(network), store, report=False, max_regions=4_000, workers=1)["atlas"]["id"]
    with open_store(store) as opened:
        earlier = opened.get_payload(atlas, "frontier")
    pm.run("study.toml", store, report=False, max_regions=500)
    with open_store(store) as opened:
        if saved != "whole":
            opened.put_payload(atlas, "frontier", earlier if saved == "stale" else earlier[:100])
    too_large()
    table = type(opened).table
    monkeypatch.setattr(
        type(opened), "table", lambda *given, **keys: searches.append(given[1]) or table(*given, **keys)
    )
    pm.run("study.toml", store, report=False)
    assert ("open-regions" in searches) == (saved != "whole")
    with pm.open_atlas(atlas, store) as found:
        assert found.complete and contents(found) == expected
        assert "frontier" not in found.store.payload_names(atlas)


@pytest.mark.parametrize(
    ("failing", "is_damaged"),
    [("put_payload", False), ("insert_payloads", False), ("insert_payloads", True), ("delete_payload", False)],
)
def test_edges_that_were_to_follow_their_regions_are_found_again(store, monkeypatch, failing, is_damaged):
    expected, network = contents(pm.enumerate_regions(bistable(), cube(2, 2))), bistable()
    pm.run(write_study(network), store, report=False, max_regions=100)
    with open_store(store) as opened:
        kind, original = type(opened), getattr(type(opened), failing)

    def cut_off(self, *given):
        if any(str(part).startswith(("backlog-", "ADJACENT")) for part in given):
            raise pm.PolymarchError("cut off")
        original(self, *given)

    monkeypatch.setattr(kind, "most_with_edges", 0)
    with monkeypatch.context() as patch, pytest.raises(pm.PolymarchError, match="cut off"):
        patch.setattr(kind, failing, cut_off)
        pm.run("study.toml", store, report=False, max_regions=200)
    with pm.open_atlas("study.toml", store) as atlas:
        stored = len(atlas)
        for name in atlas.store.payload_names(atlas.id) * is_damaged:
            if name.startswith("backlog-"):
                atlas.store.put_payload(atlas.id, name, atlas.store.get_payload(atlas.id, name)[:-9])
    summary = pm.run("study.toml", store, report=False)
    assert stored > 100 and summary["atlas"]["marched"] == len(expected[0]) - stored
    with pm.open_atlas("study.toml", store) as atlas:
        assert contents(atlas) == expected
        assert not [name for name in atlas.store.payload_names(atlas.id) if name.startswith("backlog-")]


@pytest.mark.parametrize("folder", ["plain", "it's [a] *store? é", 'a\\b\n"c"', "[\\]"])
def test_a_backlog_of_edges_gives_the_same_graph_in_any_folder(folder, monkeypatch):
    study, asked = (
        write_study(bistable(), '[roa]\nsteps = "converge"'),
        "MATCH (r:Region)-[e]->(s) RETURN count(*) AS n",
    )
    expected = pm.run(study, "whole", report=False)
    monkeypatch.setattr(EmbeddedStore, "most_with_edges", 0)
    monkeypatch.setattr(EmbeddedStore, "batch_rows", 16)
    assert pm.run(study, folder, report=False)["sets"] == expected["sets"]
    assert tamper(folder, asked) == tamper("whole", asked)


def test_an_index_whose_rebuilding_was_cut_short_is_made_again():
    pm.run(write_study(bistable()), "store", report=False, max_regions=100)
    tamper("store", "DROP INDEX Region._PK")
    assert pm.run("study.toml", "store", report=False)["atlas"]["complete"]
    assert tamper("store", "CALL show_indexes() WHERE table_name = 'Region' RETURN index_name") == [["_PK"]]
