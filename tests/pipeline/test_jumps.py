"""Actions, jumps, angles, parameters, goals and conditions, on loops whose answers are known by hand."""

import numpy as np
import pytest

import polymarch as pm
from tests.support.hybrid import ACTIVATIONS, forward, network_of
from tests.support.networks import linear, random_layers
from tests.support.plants import loop_of

box = pm.Polyhedron.box


def chooser(scores, actions, formula="x + u", **more):
    return pm.closed_loop(scores, pm.Plant(states=["x"], controls=["u"], next=[formula], actions=actions, **more))


def stabilities(loop, lower, upper):
    found = pm.fixed_points(pm.enumerate_regions(loop, box(lower, upper)))
    return [(*np.round(fixed.point, 6).tolist(), fixed.stability) for fixed in found]


@pytest.mark.parametrize(
    "formula", ["x / 2 + sign(x) / 4", "where(x > 0, 2 * x, x / 2)", "x / 2 + floor(x)", "mod(x / 2, 1)"]
)
def test_an_equilibrium_on_a_jump_is_never_stable(formula):
    assert (0.0, "undecided") in stabilities(loop_of(formula), [-0.75], [0.75])


def test_equilibria_beside_a_jump_keep_their_basins():
    atlas = pm.enumerate_regions(loop_of("x / 2 + where(x >= 0.125, 0.25, -0.25)"), box([-1], [1]))
    assert [(fixed.point[0], fixed.stability) for fixed in pm.fixed_points(atlas)] == [
        (-0.5, "stable"),
        (0.5, "stable"),
    ]
    sets = pm.basins(atlas)
    assert 1.123 < sets["roa-0"].volume <= 1.125 and 0.873 < sets["roa-1"].volume <= 0.875
    assert atlas.loop.regularity.value == "with jumps"


@pytest.mark.parametrize("seed", range(24))
def test_no_equilibrium_is_lost_where_a_branch_is_narrowed(seed):
    random = np.random.default_rng(seed)
    slopes, offsets = random.uniform(-0.9, 0.9, (2, 2, 2)).round(2), random.uniform(-0.5, 0.5, (2, 2)).round(2)
    normal, level = random.uniform(-1, 1, 2).round(2), round(random.uniform(-0.5, 0.5), 2)

    def affine(side, axis):
        return "{} * x + {} * y + {}".format(*slopes[side, axis], offsets[side, axis])

    condition = "{} * x + {} * y > {}".format(*normal, level)
    formulas = [f"where({condition}, {affine(0, axis)}, {affine(1, axis)}) + 0 * u" for axis in range(2)]
    loop = pm.closed_loop(linear([[1.0, 0.0]]), pm.Plant(states=["x", "y"], controls=["u"], next=formulas))
    found = np.reshape([fixed[:2] for fixed in stabilities(loop, [-1, -1], [1, 1])], (-1, 2))
    for side, sign in enumerate((1, -1)):
        point = np.linalg.solve(np.eye(2) - slopes[side], offsets[side])
        if sign * (normal @ point - level) > 1e-6 and np.abs(point).max() < 1:
            assert np.abs(found - point).max(axis=1).min(initial=1) < 1e-5


def test_a_relay_has_no_equilibrium():
    assert stabilities(chooser(linear([[1.0], [-1.0]]), [-0.25, 0.25], "0.9 * x + u"), [-1], [1]) == []


@pytest.mark.parametrize("scores", [[[0.0], [0.0]], [[1.0], [1.0]]])
def test_a_proof_allows_for_each_tied_action_and_a_witness_depends_on_none(scores):
    loop, start = chooser(linear(scores), [[0.0], [1.0]]), box([0], [0])
    assert loop([0.0]) == [0.0]
    for upper, lower, verdict in (0.5, -9, "unknown"), (9, 0.5, "unknown"), (1.5, -0.5, "holds"), (9, 1.5, "violated"):
        assert pm.check(loop, start, 1, end=box([lower], [upper])).verdict == verdict
    assert stabilities(chooser(linear(scores), [0.0, 0.125], "x / 2 + u"), [-1], [1])[0] == (0.0, "undecided")


