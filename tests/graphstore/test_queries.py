import csv
import io
import json
import re
from collections import Counter

import networkx
import pytest

import polymarch as pm
import queries
from tests.support.commands import polymarch, polymarch_json, write_study
from tests.support.networks import contraction, random_network
from tests.support.published import ROOT

NETWORK = contraction(6, 2, width=14, bend=1.2)
EXTRA = "[roa]\nsteps = 4\n[transitions]"
ABOUT_CELLS = {"attractors", "attractor-regions", "undecided-frontier"}
ABOUT_CELLS |= {"can-reach-cell", "cell-successors", "slowest-way-home"}


def expected_rows(atlas):
    """What each named query must answer, from NetworkX on the exported graph."""
    pm.export(atlas, "graphml", "graph.graphml")
    graph, found = networkx.read_graphml("graph.graphml"), pm.transitions(atlas)
    nodes, ids, centers = graph.nodes, sorted(graph), {region.id: region.center.tolist() for region in atlas}
    source = ids[0]
    hops = networkx.single_source_shortest_path_length(graph, source)
    target, roa = max(ids, key=hops.get), pm.region_of_attraction(atlas, steps=4)
    members = dict(zip(roa.membership.ids.astype(str), zip(*roa.membership[1:], strict=True), strict=True))
    outside = {name: sum(other not in members for other in graph[name]) for name in members}
    by_volume = sorted(ids, key=lambda name: nodes[name]["volume"])
    sizes = [(name, *(nodes[name][key] for key in ("volume", "box_volume", "facets"))) for name in by_volume]
    facets = Counter((switch["layer"], switch["neuron"]) for *_, switch in graph.edges(data=True))
    dynamics = networkx.DiGraph(zip(found.sources.astype(str), found.targets.astype(str), strict=True))
    home = pm.fixed_points(atlas)[0].regions[0]
    steps = networkx.single_source_shortest_path_length(dynamics.reverse(), home)
    leaving = found.leaving().membership
    return {
        "neighbors": ({"region": source}, [(n, s["layer"], s["neuron"]) for n, s in sorted(graph[source].items())]),
        "within-hops": (
            {"region": source, "hops": 3},
            sorted(((n, k) for n, k in hops.items() if 0 < k <= 3), key=lambda row: row[::-1]),
        ),
        "shortest-path": (
            {"source": source, "target": target},
            list(enumerate(min(networkx.all_shortest_paths(graph, source, target)))),
        ),
        "degree-distribution": ({}, sorted(Counter(degree for _, degree in graph.degree).items())),
        "largest-regions": ({"limit": 3}, sizes[::-1][:3]),
        "smallest-regions": ({}, sizes[:10]),
        "boundary-regions": (
            {},
            [(n, centers[n], nodes[n]["volume"]) for n in ids if nodes[n]["facets"] > graph.degree[n]],
        ),
        "expanding-regions": (
            {},
            sorted(
                ((n, nodes[n]["spectral_radius"], nodes[n]["volume"]) for n in ids if nodes[n]["spectral_radius"] > 1),
                key=lambda row: -row[1],
            ),
        ),
        "folds": (
            {},
            [
                (a, b, s["layer"], s["neuron"])
                for a in ids
                for b, s in sorted(graph[a].items())
                if nodes[a]["determinant"] > 0 > nodes[b]["determinant"]
            ],
        ),
        "busiest-neurons": (
            {},
            sorted(((*key, count) for key, count in facets.items()), key=lambda row: (-row[2], row))[:10],
        ),
        "fixed-points": (
            {},
            [
                (k, f.point.tolist(), f.stability, f.spectral_radius, *f.regions)
                for k, f in enumerate(pm.fixed_points(atlas))
            ],
        ),
        "sets": (
            {},
            [(name, s.kind, pytest.approx(s.volume), len(s), s.side) for name, s in pm.stored_sets(atlas).items()],
        ),
        "set-regions": ({"set": "roa-0"}, sorted((step, name, whole) for name, (step, whole) in members.items())),
        "set-frontier": (
            {},
            [(n, members[n][1], outside[n]) for n in sorted(members) if outside[n] or not members[n][1]],
        ),
        "successors": ({"region": home}, [(name,) for name in sorted(dynamics[home])]),
        "can-reach": ({"region": home}, sorted(((n, k) for n, k in steps.items() if k), key=lambda row: row[::-1])),
        "leaves-domain": ({}, sorted(zip(leaving.ids.astype(str), leaving.whole, strict=True))),
        "recurrent-regions": (
            {},
            [(name, centers[name]) for name in sorted(name for cycle in found.cycles() for name in cycle)],
        ),
    }


def test_every_named_query_agrees_with_networkx(store):
    pm.run(write_study(NETWORK, EXTRA, half=1.0, name="other"), store)
    pm.run(write_study(NETWORK, EXTRA), store)
    with pm.open_atlas("study.toml", store) as atlas:
        expected = expected_rows(atlas)
        assert (
            {*expected, "checks", "findings", "actions", "action-switches", *ABOUT_CELLS}
            == set(queries.library("neo4j"))
            == set(queries.library("ladybug"))
        )
        for name, (parameters, rows) in expected.items():
            assert rows, name
            assert [tuple(row.values()) for row in pm.query(atlas, name, **parameters)] == rows, name
        one, other = min(atlas.edges)
        for path in ([one], [one, other]):
            assert [row["id"] for row in pm.query(atlas, "shortest-path", source=one, target=path[-1])] == path


