from fractions import Fraction

import networkx
import numpy as np
import pytest
from scipy.optimize import linprog

import polymarch as pm
from tests.support.networks import conewise, contraction, cube, linear, random_network
from tests.support.published import BOX_P

box = pm.Polyhedron.box


def test_published_figures(published):
    assert pm.forward_reach(published.atlas("vanderpol")).volume == pytest.approx(33.786899, abs=1e-6)
    outputs = pm.forward_reach(published.atlas("quadratic"))
    assert [*outputs.lower, *outputs.upper] == pytest.approx([-0.04436307, 1.88569328], abs=1e-8)
    atlas, start = published.atlas("double_integrator"), box([2.5, -0.25], [3.0, 0.25])
    after = pm.forward_reach(atlas, start, 5)
    assert (after.volume, after.left_domain) == (pytest.approx(0.00048975, abs=1e-8), False)
    assert [*after.lower, *after.upper] == pytest.approx([0.01115323, -0.13589183, 0.08075344, -0.04872468], abs=1e-8)
    assert pm.backward_reach(atlas, start, 3).volume == pytest.approx(0.0859, rel=0.01)


def system(seed, states, controls):
    """An invertible drift plus what the controls add, so that a forward set can be checked from its own side too."""
    drift = contraction(seed, states, width=3, rate=0.9, bend=0.2)
    push = 0.3 * np.random.default_rng(seed).normal(size=(states, controls))
    (first, last), size = drift.layers, len(drift.layers[0].bias)
    weights = np.block([[first.weights, np.zeros((size, controls))], [np.zeros((controls, states)), np.eye(controls)]])
    hidden = weights, np.append(first.bias, np.full(controls, 8.0))
    return drift, push, pm.Network([hidden, (np.hstack([last.weights, push]), last.bias - 8 * push.sum(axis=1))])


def invert(drift, targets):
    states, slope = targets.copy(), np.linalg.inv(drift.layers[1].weights[:, -drift.inputs :])
    for _ in range(80):
        states += (targets - drift(states)) @ slope.T
    return states


@pytest.mark.parametrize("states", [1, 2, 3, 4])
@pytest.mark.parametrize("controls", [0, 1])
def test_membership_agrees_with_simulation_both_ways(states, controls):
    drift, push, network = system(states, states, controls)
    atlas, goal, steps = (
        pm.enumerate_regions(network, cube(states + controls)),
        cube(states, 0.6),
        2 if states < 4 or not controls else 1,
    )
    forward, backward = (
        reach(atlas, goal, steps, controls=controls) for reach in (pm.forward_reach, pm.backward_reach)
    )
    points = np.random.default_rng(0).uniform(-1, 1, (300, states))
    choices = np.linspace(-1, 1, 25)[:, None] * push.T if controls else np.zeros((1, states))

    def successors(x):
        return (drift(x)[:, None] + choices).reshape(-1, states)

    def predecessors(x):
        return invert(drift, (x[:, None] - choices).reshape(-1, states))

    for result, move in ((backward, successors), (forward, predecessors)):
        # How far the best sequence of controls keeps the path inside the domain, and its end inside the goal.
        ends, margins = points, np.full(len(points), np.inf)
        for step in range(1, steps + 1):
            ends = move(ends)
            margins = np.minimum(
                np.repeat(margins, len(choices)), (0.6 if step == steps else 1) - np.abs(ends).max(axis=1)
            )
        best = margins.reshape(len(points), -1).max(axis=1)
        clear = (best > 1e-6) | (best < (-0.06 if controls else -1e-6))
        np.testing.assert_array_equal(result.contains(points)[clear], best[clear] > 0)
        assert (best > 0).any()


@pytest.mark.parametrize("seed", range(3))
def test_iterating_agrees_with_the_concatenated_network(seed):
    network, start, domain = contraction(seed, 2, bend=1.5), cube(2, 0.5), cube(2, 50)
    stepwise, at_once = pm.enumerate_regions(network, domain), pm.enumerate_regions(network.repeat(3), domain)
    one, other = pm.forward_reach(stepwise, start, 3), pm.forward_reach(at_once, start)
    assert one.volume == pytest.approx(other.volume) == (one & other).volume
    one, other = (
        reach & cube(2, 3) for reach in (pm.backward_reach(stepwise, start, 3), pm.backward_reach(at_once, start))
    )
    assert one.volume == pytest.approx(other.volume) == (one & other).volume


