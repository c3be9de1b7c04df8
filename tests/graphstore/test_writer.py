"""How regions are dealt into transactions."""

import pytest

import polymarch as pm
from graphstore.atlas import StoredAtlas
from graphstore.embedded import EmbeddedStore
from graphstore.opening import open_store
from pipeline.marching.partition import PartitionProblem
from pipeline.marching.regions import RegionBatch
from tests.support.commands import contents, write_study
from tests.support.networks import contraction, cube

NETWORK = contraction(0, 2)


def test_transactions_fill_whole_groups_of_rows_also_after_another_atlas(monkeypatch):
    sizes, real = [], EmbeddedStore.insert

    def insert(self, tables):
        sizes.extend([len(tables["Region"])] if "Region" in tables else [])
        real(self, tables)

    for name, value in {"insert": insert, "group_rows": 8, "batch_rows": 4, "most_growth": 1}.items():
        monkeypatch.setattr(EmbeddedStore, name, value)
    for network in NETWORK, contraction(1, 2):
        pm.run(study := write_study(network), "store")
        with pm.open_atlas(study, "store") as atlas:
            assert contents(atlas) == contents(pm.enumerate_regions(network, cube(2, 2)))
    starts = [sum(sizes[:place]) for place in range(len(sizes))]
    assert all(start % 8 + size <= 8 and size in (1, 2, 3, 4, 8) for start, size in zip(starts, sizes, strict=True))
    assert sizes.count(8) > len(sizes) / 2


@pytest.mark.parametrize("cuts", [[], [0, 0, 1, 7, 7, 20], [1_000]])
def test_a_batch_may_be_cut_anywhere(store, cuts):
    whole = RegionBatch.join(list(pm.march(NETWORK, cube(2, 2))))
    parts, known = list(whole.split(cuts)), set()
    for part in parts:
        known |= set(part.ids)
        assert all(set(edge) <= known and set(edge) & set(part.ids) for edge in part.edges)
    with (
        open_store(store, create=True) as opened,
        opened.writing((partition := PartitionProblem(NETWORK, cube(2, 2))).id),
    ):
        atlas = StoredAtlas.open_or_create(opened, partition, "cut")
        atlas.append(*parts)
        assert contents(atlas) == contents(pm.enumerate_regions(NETWORK, cube(2, 2)))
