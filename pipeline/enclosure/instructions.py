"""A graph of expressions as a list of instructions on numbered registers, and running those on intervals."""

from collections.abc import Sequence

import numpy as np

from pipeline.errors import InputError
from pipeline.numerics.arrays import Floats, Integers
from pipeline.numerics.compiled import inlined, kernel, step
from pipeline.operations.intervals import JUMPS, KINKED, NOWHERE_DEFINED, ONLY_FIRST, ONLY_SECOND, UNDEFINED, Operand
from pipeline.operations.operation import MOST_OPERANDS
from pipeline.operations.table import CODES, interval_of
from pipeline.system.expressions import Graph

TARGET, OPERATION, FIRST, SECOND, THIRD, IS_RESULT = _COLUMNS = range(3 + MOST_OPERANDS)
"""The columns of an instruction: the register that it writes, its operation's code, the registers that it reads, and
whether its value is wanted for itself."""
LOW, HIGH = range(2)
"""The ends of an interval, wherever an array holds them."""
CAVEATS = -1
"""The last column of a register: the flags of all operations on which its value rests."""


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
        return self._instructions([node for node in nodes if node in self._varying], outputs)

    def registers(self, nodes: Sequence[int]) -> Integers:
        return np.array([self._places[node] for node in nodes], np.int64)

    def constants(self) -> Floats:
        """The LOW, HIGH and CAVEATS of each register so far, which hold its value if that is constant."""
        bounds = np.zeros((len(self._places), 3))
        for node in self._constant:
            bounds[self._places[node], [LOW, HIGH]] = self._graph.numbers.get(node, 0.0)
        flags = _evaluate(self._instructions(self._constant, self._constant), bounds[None])
        if flags & UNDEFINED or not np.isfinite(bounds).all():
            raise InputError("a part of a formula that holds only numbers is undefined or too large, as 1/0 is")
        return bounds

    def _instructions(self, nodes: list[int], outputs: Sequence[int]) -> Integers:
        rows, results = [], set(outputs)
        for node in nodes:
            operation, operands = self._graph.nodes[node]
            if operation is not None:
                padded = [*operands, *[operands[0] if operands else node] * (MOST_OPERANDS - len(operands))]
                rows.append([self._places[node], CODES[operation], *map(self._places.get, padded), node in results])
        return np.array(rows, np.int64).reshape(-1, len(_COLUMNS))


def ranges(graph: Graph, outputs: Sequence[int], inputs: Floats) -> Floats | None:
    """An interval for each output, given one for each of the graph's inputs. None if one may be undefined, or jump.

    A further first axis of `inputs` lists several cases.
    """
    count, program = inputs.shape[-2], Program(graph, inputs.shape[-2])
    code = program.code(outputs)
    bounds = np.tile(program.constants(), (*inputs.shape[:-2], 1, 1))
    bounds[..., :count, :CAVEATS] = inputs
    flags = _evaluate(code, bounds.reshape(-1, *bounds.shape[-2:]))
    found = bounds[..., program.registers(outputs), :CAVEATS]
    return found if flags <= KINKED and np.isfinite(found).all() else None


@inlined
def note_caveats(code: Integers, line: int, registers: Floats, flags: int) -> int:
    """Given an instruction's own flags: note them with its operands'. Returns them if it is a result, and else 0."""
    first, second = int(registers[code[line, FIRST], CAVEATS]), int(registers[code[line, SECOND], CAVEATS])
    third = int(registers[code[line, THIRD], CAVEATS])
    if flags & (ONLY_FIRST | ONLY_SECOND):
        flags = (first if flags & ONLY_FIRST else second) | (third & ~(JUMPS | KINKED))
    elif flags & JUMPS:  # each side of a jump counts only for some states
        flags |= (first | second | third) & ~NOWHERE_DEFINED
    else:
        flags |= first | second | third
    registers[code[line, TARGET], CAVEATS] = flags
    return flags * code[line, IS_RESULT]


@inlined
def _operand(bounds: Floats, register: int) -> Operand:
    return Operand(bounds[register, LOW], bounds[register, HIGH], 0.0, np.inf)


@step
def run_intervals(code: Integers, start: int, end: int, bounds: Floats) -> int:
    """Given intervals in the registers that some instructions read: fills the others, and returns the results' flags.

    Each result holds the true value for all inputs in their intervals, since each operation's interval does. This is
    the natural interval extension (Moore, 1966).
    """
    flags = 0
    for line in range(start, end):
        first, second = _operand(bounds, code[line, FIRST]), _operand(bounds, code[line, SECOND])
        values = interval_of(code[line, OPERATION], first, second, _operand(bounds, code[line, THIRD]))
        bounds[code[line, TARGET], LOW], bounds[code[line, TARGET], HIGH] = values.low, values.high
        flags |= note_caveats(code, line, bounds, values.flags)
    return flags


@kernel
def _evaluate(code: Integers, bounds: Floats) -> int:
    flags = 0
    for case in range(len(bounds)):
        flags |= run_intervals(code, 0, len(code), bounds[case])
    return flags
