"""Carrying a set of states through the loop: what is observed, the network, the controls, and then the plant."""

import math

from pipeline.enclosure import layers
from pipeline.enclosure.forms import CENTRE, REMAINDER, SPREAD, SUMMING, absorb, combine, run_forms, set_bounds, size
from pipeline.enclosure.instructions import HIGH, LOW
from pipeline.enclosure.symbols import copy, make_room, promote, set_interval
from pipeline.enclosure.tape import COMMAND, OBSERVE, SERIES, Tape
from pipeline.enclosure.taylor import LOST, substep
from pipeline.enclosure.workspace import FLAGS, IS_CANCELLED, SYMBOLS, TICKS, Workspace
from pipeline.numerics.compiled import inlined, step
from pipeline.operations.intervals import KINKED


@step
def _run(tape: Tape, workspace: Workspace, section: int) -> None:
    start, end = tape.sections[section], tape.sections[section + 1]
    workspace.status[FLAGS] |= (
        run_forms(tape.code, start, end, workspace.generators, workspace.forms, workspace.status[SYMBOLS]) & ~KINKED
    )


@step
def _control(tape: Tape, workspace: Workspace) -> None:
    """From the states' forms to those of the controls. The symbols of switching neurons are merged into a few."""
    generators, forms, network, states = workspace.generators, workspace.forms, tape.network, len(tape.units)
    controls, outputs, inputs = len(tape.commands), network.sizes[-1, layers.UNITS], len(tape.observed)
    make_room(workspace, states, states, outputs + controls + workspace.disturbances.shape[1] + states)
    _run(tape, workspace, OBSERVE)
    symbols, first = workspace.status[SYMBOLS], states + controls + workspace.disturbances.shape[1]
    count = layers.run_network(network, workspace.layers, tape.observed, generators, forms, symbols)
    table, units, remainders = (
        workspace.layers.values[len(network.sizes) % 2],
        workspace.reduction.units,
        workspace.reduction.remainders,
    )
    switches = max(count - layers.FIRST - inputs, 0)
    for output in range(outputs):
        units[output] = workspace.layers.sizes[layers.REACH, output] + 1e-100
        for column in range(switches):
            workspace.reduction.removed[output, column] = table[layers.FIRST + inputs + column, output]
    made = absorb(workspace.reduction.removed, outputs, switches, units, workspace.reduction.parallelotope, remainders)
    for output in range(outputs):
        target, remainder, spread = first + output, table[layers.ERROR, output] + remainders[output], 0.0
        for column in range(generators.shape[1]):
            generators[target, column] = 0.0
        for place in range(inputs * (symbols > 0)):
            source, slope = tape.observed[place], table[layers.FIRST + place, output]
            remainder += abs(slope) * forms[source, REMAINDER]
            for column in range(symbols):
                generators[target, column] += slope * generators[source, column]
        for column in range(made):
            generators[target, symbols + column] = workspace.reduction.parallelotope[output, column]
        for column in range(symbols + made):
            spread += abs(generators[target, column])
        forms[target, CENTRE], forms[target, SPREAD], forms[target, REMAINDER] = (
            table[layers.VALUE, output],
            spread * SUMMING,
            remainder * SUMMING,
        )
        set_bounds(forms, target, -math.inf, math.inf)
    symbols = workspace.status[SYMBOLS] = symbols + made
    _run(tape, workspace, COMMAND)
    for control in range(controls):
        copy(generators, forms, states + control, tape.commands[control], symbols)
    workspace.status[SYMBOLS] = promote(generators, forms, states, states + controls, symbols)


@inlined
def _disturb(tape: Tape, workspace: Workspace) -> None:
    """Give the disturbances of one step their symbols."""
    first = len(tape.units) + len(tape.commands)
    for signal in range(workspace.disturbances.shape[1]):
        low, high = workspace.disturbances[LOW, signal], workspace.disturbances[HIGH, signal]
        has_symbol = low < high and workspace.status[SYMBOLS] > 0
        set_interval(
            workspace.generators,
            workspace.forms,
            first + signal,
            low,
            high,
            workspace.status[SYMBOLS] if has_symbol else -1,
        )
        workspace.status[SYMBOLS] += has_symbol


@step
def advance(tape: Tape, workspace: Workspace) -> bool:
    """One step, or in continuous time one substep. False once the enclosure is LOST, or a formula may be undefined.

    While it returns True, the states' forms hold every trajectory from the starting box, under every disturbance, as
    each part of the loop is replaced by forms that hold it. This is zonotope reachability (Girard, HSCC 2005).
    """
    generators, forms, status, states = workspace.generators, workspace.forms, workspace.status, len(tape.units)
    first, last = states + len(tape.commands), len(forms) - 1
    if status[TICKS] == 0:
        _control(tape, workspace)
    if tape.period > 0.0:
        substep(tape, workspace)
        if status[TICKS] == 0 and tape.added.shape[1]:
            make_room(workspace, states, states, workspace.disturbances.shape[1])
            _disturb(tape, workspace)
    else:
        _disturb(tape, workspace)
        _run(tape, workspace, SERIES)
        for axis in range(states):
            copy(generators, forms, last - axis, tape.series[0, axis], status[SYMBOLS])
        for axis in range(states):
            copy(generators, forms, axis, last - axis, status[SYMBOLS])
        status[SYMBOLS] = promote(generators, forms, 0, states, status[SYMBOLS])
    for axis in range(states):
        for signal in range(tape.added.shape[1] * (status[TICKS] == 0)):
            combine(
                generators, forms, status[SYMBOLS], axis, 1.0, axis, tape.added[axis, signal], first + signal, 0.0, 0.0
            )
            set_bounds(forms, axis, -math.inf, math.inf)
            if tape.period > 0.0:  # the chord ends before this jump
                workspace.chord_gap[axis] += abs(tape.added[axis, signal]) * size(forms, first + signal) * SUMMING
        if not (size(forms, axis) < 1e100 and forms[axis, LOW] <= forms[axis, HIGH]):
            status[FLAGS] |= LOST
    return status[FLAGS] == 0 and not status[IS_CANCELLED]


@step
def period(tape: Tape, workspace: Workspace) -> bool:
    """On to the next sampling instant."""
    while advance(tape, workspace):
        if workspace.status[TICKS] == 0:
            return True
    return False
