"""What graphs of cells and their sets claim, judged from their plain numbers by another simulator."""

import numpy as np


def assert_takes_edges(graph, drawn, random, count, has_ended):
    """States of cells that have edges, a third of them on a border. A sheared cell is a box in sheared coordinates."""
    known, size = graph.properties(np.arange(len(graph))), drawn.size
    lower, upper, shear = known["lower"], known["upper"], np.eye(size) + getattr(graph, "shear", 0)
    sources, targets, steps = graph.edges_from(np.sort(random.permutation(len(graph))[:count]))
    if not len(sources):
        return
    cells = random.choice(np.unique(sources), count)
    shares = random.uniform(-0.1, 1.1, (count, size)).clip(0, 1)
    starts = np.linalg.solve(shear, (lower[cells] + shares * (upper - lower)[cells]).T).T
    first, end = np.searchsorted(sources, [cells, cells + 1])
    owners = np.repeat(np.arange(count), end - first)
    edges = np.arange(len(owners)) + np.repeat(first - np.cumsum(end - first) + end - first, end - first)
    present, is_going = drawn.with_parameters(starts, random), np.ones(count, bool)
    room = (1e-6 if "rate" in drawn.plant else 1e-11) * np.abs([lower, upper]).max()
    for step in range(steps.max() + 1):
        is_going &= ~has_ended(present)
        is_due = steps[edges] == step
        places, ends = present[owners[is_due], :size] @ shear.T, targets[edges[is_due]]
        is_going[owners[is_due][((lower[ends] - room <= places) & (places <= upper[ends] + room)).all(axis=1)]] = False
        is_left = is_going[owners] & ~is_due
        owners, edges = owners[is_left], edges[is_left]
        assert len(np.unique(owners)) == is_going.sum(), "a state misses its cell's edges"
        if not is_going.any():
            return
        present[is_going] = drawn.step(present[is_going], random)


def outside(lower, upper, room=0.0):
    return lambda points: (
        ~((lower - room <= points[:, : len(lower)]) & (points[:, : len(lower)] <= upper + room)).all(1)
    )


def first_steps(drawn, starts, random, steps, has_arrived, has_left):
    """For each state, the step at which it arrives. -1 if it leaves first, and inf if it does neither."""
    present, found = drawn.with_parameters(starts, random), np.full(len(starts), np.inf)
    going = np.arange(len(starts))
    for step in range(steps + 1):
        found[going[has_left(present)]] = -1
        found[going[has_arrived(present)]] = step
        going, present = going[found[going] == np.inf], present[found[going] == np.inf]
        if not len(going):
            break
        present = drawn.step(present, random)
    return found


def assert_fates(sets, drawn, starts, random, lower, upper):
    """Of the sets of "converge" with attractors. A state on the border of two counts for neither."""
    labels, size = {name: states.contains(starts) for name, states in sets.items()}, drawn.size
    parts = sum(flags for name, flags in labels.items() if not name.startswith("attractor"))
    assert (parts >= 1).all(), "the sets do not tile the domain"
    for name, states in sets.items():
        own, has_left = starts[labels[name] & (parts == 1)], outside(lower, upper, 1e-12)
        if name == "escapes":
            ends = first_steps(drawn, own, random, states.steps, outside(lower, upper), has_left)
            assert np.isfinite(ends).all(), "a state of escapes stays"
        elif name.startswith("basin"):
            home = sets[states.attractor]
            ends = first_steps(
                drawn, own, random, states.steps, lambda x, home=home: home.contains(x[:, :size]), has_left
            )
            assert np.isfinite(ends).all() and (ends >= 0).all(), "a state of a basin does not come to its attractor"
        elif name.startswith("attractor"):
            present, away = drawn.with_parameters(starts[labels[name]], random), 0
            is_beyond = outside(*np.array([states.settles["lower"], states.settles["upper"]]), 1e-9)
            for _ in range(3 * states.steps * bool(len(present))):
                present = drawn.step(present, random)
                away = (away + 1) * ~states.contains(present[:, :size])
                assert (away < states.steps).all() and not is_beyond(present).any(), "a state leaves an attractor"
        elif name.startswith("roa"):
            ends = first_steps(drawn, own, random, states.steps + 50, lambda x: np.zeros(len(x), bool), has_left)
            assert (ends == np.inf).all(), "a state of a basin leaves"
