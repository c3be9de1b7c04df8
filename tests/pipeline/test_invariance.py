import json

import numpy as np
import pytest
import scipy.spatial

import polymarch as pm
from tests.support.networks import cube, linear

box = pm.Polyhedron.box


@pytest.mark.parametrize("count", [300, pytest.param(10_000, marks=pytest.mark.slow)])
def test_the_pendulum(published, shared, count):
    atlas = published.atlas("pendulum")
    ours = pm.control_invariant_set(atlas)
    parts = json.loads((shared / "published/pendulum/invariant_set.json").read_text())["polyhedra"]
    theirs = pm.PolyhedralSet(pm.Polyhedron(part["A"], part["b"]) for part in parts).merged()
    assert ours.invariant
    assert [part.volume for part in ours.components()] == pytest.approx([7.406, 4.632, 4.512], abs=1e-3)
    assert (ours - theirs).volume + (theirs - ours).volume < 0.002 * theirs.volume
    states = np.random.default_rng(0).uniform(-np.pi, np.pi, (3 * count, 2))
    states = states[ours.contains(states)][:count]
    assert len(states) == count
    for _ in range(200):
        controls = ours.safe_control(states)
        assert np.abs(controls).max() <= 5 + 1e-12
        states = atlas.network(np.hstack([states, controls]))
        assert ours.contains(states).all()


def plain_recursion(A, B):
    """The textbook recursion for a convex set, on Qhull."""
    size = len(A)
    boundary = np.column_stack([np.vstack([np.eye(size + 1), -np.eye(size + 1)]), -np.ones(2 * size + 2)])
    halfspaces, volume = boundary, np.inf
    while True:
        hull = scipy.spatial.ConvexHull(
            scipy.spatial.HalfspaceIntersection(halfspaces, np.zeros(size + 1)).intersections[:, :size]
        )
        if hull.volume > volume * (1 - 1e-12):
            return hull
        rows, volume = np.unique(hull.equations.round(12), axis=0), hull.volume
        halfspaces = np.vstack([boundary, np.column_stack([rows[:, :-1] @ np.hstack([A, B]), rows[:, -1]])])


@pytest.mark.parametrize("split", [False, True])
def test_a_linear_system_gives_the_set_of_the_plain_recursion(split):
    A, B = np.array([[1, 0.5, 0], [0, 1, 0.5], [0, 0, 1.0]]), np.array([[0], [0], [0.5]])
    matrix = np.hstack([A, B])
    through_relus = pm.Network(
        [(np.vstack([np.eye(4), -np.eye(4)]), np.zeros(8)), (np.hstack([matrix, -matrix]), np.zeros(3))]
    )
    ours = pm.control_invariant_set(pm.enumerate_regions(through_relus if split else linear(matrix), cube(4)))
    hull, points = plain_recursion(A, B), np.random.default_rng(0).uniform(-1, 1, (5000, 3))
    assert (ours.invariant, ours.volume) == (True, pytest.approx(hull.volume, rel=1e-8))
    np.testing.assert_array_equal(
        ours.contains(points), (points @ hull.equations[:, :3].T + hull.equations[:, 3] <= 0).all(axis=1)
    )


def test_a_scalar_system_by_hand():
    """x⁺ = 2x + u with |u| ≤ 1 can be held in [-1, 1], and there by u in [-1 - 2x, 1 - 2x]."""
    atlas = pm.enumerate_regions(linear([[2.0, 1.0]]), box([-3, -1], [3, 1]))
    safe = pm.control_invariant_set(atlas)
    assert (safe.invariant, *safe.lower, *safe.upper) == (True, pytest.approx(-1), pytest.approx(1))
    controls = safe.admissible_controls([0.75])
    assert [*controls.lower, *controls.upper] == pytest.approx([-1, -0.5])
    assert safe.admissible_controls([1.5]).is_empty
    chosen = safe.safe_control([[0.75], [0.0], [1.5]], desired=[0.3])
    np.testing.assert_allclose(chosen, [[-1], [0.3], [np.nan]])
    bound = pm.control_invariant_set(atlas, max_steps=2)
    assert (bound.invariant, bound.steps, *bound.upper) == (False, 2, pytest.approx(1.5))


def test_an_empty_set_is_an_answer():
    nothing = pm.control_invariant_set(pm.enumerate_regions(linear([[1, 0, 0.1], [0, 1, 0]], [0.5, 0]), cube(3)))
    assert (nothing.is_empty, nothing.invariant, nothing.volume) == (True, True, 0)


def test_without_controls_it_is_the_largest_invariant_set():
    turn = pm.control_invariant_set(pm.enumerate_regions(linear([[0, -1], [1, 0]]), box([-1, -2], [3, 2])))
    assert (turn.invariant, turn.volume) == (True, pytest.approx(4))


@pytest.mark.parametrize("rates", [(1.5, -0.9), (-1.5, -1.02), (1.2, 0.5), (10, 0.9), (3, 1.2, 0.5), (2, 0.9, 0.5)])
def test_a_slanted_saddle_keeps_its_stable_states(rates):
    size = len(rates)
    axes = np.array([[0.8, 0.6, 0.1], [-1.1, 0.8, 0.3], [0.2, -0.4, 1.0]])[:size, :size]
    saddle = linear(axes @ np.diag(rates) @ np.linalg.inv(axes))
    found = pm.control_invariant_set(pm.enumerate_regions(saddle, cube(size)))
    assert found.side == "outer" and found.volume < 1e-8
    assert found.contains(np.vstack([np.zeros(size), 0.7 * axes.T[np.abs(rates) < 1]])).all()


def test_a_set_that_shrinks_to_a_line_keeps_that_line():
    saddle = pm.control_invariant_set(pm.enumerate_regions(linear(np.diag([4.0, 0.5])), cube(2)))
    assert saddle.volume == pytest.approx(0, abs=1e-9)
    assert saddle.contains([[0, 0.9], [1e-6, 0]]).tolist() == [True, False]


@pytest.mark.parametrize(
    ("network", "domain"),
    [
        (linear([[1.1, 1.0]]), box([-1, -0.1], [1, 0.1])),
        (linear([[1.2, 0.7, 0.4], [-0.5, 1.0, 0.3]]), box([-2, -5, -0.5], [2, 5, 0.5])),
        (linear([[0.5, 0, 0], [0.1, 2, 1]]), box([0, -3, -1], [1, 3, 1])),
        (linear([[1, 0, 0], [0.3, 1.5, 1]]), box([-1, -4, -1], [1, 4, 1])),
    ],
    ids=["no room at the wall", "spiral", "resting on a wall", "a constant state"],
)
def test_the_filter_holds_the_very_corners_of_an_unstable_plant(network, domain):
    safe = pm.control_invariant_set(pm.enumerate_regions(network, domain))
    assert (safe.side, safe.invariant) == ("inner", True)
    states = safe._shapes.generators.points[:, :-1]
    for step in range(400):
        controls = safe.safe_control(states, desired=[0.1] if step % 50 > 25 else None)
        assert domain.contains(np.hstack([states, controls])).all()
        states = network(np.hstack([states, controls]))


def test_a_set_that_is_not_shown_to_be_invariant_is_outer():
    for gain in (1 + 1e-11, 2.0):
        bound = pm.control_invariant_set(pm.enumerate_regions(linear(np.diag([gain, 0.5])), cube(2)), max_steps=60)
        assert (bound.side, bound.invariant, bound.contains([0, 0.9])) == ("outer", False, True)
