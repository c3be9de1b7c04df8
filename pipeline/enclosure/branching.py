"""Where the loop jumps within a set, the set branches: it is followed once for each side, narrowed to that side.

An advance is repeated for each combination of the decisions that it meets. All results but the last wait on a stack.
A set may open only so many branches. Beyond that, a jump is enclosed by the hull of its sides.
"""

import math

from pipeline.enclosure.forms import CENTRE, REMAINDER, ROUNDING, SPREAD, SUMMING, radius, set_bounds, size
from pipeline.enclosure.instructions import HIGH, LOW
from pipeline.enclosure.workspace import (
    DECIDED,
    DEPTH,
    HAS_JUMPED,
    IS_RESCALED,
    ROOM,
    SPARE_BRANCHES,
    SPARE_CUTS,
    SYMBOLS,
    WAITING,
    Workspace,
)
from pipeline.numerics.arrays import Array
from pipeline.numerics.compiled import inlined, step
from pipeline.operations.intervals import TINY

_MOST_SIDES, _WORTH_SHRINKING = 8, 0.95


@inlined
def _exchange(saved: Array, present: Array, is_saving: bool) -> None:
    for entry in range(len(saved)):
        if is_saving:
            saved[entry] = present[entry]
        else:
            present[entry] = saved[entry]


@step
def transfer(workspace: Workspace, place: int, is_saving: bool) -> None:
    """Copy the present set to a place on the stack, or back."""
    stack = workspace.branches
    for row in range(stack.forms.shape[1]):
        _exchange(stack.generators[place, row], workspace.generators[row], is_saving)
        _exchange(stack.forms[place, row], workspace.forms[row], is_saving)
        _exchange(stack.bounds[place, row], workspace.bounds[row], is_saving)
    _exchange(stack.chord_gap[place], workspace.chord_gap, is_saving)
    _exchange(stack.gaps[place], workspace.gaps, is_saving)
    _exchange(stack.last_bounds[place], workspace.last_bounds, is_saving)
    _exchange(stack.status[place], workspace.status, is_saving)


@inlined
def resume(workspace: Workspace) -> bool:
    """Go on with a branch that waits, if there is one."""
    waiting = workspace.status[WAITING]
    if waiting:
        transfer(workspace, waiting, False)
        workspace.status[WAITING] -= 1
    return waiting > 0


@step
def decide(workspace: Workspace, sides: float) -> int:
    """Which of so many sides this pass follows, or -1 if it must enclose them all. A simulation takes the first."""
    status, stack = workspace.status, workspace.branches
    depth, status[HAS_JUMPED] = status[DEPTH], 1
    if status[SYMBOLS] == 0:
        return 0
    if depth == status[DECIDED] and sides <= min(status[SPARE_BRANCHES] + 1, _MOST_SIDES):
        stack.taken[depth], stack.counts[depth] = 0, int(sides)
        status[DECIDED], status[SPARE_BRANCHES] = depth + 1, status[SPARE_BRANCHES] + 1 - int(sides)
    # Once one is refused, so are the later ones. Then a repeated pass meets the same decisions at the same depths.
    status[DEPTH] = depth + 1 if 0 <= depth < status[DECIDED] else -1
    return int(stack.taken[depth]) if status[DEPTH] > 0 else -1


@step
def repeat_for_next_side(workspace: Workspace) -> bool:
    """After a pass: if some decision has another side, put the result on the stack and undo the advance."""
    status, stack = workspace.status, workspace.branches
    while status[DECIDED] and stack.taken[status[DECIDED] - 1] + 1 == stack.counts[status[DECIDED] - 1]:
        status[DECIDED] -= 1
    if not status[DECIDED]:
        return False
    stack.taken[status[DECIDED] - 1] += 1
    status[WAITING] += 1
    transfer(workspace, status[WAITING], True)
    transfer(workspace, 0, False)
    return True