@pytest.mark.parametrize("outputs", [1, 2, 4])
@pytest.mark.parametrize("domain", [cube(2), None])
def test_images_of_singular_wide_and_unbounded_maps(outputs, domain):
    network, random = random_network(outputs, 2, 5, 3, outputs), np.random.default_rng(0)
    image = pm.forward_reach(pm.enumerate_regions(network, domain))
    values = network(random.uniform(-1, 1, (500, 2)) * (1 if domain else 100))
    assert image.contains(values).all()
    assert outputs < 4 or not image.contains(values + 1e-6 * random.normal(size=values.shape)).any()


@pytest.mark.parametrize("sizes", [(3, 6, 3), (4, 6, 5, 3), (4, 8, 4, 6), (5, 6, 6, 4)], ids=str)
@pytest.mark.parametrize("bounded", [True, False])
def test_images_reach_as_far_as_linear_programs_say(sizes, bounded):
    network, random = random_network(1, *sizes), np.random.default_rng(0)
    atlas = pm.enumerate_regions(network, cube(sizes[0], 2) if bounded else None)
    image = pm.forward_reach(atlas)
    assert (len(image), len(image.components())) == (len(atlas), 1)
    assert image.contains(network(random.uniform(-1, 1, (2000, sizes[0])) * (2 if bounded else 500))).all()
    regions = list(atlas.regions)
    for region in (regions[index] for index in random.integers(len(regions), size=25)):
        piece = pm.forward_reach(atlas, pm.Polyhedron(region.A, region.b))
        for sign, bounds in ((1, piece.lower), (-1, piece.upper)):
            for row, shift, bound in zip(region.C, region.d, bounds, strict=True):
                # HiGHS does not always tell an unbounded program by itself, so the directions are searched first.
                if linprog(sign * row, region.A, 0 * region.b, bounds=(-1, 1)).fun < -1e-9:
                    assert bound == -sign * np.inf
                else:
                    best = linprog(sign * row, region.A, region.b, bounds=(None, None))
                    assert bound == pytest.approx(sign * best.fun + shift, abs=1e-6)


def test_the_thin_images_of_acas_xu(published):
    network, random = published.acas("2_1"), np.random.default_rng(0)
    image = pm.forward_reach(pm.enumerate_regions(network, BOX_P))
    bounds = pm.PolyhedralSet([BOX_P])
    assert (len(image), image.count_components()) == (16_179, 1)
    assert image.contains(network(random.uniform(bounds.lower, bounds.upper, (300, 5)))).all()


def test_an_unbounded_flat_image():
    ray = pm.forward_reach(pm.enumerate_regions(conewise([[1.0, 0], [2.0, 0]], np.zeros((2, 2)))))
    assert (ray.volume, ray.lower.tolist(), ray.upper.tolist()) == (0, [0, 0], [np.inf, np.inf])
    assert ray.contains([[1e6, 2e6], [1, 2.001], [-1, -2]]).tolist() == [True, False, False]


def test_states_count_only_inside_the_domain():
    atlas = pm.enumerate_regions(linear([[2.0]]), cube(1))
    one, two = (pm.forward_reach(atlas, box([0.25], [0.75]), steps) for steps in (1, 2))
    assert (one.upper[0], one.left_domain, two.upper[0], two.left_domain) == (1.5, False, 2, True)
    assert pm.forward_reach(atlas, box([1], [3])).contains([2.0])
    assert pm.forward_reach(atlas, box([2], [3]), 2).is_empty
    assert pm.backward_reach(atlas, box([3], [4]), 2).is_empty


def test_a_target_that_is_only_touched_is_not_called_empty():
    atlas = pm.enumerate_regions(pm.Network([([[1], [-1]], [0, 0]), ([[-1, -1]], [0])]), cube(1))
    sets = pm.backward_reach(atlas, {"peak": box([0], [1]), "both": [box([-0.2], [-0.1]), box([-1], [-0.9])]})
    assert (sets["peak"].is_empty, sets["peak"].volume, sets["peak"].contains([0.0])) == (False, 0, True)
    assert (sets["both"].volume, len(sets["both"].components())) == (pytest.approx(0.4), 4)


@pytest.mark.parametrize("controls", [0, 1])
def test_transitions_hold_every_simulated_step(controls):
    network = contraction(0, 2, rate=0.95) if not controls else system(0, 2, 1)[2]
    atlas, random = pm.enumerate_regions(network, cube(2 + controls)), np.random.default_rng(0)
    found = pm.transitions(atlas, controls=controls)
    graph = networkx.DiGraph(zip(found.sources.astype(str), found.targets.astype(str), strict=True))
    inputs = random.uniform(-1, 1, (300, 2 + controls))
    following = np.hstack([network(inputs), random.uniform(-1, 1, (300, controls))])
    np.testing.assert_array_equal(found.leaving().contains(inputs), ~atlas.domain.contains(following))
    for state, successor in zip(inputs, following, strict=True):
        assert atlas.locate(successor) is None or graph.has_edge(atlas.locate(state).id, atlas.locate(successor).id)
    cyclic = [part for part in networkx.strongly_connected_components(graph) if graph.subgraph(part).edges]
    assert sorted(map(sorted, cyclic)) == sorted(map(sorted, found.cycles()))
    assert controls or len(graph.edges) < len(atlas) ** 2 / 2


