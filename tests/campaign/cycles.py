"""Drawn loops that never rest: relays, limit cycles, chaos and several attractors at once, judged by simulation."""

from functools import partial

import numpy as np

import polymarch as pm
from pipeline.numerics.deadline import time_limit
from tests.support.cells import assert_fates, assert_takes_edges, first_steps, outside
from tests.support.hybrid import Hybrid, forward, network_of

_SECONDS = 4


def _relay(random):
    """A mass under full thrust, perhaps with a dead zone, and perhaps with a home at every other whole number."""
    length, slope, drag = (float(random.choice(options)) for options in ([0.0625, 0.125], [0.5, 1], [0, 0.25, 0.5]))
    plant = {"states": ["x", "y"], "next": [f"x + {length} * y", f"y + {length} * (u - {drag} * y)"]}
    plant["observe"] = [str(random.choice(["x", "x", "x - 0.5", "sin(π * x) / 2"])), "y"]
    rows = [[1, slope], [-1, -slope], [0, 0]][: random.integers(2, 4)]
    plant["actions"] = [[-1.0], [1.0], [0.0]][: len(rows)]
    return plant, [(np.array(rows, float), np.array([0, 0, 0.125])[: len(rows)])]


def _oscillator(random):
    """Turning, and pushed outward near the origin. With two wells there may be a cycle in each, or stable rests."""
    length, gain = float(random.choice([0.125, 0.25])), float(random.choice([1, 1.5, -0.25]))
    spring = random.choice(["x", "x", "2 * x^3 - x", "sin(2 * x)"])
    speed = f"y + {length} * (u - y - ({spring}))"
    plant = {"states": ["x", "y"], "next": [f"x + {length} * ({speed})", speed]}
    return plant, [(np.array([[0.0, 2.0]]), np.zeros(1)), (np.array([[gain]]), np.zeros(1))]


def _interval_map(random):
    """With one state: periods, chaos, a rotation of the circle, and a staircase with a cycle on each stair."""
    forms = ["1 - {} * x^2", "{} * sin(2 * x)", "x + 0.5 - floor(x * {}) / 2", "x - 0.125 * sign(sin(4 * x)) * {}"]
    text = random.choice([*forms, "x + 1 + 0.25 * sin(x) * {}"]).format(random.choice([0.5, 1, 1.25, 1.5]))
    plant = {"states": ["x"], "next": [f"{text} + u"]} | ({"angles": ["x"]} if text.startswith("x + 1") else {})
    return plant, [(np.ones((1, 1)), np.zeros(1)), (np.array([[random.choice([0, 0.125])]]), np.zeros(1))]


def drawn_loop(random):
    """The loop, its simulator, and the corners of its domain."""
    plant, layers = random.choice([_relay, _relay, _oscillator, _interval_map])(random)
    plant, size, unknown = plant | {"controls": ["u"]}, len(plant["states"]), random.random()
    if unknown < 0.3:
        key, name = ("disturbance", "w") if unknown < 0.15 else ("parameters", "p")
        plant[key] = {"names": [name], "lower": [-(2.0**-9)], "upper": [float(random.choice([0, 2**-9]))]}
        plant["next"][-1] += f" + {name}"
    if size == 2 and random.random() < 0.2:
        plant["next"][-1] = f"clip({plant['next'][-1]}, -2, 2)"
    elif size == 2 and random.random() < 0.1:
        rates = [f"8 * ({text} - {name})" for name, text in zip(plant["states"], plant.pop("next"), strict=True)]
        plant |= {"rate": rates, "period": 0.125}
    activation, half = str(random.choice(["tanh", "tanh", "relu"])), np.full(size, np.pi if "angles" in plant else 2.0)
    loop = pm.closed_loop(network_of(layers, activation), pm.Plant(**plant))
    return loop, Hybrid(partial(forward, layers, activation), plant), -half, half


def _starts(random, lower, upper, count):
    shares = random.uniform(-0.05, 1.05, (count, len(lower))).clip(0, 1)
    shares[::3] = np.round(shares[::3] * 16) / 16
    return lower + shares * (upper - lower)


def _late_states(drawn, starts, random, steps):
    history = [drawn.with_parameters(starts, random)]
    for _ in range(steps):
        history.append(drawn.step(history[-1], random).clip(-64, 64))
    return np.array(history)


