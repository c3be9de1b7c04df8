"""Running one section of a tape on the present set, which branches where a formula jumps within it."""

import math

from pipeline.enclosure.branching import decide, narrow
from pipeline.enclosure.forms import run_forms
from pipeline.enclosure.instructions import CAVEATS, FIRST, HIGH, LOW, TARGET
from pipeline.enclosure.symbols import set_interval
from pipeline.enclosure.tape import Tape
from pipeline.enclosure.workspace import FLAGS, SYMBOLS, Workspace
from pipeline.numerics.compiled import inlined, step
from pipeline.operations.intervals import JUMPS, KINKED, UNDEFINED

_WHOLE = 2.0**50
"""Below this, a level plus a half is exact."""


@inlined
def forget_levels(workspace: Workspace) -> None:
    for register in range(len(workspace.branches.levels)):
        workspace.branches.levels[register] = math.nan


@step
def _run_with_levels(tape: Tape, workspace: Workspace, section: int) -> int:
    """A staircase whose level has been decided gives just that."""
    generators, forms, symbols = workspace.generators, workspace.forms, workspace.status[SYMBOLS]
    start, end, flags = tape.sections[section], tape.sections[section + 1], 0
    for line in range(start, end * tape.may_jump):
        level = workspace.branches.levels[tape.code[line, TARGET]]
        if not math.isnan(level):
            flags |= run_forms(tape.code, start, line, generators, forms, symbols)
            set_interval(generators, forms, tape.code[line, TARGET], level, level, -1)
            start = line + 1
    return flags | run_forms(tape.code, start, end, generators, forms, symbols)


@step
def _decide_a_level(tape: Tape, workspace: Workspace, section: int, rows: int) -> bool:
    """That of the first staircase which has several. The first `rows` registers are narrowed to it."""
    forms = workspace.forms
    for line in range(tape.sections[section], tape.sections[section + 1]):
        target, jump = tape.code[line, TARGET], tape.first_jumps[line]
        low, high = forms[target, LOW], forms[target, HIGH]
        if not math.isnan(jump) and -_WHOLE < low < high < _WHOLE and not int(forms[target, CAVEATS]) & UNDEFINED:
            side = decide(workspace, high - low + 1)
            if side < 0:
                return False
            level = workspace.branches.levels[target] = low + side
            least, most = level + jump - 1 if level > low else -math.inf, level + jump if level < high else math.inf
            narrow(workspace, rows, tape.code[line, FIRST], least, most)
            return True
    decide(workspace, math.inf)
    return False


@step
def run_section(tape: Tape, workspace: Workspace, section: int, rows: int) -> None:
    """Given forms in the first `rows` registers: fills the section's, for the states that take this branch."""
    flags = _run_with_levels(tape, workspace, section)
    while flags & JUMPS and _decide_a_level(tape, workspace, section, rows):
        flags = _run_with_levels(tape, workspace, section)
    workspace.status[FLAGS] |= flags & ~(KINKED | JUMPS)
