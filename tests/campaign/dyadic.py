"""Drawn loops and sets on dyadic numbers, where whole sets of states land on borders, and their exact simulation."""

from fractions import Fraction
from itertools import product

import numpy as np

import polymarch as pm

rational = np.frompyfunc(Fraction, 1, 1)
FAR = 1e9


def pick(random, *choices):
    return choices[random.integers(len(choices))]


class DyadicLoop:
    """x⁺ = clip(A x + B clip(controller(x)) + c + w), with formulas wherever the state is clipped."""

    def __init__(self, random, size, *, limits=(0.25, 0.5, 1.0), clips=0.5, disturbances=0.25):
        self.size = size
        self.A = np.diag(random.choice([0, 0.5, 0.5, 1, 1, -0.5], size))
        self.A[0, -1] += pick(random, 0, 0, 0.25) * (size > 1)
        self.B, self.c = np.eye(size)[:, :1] * pick(random, 1, 1, 0.5), random.choice([0, 0, 0, 0.25, -0.25], size)
        self.hidden = random.choice([0, 1, -1, 2, -3.0], (2, size)), random.choice([0, 0, 0.5, -0.25], 2)
        self.last = random.choice([0, 0.5, -1, 1], (1, 2)), np.array([pick(random, 0, *limits) / pick(random, 1, -4)])
        self.limits = (-pick(random, *limits), pick(random, *limits)) if random.random() < 0.7 else None
        self.clip = (pick(random, 0, -0.5, -1), pick(random, 0.5, 1)) if random.random() < clips else None
        self.is_formula = self.clip is not None or random.random() < 0.2
        bounds = pick(random, (-0.125, 0.125), (0.125, 0.25), (-0.25, -0.25), (0, 0.125))
        self.disturbances = bounds if random.random() < disturbances else None
        self._is_given_apart = random.random() < 0.5

    def plant_keys(self):
        keys = dict(zip(("control_lower", "control_upper"), ([limit] for limit in self.limits or ()), strict=False))
        if not self.is_formula:
            return keys | {"A": self.A.tolist(), "B": self.B.tolist(), "c": self.c.tolist()}
        names, rows = list("xy"[: self.size]), np.hstack([self.A, self.B, self.c[:, None]]).tolist()
        sums = [" + ".join(f"{k} * {name}" for k, name in zip(row, [*names, "u", 1], strict=True)) for row in rows]
        formulas = [f"clip({text}, {self.clip[0]}, {self.clip[1]})" if self.clip else text for text in sums]
        return keys | {"states": names, "controls": ["u"], "next": formulas}

    def disturbance(self):
        matrix = np.eye(self.size)[:, :1].tolist()
        return self.disturbances and {
            "matrix": matrix,
            "lower": [self.disturbances[0]],
            "upper": [self.disturbances[1]],
        }

    def controller(self):
        return pm.Network([self.hidden, self.last])

    def loop(self):
        if self.is_formula and self._is_given_apart:
            return pm.Loop(self.controller(), pm.Plant(**self.plant_keys()), self.disturbance())
        return pm.closed_loop(self.controller(), pm.Plant(**self.plant_keys(), disturbance=self.disturbance()))

    def step(self, states, disturbances):
        """In rational numbers, for rows of states and one disturbance each."""
        active = np.maximum(states @ rational(self.hidden[0]).T + rational(self.hidden[1]), 0)
        controls = active @ rational(self.last[0]).T + rational(self.last[1])
        controls = controls.clip(*map(Fraction, self.limits)) if self.limits else controls
        states = states @ rational(self.A).T + controls @ rational(self.B).T + rational(self.c)
        states = states.clip(*map(Fraction, self.clip)) if self.clip else states
        states[:, 0] += disturbances
        return states

    def paths(self, starts, steps):
        """By step, trajectory and state: from each start, with the disturbance held at each bound, and switching."""
        low, high = map(Fraction, self.disturbances or (0, 0))
        signals = list(dict.fromkeys([(low, low), (high, high), (low, high), (high, low)]))
        path = [np.repeat(rational(starts), len(signals), axis=0)]
        for step in range(steps):
            path.append(self.step(path[-1], np.array([signal[step % 2] for signal in signals] * len(starts))))
        return np.array(path)


def holds(pieces, states):
    """Exactly, for rows of rational states in a union of polyhedra."""
    inside = [(states @ rational(piece.A).T <= rational(piece.b)).all(axis=1) for piece in pieces]
    return np.any(inside, axis=0)


def grid(lower, upper, parts):
    return np.unique(list(product(*np.linspace(lower, upper, parts + 1).T)), axis=0)


def starting_box(random, size):
    lower = random.integers(-4, 4, size) / 4
    return lower, np.minimum(lower + random.choice([0, 0.25, 0.5, 1], size), 1)


def union_at(random, states):
    """Boxes whose borders and seams go through some of these states. They may be flat, far-reaching, or just apart."""
    states = states.astype(float)
    lower, upper = states.min(axis=0), states.max(axis=0)
    axis, state = random.integers(len(lower)), states[random.integers(len(states))]
    lower, upper = (end + side * random.choice([0, 0, 0.5, 4], len(end)) for end, side in ((lower, -1), (upper, 1)))
    boxes = np.array([[lower, upper]] * 2)
    match pick(random, "one", "seam", "gap", "corridors", "corridors", "flat", "walls"):
        case "one":
            boxes = boxes[:1]
        case "seam" | "gap" as kind:
            boxes[0, 1, axis], boxes[1, 0, axis] = state[axis] + np.array([-1, 1]) * 2.0**-27 * (kind == "gap")
            if kind == "gap" or random.random() < 0.3:
                boxes[0, 0, axis], boxes[1, 1, axis] = -FAR, FAR
        case "corridors":  # the first stops short, and the second goes up from its wall
            boxes[0, 1, axis] = boxes[1, 1, axis] = state[axis]
            boxes[0, 0, axis - 1] = boxes[1, 0, axis - 1] = states[:, axis - 1].min()
            boxes[1, 1, axis - 1] += 2
            boxes[1, 1, axis] = max(state[axis] - 0.25, boxes[1, 0, axis])
        case "flat":
            boxes[0, :, axis], boxes[1, 0, axis] = state[axis], state[axis] + pick(random, 0.125, 2.0**-27)
            boxes[1, 1, axis] = max(boxes[1, :, axis])
        case "walls":
            boxes[0, :, axis], boxes[1, :, axis] = (-np.inf, states[:, axis].min()), (states[:, axis].max(), np.inf)
    return [pm.Polyhedron.box(*box) for box in boxes]
