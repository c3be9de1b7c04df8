import pytest

import polymarch as pm
from tests.support.networks import cube, random_network
from tests.support.published import BOX_P, BOX_Q


def failures(atlas, **options):
    return {check.name: check.problems for check in pm.audit(atlas, **options) if not check.passed}


@pytest.mark.parametrize(
    "name", ["vanderpol", "quadratic", "pendulum", "double_integrator", pytest.param("taxinet", marks=pytest.mark.slow)]
)
def test_published_atlases_pass(published, name):
    assert failures(published.atlas(name)) == {}


@pytest.mark.parametrize(
    "name", ["5_9", "1_7", "3_8", *(pytest.param(name, marks=pytest.mark.slow) for name in ("2_1", "1_1"))]
)
def test_acas_xu_passes(published, name):
    for domain in [BOX_P, BOX_Q] if name == "5_9" else [BOX_P]:
        assert failures(pm.enumerate_regions(published.acas(name), domain)) == {}


@pytest.mark.parametrize("name", ["vanderpol", "pendulum"])
def test_published_atlases_pass_in_rational_arithmetic(published, name):
    pytest.importorskip("cdd", reason="the extra `exact` is not installed")
    assert failures(published.atlas(name), exact=True) == {}


@pytest.mark.parametrize("domain", [None, pm.Polyhedron.box([0, -1, 0.5], [float("inf"), 1, 0.5])])
def test_unbounded_and_flat_atlases_pass(domain):
    assert failures(pm.enumerate_regions(random_network(0, 3, 5, 4, 2), domain)) == {}


def test_a_moved_facet_is_found_by_rational_arithmetic():
    pytest.importorskip("cdd", reason="the extra `exact` is not installed")
    atlas = pm.enumerate_regions(random_network(0, 2, 5, 2), cube(2))
    atlas.regions.polyhedra.offsets[0] += 1e-4
    assert atlas.regions.ids[0].decode() in failures(atlas, exact=True)["facets equal those of rational arithmetic"][0]


def test_a_redundant_row_is_found():
    atlas = pm.enumerate_regions(random_network(0, 2, 5, 2), cube(2))
    polyhedra = atlas.regions.polyhedra
    polyhedra.normals[1], polyhedra.offsets[1] = polyhedra.normals[0], polyhedra.offsets[0] + 0.1
    assert failures(atlas)["no row is redundant"] == [f"region {atlas.regions.ids[0].decode()}: it has a redundant row"]
