"""A graph of expressions as a list of instructions on numbered registers, and running those on intervals."""

from collections.abc import Sequence

import numpy as np

from pipeline.errors import InputError
from pipeline.numerics.arrays import Floats, Integers
from pipeline.numerics.compiled import inlined, kernel, step
from pipeline.operations.intervals import KINKED, Operand
from pipeline.operations.operation import MOST_OPERANDS
from pipeline.operations.table import CODES, interval_of
from pipeline.system.expressions import Graph

TARGET, OPERATION, FIRST, SECOND, THIRD = range(2 + MOST_OPERANDS)
"""The columns of an instruction: the register that it writes, its operation's code, and the registers that it reads."""
LOW, HIGH = range(2)
"""The ends of an interval, wherever an array holds them."""


class Program:
    """Gives a graph's nodes their registers. What depends on no input is worked out once, and is not in the code."""

    def __init__(self, graph: Graph, inputs: int) -> None:
        self._graph, self._places = graph, {node: node for node in range(inputs)}
        self._varying, self._constant = set(self._places), list[int]()

    def code(self, outputs: Sequence[int]) -> Integers:
        """The instructions that compute some nodes from the inputs."""
        nodes = self._graph.ancestors(outputs)
        for node in nodes:
            if node not in self._places:
                self._places[node] = len(self._places)
                if self._varying.isdisjoint(self._graph.nodes[node].operands):
                    self._constant.append(node)
                else:
                    self._varying.add(node)
        return self._instructions([node for node in nodes if node in self._varying])

    def registers(self, nodes: Sequence[int]) -> Integers:
        return np.array([self._places[node] for node in nodes], np.int64)

    def constants(self) -> Floats:
        """An interval for each register so far, which is its value if that is constant."""
        bounds = np.zeros((len(self._places), 2))
        for node in self._constant:
            bounds[self._places[node]] = self._graph.numbers.get(node, 0.0)
        if _evaluate(self._instructions(self._constant), bounds) > KINKED or not np.isfinite(bounds).all():
            raise InputError("a part of a formula that holds only numbers is undefined or too large, as 1/0 is")
        return bounds

    def _instructions(self, nodes: list[int]) -> Integers:
        rows = []
        for node in nodes:
            operation, operands = self._graph.nodes[node]
            if operation is not None:
                padded = [*operands, *[operands[0] if operands else node] * (MOST_OPERANDS - len(operands))]
                rows.append([self._places[node], CODES[operation], *map(self._places.__getitem__, padded)])
        return np.array(rows, np.int64).reshape(-1, 2 + MOST_OPERANDS)


def ranges(graph: Graph, outputs: Sequence[int], inputs: Floats) -> Floats | None:
    """An interval for each output, given one for each of the graph's inputs. None if one may be undefined."""
    program = Program(graph, len(inputs))
    code, bounds = program.code(outputs), program.constants()
    bounds[: len(inputs)] = inputs
    is_defined = _evaluate(code, bounds) <= KINKED
    return found if is_defined and np.isfinite(found := bounds[program.registers(outputs)]).all() else None


@inlined
def _operand(bounds: Floats, register: int) -> Operand:
    return Operand(bounds[register, LOW], bounds[register, HIGH], 0.0, np.inf)


@step
def run_intervals(code: Integers, start: int, end: int, bounds: Floats) -> int:
    """Given intervals in the registers that some instructions read: fills those they write, and returns their flags.

    Each result holds the true value for all inputs in their intervals, since each operation's interval does. This is
    the natural interval extension (Moore, 1966).
    """
    flags = 0
    for line in range(start, end):
        first, second = _operand(bounds, code[line, FIRST]), _operand(bounds, code[line, SECOND])
        values = interval_of(code[line, OPERATION], first, second, _operand(bounds, code[line, THIRD]))
        bounds[code[line, TARGET], LOW], bounds[code[line, TARGET], HIGH] = values.low, values.high
        flags |= values.flags
    return flags


@kernel
def _evaluate(code: Integers, bounds: Floats) -> int:
    return run_intervals(code, 0, len(code), bounds)