def test_each_branch_keeps_the_inequality_that_chose_it():
    loop = chooser(linear([[1.0], [-1.0]]), [-0.5, 0.5])
    image = pm.forward_reach(pm.enumerate_regions(loop, box([-2], [2])), box([-0.25], [0.25]))
    assert image.volume == pytest.approx(0.5, abs=1e-3) and not image.contains([0.0])
    assert pm.check(loop, box([-0.25], [0.25]), 4, always=box([-0.501], [0.501])).verdict == "holds"


@pytest.mark.parametrize("seed", range(4))
def test_each_region_has_one_action(seed):
    random = np.random.default_rng(seed)
    policy = pm.Network([(weights, 0.2 * bias) for weights, bias in random_layers(random, [2, 8, 4])])
    loop = pm.closed_loop(policy, A=np.eye(2) / 2, B=[[0.0], [1.0]], actions=[0.0, 0.1, 0.2, 0.3])
    atlas, states = pm.enumerate_regions(loop, box([-2, -2], [2, 2])), random.uniform(-2, 2, (300, 2))
    actions = atlas.to_networkx().nodes("action")
    assert [actions[atlas.locate(state).id] for state in states] == policy(states).argmax(axis=1).tolist()


@pytest.mark.parametrize("half", [np.inf, np.pi])
def test_an_equilibrium_on_the_seam_is_found_once_and_attracts_from_both_sides(half):
    atlas = pm.enumerate_regions(loop_of("x + sin(x) / 2", angles=["x"]), box([-half], [half]))
    (seam, top), sets = pm.fixed_points(atlas), pm.basins(atlas)
    assert (seam.point[0], seam.stability, top.stability) == (pytest.approx(-np.pi), "stable", "unstable")
    assert sets["roa-0"].contains([[-3.1], [3.1], [0.1]]).all() and sets["escapes"].volume == 0
    assert sets["roa-0"].volume > 0.999 * 2 * np.pi


def test_a_seam_that_the_formulas_see_is_a_jump():
    found = stabilities(loop_of("x + (pi - x) / 2", angles=["x"]), [-np.inf], [np.inf])
    assert "stable" not in [stability for _, stability in found]


def test_angles_are_wrapped_as_gymnasium_wraps_them():
    starts = np.array([[0.0], [np.pi], [-np.pi], [3 * np.pi], [-1e-17 - np.pi], [100.0], [np.nextafter(-np.pi, -4)]])
    ends = loop_of("x", angles=["x"])(starts)
    assert ((-np.pi <= ends) & (ends < np.pi)).all() and np.allclose(np.exp(1j * ends), np.exp(1j * starts))


def test_wrapping_in_continuous_time_passes_through_nothing():
    loop = loop_of("1", key="rate", period=0.5, angles=["x"])
    assert pm.check(loop, box([2.5], [2.75]), 4, avoid=box([-1], [1]), end=box([-2], [-1.5])).verdict == "holds"
    assert pm.check(loop, box([2.5], [2.75]), 6, avoid=box([-1], [1])).verdict == "violated"


def test_a_state_that_a_clip_puts_on_a_wall_stays_in_the_domain():
    loop = loop_of("clip(x - 0.3, -1.2, 0.6)", "where(x <= -1.2, y / 2, y)")
    found = pm.check(
        loop, box([-1.2, 0], [0.6, 1]), 12, always=box([-1.2, -1], [0.6, 1]), end=box([-1.2, -1], [-1.2, 0.1])
    )
    assert found.verdict == "holds"


def test_a_rate_that_jumps_is_followed_through_its_switch():
    loop = loop_of("where(x > 0, -1, -2)", key="rate", period=1.0)
    assert pm.check(loop, box([0.5], [0.5]), 1, end=box([-1.05], [-0.95])).verdict == "holds"
    assert pm.check(loop, box([0.5], [0.5]), 1, end=box([-0.9], [0])).verdict == "violated"
    sliding = loop_of("-sign(x)", key="rate", period=1.0)
    assert pm.check(sliding, box([0.5], [0.5]), 1, end=box([-1], [1])).tube.contains([0.0])


