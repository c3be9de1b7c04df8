import numpy as np
import pytest

import polymarch as pm
from flows.study.study import Study
from tests.support.networks import cube, linear, random_network

POINTS = np.random.default_rng(0).uniform(-3, 3, (200, 2))


@pytest.mark.parametrize("network", [random_network(0, 2, 5, 4, 2), linear([[0.9, 0.2], [-0.3, 1.0]], [1, 2])])
@pytest.mark.parametrize("steps", [1, 2, 5])
def test_repeating_is_applying_again(network, steps):
    states = POINTS
    for _ in range(steps):
        states = network(states)
    np.testing.assert_allclose(network.repeat(steps)(POINTS), states, atol=1e-12)


@pytest.mark.parametrize(
    ("layers", "cause"),
    [
        ([([[1, 2]], [0]), ([[1, 2]], [0])], "do not chain"),
        ([([[np.nan]], [0])], "NaN"),
        ([([[1]], [np.inf])], "infinite"),
        ([([[1]], [0, 0])], "2 biases"),
        ([([["a"]], [0])], "real numbers"),
        ([], "at least one layer"),
    ],
)
def test_bad_layers_are_refused(layers, cause):
    with pytest.raises(pm.InputError, match=cause):
        pm.Network(layers)


@pytest.mark.parametrize(("lower", "upper"), [(None, None), ([-0.2, -np.inf], [0.3, 0.1]), ([0.1, 0], [0.1, np.inf])])
def test_a_closed_loop_is_the_plain_simulation(lower, upper):
    controller, plant, gain = (
        random_network(1, 2, 6, 3),
        random_network(2, 4, 5, 2),
        np.array([[1, 0, -1], [0.5, 2, 0]]),
    )
    controls = np.clip(controller(POINTS) @ gain.T, lower or -np.inf, upper or np.inf)
    settings = {"gain": gain, "control_lower": lower, "control_upper": upper}
    learned = pm.closed_loop(controller, plant, inputs=["control", "state"], **settings)
    np.testing.assert_allclose(learned(POINTS), plant(np.hstack([controls, POINTS])), atol=1e-12)
    A, B = np.array([[1, 1], [0, 1]]), np.array([[0.5, 0], [1, 2]])
    loop = pm.closed_loop(controller, A=A, B=B, c=[1, 2], **settings)
    np.testing.assert_allclose(loop(POINTS), POINTS @ A.T + controls @ B.T + [1, 2], atol=1e-12)
    assert lower or len(pm.enumerate_regions(loop, cube(2, 3))) == len(pm.enumerate_regions(controller, cube(2, 3)))


def test_a_plant_that_does_not_fit_is_refused():
    with pytest.raises(pm.InputError, match="2 states and 1 controls"):
        pm.closed_loop(random_network(0, 2, 3, 1), A=np.eye(3), B=np.ones((3, 1)))


def test_the_double_integrator(published, shared):
    controller = pm.load_network(shared / "published/double_integrator/double_integrator.h5")
    assert (np.abs(controller(POINTS)) > 1).any()
    expected = POINTS @ np.array([[1, 1], [0, 1]]).T + np.clip(controller(POINTS), -1, 1) * [0.5, 1]
    np.testing.assert_allclose(published.partition("double_integrator").network(POINTS), expected, atol=1e-12)


def test_taxinet_from_its_parts(published, shared):
    parts, whole = Study(shared / "published/taxinet/from_parts.toml").loop.partition, published.atlas("taxinet")
    states = np.random.default_rng(0).uniform([-10, -25], [10, 25], (5000, 2))
    np.testing.assert_allclose(parts.network(states), whole.network(states), rtol=0, atol=1e-9)
    atlas = pm.enumerate_regions(parts.network, parts.domain)
    assert atlas.complete and len(atlas) <= len(whole)
    ours, theirs = ([fixed.point for fixed in pm.fixed_points(each)] for each in (atlas, whole))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9)
