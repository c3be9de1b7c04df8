"""A closed loop that is not piecewise affine, or is disturbed, and its plain simulation."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pipeline.errors import InputError
from pipeline.geometry.polyhedron import as_points
from pipeline.network.closed_loop import actuation, affine_loop, linear_plant, require_fitting
from pipeline.network.network import Network, derived
from pipeline.network.squash import SIGMOID, SOFTMAX, TANH
from pipeline.numerics.arrays import Array, Floats, fingerprint
from pipeline.numerics.deadline import checkpoint
from pipeline.plant import expressions as ops
from pipeline.plant.learned import as_formulas
from pipeline.plant.plant import MAX_STATES, Disturbance, Equations, Plant

_ACCURACY, _MOST_SUBSTEPS = 1e-10, 1024


class Loop:
    """x ↦ plant(x, clip(gain @ controller(observe(x))), w). Without a plant, the network itself gives the next state.

    Calling it gives the next state, undisturbed unless `disturbances` are given, which are held for the period.
    Given `controls` take the place of the controller's.
    """

    def __init__(
        self, network: Network, plant: Plant | None = None, disturbance: Mapping[str, Any] | None = None
    ) -> None:
        if plant is not None and disturbance is not None:
            if plant.disturbance is not None:
                raise InputError("the plant has a disturbance of its own, so give no second one")
            plant, disturbance = replace(plant, disturbance=disturbance), None
        self.network, self.plant = network, plant
        self.is_affine = plant is None and network.squash is None
        """Whether the next state is that of `network`, plus the disturbance."""
        text = json.dumps({"plant": plant and plant.to_table(), "disturbance": disturbance}, default=_as_json)
        self._table = json.loads(text)
        self.sha256 = fingerprint("loop", network.sha256, text)
        self.period = float(plant.period or 0.0) if plant else 0.0
        """0 in discrete time."""
        if plant is None:
            self.outputs, self.inputs = network.outputs, network.inputs
            self.disturbance = Disturbance.of(disturbance, network.outputs)
            if len(self.disturbance) and self.disturbance.matrix is None:
                raise InputError("only formulas can use a disturbance by name: give its `matrix`")
        else:
            self.outputs = self.inputs = len(self.equations.states)
            self.disturbance = self.equations.disturbance
            if len(self.equations.observed) != network.inputs:
                raise InputError(
                    f"the network has {network.inputs} inputs, but observes {len(self.equations.observed)} values"
                )
            if len(self.commands) != len(self.equations.controls):
                raise InputError(
                    f"the network gives {len(self.commands)} controls, "
                    f"but `controls` names {len(self.equations.controls)}"
                )

    @cached_property
    def unfolded(self) -> "Loop":
        """The same loop, around the network without the rounding that composing it has caused."""
        network = self.network.unfolded
        return self if network is self.network else Loop(network, self.plant, self._table["disturbance"])

    @cached_property
    def equations(self) -> Equations:
        if self.plant is not None:
            return Equations(self.plant, self.network.outputs)
        if self.inputs != self.outputs or self.inputs > MAX_STATES:
            raise InputError(
                f"enclosures need a closed loop of at most {MAX_STATES} states, "
                f"not {self.inputs} inputs and {self.outputs} outputs"
            )
        table = self._table["disturbance"] and self._table["disturbance"] | {"names": None}
        return Equations(Plant(A=np.zeros((self.inputs,) * 2), B=np.eye(self.inputs), disturbance=table), self.outputs)

    @cached_property
    def actuation(self) -> tuple[Floats, Floats, Floats]:
        """The gain, and the lower and upper limits of the controls."""
        limits = (self.plant.gain, self.plant.control_lower, self.plant.control_upper) if self.plant else (None,) * 3
        return actuation(self.network.outputs, *limits)

    @cached_property
    def commands(self) -> list[int]:
        """The controls, as expressions of the network's values before any squash."""
        graph, values, squash = self.equations.graph, self.equations.more, self.network.squash
        if squash is not None:
            values = [graph.linear([squash.scale[k]], [self._squashed(k)], squash.shift[k]) for k in range(len(values))]
        commands = []
        for row, lower, upper in zip(*self.actuation, strict=True):
            node = graph.linear(row, values)
            node = graph.apply(ops.MAXIMUM, node, graph.number(lower)) if np.isfinite(lower) else node
            commands.append(graph.minimum(node, graph.number(upper)) if np.isfinite(upper) else node)
        return commands

    def _squashed(self, output: int) -> int:
        graph, values, squash = self.equations.graph, self.equations.more, self.network.squash
        assert squash is not None
        if squash.functions[output] == SOFTMAX:
            rivals = [values[k] for k in np.flatnonzero(squash.groups == squash.groups[output]) if k != output]
            powers = [graph.apply(ops.EXP, graph.difference(rival, values[output])) for rival in rivals]
            return graph.apply(ops.RECIPROCAL, graph.sum([graph.one, *powers]))
        if squash.functions[output] == SIGMOID:
            return graph.linear([0.5], [graph.apply(ops.TANH, graph.linear([0.5], [values[output]]))], 0.5)
        return graph.apply(ops.TANH, values[output]) if squash.functions[output] == TANH else values[output]

    @cached_property
    def charted(self) -> Network | None:
        """The network whose regions tile the states: the exact loop, else the controller if `observe` is affine."""
        if self.plant is None or self.equations.observed == self.equations.states:
            return self.network
        graph, states, observed = self.equations.graph, self.equations.states, self.equations.observed
        slopes = [graph.derivatives(observed, state) for state in states]
        if set(graph.ancestors(node for column in slopes for node in column)) & set(states):
            return None
        matrix, shift = (
            [graph.evaluate(column, {}) for column in slopes],
            graph.evaluate(observed, dict.fromkeys(states, 0.0)),
        )
        return Network([(np.transpose(matrix), shift)]).then(self.network)

    @cached_property
    def stand_in(self) -> Network:
        """A map of one region, whose atlas keeps the results where no regions are marched."""
        return derived(
            Network([(np.zeros((1, self.inputs)), [0.0])]).layers, "stand-in", self.network.sha256, self.inputs
        )

    def __call__(
        self, states: ArrayLike, disturbances: ArrayLike | None = None, controls: ArrayLike | None = None
    ) -> Floats:
        given = as_points(states, self.inputs)
        pushes = self.disturbance.nominal if disturbances is None else np.asarray(disturbances, float)
        pushes, rows = np.broadcast_to(pushes, (*given.shape[:-1], len(self.disturbance))), np.atleast_2d(given)
        if controls is not None and self.plant is None:
            raise InputError("only a plant of formulas takes `controls`; a network has them among its inputs")
        held = None if controls is None else as_points(controls, len(self.commands)) + np.zeros((len(rows), 1))
        ends = self.path(rows, np.atleast_2d(pushes)[:, None], held)[-1]
        return ends if given.ndim == 2 else ends[0]

    def controls(self, states: ArrayLike) -> Floats:
        """What the controller asks for, after the gain and the limits."""
        given = as_points(states, self.inputs)
        controls = self._controls(np.atleast_2d(given))
        return controls if given.ndim == 2 else controls[0]

    def _controls(self, states: Floats) -> Floats:
        equations, evaluate = self.equations, self.equations.graph.evaluate
        seen = _columns(evaluate(equations.observed, dict(zip(equations.states, states.T, strict=True))), len(states))
        is_defined = np.isfinite(seen).all(axis=1, keepdims=True)
        values = np.where(is_defined, self.network.before_squash(np.where(is_defined, seen, 0.0)), np.nan)
        return _columns(evaluate(self.commands, dict(zip(equations.more, values.T, strict=True))), len(states))

    def path(self, states: Floats, pushes: Floats, controls: Floats | None = None) -> list[Floats]:
        """The states after each of some equal parts of one period. Part k has the disturbances pushes[:, k]."""
        if self.plant is None:
            path = [self.network(states)]
        else:
            path, controls = [states], self._controls(states) if controls is None else controls
            for part in range(pushes.shape[1] if self.period else 1):
                held = np.hstack([controls, pushes[:, part]])
                path.append(
                    self._flow(path[-1], held, self.period / pushes.shape[1])
                    if self.period
                    else self._results(states, held)
                )
            path = path[1:]
        if self.disturbance.matrix is not None:
            path[-1] = path[-1] + pushes[:, -1] @ self.disturbance.matrix.T
        return path

    @cached_property
    def _order(self) -> list[int]:
        return self.equations.graph.ancestors(self.equations.results)

    def _results(self, states: Floats, held: Floats) -> Floats:
        inputs = dict(enumerate([*states.T, *held.T]))
        return _columns(self.equations.graph.evaluate(self.equations.results, inputs, self._order), len(states))

    def _flow(self, states: Floats, held: Floats, duration: float) -> Floats:
        """Runge and Kutta's method, with twice the steps for each state until two results agree."""
        ends, waiting, count = np.full_like(states, np.inf), np.arange(len(states)), 4
        with np.errstate(all="ignore"):
            while len(waiting) and count <= _MOST_SUBSTEPS:
                present, own, length = states[waiting], held[waiting], duration / count
                for _ in range(count):
                    checkpoint()
                    slopes = [self._results(present, own)]
                    for share in 0.5, 0.5, 1.0:
                        slopes.append(self._results(present + share * length * slopes[-1], own))
                    present = present + length / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
                change = np.abs(present - ends[waiting]) / 15 - _ACCURACY * (np.abs(present) + np.abs(states[waiting]))
                ends[waiting] = present
                is_open = ~(change <= _ACCURACY * np.abs(present).max(axis=1, keepdims=True) / 16).all(axis=1)
                waiting, count = waiting[is_open & (np.isfinite(present).all(axis=1) | (count < 64))], 2 * count
        return ends

    def to_arrays(self) -> dict[str, Array]:
        return self.network.to_arrays() | {"loop": np.array(json.dumps(self._table))}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Loop":
        table = json.loads(str(arrays["loop"]))
        return cls(Network.from_arrays(arrays), table["plant"] and Plant(**table["plant"]), table["disturbance"])

    def __repr__(self) -> str:
        return f"<Loop of {self.outputs} states and {len(self.disturbance)} disturbances around {self.network!r}>"


