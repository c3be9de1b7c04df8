"""From the states' forms to those of the controls: what is observed, the network, and the command or the action."""

import math

from pipeline.enclosure import layers
from pipeline.enclosure.branching import decide, narrow
from pipeline.enclosure.forms import CENTRE, REMAINDER, SPREAD, SUMMING, absorb, radius, set_bounds
from pipeline.enclosure.instructions import HIGH
from pipeline.enclosure.sections import run_section
from pipeline.enclosure.symbols import copy, promote, set_interval
from pipeline.enclosure.tape import COMMAND, OBSERVE, Tape
from pipeline.enclosure.workspace import SYMBOLS, Workspace
from pipeline.numerics.arrays import Floats
from pipeline.numerics.compiled import inlined, step


@step
def _read_output(tape: Tape, workspace: Workspace, table: Floats, target: int, output: int, rival: int) -> None:
    """The form of an output, less that of a rival unless that is -1, but without the symbols of the network's own."""
    generators, forms, symbols, weight = workspace.generators, workspace.forms, workspace.status[SYMBOLS], 1.0
    if rival < 0:
        rival, weight = output, 0.0
    set_interval(generators, forms, target, 0.0, 0.0, -1)
    forms[target, CENTRE] = table[layers.VALUE, output] - weight * table[layers.VALUE, rival]
    forms[target, REMAINDER] = table[layers.ERROR, output] + weight * table[layers.ERROR, rival]
    for place in range(len(tape.observed) * (symbols > 0)):
        slope = table[layers.FIRST + place, output] - weight * table[layers.FIRST + place, rival]
        forms[target, REMAINDER] += abs(slope) * forms[tape.observed[place], REMAINDER]
        for column in range(symbols):
            generators[target, column] += slope * generators[tape.observed[place], column]


@inlined
def _finish(workspace: Workspace, target: int, symbols: int, remainder: float) -> None:
    forms, spread = workspace.forms, 0.0
    for column in range(symbols):
        spread += abs(workspace.generators[target, column])
    forms[target, SPREAD], forms[target, REMAINDER] = spread * SUMMING, (forms[target, REMAINDER] + remainder) * SUMMING
    set_bounds(forms, target, -math.inf, math.inf)


@step
def _command(tape: Tape, workspace: Workspace, table: Floats, count: int, first: int) -> None:
    """The outputs go to the registers from `first` on. The symbols of switching neurons are merged into a few."""
    generators, scratch, symbols = workspace.generators, workspace.reduction, workspace.status[SYMBOLS]
    outputs, own = tape.network.sizes[-1, layers.UNITS], layers.FIRST + len(tape.observed)
    for output in range(outputs):
        scratch.units[output] = workspace.layers.sizes[layers.REACH, output] + 1e-100
        for column in range(own, count):
            scratch.removed[output, column - own] = table[column, output]
    made = absorb(
        scratch.removed, outputs, max(count - own, 0), scratch.units, scratch.parallelotope, scratch.remainders
    )
    for output in range(outputs):
        _read_output(tape, workspace, table, first + output, output, -1)
        for column in range(made):
            generators[first + output, symbols + column] = scratch.parallelotope[output, column]
        _finish(workspace, first + output, symbols + made, scratch.remainders[output])
    workspace.status[SYMBOLS] += made
    run_section(tape, workspace, COMMAND, first + outputs)
    for control in range(len(tape.commands)):
        copy(generators, workspace.forms, len(tape.units) + control, tape.commands[control], workspace.status[SYMBOLS])


@step
def _lead(tape: Tape, workspace: Workspace, table: Floats, count: int, target: int, action: int, rival: int) -> None:
    """The form of one score less another. What the two share cancels, also among the network's own symbols."""
    _read_output(tape, workspace, table, target, action, rival)
    switches = 0.0
    for column in range(layers.FIRST + len(tape.observed), count):
        switches += abs(table[column, action] - table[column, rival])
    _finish(workspace, target, workspace.status[SYMBOLS], switches * SUMMING)


@step
def _choose(tape: Tape, workspace: Workspace, table: Floats, count: int, spare: int) -> None:
    """An action is ruled out only if another's score is surely larger. So each action of a tie gets its branch."""
    forms, is_candidate, actions = workspace.forms, workspace.branches.is_candidate, len(tape.actions)
    best, candidates = 0, 0
    for action in range(actions):
        best = action if table[layers.VALUE, action] > table[layers.VALUE, best] else best
    for action in range(actions):
        is_candidate[action] = True
        for turn in range(actions * (action != best)):
            rival = (best + turn) % actions
            if is_candidate[action] and rival != action:
                _lead(tape, workspace, table, count, spare, action, rival)
                is_candidate[action] = not forms[spare, HIGH] < 0.0
        candidates += is_candidate[action]
    side, chosen = decide(workspace, candidates) if candidates > 1 else 0, -1
    for turn in range(actions * (side >= 0)):
        action = (best + turn) % actions
        chosen, side = action if is_candidate[action] and side == 0 else chosen, side - is_candidate[action]
    if candidates > 1 and chosen >= 0:
        strongest, least = best, math.inf
        for rival in range(actions):
            if is_candidate[rival] and rival != chosen:
                _lead(tape, workspace, table, count, spare, chosen, rival)
                if forms[spare, CENTRE] / (radius(forms, spare) + 1e-300) < least:
                    strongest, least = rival, forms[spare, CENTRE] / (radius(forms, spare) + 1e-300)
        _lead(tape, workspace, table, count, spare, chosen, strongest)
        narrow(workspace, spare, spare, 0.0, math.inf)
    for control in range(len(tape.commands)):
        low, high = math.inf, -math.inf
        for action in range(actions):
            if action == chosen or (chosen < 0 and is_candidate[action]):
                low, high = min(low, tape.actions[action, control]), max(high, tape.actions[action, control])
        set_interval(workspace.generators, forms, len(tape.units) + control, low, high, -1)


@step
def control(tape: Tape, workspace: Workspace) -> None:
    """Given forms of the states and of any disturbances that are observed: sets those of the controls."""
    generators, forms, status, states = workspace.generators, workspace.forms, workspace.status, len(tape.units)
    first = states + len(tape.commands) + workspace.disturbances.shape[1]
    for register in range(states, states + len(tape.commands) * tape.may_jump):  # the last ones must not be narrowed
        set_interval(generators, forms, register, 0.0, 0.0, -1)
    run_section(tape, workspace, OBSERVE, first)
    count = layers.run_network(tape.network, workspace.layers, tape.observed, generators, forms, status[SYMBOLS])
    table = workspace.layers.values[len(tape.network.sizes) % 2]
    if len(tape.actions):
        _choose(tape, workspace, table, count, first)
    else:
        _command(tape, workspace, table, count, first)
    status[SYMBOLS] = promote(generators, forms, states, states + len(tape.commands), status[SYMBOLS])
