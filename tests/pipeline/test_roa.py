import numpy as np
import pytest
from scipy.stats import qmc

import polymarch as pm
from tests.support.networks import conewise, contraction, cube, linear

box = pm.Polyhedron.box
VAN_DER_POL = {5: (3.931448, 500), 10: (5.467956, 2529), 15: (6.863121, 6569)}
VAN_DER_POL |= {20: (8.137455, 12_553), 25: (9.519790, 20_949), 30: (10.980230, 32_753)}
# Stable at ±1 and unstable at 0.
TWO_WELLS = pm.Network([([[1.0], [1.0]], [0.5, -0.5]), ([[2.0, -2.0]], [-1.0])])


def fates(atlas, states, steps):
    """Where each state is after some steps, or NaN if it has left the domain on the way."""
    states, alive = states.copy(), np.arange(len(states))
    for _ in range(steps):
        inside = atlas.domain.contains(states[alive])
        states[alive[~inside]], alive = np.nan, alive[inside]
        following = atlas.network(states[alive])
        moving = np.abs(following - states[alive]).max(axis=1) > 1e-10
        states[alive], alive = following, alive[moving]
    return states


def assert_labels_hold(atlas, sets, count):
    lower, upper = atlas.partition.frame.bounds()
    states = qmc.scale(qmc.Halton(len(lower), seed=1).random(count), lower, upper)
    ends, labels = fates(atlas, states, 3000), np.zeros(count, int)
    for labelled in sets.values():
        members = labelled.contains(states)
        labels += members
        if labelled.kind == "roa":
            np.testing.assert_allclose(ends[members] - labelled.fixed_point, 0, atol=1e-6)
        assert labelled.kind != "escapes" or np.isnan(ends[members]).all()
    assert (labels == 1).all()


@pytest.mark.parametrize(("steps", "expected"), VAN_DER_POL.items())
def test_van_der_pol_by_steps(published, steps, expected):
    for method in ("connected", "complete", "unrolled")[: 3 if steps <= 15 else 2]:
        roa = pm.region_of_attraction(
            published.atlas("vanderpol"), steps=steps, method=method, seed=published.seed("vanderpol")
        )
        assert (roa.volume, len(roa), roa.invariant) == (pytest.approx(expected[0], abs=1e-6), expected[1], False)
        assert method != "unrolled" or roa.explored == {5: 594, 10: 2735, 15: 6898}[steps]


def test_taxinet_by_steps(published):
    atlas, seed = published.atlas("taxinet"), published.seed("taxinet")
    for steps, area in {1: 0.006956400, 4: 0.068363181, 10: 10.195728, 11: 15.911446}.items():
        roa = pm.region_of_attraction(atlas, steps=steps, seed=seed)
        assert (roa.volume, roa.invariant) == (pytest.approx(area, rel=1e-6), True)
    assert pm.region_of_attraction(atlas, steps=4, seed=seed, method="connected").volume == pytest.approx(
        0.0541, abs=1e-4
    )


@pytest.mark.parametrize("count", [5_000, pytest.param(100_000, marks=pytest.mark.slow)])
def test_published_basins(published, count):
    sets = pm.basins(published.atlas("taxinet"))
    assert [sets[name].volume for name in ("roa-0", "roa-2", "escapes")] == pytest.approx([407.4, 542.2, 50.4], abs=2)
    assert sets["undecided"].volume <= 1.0
    assert_labels_hold(published.atlas("taxinet"), sets, count)
    sets = pm.basins(published.atlas("vanderpol"))
    assert sets["roa-0"].volume == pytest.approx(14.847, abs=0.04)
    assert sets["undecided"].volume <= 0.03
    assert_labels_hold(published.atlas("vanderpol"), sets, count)


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_a_step_set_is_the_states_that_are_then_in_the_seed(size, seed):
    atlas = pm.enumerate_regions(contraction(seed, size, bend=0.45), cube(size, 2))
    start, roa = (pm.region_of_attraction(atlas, np.zeros(size), steps) for steps in (0, 3))
    states = np.random.default_rng(seed).uniform(-2, 2, (5000, size))
    np.testing.assert_array_equal(roa.contains(states), start.contains(np.nan_to_num(fates(atlas, states, 3), nan=9)))
    assert roa.contains(atlas.network(states[roa.contains(states)])).all()
    for method in ("connected", "unrolled"):
        assert pm.region_of_attraction(atlas, np.zeros(size), 3, method=method).issubset(roa)


@pytest.mark.parametrize(("size", "seed"), [(1, 3), (2, 0), (2, 1), (3, 0), (3, 1), (4, 1)])
def test_basins_agree_with_simulation(size, seed):
    atlas = pm.enumerate_regions(contraction(seed, size, width=8 if size < 4 else 3, rate=0.7), cube(size, 2))
    sets = pm.basins(atlas)
    assert sets["undecided"].converged
    assert_labels_hold(atlas, sets, 3000)


def test_the_seed_is_the_largest_invariant_set_of_its_region():
    matrix, states = np.array([[0.7, -0.7], [0.7, 0.7]]), np.random.default_rng(0).uniform(-1, 1, (3000, 2))
    atlas = pm.enumerate_regions(linear(matrix), cube(2))
    stays = ~np.isnan(fates(atlas, states, 200)[:, 0])
    np.testing.assert_array_equal(pm.region_of_attraction(atlas, steps=0).contains(states), stays)
    assert pm.region_of_attraction(pm.enumerate_regions(linear(matrix)), steps=1).volume == np.inf


