"""Drawn formulas and disturbances, and drawn checks, judged by simulation."""

import numpy as np

import polymarch as pm
from pipeline.numerics.deadline import time_limit
from tests.support.plants import Simulator, assert_in_tube, assert_labels_hold

_SMOOTH = (
    "sin({})",
    "cos({})",
    "tanh({})",
    "atan({})",
    "{}^2",
    "{}^3",
    "({}) * ({})",
    "exp(-{}^2)",
    "1 / (2 + cos({}))",
)
_KINKED = (
    "abs({})",
    "max({}, {})",
    "min({}, 0.5)",
    "clip({}, -0.5, 0.25)",
    "{0} * abs({0})",
    "sqrt(1 + {}^2)",
    "tan(sin({}))",
)
_PARTIAL = ("sqrt(1 + {})", "log(1 + {})", "1 / (1.5 + {})")


def _term(random, names, depth, may_be_undefined):
    if not depth:
        return str(random.choice(names))
    form = random.choice(_SMOOTH + _KINKED + _PARTIAL * may_be_undefined)
    return (
        "("
        + form.format(*(_term(random, names, int(random.integers(depth)), may_be_undefined) for _ in range(2)))
        + ")"
    )


def simulator(random, size):
    """Mostly stable near the origin, on round numbers, and often without biases."""
    states, is_continuous, kind = (
        list("xyzv"[:size]),
        random.random() < 0.35,
        random.choice(["", "", "names", "matrix"]),
    )
    matrix = np.round(random.normal(size=(size, size)) * 0.4, 1) - np.eye(size)
    rates = [" + ".join(f"{gain} * {name}" for gain, name in zip(row, states, strict=True)) for row in matrix]
    is_affine = random.random() < 0.2 and not is_continuous and kind != "names"
    for axis in range(size):
        term = _term(random, [*states, "u"], int(random.integers(1, 3)), not is_continuous)
        rates[axis] += f" + {random.choice([0, 0.25, 0.5, -1])} * {term}" + " + u" * (axis == size - 1)
    rates[0] += str(random.choice([" + w", " + w * x", " + sin(x + w) - sin(x)"])) * (kind == "names")
    plant, length = {"states": states, "controls": ["u"]}, float(random.choice([0.1, 0.25, 0.5]))
    if is_affine:
        plant |= {"A": (np.eye(size) + length * matrix).tolist(), "B": (length * np.eye(size)[:, -1:]).tolist()}
    elif is_continuous:
        plant |= {"rate": rates, "period": length / 2}
    else:
        plant |= {"next": [f"{name} + {length} * ({rate})" for name, rate in zip(states, rates, strict=True)]}
    if random.random() < 0.5:
        plant |= {"control_lower": [-1.0], "control_upper": [float(random.choice([0.0, 0.5]))]}
    if random.random() < 0.3 and not is_affine:
        plant["observe"] = [str(random.choice(["sin(x)", "2 * x + 1"])), *states[1:]]
    hidden = np.round(random.normal(size=(4, size)), 1), np.round(random.normal(size=4), 1) * random.integers(2)
    controller = pm.Network([hidden, (np.round(random.normal(size=(1, 4)) * 0.4, 1), [0.0])])
    reach = float(random.choice([0, 0.01, 0.1]))
    bounds = {"lower": [-reach], "upper": [reach * random.choice([0.5, 1])]}
    disturbance = {
        "": None,
        "names": bounds | {"names": ["w"]},
        "matrix": bounds | {"matrix": np.round(random.normal(size=(size, 1)), 1).tolist()},
    }
    return Simulator(controller, plant, disturbance[kind])


