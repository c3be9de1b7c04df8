"""One suite for both real stores."""

import json
from pathlib import Path

import numpy as np
import pytest

import polymarch as pm
from graphstore.atlas import StoredAtlas
from graphstore.opening import open_store
from graphstore.store import StoreError
from pipeline.marching.partition import PartitionProblem
from pipeline.marching.regions import RegionBatch
from tests.support.commands import contents, cypher_session, polymarch, polymarch_json, tamper, write_study
from tests.support.networks import contraction, cube, linear, random_network

NETWORK = contraction(0, 2)


def assert_same_regions(stored, memory):
    assert contents(stored) == contents(memory)
    for name in ("patterns", "matrix", "shift", "center", "volume", "box_volume", "degree"):
        np.testing.assert_array_equal(getattr(stored.regions, name), getattr(memory.regions, name))
    for name in ("normals", "offsets", "starts"):
        np.testing.assert_array_equal(getattr(stored.regions.polyhedra, name), getattr(memory.regions.polyhedra, name))


@pytest.mark.parametrize(
    ("network", "domain"),
    [
        (NETWORK, "[domain]\nlower = [-2, -2]\nupper = [2, 2]"),
        (random_network(0, 4, 5, 1), "[domain]\nlower = [-1, -1, -1, -1]\nupper = [1, 1, 1, 1]"),
        (random_network(0, 3, 6, 3), "[domain]\nlower = [-inf, 0, 1]\nupper = [inf, inf, 1]"),
        (linear(np.eye(1) / 2), ""),
    ],
    ids=["plane", "four inputs", "flat and open", "no rows"],
)
def test_regions_come_back_bit_for_bit(store, network, domain):
    study = Path(write_study(network))
    study.write_text(study.read_text().split("[domain]")[0] + domain)
    summary = pm.run(study, store)
    json.dumps(summary, allow_nan=False)
    with pm.open_atlas(study, store) as stored:
        memory = pm.enumerate_regions(network, stored.domain)
        assert (stored.id, stored.complete, len(stored)) == (memory.id, True, len(memory))
        some = memory.regions.ids[::2]
        assert stored.fetch(some).ids.tolist() == some.tolist()
        assert sorted(stored.edges_at(some)) == sorted(memory.edges_at(some))
        assert_same_regions(stored, memory)
        assert all(check.passed for check in pm.audit(stored))


def test_large_atlases_are_read_in_pages(store, monkeypatch):
    pm.run(write_study(NETWORK), store)
    with pm.open_atlas("study.toml", store) as stored:
        monkeypatch.setattr(stored.store, "page_rows", 3)
        assert len(list(stored.scan())) > 5
        assert len(stored.fetch(pm.enumerate_regions(NETWORK, cube(2, 2)).regions.ids)) == len(stored)
        assert_same_regions(stored, pm.enumerate_regions(NETWORK, cube(2, 2)))


def test_a_batch_is_stored_whole_or_not_at_all(store):
    batch = RegionBatch.join(list(pm.march(NETWORK, cube(2))))
    with open_store(store, create=True) as opened, opened.writing("test"):
        atlas = StoredAtlas.open_or_create(opened, PartitionProblem(NETWORK, cube(2)), "test")
        atlas.append(RegionBatch(batch.regions.take(np.array([len(batch) - 1])), batch.edges.take(np.zeros(0, int))))
        with pytest.raises(StoreError):
            atlas.append(batch)
        atlas.recount()
        assert (len(atlas), len(atlas.edges)) == (1, 0)
        atlas.append(atlas.unknown_part(batch))
        assert contents(atlas) == (set(batch.ids), sorted(batch.edges))


def test_results_are_nodes_and_edges(store):
    summary = pm.run(write_study(NETWORK, "[roa]\nsteps = 2"), store)
    with pm.open_atlas(summary["atlas"]["id"], store) as atlas:
        (about,) = pm.query(atlas, "MATCH (a:Atlas {id: $atlas}) RETURN a")
        assert about["a"].items() >= {"name": "study", "inputs": 2, "complete": True, "format_version": 3}.items()
        (row,) = pm.query(atlas, "MATCH (p:FixedPoint)-[:LIES_IN]->(r:Region) RETURN p.point AS point, r")
        region = atlas.locate(row["point"])
        assert (row["r"]["id"], row["r"]["matrix"], row["r"]["offsets"]) == (
            region.id,
            region.C.ravel().tolist(),
            region.b.tolist(),
        )
        assert row["r"]["determinant"] == pytest.approx(np.linalg.det(region.C))
        assert row["r"]["spectral_radius"] == pytest.approx(np.abs(np.linalg.eigvals(region.C)).max())
        verdicts = pm.query(atlas, "MATCH (f:Finding {name: 'homeomorphism'})-[:ABOUT]->(:Atlas) RETURN f.verdict AS v")
        assert verdicts == [{"v": summary["homeomorphism"]["verdict"]}]
        roa = pm.stored_sets(atlas)["roa-0"]
        assert (
            roa.volume
            == pytest.approx(summary["sets"]["roa-0"]["volume"])
            == pm.region_of_attraction(atlas, steps=2).volume
        )
        for member in pm.query(atlas, "set-regions"):
            assert member["whole"] == pm.PolyhedralSet([pm.Polyhedron(*atlas[member["id"]][1:3])]).issubset(roa)