def test_states_that_leave_and_come_back_do_not_count():
    atlas = pm.enumerate_regions(linear([[0, 2.0], [0, 0]]), cube(2))
    for method in ("complete", "connected", "unrolled"):
        assert pm.region_of_attraction(atlas, steps=3, method=method).volume == pytest.approx(2)


def test_a_singular_map_counts_no_state_twice():
    atlas = pm.enumerate_regions(conewise(np.zeros((2, 2)), np.diag([0.0, 0.5])), cube(2))
    quarters = [box(corner, np.add(corner, 0.1)) for corner in [(0, 0), (-0.1, 0), (0, -0.1), (-0.1, -0.1)]]
    assert pm.region_of_attraction(atlas, steps=2, seed=quarters).volume == pytest.approx(4)


@pytest.mark.parametrize(
    ("seed", "reason"),
    [
        (box([-0.1], [1.5]), "holds 2"),
        (box([0.2], [0.4]), "holds 0"),
        (box([-0.1], [0.1]), "unstable"),
        (box([0.5], [3]), "outside the domain"),
        ([box([0.5], [1.5]), box([-0.3], [-0.2])], "does not converge"),
    ],
)
def test_a_seed_that_does_not_converge_is_refused(seed, reason):
    with pytest.raises(pm.InputError, match=f"seed is refused.*{reason}"):
        pm.region_of_attraction(pm.enumerate_regions(TWO_WELLS, cube(1, 2)), steps=1, seed=seed)


def test_a_seed_with_a_thin_diverging_part_is_refused():
    """Its corners and middle converge, but a narrow spike throws some states out of the domain."""
    spike = pm.Network([([[1.0]] * 4, [5, -0.7, -0.70001, -0.70002]), ([[0.5, 1e6, -2e6, 1e6]], [-2.5])])
    with pytest.raises(pm.InputError, match="leaves the domain"):
        pm.region_of_attraction(pm.enumerate_regions(spike, cube(1, 2)), [0.0], 1, seed=box([-1], [1]))


def test_two_basins_and_a_named_fixed_point():
    atlas = pm.enumerate_regions(TWO_WELLS, cube(1, 2))
    assert pm.region_of_attraction(atlas, [1.0], "converge").lower == pytest.approx(0, abs=0.6)
    sets = pm.basins(atlas)
    assert [sets[name].volume for name in ("roa-0", "roa-2", "escapes")] == pytest.approx([2, 2, 0], abs=0.004)
    with pytest.raises(pm.InputError, match="2 stable fixed points"):
        pm.region_of_attraction(atlas)


def test_a_cycle_or_chaos_is_noticed():
    two_cycle = TWO_WELLS.then(linear([[-1.0]]))
    tent = pm.Network([([[1.0], [-1.0]], [0, 0]), ([[-1.9, -1.9]], [1.0])])
    for network in (two_cycle, tent):
        undecided = pm.basins(pm.enumerate_regions(network, cube(1, 2)))["undecided"]
        assert not undecided.converged and "stopped shrinking" in undecided.reason
        assert undecided.volume > 2


def test_a_slow_basin_is_not_given_up_when_the_escapes_have_settled():
    kinks = np.array([-5.0, -1e-7, 1e-7, 1.0])
    slopes = np.array([0.9, 0.5, 0.9, 3.0])
    gains = np.diff(slopes, prepend=0)
    network = pm.Network([(np.ones((4, 1)), -kinks), ([gains], [-gains @ np.maximum(-kinks, 0)])])
    assert pm.basins(pm.enumerate_regions(network, cube(1, 2)))["undecided"].converged


@pytest.mark.parametrize("gain", [1.5, 3, 1e5])
@pytest.mark.parametrize("rest", [0, 0.25])
def test_a_dead_zone_on_an_unstable_equilibrium_is_undecided(gain, rest):
    """Below `rest`, every state goes to `rest` and stays there."""
    clipped = pm.Network([([[gain], [gain]], [-gain * rest, -gain * rest - 1]), ([[1, -1]], [rest])])
    growing = pm.Network([([[gain]], [-gain * rest]), ([[1]], [rest])])
    for network, name in ((clipped, "roa-1"), (growing, "escapes")):
        sets = pm.basins(pm.enumerate_regions(network, box([-1], [2])))
        assert sets[name].contains([[-0.5], [rest], [rest + 1e-3]]).tolist() == [False, False, True]
        assert (sets[name].side, sets["undecided"].side) == ("inner", "outer")
        assert sets["undecided"].contains([[-0.5], [rest]]).all()


def test_a_saddle_between_states_that_all_escape_keeps_what_leads_to_it():
    flattening = conewise([[3.0, 0], [0, 0.5]], [[-3.0, 0], [0, 0]])
    sets = pm.basins(pm.enumerate_regions(flattening, cube(2)), tolerance=1e-15)
    assert sets["escapes"].contains([[0, 0.5], [0, -0.5], [1e-7, 0.5], [-1e-7, 0]]).tolist() == [
        False,
        False,
        True,
        True,
    ]