def test_a_parameter_is_constant_and_a_disturbance_is_not():
    bounds, asked = {"names": ["p"], "lower": [-1.0], "upper": [1.0]}, {"end": box([-0.01], [0.01])}
    assert pm.check(loop_of("p - x", parameters=bounds), box([0], [0]), 2, **asked).verdict == "holds"
    assert pm.check(loop_of("p - x", disturbance=bounds), box([0], [0]), 2, **asked).verdict == "violated"


def test_a_witness_has_its_parameters_and_says_which_limit_breaks():
    loop = loop_of("x / 2 + p", "y", parameters={"names": ["p"], "lower": [0.0], "upper": [0.5]})
    witness = pm.check(loop, box([0, 0], [0, 1]), 9, always=box([-1, -1], [0.9, 2])).witness
    assert witness.broken == {"key": "always", "polyhedron": 0, "row": 2, "limit": "x <= 0.9"}
    assert 0.45 < witness.parameters[0] <= 0.5 and len(witness.state) == 2
    conditions = ["y >= 0", "abs(x - 2 * p) <= 0.001"]
    assert (
        pm.check(loop, box([0, 0], [0, 1]), 9, end={"where": conditions}).witness.broken["condition"] == conditions[1]
    )
    assert pm.check(loop, box([0, 0], [0, 1]), 11, end={"where": conditions}).verdict == "holds"


def test_a_basin_under_parameters_settles():
    loop = loop_of("x / 2 + p", parameters={"names": ["p"], "lower": [-0.1], "upper": [0.2]})
    basin = pm.basins(pm.enumerate_regions(loop, box([-1], [1])))["roa-0"]
    assert (
        basin.volume == pytest.approx(2)
        and -0.21 < basin.settles["lower"][0] <= -0.2
        and 0.4 <= basin.settles["upper"][0] < 0.41
    )


def test_noise_reaches_the_plant_through_the_controller():
    noise = {"names": ["n"], "lower": [-0.1], "upper": [0.1]}
    loop = pm.closed_loop(
        linear([[-1.0]]), pm.Plant(A=[[1.0]], B=[[1.0]], states=["x"], observe=["x + n"], disturbance=noise)
    )
    assert pm.check(loop, box([-1], [1]), 3, end=box([-0.101], [0.101])).verdict == "holds"
    assert pm.check(loop, box([-1], [1]), 3, end=box([-0.099], [0.101])).witness.disturbances[2][0] > 0.099


@pytest.mark.parametrize(
    ("steps", "sets", "verdict"),
    [
        (4, {"reach": box([3.5], [4.6])}, "holds"),  # half arrive after three steps, and are beyond it after four
        (4, {"reach": box([3.5], [4.4])}, "violated"),
        (3, {"reach": box([3.5], [4.6])}, "violated"),
        (9, {"reach": box([2.5], [4.0]), "always": box([0], [2.6])}, "holds"),
        (9, {"reach": box([2.5], [4.0]), "always": box([0], [2.4])}, "violated"),
        (9, {"reach": box([2.5], [4.0]), "avoid": box([4.5], [9])}, "holds"),
        (9, {"reach": box([2.5], [4.0]), "end": box([2.4], [3.6])}, "holds"),
        (9, {"reach": box([2.5], [4.0]), "end": box([2.4], [3.4])}, "violated"),
        (1, {"reach": box([0], [1]), "avoid": box([1.5], [9])}, "holds"),
        (4, {"reach": {"where": ["x1^2 > 12"]}}, "holds"),
    ],
)
def test_a_trajectory_ends_in_its_goal(steps, sets, verdict):
    found = pm.check(pm.Network([([[1.0]], [1.0])]), box([0], [1]), steps, **sets)
    assert found.verdict == verdict and found.tube.contains([0.5])


def test_a_trajectory_that_starts_in_its_goal_breaks_nothing_in_continuous_time():
    loop, sets = loop_of("-x", key="rate", period=0.5), {"reach": box([0.5], [2]), "always": box([-1], [0.75])}
    assert pm.check(loop, box([1], [1.5]), 3, **sets).verdict == "holds"
    assert pm.check(loop, box([1], [2.5]), 3, **sets).witness.state[0] > 2


