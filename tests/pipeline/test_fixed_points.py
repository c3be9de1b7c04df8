import numpy as np
import pytest

import polymarch as pm
from flows.study.study import Study
from pipeline.methods.exact.lyapunov import find_contraction
from pipeline.methods.exact.stability import star_at
from tests.support.networks import conewise, contraction, cube, linear, random_network

box = pm.Polyhedron.box


def found(network, domain):
    return pm.fixed_points(pm.enumerate_regions(network, domain))


def test_published_fixed_points(published):
    (only,) = pm.fixed_points(published.atlas("vanderpol"))
    assert (*only.point, only.stability) == (pytest.approx(0.1398910122), pytest.approx(-0.0007708882), "stable")
    assert only.spectral_radius == pytest.approx(0.958734, abs=1e-6)
    points = pm.fixed_points(published.atlas("taxinet"))
    expected = [(-1.5288551974, 0.2902909608), (-1.2572685669, 0.2971839173), (-1.2310087210, 0.2978504007)]
    np.testing.assert_allclose([fixed.point for fixed in points], expected, atol=1e-9)
    assert [fixed.stability for fixed in points] == ["stable", "unstable", "stable"]
    assert [fixed.spectral_radius for fixed in points] == pytest.approx([0.609015, 1.321242, 0.843623], abs=1e-6)


@pytest.mark.parametrize("domain", [cube(2), None, box([0, -1], [1, 1]), box([-1, 0], [1, 0])])
def test_an_equilibrium_on_a_vertex_is_one_stable_point_with_a_basin(domain):
    atlas = pm.enumerate_regions(conewise(np.diag([0.5, 0.5]), np.diag([-0.25, -0.5])), domain)
    (fixed,) = pm.fixed_points(atlas)
    assert (fixed.point.tolist(), fixed.stability, len(fixed.regions)) == ([0, 0], "stable", len(atlas))
    roa = pm.region_of_attraction(atlas, steps=3)
    assert roa.invariant and roa.contains([0.9, 0.0])


@pytest.mark.parametrize(("matrix", "dimension"), [(np.eye(2), 2), (np.diag([1.0, 0.5]), 1)])
def test_a_continuum_is_reported_once(matrix, dimension):
    (fixed,) = found(conewise(matrix, -matrix), cube(2))
    assert (fixed.dimension, fixed.stability) == (dimension, "undecided")
    assert fixed.continuum.contains([[-1, 0], [1, 0], [0, 0.5]]).tolist() == [True, True, dimension == 2]


def test_noise_in_an_open_domain_does_not_set_the_units():
    units, last = np.array([1e-6, 1e6]), np.array([[-0.2, 0, 0, 0, 0], [0.3, -2.4, 0.6, 2.4, -0.6]])
    first = np.vstack([[0, -0.2], np.eye(2), -np.eye(2)]) / units
    network = pm.Network([(first, [0.3, 0, 0, 0, 0]), (last * units[:, None], [0, 0])])
    (fixed,) = pm.fixed_points(pm.enumerate_regions(network, pm.Polyhedron([[-1.8e-16, -1] / units], [5])))
    assert fixed.point / units == pytest.approx(np.array([-0.2, 1.95]) * 0.3 / 1.39)


def test_a_translation_has_no_fixed_point():
    assert found(linear(np.eye(2), [1e-6, 0]), cube(2)) == []


def test_stable_cones_that_diverge_by_switching_are_not_stable():
    positive, negative = np.array([[-0.2, -0.6], [1.5, -0.1]]), np.array([[1.5, 0.5], [-0.9, 0.3]])
    network = conewise(positive, negative)
    assert np.abs(np.linalg.eigvals([np.where(signs, positive, -negative) for signs in np.ndindex(2, 2)])).max() < 1
    assert np.abs(network.repeat(100)([1.0, 0.0])).max() > 1e6
    assert [fixed.stability for fixed in found(network, cube(2))] == ["unstable"]


@pytest.mark.parametrize("seed", range(40))
def test_verdicts_on_a_vertex_agree_with_simulation(seed):
    random, size = np.random.default_rng(seed), 2 + seed // 32
    network = conewise(*random.normal(size=(2, size, size)) * 0.75)
    (fixed,) = found(network, cube(size))
    farthest = np.abs(network.repeat(400)(random.normal(size=(500, size)))).max()
    assert fixed.stability in ("undecided", "stable" if farthest < 1 else "unstable")
    assert fixed.stability == "stable" or farthest > 1e-30


@pytest.mark.parametrize(
    ("matrix", "stability"),
    [([[0, -1], [1, 0]], "undecided"), ([[0.999, 50], [0, 0.999]], "stable"), ([[1.001, 0], [0, 0.1]], "unstable")],
)
def test_eigenvalues_decide_inside_a_region(matrix, stability):
    assert [fixed.stability for fixed in found(linear(matrix), None)] == [stability]


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_every_limit_of_simulation_is_a_stable_fixed_point(size, seed):
    network = contraction(seed, size, bend=1.5)
    points = found(network, cube(size, 4))
    ends = network.repeat(300)(np.random.default_rng(0).uniform(-1, 1, (200, size)))
    for end in ends[(np.abs(network(ends) - ends).max(axis=1) < 1e-12) & cube(size, 4).contains(ends)]:
        assert [fixed.stability for fixed in points if np.allclose(fixed.point, end)] == ["stable"]
    assert [tuple(fixed.point) for fixed in points] == sorted(tuple(fixed.point) for fixed in points)
    np.testing.assert_allclose([network(fixed.point) - fixed.point for fixed in points], 0, atol=1e-12)


def test_a_map_that_is_not_square_is_refused():
    with pytest.raises(pm.InputError, match="as many outputs as inputs"):
        found(random_network(0, 2, 3, 1), cube(2))


@pytest.mark.parametrize("name", ["triple-integrator-no-bias", "cartpole-no-bias"])
def test_a_controller_without_biases_gets_a_verdict(shared, name):
    partition = Study(shared / "plants" / "linear" / f"{name}.toml").loop.partition
    (fixed,) = found(partition.network, partition.domain)
    assert (fixed.stability, len(fixed.regions) > 400) == ("stable", True)


@pytest.mark.parametrize("seed", range(12))
def test_a_quadratic_function_that_is_claimed_does_shrink(seed):
    random, size = np.random.default_rng(seed), 2 + seed % 2
    weights, turn = random.normal(size=(8, size)), 0.9 * np.linalg.qr(random.normal(size=(size, size)))[0]
    hidden = np.vstack([weights, np.eye(size), -np.eye(size)]), np.zeros(8 + 2 * size)
    network = pm.Network(
        [hidden, (np.hstack([0.01 * seed * random.normal(size=(size, 8)), turn, -turn]), np.zeros(size))]
    )
    star = star_at(pm.enumerate_regions(network, cube(size)).partition, np.zeros(size), 1e-11)
    contraction, states = find_contraction(star.cones, star.matrices), random.normal(size=(100_000, size))
    assert contraction or seed > 2
    if contraction:
        before, after = (
            np.linalg.norm(x / star.reach @ contraction.transform.T, axis=1) for x in (states, network(states))
        )
        assert (after <= contraction.rate * before).all() and contraction.rate < 1


@pytest.mark.parametrize("half", [1.0, 1e6, 1e12, 1e15])
def test_a_wide_domain_does_not_blur_a_fixed_point(half):
    (fixed,) = pm.fixed_points(pm.enumerate_regions(linear([[0.5, 0.25], [0, 0.5]], [0.1, -0.1]), cube(2, half)))
    assert fixed.point == pytest.approx([0.1, -0.2], rel=1e-14)
