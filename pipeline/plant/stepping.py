"""Carrying a set of states through the loop: what is observed, the network, the controls, and then the plant."""

import math

from pipeline.numerics.compiled import inlined, step
from pipeline.plant import layers
from pipeline.plant.flow import LOST, substep
from pipeline.plant.forms import CENTRE, HIGH, LOW, REST, SPREAD, SUMMING, absorb, combine, run_forms, set_bounds, size
from pipeline.plant.intervals import KINKED
from pipeline.plant.machine import COMMAND, FLAGS, IS_CANCELLED, OBSERVE, SERIES, SYMBOLS, TICKS, Machine, Work
from pipeline.plant.symbols import copy, make_room, promote, set_interval


@step
def _run(machine: Machine, work: Work, section: int) -> None:
    start, end = machine.sections[section], machine.sections[section + 1]
    work.state[FLAGS] |= run_forms(machine.code, start, end, work.generators, work.facts, work.state[SYMBOLS]) & ~KINKED


@step
def _control(machine: Machine, work: Work) -> None:
    generators, facts, net, states = work.generators, work.facts, machine.net, len(machine.units)
    controls, outputs, inputs = len(machine.commands), net.sizes[-1, 1], len(machine.observed)
    make_room(work, states, states, outputs + controls + work.pushes.shape[1] + states)
    _run(machine, work, OBSERVE)
    symbols, first = work.state[SYMBOLS], states + controls + work.pushes.shape[1]
    count = layers.run_network(net, work.columns, machine.observed, generators, facts, symbols)
    table, units, rests = work.columns.tables[len(net.sizes) % 2], work.stray[3], work.stray[5]
    switches = max(count - layers.FIRST - inputs, 0)
    for output in range(outputs):
        units[output] = work.columns.sizes[1, output] + 1e-100
        for column in range(switches):
            work.table[output, column] = table[layers.FIRST + inputs + column, output]
    made = absorb(work.table, outputs, switches, units, work.box, rests)
    for output in range(outputs):
        target, rest, spread = first + output, table[layers.ERROR, output] + rests[output], 0.0
        for column in range(generators.shape[1]):
            generators[target, column] = 0.0
        for place in range(inputs * (symbols > 0)):
            source, slope = machine.observed[place], table[layers.FIRST + place, output]
            rest += abs(slope) * facts[source, REST]
            for column in range(symbols):
                generators[target, column] += slope * generators[source, column]
        for column in range(made):
            generators[target, symbols + column] = work.box[output, column]
        for column in range(symbols + made):
            spread += abs(generators[target, column])
        facts[target, CENTRE], facts[target, SPREAD], facts[target, REST] = (
            table[layers.VALUE, output],
            spread * SUMMING,
            rest * SUMMING,
        )
        set_bounds(facts, target, -math.inf, math.inf)
    symbols = work.state[SYMBOLS] = symbols + made
    _run(machine, work, COMMAND)
    for control in range(controls):
        copy(generators, facts, states + control, machine.commands[control], symbols)
    work.state[SYMBOLS] = promote(generators, facts, states, states + controls, symbols)


@inlined
def _push(machine: Machine, work: Work) -> None:
    """Give the disturbances of one step their symbols."""
    first = len(machine.units) + len(machine.commands)
    for push in range(work.pushes.shape[1]):
        low, high = work.pushes[0, push], work.pushes[1, push]
        has_symbol = low < high and work.state[SYMBOLS] > 0
        set_interval(work.generators, work.facts, first + push, low, high, work.state[SYMBOLS] if has_symbol else -1)
        work.state[SYMBOLS] += has_symbol


@step
def advance(machine: Machine, work: Work) -> bool:
    """One step, or in continuous time one substep. False once the enclosure is LOST, or a formula undefined."""
    generators, facts, state, states = work.generators, work.facts, work.state, len(machine.units)
    first, last = states + len(machine.commands), len(facts) - 1
    if state[TICKS] == 0:
        _control(machine, work)
    if machine.period > 0.0:
        substep(machine, work)
        if state[TICKS] == 0 and machine.added.shape[1]:
            make_room(work, states, states, work.pushes.shape[1])
            _push(machine, work)
    else:
        _push(machine, work)
        _run(machine, work, SERIES)
        for axis in range(states):
            copy(generators, facts, last - axis, machine.series[0, axis], state[SYMBOLS])
        for axis in range(states):
            copy(generators, facts, axis, last - axis, state[SYMBOLS])
        state[SYMBOLS] = promote(generators, facts, 0, states, state[SYMBOLS])
    for axis in range(states):
        for push in range(machine.added.shape[1] * (state[TICKS] == 0)):
            combine(
                generators, facts, state[SYMBOLS], axis, 1.0, axis, machine.added[axis, push], first + push, 0.0, 0.0
            )
            set_bounds(facts, axis, -math.inf, math.inf)
            if machine.period > 0.0:  # the chord ends before this jump
                work.stray[0, axis] += abs(machine.added[axis, push]) * size(facts, first + push) * SUMMING
        if not (size(facts, axis) < 1e100 and facts[axis, LOW] <= facts[axis, HIGH]):
            state[FLAGS] |= LOST
    return state[FLAGS] == 0 and not state[IS_CANCELLED]


@step
def period(machine: Machine, work: Work) -> bool:
    """On to the next sampling instant."""
    while advance(machine, work):
        if work.state[TICKS] == 0:
            return True
    return False
