import numpy as np
import pytest
import shapely

import polymarch as pm
from tests.support.networks import conewise, contraction, cube, linear


def decide(network, domain):
    result = pm.homeomorphism(pm.enumerate_regions(network, domain))
    if result.verdict == "no":
        assert domain is None or domain.contains(result.witness).all()
        assert np.abs(np.diff(result.witness, axis=0)).max() > 1e-6
        np.testing.assert_allclose(*network(result.witness), atol=1e-9)
    return result


def test_published_verdicts(published):
    assert pm.homeomorphism(published.atlas("vanderpol")).verdict == "yes"
    taxinet = pm.homeomorphism(published.atlas("taxinet"))
    assert taxinet.verdict == "no" and "13,623" in taxinet.reason
    np.testing.assert_allclose(*published.atlas("taxinet").network(taxinet.witness), atol=1e-9)


def test_passing_the_papers_test_proves_nothing_on_a_box(shared):
    result = decide(pm.load_network(shared / "degenerate/folded-over.npz"), pm.Polyhedron.box([0.5, -2.5], [1.5, 2.5]))
    assert (result.verdict, result.principal_minors) == ("no", True)


@pytest.mark.parametrize("size", [1, 2, 3, 4])
@pytest.mark.parametrize("bounded", [True, False])
def test_plain_cases(size, bounded):
    domain, identity = cube(size) if bounded else None, np.eye(size)
    assert decide(conewise(identity[::-1], -2 * identity[::-1]), domain).verdict == "yes"
    assert decide(conewise(identity, identity), domain).verdict == "no"
    assert decide(conewise(identity, 0 * identity), domain).verdict == "no"


def test_units_do_not_make_a_map_singular():
    assert decide(linear(np.diag([1e-12, 1e9])), cube(2)).verdict == "yes"
    assert decide(linear([[1, 1], [1, 1 + 1e-12]]), cube(2)).verdict == "unknown"


@pytest.mark.parametrize("domain", [cube(2), None])
def test_a_double_cover_keeps_its_orientation_but_is_not_one_to_one(domain):
    """Each eighth of the plane goes to a quarter, as under z ↦ z²."""
    rows = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])
    hidden = np.vstack([rows, -rows]), np.zeros(8)
    result = decide(pm.Network([hidden, ([[1, -1, 0, 0] * 2, [0, 0, 1, -1] * 2], [0, 0])]), domain)
    assert result.verdict == "no" and "one sign" in result.reason


@pytest.mark.parametrize("seed", range(20))
def test_verdicts_agree_with_the_area_of_the_image(seed):
    """The images of the regions overlap exactly when their union has less area than they have together."""
    network = contraction(seed, 2, bend=0.3 + seed / 20)
    atlas = pm.enumerate_regions(network, cube(2, 2))
    pm.export(atlas, "geojson", "regions.json")
    with open("regions.json") as file:
        images = shapely.transform(shapely.get_parts(shapely.from_geojson(file.read())), network)
    overlaps = shapely.union_all(images).area < shapely.area(images).sum() * (1 - 1e-9)
    assert decide(network, cube(2, 2)).verdict == ("no" if overlaps else "yes")


def test_many_inputs_need_no_vertices():
    folded = np.eye(20, 21) / 2
    folded[0, 20] = -1
    network = pm.Network([(np.eye(20)[[*range(20), 0]], [*[2] * 20, -0.5]), (folded, -np.ones(20))])
    assert decide(network, cube(20)).verdict == "no"
    atlas = pm.enumerate_regions(network, cube(20))
    assert [fixed.stability for fixed in pm.fixed_points(atlas)] == ["stable"]
    with pytest.raises(pm.InputError, match="12 free inputs"):
        pm.region_of_attraction(atlas)
