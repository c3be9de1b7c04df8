"""Loops with smooth layers, actions, jumps, angles and parameters, simulated from their text by Python and NumPy."""

import ast
import functools
import itertools
import tomllib

import numpy as np
import scipy.special

import polymarch as pm
from pipeline.network.readers.activations import with_activations
from tests.support.plants import FUNCTIONS

WORDS = FUNCTIONS | {
    name: getattr(np, name)
    for name in ["where", "sign", "floor", "round", "mod", "asin", "acos", "sinh", "cosh", "atan2"]
}
WORDS |= {"ln": np.log, "π": np.pi, "every": np.logical_and, "some": np.logical_or, "never": np.logical_not}
ACTIVATIONS = {
    "relu": lambda x: np.maximum(x, 0),
    "tanh": np.tanh,
    "sigmoid": scipy.special.expit,
    "elu": lambda x: np.where(x > 0, x, np.expm1(np.minimum(x, 0))),
    "silu": lambda x: x * scipy.special.expit(x),
    "gelu": lambda x: x * (1 + scipy.special.erf(x / np.sqrt(2))) / 2,
    "gelu_tanh": lambda x: x * (1 + np.tanh(np.sqrt(2 / np.pi) * (x + 0.044715 * x**3))) / 2,
    "softplus": lambda x: np.logaddexp(0, x),
}


class _OnArrays(ast.NodeTransformer):
    def visit_BoolOp(self, node):
        name = ast.Name("every" if isinstance(node.op, ast.And) else "some", ast.Load())
        return functools.reduce(lambda one, other: ast.Call(name, [one, other], []), map(self.visit, node.values))

    def visit_UnaryOp(self, node):
        node = self.generic_visit(node)
        return ast.Call(ast.Name("never", ast.Load()), [node.operand], []) if isinstance(node.op, ast.Not) else node


@functools.cache
def _code(formula):
    tree = _OnArrays().visit(ast.parse(str(formula).replace("^", "**"), mode="eval"))
    return compile(ast.fix_missing_locations(tree), "formula", "eval")


def network_of(layers, activation):
    return with_activations(pm.Network(layers), activation)


def forward(layers, activation, values):
    for weights, bias in layers[:-1]:
        values = ACTIVATIONS[activation](values @ np.transpose(weights) + bias)
    return values @ np.transpose(layers[-1][0]) + layers[-1][1]


class Hybrid:
    """`plant` has the keys of a Plant. Rows of points hold the states and then the parameters."""

    def __init__(self, controller, plant):
        self.controller, self.plant, self.size = controller, plant, len(plant["states"])
        self.parameters, self.disturbance = (
            plant.get(key) or {"names": [], "lower": [], "upper": []} for key in ("parameters", "disturbance")
        )

    @classmethod
    def of_study(cls, path):
        study = tomllib.loads(path.read_text())
        files = [path.parent / study["network"][key] for key in ("path", "normalization") if key in study["network"]]
        unknowns = {key: study[key] for key in ("parameters", "disturbance") if key in study}
        return cls(pm.load_network(*files), study["plant"] | unknowns), study

    @staticmethod
    def drawn(table, random, count):
        shares = random.uniform(-1, 2, (count, len(table["names"]))).clip(0, 1)
        return np.multiply(table["lower"], 1 - shares) + np.multiply(table["upper"], shares)

    def with_parameters(self, states, random):
        return np.hstack([states, self.drawn(self.parameters, random, len(states))])

    def values(self, formulas, points, disturbances=None, controls=None):
        plant = self.plant
        known = WORDS | dict(zip([*plant["states"], *self.parameters["names"]], points.T, strict=True))
        for names, table in (self.disturbance["names"], disturbances), (plant["controls"], controls):
            known |= dict(zip(names, itertools.repeat(0.0) if table is None else table.T, strict=False))
        with np.errstate(all="ignore"):
            for name, formula in plant.get("let", {}).items():
                known[name] = eval(_code(formula), known)
            return np.column_stack([eval(_code(formula), known) + np.zeros(len(points)) for formula in formulas])

    def step(self, points, random, disturbances=None, path=None):
        """A tie is broken at random. In continuous time, `path` gains the states between the instants."""
        plant, size = self.plant, self.size
        held = self.drawn(self.disturbance, random, len(points)) if disturbances is None else disturbances
        outputs = self.controller(self.values(plant.get("observe", plant["states"]), points, held))
        if "actions" in plant:
            is_best = outputs == outputs.max(axis=1, keepdims=True)
            controls = np.array(plant["actions"])[(is_best * (1 + random.random(outputs.shape))).argmax(axis=1)]
        else:
            controls = outputs.clip(plant.get("control_lower", -np.inf), plant.get("control_upper", np.inf))
        following = points.copy()
        if "next" in plant:
            following[:, :size] = self.values(plant["next"], points, held, controls)
        for _ in range(16 * ("rate" in plant)):
            slopes, length = [], plant["period"] / 16
            for share in 0, 0.5, 0.5, 1:
                at = following.copy()
                at[:, :size] += share * length * slopes[-1] if slopes else 0
                slopes.append(self.values(plant["rate"], at, held, controls))
            following[:, :size] += length / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
            if path is not None:
                path.append(following.copy())
        for axis in map(plant["states"].index, plant.get("angles", ())):
            turns = np.floor((following[:, axis] + np.pi) / (2 * np.pi))
            following[:, axis] -= 2 * np.pi * turns
        return following

    def holds(self, table, points):
        """For a set as a check gives it."""
        states = points[:, : self.size]
        is_inside = ((states >= table.get("lower", -np.inf)) & (states <= table.get("upper", np.inf))).all(axis=1)
        return is_inside & (self.values(table["where"], points).all(axis=1) if "where" in table else True)

    def failures(self, check, points, random, disturbances=None, seen=None):
        """For each trajectory, the key that it breaks first, or ''. `seen` gains those that go on, at each step."""
        broken, is_going = np.full(len(points), "", "U6"), np.ones(len(points), bool)
        for step in range(check["steps"] + 1):
            is_last = step == check["steps"]
            has_arrived = self.holds(check["reach"], points) if "reach" in check else np.zeros(len(points), bool)
            applies = {"end": has_arrived if "reach" in check else is_last, "reach": is_last}
            for key in ("always", "avoid", "end", "reach"):
                if key in check:
                    counts = applies.get(key, ~has_arrived & (step >= check.get("after", 0)))
                    fails = is_going & counts & (self.holds(check[key], points) == (key == "avoid"))
                    broken[fails & (broken == "")] = key
            if not (is_going := is_going & ~has_arrived).any() or is_last:
                return broken
            held = np.array([disturbances[step]] * len(points)) if disturbances and step < len(disturbances) else None
            points, path = points.copy(), []
            points[is_going] = self.step(points[is_going], random, held if held is None else held[is_going], path)
            for between in path if step >= check.get("after", 0) else ():
                for key in {"always", "avoid"} & set(check):
                    fails = np.flatnonzero(is_going)[self.holds(check[key], between) == (key == "avoid")]
                    broken[fails[broken[fails] == ""]] = key
            if seen is not None:
                seen.append(points[is_going, : self.size])
        return broken
