"""Answers that turn on a border, a seam or a tie. Each is known in closed form."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest

import polymarch as pm
from pipeline.geometry.inequalities import Inequality, bounding_box, is_empty
from pipeline.geometry.membership import ExactSet
from tests.campaign.dyadic import holds, rational
from tests.support.networks import linear

box, inf = pm.Polyhedron.box, np.inf
DRAINING = {"states": ["h"], "controls": ["u"], "next": ["clip(h - 0.3 + u, 0, 1)"]}


def idle(states, control=0.0):
    return linear(np.zeros((1, states)), [control])


def driving(speed):
    return pm.closed_loop(idle(2, speed), A=np.eye(2), B=[[1.0], [0.0]])


def checked(loop, start, steps, **sets):
    return pm.check(loop, start, steps, workers=1, timeout=120, **sets)


@pytest.mark.parametrize("seed", range(40))
def test_each_state_is_in_a_union_or_in_its_complement(seed):
    random, size = np.random.default_rng(seed), 1 + seed % 3
    pieces = [
        pm.Polyhedron(random.integers(-2, 3, (rows, size)), random.integers(-1, 4, rows) / 2)
        for rows in random.integers(1, 5, random.integers(1, 5))
    ]
    states = np.array(list(product(np.arange(-4, 5) / 2, repeat=size)))
    union, expected = ExactSet.of(pieces, size), holds(pieces, rational(states))
    assert union.contains(states).tolist() == expected.tolist() == (~union.complement.contains(states)).tolist()


def test_a_strict_inequality_leaves_out_just_its_border():
    at_most, at_least = Inequality.of([3, 0], 1), Inequality.of([-3, 0], -1)
    assert not is_empty((at_most, at_least)) and is_empty((at_most, at_most.negated))
    lower, upper = bounding_box((at_most, at_least), 2)
    assert (lower[0], upper[0], upper[1]) == (1 / 3, np.nextafter(1 / 3, 1), inf)


@pytest.mark.parametrize("key", ["always", "end"])
def test_a_car_leaves_two_corridors_along_their_common_wall(key):
    corridors = [box([0, 0], [4, 1]), box([0, 0], [1, 4])]
    assert checked(driving(1.0), box([0.1, 0], [0.4, 0]), 10, **{key: corridors}).verdict == "violated"
    assert checked(driving(1.0), box([0.1, 0], [0.4, 0]), 3, **{key: corridors}).verdict == "holds"


@pytest.mark.parametrize("reach", [1e3, 1e9, 1e300, inf])
def test_a_gap_stays_open_however_far_its_sides_reach(reach):
    sides = [box([-reach, -1], [-1e-8, 1]), box([1e-8, -1], [reach, 1])]
    assert checked(driving(0.5), box([-1, 0.1], [-1, 0.2]), 4, always=sides).verdict == "violated"


def test_an_empty_tank_is_in_a_target_that_ends_at_empty():
    tank = pm.closed_loop(idle(1), pm.Plant(**DRAINING))
    atlas = pm.enumerate_regions(tank, box([0], [1]), workers=1)
    found = pm.backward_reach(atlas, [box([-inf], [0]), box([1], [inf])], steps=2)
    assert found.contains([[0.0], [0.1], [0.5], [0.7]]).tolist() == [True, True, True, False]
    assert checked(tank, box([0.1], [0.5]), 3, end=[box([0], [0]), box([0.9], [1])]).verdict == "holds"


def test_a_corner_of_the_start_on_the_border_is_no_violation():
    halving = pm.closed_loop(idle(2), A=np.eye(2) / 2, B=[[1.0], [0.0]])
    triangle = pm.Polyhedron([[-1, 0], [0, -1], [1, 4]], [0, 0, 7])
    assert checked(halving, triangle, 1, always=box([-1, -1], [7, 1.75])).verdict == "holds"
    x, y = map(Fraction, checked(halving, triangle, 1, always=box([-1, -1], [7, 1.7])).witness.state)
    assert x >= 0 and y > 1.7 and x + 4 * y <= 7


@pytest.mark.parametrize("limit", [0.7, 0.1, 0.3, 1 / 3])
def test_a_saturated_control_is_at_its_limit_to_the_last_bit(limit):
    loop = pm.closed_loop(linear([[-3.0]], [0.2]), A=[[0.0]], B=[[1.0]], control_lower=[-limit], control_upper=[limit])
    assert checked(loop, box([-1], [1]), 3, after=1, avoid=box([limit], [inf])).verdict == "violated"
    assert checked(loop, box([-1], [1]), 3, after=1, always=box([-limit], [limit])).verdict == "holds"


def test_a_loop_keeps_a_disturbance_that_is_given_beside_its_plant():
    plant = pm.Plant(states=["x"], controls=["u"], next=["0.5 * x + u"])
    loop = pm.Loop(idle(1), plant, disturbance={"matrix": [[1.0]], "lower": [-1.0], "upper": [1.0]})
    assert checked(loop, box([-0.1], [0.1]), 5, always=box([-0.2], [0.2])).verdict == "violated"


def test_a_well_that_a_disturbance_empties_has_no_basin():
    disturbance = {"matrix": [[1.0]], "lower": [0.1], "upper": [0.12]}
    plant = pm.Plant(states=["x"], controls=["u"], next=["x + 0.1 * (x - x^3) + u"], disturbance=disturbance)
    atlas = pm.enumerate_regions(pm.closed_loop(idle(1), plant), box([-2], [2]), workers=1)
    found = [found for name, found in pm.basins(atlas, tolerance=0.05).items() if name.startswith("roa-")]
    assert not any(basin.fixed_point[0] < 0 and basin.volume for basin in found)


def test_the_fixed_point_of_a_named_disturbance_is_at_its_middle():
    disturbance = {"names": ["w"], "matrix": [[1.0]], "lower": [0.1], "upper": [0.3]}
    loop = pm.closed_loop(idle(1), A=[[0.5]], B=[[1.0]], disturbance=disturbance)
    (fixed,) = pm.fixed_points(pm.enumerate_regions(loop, box([-2], [2]), workers=1))
    assert fixed.point == pytest.approx(loop(fixed.point))


def test_a_spectral_radius_is_that_of_its_own_point_in_a_vast_domain():
    formula = "x + u - 0.1 * (tan(sqrt(2*x)) + sqrt(x / (3*pi^2 - x)))"
    loop = pm.closed_loop(idle(1), pm.Plant(states=["x"], controls=["u"], next=[formula]))
    points = pm.fixed_points(pm.enumerate_regions(loop, box([-1e6], [1e6])))
    (fixed,) = [fixed for fixed in points if abs(fixed.point[0] - 3.84464212) < 1e-6]
    slope = (loop(fixed.point + 1e-6) - loop(fixed.point - 1e-6)) / 2e-6
    assert fixed.spectral_radius == pytest.approx(slope[0], abs=1e-6) == 0.952782485807537


@pytest.mark.parametrize("method", ["complete", "connected"])
@pytest.mark.parametrize("gain", [2, 64, 4096])
def test_many_steps_do_not_take_in_a_dead_zone_on_an_unstable_equilibrium(gain, method):
    """All of [-1/4, 1/4] maps onto 1/4. Beyond it, states move away at the given rate until they rest at 9/4."""
    hidden = [[1], [1], [-1]], [-0.25, -0.25 - 2 / gain, -0.25]
    atlas = pm.enumerate_regions(pm.Network([hidden, ([[gain, -gain, -2]], [0.25])]), box([-5], [5]))
    found = pm.region_of_attraction(atlas, [2.25], steps=70, method=method)
    assert found.contains([[0.0], [0.25], [0.2500001], [4.0]]).tolist() == [False, False, True, True]


@pytest.mark.parametrize("has_kink", [False, True])
@pytest.mark.parametrize(("factor", "steps"), [(1e-200, 3), (2.0**-10, 120)])
def test_a_state_that_underflows_is_not_taken_for_zero(factor, steps, has_kink):
    """It stays above zero for ever."""
    loop, start = pm.Network([([[factor]], [0]), *[([[1]], [0])] * has_kink]), pm.Polyhedron.box([1], [2])
    at_most_zero = pm.Polyhedron.box([-1], [0])
    assert pm.check(loop, start, steps, end=at_most_zero, timeout=20).verdict != "holds"
    assert pm.check(loop, start, steps, after=steps, avoid=at_most_zero, timeout=20).verdict != "violated"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("factor", "steps"), [(1e200, 3), (1024, 120)])
def test_a_state_that_overflows_violates_a_bound(factor, steps):
    loop, start = pm.Network([([[factor]], [0])]), pm.Polyhedron.box([1], [2])
    assert pm.check(loop, start, steps, end=pm.Polyhedron.box([0], [10])).verdict == "violated"


def test_a_disturbance_that_is_replaced_is_named():
    pushes = {"matrix": [[1.0]], "lower": [-1.0], "upper": [1.0]}
    plant = pm.Plant(states=["x"], controls=["u"], next=["x / 2 + u"], disturbance=pushes)
    with pytest.warns(pm.PolymarchWarning, match="the plant's own"):
        pm.closed_loop(pm.Network([([[0.0]], [0.0])]), plant, disturbance=pushes | {"lower": [0.0]})
