"""A loop as arrays that one set of kernels runs, so that a new plant compiles nothing."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pipeline.enclosure.forms import CENTRE, COLUMNS, REMAINDER
from pipeline.enclosure.instructions import HIGH, LOW, TARGET, Program
from pipeline.enclosure.layers import FlatNetwork, flattened, new_tables
from pipeline.enclosure.workspace import ROOM, STATUS, ReductionScratch, TaylorScratch, Workspace
from pipeline.numerics import simd
from pipeline.numerics.arrays import Floats, Integers, starts_of
from pipeline.numerics.records import record
from pipeline.operations.intervals import LIBRARY
from pipeline.system.loop import Loop

ORDER = 5
"""Of the Taylor step, whose last term is the remainder."""
OBSERVE, COMMAND, SLOPES, SERIES = range(4)
"""Sections of the code. SERIES + k gives Taylor coefficient k + 1, or for k = 0 the next state in discrete time."""
_RECORDINGS: "WeakKeyDictionary[Loop, Recording]" = WeakKeyDictionary()


@record
class Tape(NamedTuple):
    """A loop's instructions.

    The first registers are the states; then come controls, disturbances and network outputs.
    """

    code: Integers
    sections: Integers
    """The first instruction of each section."""
    observed: Integers
    commands: Integers
    series: Integers
    slopes: Integers
    """The registers of the network's inputs; of the controls; of each Taylor coefficient of each state; and of the
    rates' derivatives by the states, the controls and the disturbances."""
    added: Floats
    """The matrix by which disturbances are added after a period."""
    units: Floats
    """The size of the states, by which errors are compared."""
    period: float
    floor: float
    """The share of `units` below which a period's errors are not worth shorter steps."""
    network: FlatNetwork


class Recording:
    """A loop's tape, and the sizes of the workspaces that go with it."""

    @staticmethod
    def of(loop: Loop) -> "Recording":
        """Made once for each loop."""
        if loop not in _RECORDINGS:
            _RECORDINGS[loop] = Recording(loop)
        return _RECORDINGS[loop]

    def __init__(self, loop: Loop) -> None:
        equations, graph = loop.equations, loop.equations.graph
        variables = equations.states + equations.controls + equations.disturbances
        series = graph.taylor(equations.states, equations.results, ORDER if loop.period else 1)
        slopes = [
            node for variable in variables if loop.period for node in graph.derivatives(equations.results, variable)
        ]
        program = Program(graph, len(variables) + len(equations.outputs))
        sections = [program.code(nodes) for nodes in (equations.observed, loop.commands, slopes)]
        done = np.zeros(0, np.int64)
        for coefficients in series:  # each section adds to those of the lower coefficients
            code = program.code(coefficients)
            sections.append(code[~np.isin(code[:, TARGET], done)])
            done = np.append(done, code[:, TARGET])
        size, registers = len(equations.states), program.registers
        self._tape = Tape(
            code=np.vstack(sections),
            sections=starts_of(list(map(len, sections))),
            observed=registers(equations.observed),
            commands=registers(loop.commands),
            series=np.array(list(map(registers, series))),
            slopes=registers(slopes).reshape(-1, size).T.copy(),
            added=np.zeros((size, 0)) if loop.disturbance.matrix is None else loop.disturbance.matrix,
            units=np.ones(size),
            period=loop.period,
            floor=0.0,
            network=flattened(loop.network),
        )
        self._constants, self._outputs = program.constants(), loop.network.outputs
        self._disturbances = np.array([loop.disturbance.lower, loop.disturbance.upper])

    def tape(self, units: Floats, floor: float) -> Tape:
        return self._tape._replace(units=np.array(units, np.float64), floor=floor)

    def workspace(self, spare_symbols: int) -> Workspace:
        """Room for one thread. More symbols keep more of how errors have moved, and cost more."""
        carried = len(self._tape.units) + len(self._tape.commands)
        room = 3 * carried + self._outputs + self._disturbances.size + spare_symbols
        room += -room % simd.WIDTH
        forms, status = np.zeros((len(self._constants) + carried, len(COLUMNS))), np.zeros(len(STATUS), np.int64)
        forms[: len(self._constants), [LOW, HIGH]], status[ROOM] = self._constants, room
        forms[:, CENTRE] = forms[:, LOW] / 2 + forms[:, HIGH] / 2
        forms[:, REMAINDER] = (forms[:, HIGH] - forms[:, LOW]) * (1 + LIBRARY)
        rows, layers = max(carried, self._outputs), new_tables(self._tape.network)
        units, remainders, squares, products, costs = np.zeros((5, max(rows, room)))
        removed = np.zeros((rows, room + layers.values.shape[1]))
        return Workspace(
            generators=np.zeros((len(forms), room)),
            forms=forms,
            bounds=np.ascontiguousarray(forms[:, [LOW, HIGH]]),
            status=status,
            disturbances=self._disturbances.copy(),
            chord_gap=np.zeros(carried),
            taylor=TaylorScratch(*np.zeros((len(TaylorScratch._fields), room))),
            reduction=ReductionScratch(units, remainders, squares, products, costs, removed, np.zeros((rows, rows))),
            layers=layers,
        )