def test_paths_are_not_cut_at_thirty_hops(store):
    pm.run(write_study(random_network(0, 1, 120, 2), half=50.0), store)
    with pm.open_atlas("study.toml", store) as atlas:
        first, last = atlas.locate([-50]).id, atlas.locate([50]).id
        assert len(pm.query(atlas, "shortest-path", source=first, target=last)) == len(atlas) > 100
        assert len(pm.query(atlas, "within-hops", region=first, hops=77)) == 77


def test_the_database_refuses_to_write(store):
    pm.run(write_study(NETWORK), store)
    with pm.open_atlas("study.toml", store) as atlas:
        for text in (
            "MATCH (r:Region) DETACH DELETE r",
            "MATCH (r:Region) SET r.volume = 0",
            "CREATE (:Region {id: 'new'})",
            "COMMIT; MATCH (r:Region) DETACH DELETE r",
            "DROP TABLE MAPS_TO",
            "DROP CONSTRAINT polymarch_region",
            "MATCH (r:Region) CALL (r) { DETACH DELETE r } IN TRANSACTIONS",
        ):
            with pytest.raises(pm.InputError, match="refused"):
                pm.query(atlas, text)
        assert pm.query(atlas, "RETURN 'DELETE $it' AS word") == [{"word": "DELETE $it"}]
        (row,) = pm.query(atlas, "MATCH (r:Region) RETURN count(*) AS regions, sum(r.volume) AS volume")
        assert row == {"regions": len(atlas), "volume": pytest.approx(16)}


def test_mistakes_are_named_and_never_answered_with_no_rows(store):
    pm.run(write_study(NETWORK), store)
    with pm.open_atlas("study.toml", store) as atlas:
        for text, parameters, cause in (
            ("neighbours", {}, "did you mean 'neighbors'"),
            ("neighbors", {}, "needs -p region"),
            ("neighbors", {"region": "r0"}, "no region"),
            ("largest-regions", {"limit": "many"}, "whole number"),
            ("set-regions", {}, "no set 'roa-0'"),
            ("leaves-domain", {}, r"add \[transitions\]"),
            ("MATCH (r:Region {id: $region}) RETURN r.id", {}, "parameter 'region'"),
        ):
            with pytest.raises(pm.InputError, match=cause):
                pm.query(atlas, text, **parameters)


def test_users_names_stay_text(store):
    name = "=cmd|' \"}) DETACH DELETE n // <ü>"
    pm.run(write_study(NETWORK, f"[[forward]]\nname = '''{name}'''"), store)
    asked = ["query", "study.toml", "--store", store]
    assert list(csv.reader(io.StringIO(polymarch(*asked, "sets", "--format", "csv").stdout)))[1][0] == f"'{name}"
    assert polymarch_json(*asked, "set-regions", "-p", f"set={name}", "--format", "json")
    echoed = polymarch_json(
        *asked, "RETURN $text AS text, $n + 1 AS n", "-p", f"text={name}", "-p", "n=2", "--format", "json"
    )
    assert echoed == [{"text": name, "n": 3}]


def test_the_list_shows_purposes_and_parameters():
    listing = polymarch("query", "--list").stdout
    assert all(named.name in listing and named.purpose in listing for named in queries.library("ladybug").values())
    assert "-p hops" in listing


def cypher_under(heading):
    section = (ROOT / "docs" / "queries.md").read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"```cypher.*\n([^`]*)```", section)


def test_the_manual_shows_each_statement_of_the_analyses_and_a_user_can_run_it(store):
    def text(name, dialect):
        return queries.statement(f"analysis/{name}", dialect).split("\n", 1)[1]

    names = {path.name.split(".")[0] for path in (ROOT / "queries" / "analysis").iterdir()}
    assert set(cypher_under("How the analyses ask")) == {text(name, "neo4j") for name in names}
    pm.run(write_study(NETWORK), store, report=False)
    with pm.open_atlas("study.toml", store) as atlas:
        blocks, dialect = [row["id"] for row in pm.query(atlas, text("blocks", "neo4j"))], atlas.store.dialect
    given = {"sign": 1, "count": 3, "boxes": 1, "axes": 2, "lower": [-0.5, -0.5], "upper": [0.5, 0.5], "blocks": blocks}
    for statement in (text(name, dialect) for name in sorted(names)):
        options = [
            part for key in given if f"${key}" in statement for part in ("-p", f"{key}={json.dumps(given[key])}")
        ]
        assert polymarch_json("query", "study.toml", statement, *options, "--format", "json", "--store", store), (
            statement
        )


def test_the_cookbook_runs(store):
    pm.run(write_study(NETWORK, EXTRA), store)
    examples = cypher_under("Cookbook")
    assert len(examples) >= 5
    with pm.open_atlas("study.toml", store) as atlas:
        for text in examples:
            assert pm.query(atlas, text), text