def test_a_condition_applies_between_the_instants():
    loop = loop_of("y", "-x", key="rate", period=np.pi)
    assert pm.check(loop, box([1, 0], [1, 0]), 2, always={"where": ["abs(x * y) <= 0.45"]}).verdict == "violated"
    assert pm.check(loop, box([1, 0], [1, 0]), 2, always={"where": ["abs(x * y) <= 0.55"]}).verdict == "holds"


def test_a_strict_condition_leaves_out_its_border():
    halving = pm.Network([([[0.5]], [0.0])])
    verdicts = [
        pm.check(halving, box([0], [1]), 1, end={"where": [f"2 * v {sign} 1"]}, names=["v"]).verdict
        for sign in ("<=", "<")
    ]
    assert verdicts == ["holds", "violated"]


def test_the_new_words_may_still_be_names():
    plant = pm.Plant(
        states=["sign", "round"], controls=["mod"], let={"where": 2, "π": 3}, next=["sign(sign) * where", "π"]
    )
    assert pm.closed_loop(linear([[0.0, 0.0]]), plant)([-5.0, 0.0]).tolist() == [-2.0, 3.0]


@pytest.mark.parametrize("activation", list(ACTIVATIONS)[1:])
def test_a_smooth_network_as_dynamics(activation):
    random = np.random.default_rng(0)
    layers = [(0.5 * weights, 0.1 * bias) for weights, bias in random_layers(random, [2, 9, 9, 2])]
    network, state = network_of(layers, activation), np.zeros(2)
    for _ in range(200):
        state = forward(layers, activation, state)
    atlas = pm.enumerate_regions(pm.Loop(network), box([-2, -2], [2, 2]))
    (fixed,) = pm.fixed_points(atlas)
    assert fixed.stability == "stable" and np.allclose(fixed.point, state) and pm.basins(atlas)["roa-0"].volume > 15.9
    starts = random.uniform(-1, 1, (500, 2))
    assert pm.forward_reach(atlas, box([-1, -1], [1, 1])).contains(forward(layers, activation, starts)).all()
    for question in lambda: pm.enumerate_regions(network, box([-2, -2], [2, 2])), lambda: list(pm.march(network)):
        with pytest.raises(pm.InputError, match=f"{activation} in its hidden layers"):
            question()
    with pytest.raises(pm.InputError, match="needs the regions"):
        pm.homeomorphism(atlas)


@pytest.mark.parametrize("activation", list(ACTIVATIONS)[1:])
def test_a_smooth_network_is_verified(activation):
    layers = random_layers(np.random.default_rng(1), [2, 12, 12, 1])
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 801)] * 2), axis=-1).reshape(-1, 2)
    top, names = (
        forward(layers, activation, grid).max(),
        "".join(f"(declare-const {n} Real)" for n in ("X_0", "X_1", "Y_0")),
    )
    bounds = "".join(f"(assert (>= X_{k} -1))(assert (<= X_{k} 1))" for k in range(2))
    for limit, verdict in (top + 1e-4, "unsat"), (top - 1e-7, "sat"):
        with open("top.vnnlib", "w") as file:
            file.write(f"{names}{bounds}(assert (>= Y_0 {float(limit)!r}))")
        found = pm.verify(network_of(layers, activation), "top.vnnlib")
        assert found.verdict == verdict and (found.inputs is None or forward(layers, activation, found.inputs) >= limit)


def test_a_smooth_plant_under_a_policy_with_actions():
    layers = random_layers(np.random.default_rng(2), [3, 5, 2])
    policy, states = linear([[1.0, 0.0], [0.0, 1.0]]), np.random.default_rng(0).uniform(-3, 3, (50, 2))
    loop = pm.closed_loop(policy, network_of(layers, "silu"), actions=[-1, 1], states=["a", "b"], angles=["b"])
    ends = forward(layers, "silu", np.column_stack([states, 2 * states.argmax(axis=1) - 1]))
    np.testing.assert_allclose(loop(states), np.column_stack([ends[:, 0], (ends[:, 1] + np.pi) % (2 * np.pi) - np.pi]))
