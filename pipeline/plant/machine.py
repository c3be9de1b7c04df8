"""A loop as arrays that one set of kernels runs, so that a new plant compiles nothing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.errors import InputError
from pipeline.numerics import lanes
from pipeline.numerics.arrays import Floats, Integers, starts_of
from pipeline.numerics.records import record
from pipeline.plant import expressions as ops
from pipeline.plant import intervals
from pipeline.plant.expressions import Graph
from pipeline.plant.forms import CENTRE, HIGH, LOW, REST
from pipeline.plant.layers import Columns, Net, flattened, new_columns
from pipeline.plant.loop import Loop

ORDER = 5
"""Of the Taylor step, whose last term is the remainder."""
OBSERVE, COMMAND, SLOPES, SERIES = range(4)
"""Sections of the code. SERIES + k gives Taylor coefficient k + 1, or for k = 0 the next state in discrete time."""
SYMBOLS, TICKS, LEVEL, FLAGS, ROOM, LEAST_LEVEL, IS_CANCELLED = range(7)
"""The entries of `Work.state`. Another thread may set the last."""


@record
class Machine(NamedTuple):
    """The first registers are the states, then come the controls, the disturbances and the network's outputs."""

    code: Integers
    sections: Integers
    observed: Integers
    commands: Integers
    series: Integers
    slopes: Integers
    """The registers of the rates' derivatives, by the states, the controls and the disturbances."""
    added: Floats
    """The matrix by which disturbances are added after a period."""
    units: Floats
    """The size of the states, by which errors are compared."""
    period: float
    floor: float
    """The share of `units` below which a period's errors are not worth shorter steps."""
    net: Net


@record
class Work(NamedTuple):
    generators: Floats
    facts: Floats
    bounds: Floats
    """Plain intervals of the registers, over a whole substep."""
    state: Integers
    pushes: Floats
    """The lower and upper bounds of the disturbances in the present period."""
    stray: Floats
    """How far the last substep may be from its chord; and scratch rows."""
    table: Floats
    box: Floats
    columns: Columns


class Compiled:
    def __init__(self, loop: Loop) -> None:
        equations, graph = loop.equations, loop.equations.graph
        variables = equations.states + equations.controls + equations.pushes
        series = graph.taylor(equations.states, equations.results, ORDER if loop.period else 1)
        slopes = [graph.derivatives(equations.results, variable) for variable in variables if loop.period]
        self.program = Program(graph, len(variables) + len(equations.more))
        outputs = [equations.observed, loop.commands, [node for column in slopes for node in column], *series]
        parts = [self.program.code(nodes) for nodes in outputs[:SERIES]]
        for order in range(len(series)):
            parts.append(self.program.code([node for nodes in series[: order + 1] for node in nodes]))
            parts[-1] = parts[-1][~np.isin(parts[-1][:, 0], np.vstack(parts[SERIES:])[: -len(parts[-1]) or None, 0])]
        place, size = self.program.registers, len(equations.states)
        added = np.zeros((size, 0)) if loop.disturbance.matrix is None else loop.disturbance.matrix
        self._machine = Machine(
            np.vstack(parts), starts_of(list(map(len, parts))), place(equations.observed), place(loop.commands),
            np.array(list(map(place, series))), place(outputs[SLOPES]).reshape(-1, size).T.copy(), added, np.ones(size),
            loop.period, 0.0, flattened(loop.network),
        )  # fmt: skip
        self._loop, self._constants = loop, self.program.constants()

    def machine(self, units: Floats, floor: float = 2.0**-22) -> Machine:
        return self._machine._replace(units=np.array(units, np.float64), floor=floor)

    def work(self, spare_symbols: int) -> Work:
        """Room for one thread. More symbols keep more of how errors have moved, and cost more."""
        loop, (size, controls) = self._loop, (self._loop.outputs, len(self._loop.commands))
        room = 3 * (size + controls) + loop.network.outputs + 2 * len(loop.disturbance) + spare_symbols
        room += -room % lanes.WIDTH
        registers, rows = len(self._constants) + size + controls, max(size + controls, loop.network.outputs)
        facts, state, columns = np.zeros((registers, 5)), np.zeros(7, np.int64), new_columns(self._machine.net)
        facts[: len(self._constants), :2], state[ROOM] = self._constants, room
        facts[:, CENTRE] = facts[:, LOW] / 2 + facts[:, HIGH] / 2
        facts[:, REST] = (facts[:, HIGH] - facts[:, LOW]) * (1 + intervals.LIBRARY)
        generators, pushes = np.zeros((registers, room)), np.array([loop.disturbance.lower, loop.disturbance.upper])
        stray, table = np.zeros((8, max(rows, room))), np.zeros((rows, room + columns.tables.shape[1]))
        return Work(
            generators, facts, facts[:, :2].copy(), state, pushes, stray, table, np.zeros((rows, rows)), columns
        )


class Program:
    """Gives nodes their registers, and works out once what depends on no input."""

    def __init__(self, graph: Graph, inputs: int) -> None:
        self._graph, self._places = graph, {node: node for node in range(inputs)}
        self._varying, self._fixed = set(self._places), list[int]()

    def code(self, outputs: Sequence[int]) -> Integers:
        nodes = self._graph.ancestors(outputs)
        for node in nodes:
            if node not in self._places:
                self._places[node] = len(self._places)
                self._varying.add(node) if self._varying & set(self._graph.nodes[node][1:]) else self._fixed.append(
                    node
                )
        return self._instructions([node for node in nodes if node in self._varying])

    def registers(self, nodes: Sequence[int]) -> Integers:
        return np.array([self._places[node] for node in nodes], np.int64)

    def constants(self) -> Floats:
        """An interval for each register."""
        bounds = np.zeros((len(self._places), 2))
        for node in self._fixed:
            bounds[self._places[node]] = self._graph.numbers.get(node, 0.0)
        if (
            intervals.evaluate(self._instructions(self._fixed), bounds) > intervals.KINKED
            or not np.isfinite(bounds).all()
        ):
            raise InputError("a part of a formula that holds only numbers is undefined or too large, as 1/0 is")
        return bounds

    def _instructions(self, nodes: list[int]) -> Integers:
        rows = [(node, *self._graph.nodes[node]) for node in nodes if self._graph.nodes[node][0] >= ops.PI]
        place = self._places
        return np.array(
            [(place[node], kind, place[one], place[other]) for node, kind, one, other in rows], np.int64
        ).reshape(-1, 4)


def ranges(graph: Graph, outputs: Sequence[int], inputs: Floats) -> Floats | None:
    """An interval for each output, given one for each of the graph's inputs. None if one may be undefined."""
    program = Program(graph, len(inputs))
    code, bounds = program.code(outputs), program.constants()
    bounds[: len(inputs)] = inputs
    is_defined = intervals.evaluate(code, bounds) <= intervals.KINKED
    return found if is_defined and np.isfinite(found := bounds[program.registers(outputs)]).all() else None


def compiled(loop: Loop) -> Compiled:
    if "compiled" not in vars(loop):
        vars(loop)["compiled"] = Compiled(loop)
    return vars(loop)["compiled"]