def _as_json(value: Any) -> Any:
    return dict(value) if isinstance(value, Mapping) else np.asarray(value).tolist()


def _columns(values: list[Any], count: int) -> Floats:
    table = np.empty((len(values), count))
    for row, value in zip(table, values, strict=True):
        row[:] = value
    return table.T


def closed_loop(
    controller: Network,
    plant: Network | Plant | None = None,
    *,
    A: ArrayLike | None = None,
    B: ArrayLike | None = None,
    c: ArrayLike | None = None,
    inputs: Sequence[str] = ("state", "control"),
    gain: ArrayLike | None = None,
    control_lower: ArrayLike | None = None,
    control_upper: ArrayLike | None = None,
    disturbance: Mapping[str, Any] | None = None,
) -> Network | Loop:
    """The map x ↦ plant(x, clip(gain @ controller(x))), for a `Plant`, a plant network or x⁺ = A x + B u + c.

    It is a `Network` if it is piecewise affine and undisturbed, and else a `Loop`. `inputs` is the order in which a
    plant network takes the state and the control.

    >>> loop = closed_loop(Network([([[-2.0]], [0.0])]), A=[[1.0]], B=[[1.0]], control_lower=[-1], control_upper=[1])
    >>> loop([[0.25], [3.0]]).tolist()
    [[-0.25], [2.0]]
    """
    keys: dict[str, Any] = {
        "gain": gain,
        "control_lower": control_lower,
        "control_upper": control_upper,
        "disturbance": disturbance,
    }
    linear = [matrix is not None for matrix in (A, B, c)]
    if any(linear) if plant is not None else not all(linear[:2]):
        raise InputError("a plant is either a network, or formulas, or both of A and B")
    if sorted(inputs) != ["control", "state"] or (not isinstance(plant, Network) and inputs[0] != "state"):
        raise InputError(
            f'inputs must be "state" and "control", in the order that a plant network takes, not {inputs!r}'
        )
    if isinstance(plant, Network) and controller.squash is not None:
        require_fitting(controller, plant, len(actuation(controller.outputs, gain, None, None)[0]))
        plant = as_formulas(plant, inputs)
    if not isinstance(plant, Network):
        plant = replace(
            plant or Plant(A=A, B=B, c=c), **{key: value for key, value in keys.items() if value is not None}
        )
        if plant.A is None or plant.B is None or plant.observe is not None or controller.squash is not None:
            return Loop(controller, plant)
        keys = {key: getattr(plant, key) for key in keys}
        plant = linear_plant(plant.A, plant.B, plant.c)
    pushed = keys.pop("disturbance")
    network = affine_loop(controller, plant, inputs, *actuation(controller.outputs, **keys))
    return network if pushed is None else Loop(network, None, pushed)


def disturbed(network: Network, matrix: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Loop:
    """Dynamics, with or without controls among their inputs, whose next state gains matrix @ w for any w in bounds."""
    return Loop(network, None, {"matrix": matrix, "lower": lower, "upper": upper})
