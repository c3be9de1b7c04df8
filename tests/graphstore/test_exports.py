import json
from pathlib import Path

import networkx
import numpy as np
import pyarrow.parquet
import pytest
import scipy.io
import shapely

import polymarch as pm
from tests.support.commands import polymarch, write_study
from tests.support.networks import contraction, cube, random_network


def read_json(path):
    data = json.loads(Path(path).read_text())
    return {row["id"]: [row[key] for key in "AbCd"] for row in data["regions"]}, data["edges"]


def read_npz(path):
    data = np.load(path)
    rows = (np.split(data[key], data["starts"][1:-1]) for key in "Ab")
    return dict(zip(data["ids"], zip(*rows, data["C"], data["d"], strict=True), strict=True)), data["ids"][
        data["edges"]
    ]


def read_parquet(path):
    regions, edges = (pyarrow.parquet.read_table(f"{path}/{name}.parquet").to_pylist() for name in ("regions", "edges"))
    columns = "normals", "offsets", "matrix", "shift"
    return {row["id"]: [row[key] for key in columns] for row in regions}, [
        (row["source"], row["target"]) for row in edges
    ]


def test_other_readers_get_the_published_atlas(published, shared, store):
    pm.run(published.study("vanderpol"), store)
    memory = published.atlas("vanderpol")
    with pm.open_atlas(published.study("vanderpol"), store) as atlas:
        atlas.store.page_rows = 100
        for form in ("json", "npz", "parquet", "mat", "graphml", "geojson"):
            pm.export(atlas, form, f"atlas.{form}")
    for form, read in (("json", read_json), ("npz", read_npz), ("parquet", read_parquet)):
        regions, edges = read(f"atlas.{form}")
        assert (len(regions), len(edges), sorted(map(tuple, edges))) == (248, 458, sorted(memory.edges))
        for name, arrays in regions.items():
            assert [np.ravel(array).tolist() for array in arrays] == [
                part.ravel().tolist() for part in memory[name][1:5]
            ]

    ours, theirs = scipy.io.loadmat("atlas.mat"), scipy.io.loadmat(shared / "published/vanderpol/vanderpol_pwa.mat")
    for index, key in enumerate("AbCd", 1):
        assert (ours[key].shape, ours[key][0, 0].shape[1]) == (theirs[key].shape, theirs[key][0, 0].shape[1])
        assert [cell.ravel().tolist() for cell in ours[key].ravel()] == [
            region[index].ravel().tolist() for region in memory.regions
        ]

    graph = networkx.read_graphml("atlas.graphml")
    assert (len(graph), sorted(map(tuple, map(sorted, graph.edges)))) == (248, sorted(memory.edges))
    assert all([node["x"], node["y"]] == memory[name].center.tolist() for name, node in graph.nodes(data=True))

    features = json.loads(Path("atlas.geojson").read_text())["features"]
    polygons = [shapely.geometry.shape(feature["geometry"]) for feature in features]
    assert len(polygons) == 248 and all(polygon.is_valid and polygon.exterior.is_ccw for polygon in polygons)
    assert shapely.union_all(polygons).area == pytest.approx(30) == shapely.area(polygons).sum()
    assert all(feature["properties"]["C"] == memory[feature["id"]].C.tolist() for feature in features)


def test_an_exported_set_is_a_set_for_a_study():
    first = pm.run(write_study(contraction(0, 2), "[roa]\nsteps = 2"), "store")["sets"]["roa-0"]
    polymarch("export", "study.toml", "--store", "store", "--format", "json", "--set", "roa-0", "-o", "roa.json")
    second = pm.run(write_study(contraction(0, 2), '[roa]\nsteps = 0\nseed = "roa.json"'), "store")["sets"]["roa-0"]
    assert second["volume"] == pytest.approx(first["volume"])
    with pm.open_atlas("study.toml", "store") as atlas:
        roa = pm.stored_sets(atlas)["roa-0"]
    for form in ("npz", "mat", "parquet", "geojson"):
        pm.export(roa, form, f"roa.{form}")
    counts = (
        len(np.load("roa.npz")["starts"]) - 1,
        len(scipy.io.loadmat("roa.mat")["A"]),
        len(pyarrow.parquet.read_table("roa.parquet")),
    )
    assert counts == (len(roa),) * 3
    assert shapely.from_geojson(Path("roa.geojson").read_text()).area == pytest.approx(roa.volume)


def test_a_name_stays_text_in_graphml():
    study = Path(write_study(contraction(0, 2)))
    study.write_text('name = "</data><x> & \\"é\\" \\u0007"\n' + study.read_text())
    pm.run(study, "store")
    with pm.open_atlas(study, "store") as atlas:
        pm.export(atlas, "graphml", "graph.graphml")
    assert networkx.read_graphml("graph.graphml").graph["name"] == '</data><x> & "é" \ufffd'


@pytest.mark.parametrize(("inputs", "domain", "cause"), [(2, None, "unbounded"), (3, cube(3), "3 dimensions")])
def test_a_failed_export_leaves_the_old_file(inputs, domain, cause):
    Path("shapes.geojson").write_text("old")
    with pytest.raises(pm.InputError, match=cause):
        pm.export(pm.enumerate_regions(random_network(0, inputs, 4, 1), domain), "geojson", "shapes.geojson")
    assert [(file.name, file.read_text()) for file in Path().iterdir()] == [("shapes.geojson", "old")]