def test_drop_removes_one_atlas_and_nothing_else(store):
    def census():
        return [tamper(store, f"MATCH {pattern} RETURN count(*)") for pattern in ("(n)", "()-[e]->()")]

    kept = pm.run(write_study(NETWORK, "[roa]\nsteps = 1\n[transitions]", name="kept"), store)
    if "://" in store:
        tamper(
            store,
            "CREATE (:Region {id: 'r5', name: 'Alsace'})-[:ADJACENT]->(:Person), (:Atlas {id: 7, format_version: 99})",
        )
    before = census()
    dropped = pm.run(write_study(NETWORK, "[roa]\nsteps = 1\n[transitions]", half=1.0), store)
    assert [row["id"] for row in polymarch_json("list", "--json", "--store", store)] == [
        kept["atlas"]["id"],
        dropped["atlas"]["id"],
    ]
    polymarch("drop", "study.toml", "--store", store)
    assert census() == before
    assert pm.run("kept.toml", store)["atlas"]["reused"]
    again = pm.run("study.toml", store)
    assert (again["atlas"], again["sets"]) == (dropped["atlas"], dropped["sets"])


def test_a_newer_format_is_refused_untouched(store):
    pm.run(write_study(NETWORK), store)
    tamper(store, "MATCH (a:Atlas) SET a.format_version = 4")
    with pytest.raises(pm.InputError, match="newer format 4"):
        pm.run(write_study(NETWORK, half=1.0), store)
    assert tamper(store, "MATCH (a:Atlas) RETURN count(*)") == [[1]]


def test_a_newer_embedded_store_is_not_even_opened():
    pm.run(write_study(NETWORK), "store")
    Path("store/format.json").write_text('{"format_version": 4}')
    before = {file: file.stat().st_mtime_ns for file in Path("store").rglob("*")}
    assert "newer format" in polymarch("run", "study.toml", "--store", "store", status=2).stderr
    assert {file: file.stat().st_mtime_ns for file in Path("store").rglob("*")} == before


@pytest.mark.parametrize(
    "damage",
    [
        "MATCH (r:Region {id: $id}) DETACH DELETE r",
        "MATCH (r:Region {id: $id})-[e:ADJACENT]->(:Region) WITH e LIMIT 1 DELETE e",
        "MATCH (r:Region {id: $id}), (o:Region {id: $other}) SET r.matrix = o.matrix",
    ],
    ids=["region", "edge", "map"],
)
def test_the_audit_names_what_was_damaged(store, damage):
    pm.run(write_study(NETWORK, "[roa]\nsteps = 2"), store)
    with pm.open_atlas("study.toml", store) as atlas:
        region, other = min(atlas.edges)
    tamper(store, damage, **{"id": region} | ({"other": other} if "$other" in damage else {}))
    report = polymarch_json("audit", "study.toml", "--json", "--store", store, status=1)
    assert not report["passed"]
    assert any(region in problem for check in report["checks"] for problem in check["problems"])


def test_the_audit_simulates_each_basin():
    pm.run(write_study(linear(np.array([[0, 2.0], [0, 0]])), "[roa]\nsteps = 2"), "store")
    assert "ok      roa-0 agrees" in polymarch("audit", "study.toml", "--store", "store").stdout
    (payload,) = Path("store/payloads").glob("*/a*-s*.npz")
    arrays = dict(np.load(payload))
    np.savez(payload, **arrays | {"offsets": arrays["offsets"] + arrays["normals"] @ [0, 1.5]})
    assert "leaves the domain" in polymarch("audit", "study.toml", "--store", "store", status=1).stdout


def test_a_wrong_password_is_named_and_not_shown(neo4j_address, monkeypatch):
    with monkeypatch.context() as wrong:
        wrong.setenv("NEO4J_PASSWORD", "not-the-password")
        message = polymarch("run", write_study(NETWORK), "--store", neo4j_address, status=2).stderr
    assert "password" in message and "not-the-password" not in message
    with cypher_session(neo4j_address) as session:
        assert session.run("MATCH (n) RETURN count(n)").value() == [0]


def test_the_embedded_index_can_be_rebuilt():
    pm.run(write_study(NETWORK), "store")
    with pm.open_atlas("study.toml", "store") as atlas:
        region = atlas.locate([0, 0]).id
        assert (atlas.store.mend_index(["r" + 24 * "0"]), atlas.store.mend_index([region])) == (False, True)
    assert pm.run(write_study(NETWORK, "[roa]\nsteps = 2\nmethod = 'connected'"), "store")["sets"]["roa-0"]["polyhedra"]
    assert pm.run(write_study(NETWORK, half=1.0), "store")["atlas"]["complete"]