def test_a_slice_of_a_wide_network_has_an_image_and_refuses_a_preimage():
    network, half = random_network(0, 200, 8, 3), np.r_[1.0, 1.0, np.zeros(198)]
    atlas = pm.enumerate_regions(network, pm.Polyhedron.box(-half, half))
    assert pm.forward_reach(atlas).contains(network(np.random.default_rng(0).uniform(-half, half, (200, 200)))).all()
    with pytest.raises(pm.InputError, match="24 coordinates"):
        pm.backward_reach(atlas, cube(3))


@pytest.mark.parametrize("size", [2, 3, 4, 6])
@pytest.mark.parametrize("steps", [20, 60, 400])
@pytest.mark.parametrize("shift", [0, 0.1])
def test_a_contracting_set_keeps_its_states_and_stays_tight(size, steps, shift):
    random = np.random.default_rng(size)
    basis = random.normal(size=(size, size))
    network = linear(basis @ np.diag(np.linspace(0.97, -0.2, size)) @ np.linalg.inv(basis), np.full(size, shift))
    found = pm.forward_reach(pm.enumerate_regions(network, cube(size, 1000)), box([1] * size, [2] * size), steps)
    ends = 1.0 + np.array(list(np.ndindex(*[2] * size)))
    for _ in range(steps):
        ends = network(ends)
    assert (found.side, len(found), found.contains(ends).all()) == ("exact", 1, True)
    np.testing.assert_allclose([found.lower, found.upper], [ends.min(axis=0), ends.max(axis=0)], rtol=1e-7, atol=1e-7)
    assert not found.contains(ends.mean(axis=0) + 1.001 * (ends[ends[:, 0].argmax()] - ends.mean(axis=0)))


def test_a_set_that_shrinks_onto_a_vertex_of_regions_is_not_lost():
    atlas = pm.enumerate_regions(
        contraction(0, 2, bend=0.3).then(conewise(np.eye(2), -np.eye(2))), box([-1, -2], [3, 2])
    )
    found = pm.forward_reach(atlas, box([0.2, 0.2], [0.3, 0.3]), 300)
    assert found.contains([0.0, 0.0]) and np.abs([found.lower, found.upper]).max() < 1e-11


def test_an_expanding_set_is_cut_by_the_domain_at_every_step():
    found = pm.forward_reach(pm.enumerate_regions(linear([[2.0]], [-0.1]), cube(1)), steps=200)
    assert (*found.lower, *found.upper, found.side) == (pytest.approx(-2.1), pytest.approx(1.9), "outer")


def test_chaos_widens_a_single_state_to_hold_its_true_successor():
    tent, state = pm.Network([([[1.0], [-1.0]], [0, 0]), ([[-1.9, -1.9]], [1.0])]), Fraction(0.3)
    for _ in range(45):
        state = 1 - Fraction(1.9) * abs(state)
    found = pm.forward_reach(pm.enumerate_regions(tent, cube(1, 2)), box([0.3], [0.3]), 45)
    assert found.side == "outer" and found.contains([float(state)])


@pytest.mark.parametrize("size", [2, 3])
def test_whole_lines_map_to_whole_lines(size):
    matrix = np.eye(size) + 0.5
    strip = box([0, -np.inf, 0][:size], [1, np.inf, 1][:size])
    for network in (linear(matrix), linear(np.vstack([matrix[:-1], matrix[0]]))):
        found = pm.forward_reach(pm.enumerate_regions(network), strip, 2)
        assert found.contains(network(network(np.array([[0.5, 1e6, 0.5], [0.5, -1e6, 0.5]])[:, :size]))).all()
    assert not pm.forward_reach(pm.enumerate_regions(linear(matrix)), strip).contains(matrix[:, 0] * 1.01)


def test_a_backward_set_whose_border_is_rounding_is_outer():
    atlas = pm.enumerate_regions(linear([[0.5]], [0.05]), cube(1))
    sides = [pm.backward_reach(atlas, box([0.1], [1]), steps) for steps in (3, 60)]
    assert [(found.side, found.contains([[0.1], [1.0]]).all()) for found in sides] == [("exact", True), ("outer", True)]
