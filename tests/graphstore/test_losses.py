"""Writes that fail or vanish, wide regions and lost locks, on both real stores."""

import itertools
import resource
import subprocess
from pathlib import Path

import numpy as np
import pytest

import polymarch as pm
from graphstore.embedded import EmbeddedStore
from graphstore.local import neo4j_server, servers
from graphstore.local.home import Home
from graphstore.opening import open_store
from graphstore.server import ServerStore
from graphstore.store import StoreError
from tests.support.commands import COMMAND, contents, cypher_session, save_network, tamper, write_study
from tests.support.networks import contraction, cube, random_network

NETWORK = contraction(0, 2)
COUNT = "MATCH (r:Region) RETURN count(*) AS regions"
NOT_EMPTY = '[[forward]]\nname = "image"\nsteps = 1\n[require]\nempty = ["image"]'


def kind_of(store):
    return ServerStore if "://" in store else EmbeddedStore


def test_a_run_has_the_whole_atlas_or_says_that_it_has_not(store, monkeypatch):
    study, whole = write_study(NETWORK), contents(pm.enumerate_regions(NETWORK, cube(2, 2)))
    real = kind_of(store).insert
    faults = [
        lambda self, tables: None,
        lambda self, tables: real(self, {"Region": tables["Region"]}),
        lambda self, tables: real(self, {"ADJACENT": tables["ADJACENT"]}),
        lambda self, tables: [real(self, tables), real(self, tables)],
    ]
    with open_store(store, create=True) as opened:
        for fault, place in itertools.product(faults, range(1, 6)):

            def insert(self, tables, fault=fault, turns=itertools.count(-place)):  # noqa: B008
                is_due = len(tables.get("ADJACENT", ())) and next(turns) == 0
                return (fault if is_due else real)(self, tables)

            with monkeypatch.context() as faulty, pytest.raises(pm.PolymarchError):
                faulty.setattr(kind_of(store), "insert", insert)
                faulty.setattr(kind_of(store), "batch_rows", len(whole[0]) // 6)
                faulty.setattr(kind_of(store), "most_growth", 1)
                pm.run(study, store)
            assert not any(record["complete"] for record in opened.rows("atlases"))
            assert pm.run(study, store)["atlas"]["complete"]
            opened.open_atlases.clear()
            with pm.open_atlas(study, store) as atlas:
                assert contents(atlas) == whole
                atlas.drop()


@pytest.mark.parametrize("damage", ["(r:Region) DETACH DELETE r", "()-[e:ADJACENT]->() WITH e LIMIT 1 DELETE e"])
def test_an_atlas_that_is_wrongly_marked_complete_is_marched_again(store, damage):
    first = pm.run(write_study(NETWORK, NOT_EMPTY), store)
    tamper(store, f"MATCH {damage}")
    tamper(store, """MATCH (s:StateSet) SET s.summary = '{"polyhedra": 0, "side": "exact"}'""")
    with pytest.warns(pm.PolymarchWarning, match="marked complete"), pm.open_atlas("study.toml", store) as atlas:
        assert not atlas.complete
    with pytest.warns(pm.PolymarchWarning, match="marked complete"):
        again = pm.run("study.toml", store)
    assert (again["atlas"], again["sets"], again["requirements"]["met"]) == (first["atlas"], first["sets"], False)
    assert tamper(store, "MATCH (r:StudyRun) RETURN count(*)") == [[2]]


def test_a_large_set_goes_in_and_out_in_parts(store, monkeypatch):
    monkeypatch.setattr(kind_of(store), "batch_rows", 2)
    for steps in 3, 4:
        pm.run(write_study(NETWORK, f"[roa]\nsteps = {steps}"), store)
    expected = pm.region_of_attraction(pm.enumerate_regions(NETWORK, cube(2, 2)), steps=4).membership[0]
    assert len(expected) > 8
    assert sorted(tamper(store, "MATCH (r:Region)-[:IN_SET]->() RETURN r.id")) == [
        [i.decode()] for i in sorted(expected)
    ]
    with open_store(store) as opened:
        data = np.random.default_rng(0).bytes(20 << 20)
        opened.put_payload("a", "large", data)
        assert opened.get_payload("a", "large") == data


def wide_study():
    save_network("wide.npz", random_network(0, 784, 100, 10))
    lower, upper = ([side * 14, side * 14] + [0] * 782 for side in (-1, 1))
    Path("wide.toml").write_text(
        f'network.path = "wide.npz"\ndomain = {{lower = {lower}, upper = {upper}}}\n{NOT_EMPTY}'
    )
    return "wide.toml"


def assert_wide_study_is_whole(store):
    summary = pm.run(wide_study(), store)
    assert summary["atlas"]["regions"] > 2000 and not summary["requirements"]["met"]
    with pm.open_atlas("wide.toml", store) as atlas:
        assert pm.query(atlas, COUNT) == [{"regions": summary["atlas"]["regions"]}]


def test_wide_regions_are_all_stored():
    assert_wide_study_is_whole("store")


@pytest.mark.slow
def test_wide_regions_fit_a_small_heap_and_its_exhaustion_is_not_retried(tmp_path, monkeypatch, caplog):
    if reason := neo4j_server.missing_tools():
        pytest.skip(reason)
    monkeypatch.setenv("JAVA_TOOL_OPTIONS", "-Xmx512m")
    home = Home(tmp_path / "home")
    try:
        servers.up(home, ["neo4j"])
        monkeypatch.setenv("NEO4J_PASSWORD", home.password())
        assert_wide_study_is_whole(address := home.server("neo4j").address)
        with pm.open_atlas("wide.toml", address) as atlas, pytest.raises(StoreError, match="memory"):
            pm.query(atlas, "UNWIND range(1, 100000000) AS n RETURN size(collect(toString(n)))")
        assert "Trying again" not in caplog.text
    finally:
        servers.down(home)


def test_a_users_own_index_on_region_ids_does_no_harm(neo4j_address):
    for text in "CONSTRAINT polymarch_region", "INDEX polymarch_region_atlas":
        tamper(neo4j_address, f"DROP {text} IF EXISTS")
    tamper(neo4j_address, "CREATE INDEX mine FOR (r:Region) ON (r.id)")
    try:
        assert pm.run(write_study(NETWORK, "[roa]\nsteps = 1"), neo4j_address)["sets"]["roa-0"]["volume"] > 0
        assert tamper(neo4j_address, "SHOW INDEXES YIELD name WHERE name = 'mine' RETURN name") == [["mine"]]
    finally:
        for name in "mine", "polymarch_region_atlas":
            tamper(neo4j_address, f"DROP INDEX {name} IF EXISTS")


def test_each_transaction_waits_for_the_bookmark_of_the_last(neo4j_address):
    with open_store(neo4j_address) as store, store.writing("a1"):
        before = set(store._bookmarks.get_bookmarks())
        store.put_payload("a1", "note", b"first")
        after = set(store._bookmarks.get_bookmarks())
        assert after - before
        store._bookmarks.update_bookmarks(after, ["nonsense"])
        with pytest.raises(StoreError, match=r"(?i)bookmark"):
            store.get_payload("a1", "note")
        store._bookmarks.update_bookmarks(["nonsense"], after)
        assert store.get_payload("a1", "note") == b"first"


def test_a_lost_lock_is_noticed_before_the_next_write(neo4j_address, neo4j_home):
    def end_the_lock():
        with cypher_session(neo4j_address) as session:
            idle = session.run(
                "SHOW TRANSACTIONS YIELD transactionId AS id, currentQuery WHERE currentQuery = '' RETURN id"
            )
            assert session.run("TERMINATE TRANSACTIONS $ids", ids=idle.value()).values()

    with open_store(neo4j_address) as first, first.writing("a1"):
        end_the_lock()
        first.put_payload("a1", "note", b"nobody came between")
        end_the_lock()
        second = ServerStore(neo4j_address, "neo4j", neo4j_home.password(), None)
        with second.writing("a1"):
            second.put_payload("a1", "note", b"second")
        second.close()
        for _ in range(2):
            with pytest.raises(StoreError, match="lost to another run"):
                first.put_payload("a1", "note", b"first")
        assert first.get_payload("a1", "note") == b"second"


def test_a_query_changes_nothing(store):
    regions = pm.run(write_study(NETWORK), store)["atlas"]["regions"]
    Path("notes.csv").write_text("mine")
    Path("dump").mkdir()
    Path("dump/schema.cypher").write_text("MATCH (r:Region) DETACH DELETE r;")
    refused = [
        "COPY (MATCH (r:Region) RETURN r.id) TO 'notes.csv'",
        "/* MATCH */ profile copy (RETURN 1) TO 'notes.csv'",
        "EXPORT DATABASE 'out'",
        "IMPORT DATABASE 'dump'",
        "TERMINATE TRANSACTIONS 'neo4j-transaction-0'",
        "SHOW TRANSACTIONS YIELD transactionId AS id TERMINATE TRANSACTIONS id YIELD message RETURN message",
        "RETURN 1; CHECKPOINT",
        "CALL threads = 1",
        "WITH 1 AS one CALL db.clearQueryCaches() YIELD value RETURN value",
        "MATCH (r:Region) DETACH DELETE r",
    ]
    with pm.open_atlas("study.toml", store) as atlas:
        for text in refused:
            with pytest.raises(pm.InputError, match="refused"):
                pm.query(atlas, text)
        (row,) = pm.query(atlas, "// COPY\nMATCH (r:Region) RETURN sum(r.degree * 0 + 1) AS n, 'CALL x; y' AS text;")
    assert row == {"n": regions, "text": "CALL x; y"} and type(row["n"]) is int
    assert Path("notes.csv").read_text() == "mine" and not Path("out").exists()


def test_the_embedded_store_opens_in_a_limited_address_space():
    pm.run(write_study(NETWORK), "store")
    command, limit = [*COMMAND, "query", "study.toml", COUNT, "--store", "store"], (8 << 30, 8 << 30)
    done = subprocess.run(
        command, capture_output=True, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, limit)
    )
    assert done.returncode == 0, done.stderr
