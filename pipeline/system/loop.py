"""One step of a loop: the controller, the plant and the disturbance, and their plain simulation."""

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pipeline.errors import InputError
from pipeline.geometry.halfspaces import as_points
from pipeline.network.closed_loop import actuation
from pipeline.network.network import Network
from pipeline.network.squash import SIGMOID, SOFTMAX, TANH
from pipeline.numerics.arrays import Array, Floats, fingerprint
from pipeline.operations import sigmoids
from pipeline.operations.powers import EXP, RECIPROCAL
from pipeline.system.plant import MAX_STATES, Disturbance, Equations, Plant
from pipeline.system.simulation import integrated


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
        graph, values, squash = self.equations.graph, self.equations.outputs, self.network.squash
        if squash is not None:
            values = [graph.linear([squash.scale[k]], [self._squashed(k)], squash.shift[k]) for k in range(len(values))]
        commands = []
        for row, lower, upper in zip(*self.actuation, strict=True):
            node = graph.linear(row, values)
            node = graph.maximum(node, graph.number(lower)) if np.isfinite(lower) else node
            commands.append(graph.minimum(node, graph.number(upper)) if np.isfinite(upper) else node)
        return commands

    def _squashed(self, output: int) -> int:
        graph, values, squash = self.equations.graph, self.equations.outputs, self.network.squash
        assert squash is not None
        if squash.functions[output] == SOFTMAX:
            rivals = [values[k] for k in np.flatnonzero(squash.groups == squash.groups[output]) if k != output]
            powers = [graph.apply(EXP, graph.difference(rival, values[output])) for rival in rivals]
            return graph.apply(RECIPROCAL, graph.sum([graph.one, *powers]))
        activation = {TANH: sigmoids.TANH, SIGMOID: sigmoids.SIGMOID}.get(squash.functions[output])
        return values[output] if activation is None else graph.apply(activation, values[output])

    @property
    def formulas(self) -> dict[str, list[int]]:
        """If there is a plant: the nodes in `equations.graph` of what is observed, of the controls and of the plant."""
        if self.plant is None:
            return {}
        return {"observed": self.equations.observed, "commands": self.commands, "results": self.equations.results}

    @property
    def names(self) -> list[str]:
        """Of the inputs: the plant's states, or else x1, x2 and so on."""
        return list(self.equations.state_names) if self.plant else [f"x{k + 1}" for k in range(self.inputs)]

    @cached_property
    def on_states(self) -> Network | None:
        """The network as a function of the states. None unless `observe` is affine."""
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

    def __call__(
        self, states: ArrayLike, disturbances: ArrayLike | None = None, controls: ArrayLike | None = None
    ) -> Floats:
        given = as_points(states, self.inputs)
        values = self.disturbance.nominal if disturbances is None else np.asarray(disturbances, float)
        values, rows = np.broadcast_to(values, (*given.shape[:-1], len(self.disturbance))), np.atleast_2d(given)
        if controls is not None and self.plant is None:
            raise InputError("only a plant of formulas takes `controls`; a network has them among its inputs")
        held = None if controls is None else as_points(controls, len(self.commands)) + np.zeros((len(rows), 1))
        ends = self.path(rows, np.atleast_2d(values)[:, None], held)[-1]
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
        return _columns(evaluate(self.commands, dict(zip(equations.outputs, values.T, strict=True))), len(states))

    def path(self, states: Floats, disturbances: Floats, controls: Floats | None = None) -> list[Floats]:
        """The states after each of some equal parts of one period. Part k has the values disturbances[:, k]."""
        if self.plant is None:
            path = [self.network(states)]
        else:
            path, controls = [states], self._controls(states) if controls is None else controls
            for part in range(disturbances.shape[1] if self.period else 1):
                held = np.hstack([controls, disturbances[:, part]])
                path.append(
                    integrated(self._results, path[-1], held, self.period / disturbances.shape[1])
                    if self.period
                    else self._results(states, held)
                )
            path = path[1:]
        if self.disturbance.matrix is not None:
            path[-1] = path[-1] + disturbances[:, -1] @ self.disturbance.matrix.T
        return path

    @cached_property
    def _order(self) -> list[int]:
        return self.equations.graph.ancestors(self.equations.results)

    def _results(self, states: Floats, held: Floats) -> Floats:
        inputs = dict(enumerate([*states.T, *held.T]))
        return _columns(self.equations.graph.evaluate(self.equations.results, inputs, self._order), len(states))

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