@step
def _contract(workspace: Workspace, rows: int, register: int, low: float, high: float) -> None:
    """If a bound cuts off just a corner of the zonotope, shrink the symbols to the ranges that they have there.

    The register's far end is `slack` beyond the bound. So a symbol can be at most slack / |generator| from the end of
    its range at which it has that value. This is interval constraint propagation (Jaulin et al., 2001, chapter 4).
    """
    generators, forms, symbols = workspace.generators, workspace.forms, workspace.status[SYMBOLS]
    reach = radius(forms, register) * SUMMING + 4 * ROUNDING * size(forms, register)
    above, below = forms[register, CENTRE] + reach - low, high - (forms[register, CENTRE] - reach)
    slack, sign = min(above, below) * SUMMING, 1.0 if above < below else -1.0
    for symbol in range(symbols * (slack >= 0.0)):
        slope = sign * generators[register, symbol]
        if slack < 2 * _WORTH_SHRINKING * abs(slope):
            half, workspace.status[IS_RESCALED] = slack / abs(slope) / 2, 1
            for place in range(rows + (register >= rows)):
                row = place if place < rows else register
                entry, rounding = generators[row, symbol], ROUNDING * size(forms, row) + TINY
                forms[row, CENTRE] += entry * math.copysign(1.0 - half, slope)
                forms[row, SPREAD] += rounding - abs(entry) * (1.0 - half)
                generators[row, symbol], forms[row, REMAINDER] = entry * half, forms[row, REMAINDER] + rounding
                set_bounds(forms, row, forms[row, LOW], forms[row, HIGH])


@step
def narrow(workspace: Workspace, rows: int, register: int, low: float, high: float) -> None:
    """Given that only those states matter for which a register is from `low` to `high`: narrow the first `rows` forms.

    Let y be the register's generators times the symbols. Each form x equals (x - λy) + λy for any λ, and the second y
    becomes a new symbol with just the range that is left to it. So the forms still hold those states, and unless the
    branch IS_RESCALED, for the same values of the old symbols. With λ by least squares, this is the intersection of a
    zonotope with a strip (Alamo, Bravo and Camacho, Automatica 2005). It is skipped where it would not make the set
    smaller. Later registers must be worked out again.
    """
    generators, forms, status = workspace.generators, workspace.forms, workspace.status
    symbols, normal, factors = status[SYMBOLS], workspace.reduction.products, workspace.reduction.costs
    if register < rows:
        forms[register, LOW], forms[register, HIGH] = max(forms[register, LOW], low), min(forms[register, HIGH], high)
    _contract(workspace, rows, register, low, high)
    square, reach = 0.0, forms[register, SPREAD]
    for symbol in range(symbols):
        normal[symbol] = generators[register, symbol]
        square += normal[symbol] ** 2
    room = forms[register, REMAINDER] + 4 * ROUNDING * size(forms, register)
    least, most = max(low - forms[register, CENTRE] - room, -reach), min(high - forms[register, CENTRE] + room, reach)
    if not (status[SPARE_CUTS] > 0 and symbols < status[ROOM] and least <= most and TINY < square < 1 / TINY):
        return
    middle, half, gain = (least + most) / 2, (most - least) / 2, 0.0
    for row in range(rows):
        factors[row] = 0.0
        for symbol in range(symbols):
            factors[row] += generators[row, symbol] * normal[symbol] / square
        spread = abs(factors[row]) * half
        for symbol in range(symbols):
            spread += abs(generators[row, symbol] - factors[row] * normal[symbol])
        gain += (forms[row, SPREAD] - spread) / (forms[row, SPREAD] + forms[row, REMAINDER] + TINY)
    if not gain > 2.0**-10:
        return
    for row in range(rows):
        rounding = ROUNDING * (size(forms, row) + 2 * abs(factors[row]) * reach) + TINY
        generators[row, symbols] = factors[row] * half
        spread = abs(generators[row, symbols])
        for symbol in range(symbols):
            generators[row, symbol] -= factors[row] * normal[symbol]
            spread += abs(generators[row, symbol])
        forms[row, CENTRE], forms[row, SPREAD] = forms[row, CENTRE] + factors[row] * middle, spread * SUMMING
        forms[row, REMAINDER] += rounding
        set_bounds(forms, row, forms[row, LOW], forms[row, HIGH])
    status[SYMBOLS], status[SPARE_CUTS] = symbols + 1, status[SPARE_CUTS] - 1