def formulas(random):
    size, reach = int(random.choice([1, 2, 2, 2, 3])), float(random.choice([1, 2]))
    drawn, lower, upper = simulator(random, size), np.full(size, -reach), np.full(size, reach)
    atlas, question = pm.enumerate_regions(drawn.loop(), pm.Polyhedron.box(lower, upper)), random.integers(4)
    if question < 2:
        with time_limit(4):
            sets = pm.basins(atlas, tolerance=0.02 * size**2)
        assert_labels_hold(
            drawn, sets, lower, upper, 60 if drawn.period else 400, 1500 if not drawn.disturbance else 120, random
        )
        return None if sets["undecided"].converged else "outer bound"
    steps, center = int(random.choice([1, 2, 4])), random.integers(-1, 2, size) / 4
    box = pm.Polyhedron.box(center - 0.25, center + 0.25)
    starts = (
        center + random.uniform(-0.5, 0.5, (300, size)).clip(-0.25, 0.25)
        if question == 2
        else random.uniform(lower, upper, (300, size))
    )
    found = (pm.forward_reach if question == 2 else pm.backward_reach)(atlas, box, steps)
    before, is_out, is_undefined = drawn.fates(starts, lower, upper, steps - 1, random)
    starts, ends = starts[~is_out & ~is_undefined], drawn.path(before[~is_out & ~is_undefined], random, 2)[-1]
    starts, ends = starts[np.isfinite(ends).all(axis=1)], ends[np.isfinite(ends).all(axis=1)]
    asked = ends if question == 2 else starts[(np.abs(ends - center) < 0.25 - 1e-8).all(axis=1)]
    if len(missing := asked[~found.contains(asked)]):
        near = found.minkowski_sum(pm.Polyhedron.box(np.full(size, -1e-8), np.full(size, 1e-8)))
        assert near.contains(missing).all(), "a state is missing"
    return None


def checks(random):
    """A bound is put just beside the farthest that any simulated state goes."""
    size, steps = int(random.integers(1, 5)), int(random.choice([1, 3, 10]))
    drawn, center = simulator(random, size), random.integers(-1, 2, size) / 4
    half, normal = random.choice([0, 0.01, 0.125], size), random.choice([-1.0, 0, 1, 0.5], size) + np.eye(size)[0] * 3
    history = [[center + half * random.uniform(-2, 2, (200, size)).clip(-1, 1)]]
    for _ in range(steps):
        history.append(drawn.path(history[-1][-1], random, 4))
        if not (np.abs(history[-1][-1]) < 1e3).all():
            return "outer bound"
    key, after = str(random.choice(["always", "avoid", "end"])), int(random.integers(steps + 1))
    first = steps if key == "end" else after
    values = np.vstack([history[first][-1], *(states for path in history[first + 1 :] for states in path)]) @ normal
    limit = values.max() + (miss := random.choice([-0.02, -1e-6, 0.05, 0.5])) * (np.ptp(values) + 0.01)
    sets = {key: pm.Polyhedron([-normal], [-limit]) if key == "avoid" else pm.Polyhedron([normal], [limit])}
    found = pm.check(
        drawn.loop(), pm.Polyhedron.box(center - half, center + half), steps, after=after, timeout=2, **sets
    )
    assert "failed its check" not in f"{found.reason} {found.why_no_tube}", found.why_no_tube
    assert found.verdict != "holds" or miss > 0, "it holds, though a simulated state misses"
    for step, path in enumerate(history[1:] if found.tube else ()):
        assert_in_tube(found.tube, step, np.vstack(path))
    if found.verdict == "violated":
        witness, state = found.witness, np.array([found.witness.state])
        assert (np.abs(state - center) <= half + 1e-12).all(), "the witness is no starting state"
        parts = round(128 * witness.time / drawn.period) if drawn.period else 128 * int(witness.time)
        for step in range(-(-parts // 128)):
            if drawn.disturbance:
                drawn.disturbance |= dict.fromkeys(("lower", "upper"), witness.disturbances[step])
            if drawn.period and parts < 128 * (step + 1):
                drawn.period, drawn.disturbance = (
                    drawn.period * (parts % 128) / 128,
                    (drawn.disturbance and "names" in drawn.disturbance and drawn.disturbance) or None,
                )
            state = drawn.path(state, random)[-1]
        assert state[0] @ normal > limit - 1e-7, "the witness violates nothing"
    if found.verdict == "unknown" and abs(miss) > 1e-3:
        raise pm.UnprovedError(found.reason)
    return None
