"""Checks: the ARCH-COMP benchmarks, near misses, and ties that only exact arithmetic decides."""

import os

import numpy as np
import pytest

import polymarch as pm
from tests.support.networks import cube, linear
from tests.support.plants import Simulator, as_set, assert_in_tube, loop_of

TRAJECTORIES = int(os.environ.get("POLYMARCH_SIMULATED_STATES", 1000)) // 10
BENCHMARKS = ["single-pendulum", "tora", "unicycle", "cruise", "navigation-robust", "navigation"]
BENCHMARKS += ["double-pendulum-less-robust", "double-pendulum-more-robust"]
box = pm.Polyhedron.box


@pytest.mark.parametrize("name", BENCHMARKS)
def test_a_benchmark_and_its_near_misses(shared, name):
    simulator, study = Simulator.of_study(shared / "plants" / "arch" / f"{name}.toml")
    (table,), loop, random = study["check"], simulator.loop(), np.random.default_rng(0)
    start, steps, (lower, upper) = as_set(table["from"]), table["steps"], np.array([*table["from"].values()])
    found = pm.check(
        loop,
        start,
        steps,
        after=table.get("after", 0),
        **{key: as_set(table.get(key)) for key in ("always", "avoid", "end")},
    )
    assert found.verdict == ("violated" if "more" in name else "holds")
    history = [[lower + (upper - lower) * random.uniform(-0.5, 1.5, (TRAJECTORIES, len(lower))).clip(0, 1)]]
    for step in range(steps):
        history.append(simulator.path(history[-1][-1], random, 4))
        assert_in_tube(found.tube, step, np.vstack(history[-1]))
    ends, instants = history[-1][-1], np.vstack([path[-1] for path in history])
    between = np.vstack([states for path in history[1:] for states in path[:-1]])
    # The direction in which states go farthest beyond where they are at any instant.
    normals = random.normal(size=(200, len(lower))) / np.ptp(instants, axis=0)
    normal = max(normals, key=lambda normal: (between[::7] @ normal).max() - (instants[::7] @ normal).max())
    width = np.ptp(ends @ normal)
    for key, states in ("end", ends), ("always", between):
        for miss, verdicts in (1e-6, ("violated", "unknown")), (0.01, ("violated",)):
            moved = pm.Polyhedron([normal], [(states @ normal).max() - miss * width])
            assert pm.check(loop, start, steps, **{key: moved}, timeout=5 if miss < 0.01 else None).verdict in verdicts


def test_the_time_between_instants_counts():
    turning, start = loop_of("y", "-x", key="rate", period=2 * np.pi), box([0, 0.99], [0, 1])
    assert pm.check(turning, start, 2, always=cube(2, 1.001), end=box([-0.01, 0.9], [0.01, 1.01])).verdict == "holds"
    found = pm.check(turning, start, 2, always=box([-0.999, -2], [2, 2]))
    assert found.verdict == "violated" and found.witness.time == pytest.approx(1.5 * np.pi, abs=0.1)
    assert pm.check(turning, start, 2, avoid=box([0.6, -0.9], [0.9, -0.6]), after=1).witness.time > 2 * np.pi
    assert pm.check(turning, start, 2, avoid=[cube(2, 0.69), box([1.01, 0], [2, 2])]).verdict == "holds"


def test_a_disturbance_that_must_switch_is_found():
    loop = loop_of("-x + w", disturbance={"names": ["w"], "lower": [-1], "upper": [1]})
    assert pm.check(loop, cube(1, 0), 20, end=cube(1, 20.001)).verdict == "holds"
    witness = pm.check(loop, cube(1, 0), 20, end=cube(1, 19.9)).witness
    assert abs(np.ravel(witness.disturbances) @ (-1) ** np.arange(20)) > 19.9


def test_ties_of_a_piecewise_affine_loop_are_decided():
    halving = linear([[0.5, 0.25], [0, 0.5]])
    assert pm.check(halving, cube(2), 2, end=cube(2, 0.5)).verdict == "holds"
    assert pm.check(halving, cube(2), 2, after=2, avoid=box([0.5, -1], [1, 1])).witness.state == [1, 1]
    clipped = pm.closed_loop(linear([[3.0]]), A=[[0.0]], B=[[1.0]], control_lower=[-1], control_upper=[1])
    assert pm.check(clipped, cube(1), 5, always=cube(1)).verdict == "holds"
    assert pm.check(clipped, cube(1), 5, always=[box([-1], [0]), box([0], [1])]).verdict == "holds"
    pushed = pm.disturbed(linear([[0.5]]), [[1.0]], [-0.5], [0.5])
    assert pm.check(pushed, cube(1), 4, always=cube(1)).verdict == "holds"
    assert pm.check(pushed, cube(1, 0), 2, avoid=box([0.75], [2])).witness.disturbances == [[0.5], [0.5]]


def test_only_states_of_a_slanted_start_count():
    triangle, still = pm.Polyhedron.from_vertices([[0, 0], [1, 0], [0, 1]]), loop_of("sin(x)", "y")
    assert pm.check(still, triangle, 1, always=pm.Polyhedron([[1, 1]], [1.01])).verdict == "holds"
    assert triangle.contains(pm.check(still, triangle, 1, avoid=box([0.45, 0.45], [1, 1])).witness.state)


def test_unknown_says_what_is_left():
    found = pm.check(loop_of("sqrt(x)"), cube(1), 3, always=cube(1, 2))
    assert found.verdict == "unknown" and "undefined" in found.reason and found.share == pytest.approx(0.5, abs=0.01)
    assert found.unproved.contains([-0.5]) and not found.unproved.contains([0.5]) and found.tube is None
    assert pm.check(loop_of("sin(x)"), cube(1), 3, always=cube(1, 2), timeout=0).verdict in ("holds", "unknown")


def test_twelve_states():
    names = [f"x{k}" for k in range(12)]
    plant = pm.Plant(
        states=names, controls=["u"], rate=[f"sin({names[k - 1]}) / 2 - {names[k]} + u" for k in range(12)], period=0.2
    )
    found = pm.check(
        pm.closed_loop(linear([[-0.01] * 12]), plant), cube(12, 0.1), 20, always=cube(12, 0.11), end=cube(12, 0.05)
    )
    assert found.verdict == "holds" and found.tube.contains(np.zeros(12))