def attractors(random):
    loop, drawn, lower, upper = drawn_loop(random)
    with time_limit(_SECONDS):
        sets = pm.basins(pm.enumerate_regions(loop, pm.Polyhedron.box(lower, upper)), tolerance=0.1, attractors=True)
    starts = _starts(random, lower, upper, 400)
    late = _late_states(drawn, starts[:100], random, 100)[-1, :, : drawn.size]
    assert_fates(sets, drawn, np.vstack([starts, late[~outside(lower, upper)(late)]]), random, lower, upper)
    assert_takes_edges(sets["undecided"].graph, drawn, random, 400, outside(lower, upper))
    return None if sets["undecided"].converged else "outer bound"


def arrivals(random):
    loop, drawn, lower, upper = drawn_loop(random)
    centre, half = random.integers(-2, 3, drawn.size) / 2, random.choice([0.25, 0.5, np.inf], drawn.size)
    half[0] = min(half[0], 0.5)
    with time_limit(_SECONDS):
        atlas = pm.enumerate_regions(loop, pm.Polyhedron.box(lower, upper))
        found = pm.backward_reach(atlas, pm.Polyhedron.box(centre - half, centre + half), "converge", tolerance=0.1)
    starts, is_away = _starts(random, lower, upper, 600), outside(centre - half, centre + half, 1e-12)
    starts, has_left = starts[found.contains(starts)], outside(lower, upper, 1e-12)
    steps = first_steps(drawn, starts, random, found.steps, lambda x: ~is_away(x), has_left)
    assert np.isfinite(steps).all() and (steps >= 0).all(), "a state does not arrive in time"
    assert_takes_edges(found.graph, drawn, random, 400, lambda x: outside(lower, upper)(x) | ~is_away(x))
    return None if found.converged else "outer bound"


def forever(random):
    """The bounds are drawn around what simulation sees in 300 steps, and some cut into that."""
    loop, drawn, _, _ = drawn_loop(random)
    centre, half = random.integers(-2, 3, drawn.size) / 4, random.choice([0, 2**-4, 0.25], drawn.size)
    history = _late_states(drawn, _starts(random, centre - half, centre + half, 60), random, 300)
    if not (np.abs(history) < 8).all():
        return "outer bound"
    check = {"steps": "forever" if random.random() < 0.7 else 300, "after": int(random.choice([0, 0, 40]))}
    seen = history[check["after"] :, :, : drawn.size]
    room = random.choice([-0.02, 0.1, 0.5]) * (np.ptp(seen, axis=(0, 1)) + 0.25)
    check["always"] = {"lower": seen.min(axis=(0, 1)) - np.abs(room), "upper": seen.max(axis=(0, 1)) + room}
    if random.random() < 0.35:
        goal = history[-1, 0, : drawn.size] + random.choice([0, 0, 3])
        check["reach"] = {"lower": goal - 0.25, "upper": goal + 0.25}
    found = pm.check(loop, pm.Polyhedron.box(centre - half, centre + half), timeout=_SECONDS, **check)
    assert "failed its check" not in f"{found.reason} {found.why_no_tube}", found.why_no_tube
    if found.verdict == "unknown":
        raise pm.UnprovedError(found.reason)
    if (witness := found.witness) is None:
        steps = found.within if "reach" in check else 1000 if check["steps"] == "forever" else 300
        broken = drawn.failures(check | {"steps": steps}, history[0], random)
        assert not any(broken), f"it holds, though a simulated state breaks {max(broken)}"
        if found.tube is not None and found.tube.graph is not None:
            has_ended = partial(drawn.holds, check.get("reach", {"lower": np.inf}))
            assert_takes_edges(found.tube.graph, drawn, random, 200, has_ended)
        return None
    start = np.array([witness.state + witness.parameters] * 4)
    assert (np.abs(witness.state - centre) <= half).all(), "the witness is no starting state"
    steps = 1000 if witness.time == np.inf else int(np.ceil(witness.time / (loop.period or 1)))
    broken = drawn.failures(check | {"steps": steps}, start, random, witness.disturbances)
    assert witness.is_latest or all(broken == witness.broken["key"]), "the witness violates nothing"
    return None
