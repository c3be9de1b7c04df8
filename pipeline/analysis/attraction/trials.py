"""Carrying one cell forward until it lies in what is labelled already.

Where it crosses a wall on the way, the crossing is nearly linear in the starting state. So a plane, give or take the
enclosure's error, parts the states that stay from those that leave.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.numerics.arrays import Floats, Integers
from pipeline.numerics.compiled import inlined, kernel, step
from pipeline.numerics.records import record
from pipeline.plant.following import blame
from pipeline.plant.forms import CENTRE, HIGH, LOW, REST, SUMMING, along, radius, size
from pipeline.plant.machine import FLAGS, SYMBOLS, Machine, Work
from pipeline.plant.stepping import period
from pipeline.plant.symbols import start
from pipeline.sets.paving import MAX_DEPTH, MEMBER, OPEN, OUT, Tree

_MOST_VISITS, _MOST_CROSSINGS = 400, 256
_LEAST_SLOPE = 2.0**-7
_MARGIN = 2.0**-38


@record
class Arena(NamedTuple):
    normals: Floats
    offsets: Floats
    """The domain's walls."""
    seeds: Floats
    """For each basin, as rows: the lower and upper bounds of its seed, and its chart."""


@record
class Scratch(NamedTuple):
    stack: Integers
    crossings: Floats
    """Slopes along the cell's axes, then the values up to which a state surely stays, and beyond which it leaves."""
    centre: Floats

    @classmethod
    def new(cls, states: int) -> "Scratch":
        return cls(np.zeros(MAX_DEPTH, np.int64), np.zeros((_MOST_CROSSINGS + 1, states + 2)), np.zeros(states))


@record
class Trials(NamedTuple):
    labels: Integers
    """Where the states go that do not leave on the way."""
    taken: Integers
    """On entry, the most steps to take."""
    steps: Integers
    flags: Integers
    cuts: Floats
    blame: Floats


@step
def _reach(seed: Floats, work: Work) -> float:
    """A bound on the distance of the present states from a seed's middle, in its chart."""
    states, reach = seed.shape[1], 0.0
    for symbol in range(-2, work.state[SYMBOLS]):
        square = 0.0
        for row in range(2, 2 + states):
            value = 0.0
            for axis in range(states):
                if symbol == -2:
                    value += abs(seed[row, axis]) * work.facts[axis, REST]
                elif symbol == -1:
                    value += seed[row, axis] * (work.facts[axis, CENTRE] - (seed[0, axis] + seed[1, axis]) / 2)
                else:
                    value += seed[row, axis] * work.generators[axis, symbol]
            square += value * value
        reach += math.sqrt(square)
    return reach


@step
def _look_up(tree: Tree, arena: Arena, work: Work, stack: Integers) -> tuple[int, int]:
    """The one label of all present states that are in the paving's box, or OPEN; and the steps that it needs."""
    facts, states = work.facts, tree.lower.shape[1]
    for seed in range(len(arena.seeds)):
        is_inside = True
        for axis in range(states):
            is_inside &= (
                arena.seeds[seed, 0, axis] <= facts[axis, LOW] and facts[axis, HIGH] <= arena.seeds[seed, 1, axis]
            )
        if is_inside and _reach(arena.seeds[seed], work) <= 1.0:
            return MEMBER + seed, 0
    stack[0], depth, common, steps = 0, 1, OPEN, 0
    for _ in range(_MOST_VISITS):
        if depth == 0:
            return common, steps
        depth -= 1
        node = stack[depth]
        while tree.labels[node] == OPEN and tree.children[node]:
            axis, middle, node = tree.axes[node], tree.middles[node], tree.children[node]
            is_above = facts[axis, CENTRE] > middle
            if facts[axis, LOW] <= middle < facts[axis, HIGH]:
                stack[depth], depth, node = node + 1 - is_above, depth + 1, node + is_above
            else:
                node += facts[axis, LOW] > middle
        label = tree.labels[node]
        if label == OPEN and (tree.parts[node] != OPEN or tree.cuts[node, states + 1] < math.inf):
            low, high = along(work.generators, facts, work.state[SYMBOLS], tree.cuts[node, :states])
            label = (
                tree.parts[node]
                if high <= tree.cuts[node, states]
                else OUT
                if low >= tree.cuts[node, states + 1]
                else OPEN
            )
        if label == OPEN or (common != OPEN and label != common):
            return OPEN, 0
        common, steps = label, max(steps, tree.steps[node])
    return OPEN, 0


@inlined
def _cross(arena: Arena, work: Work, crossings: Floats, count: int) -> int:
    """Note the walls that the present states straddle. Returns the new count, or -1 if all are beyond one."""
    generators, facts, states = work.generators, work.facts, arena.normals.shape[1]
    for wall in range(len(arena.offsets)):
        normal, offset, high, terms = arena.normals[wall], arena.offsets[wall], 0.0, 0.0
        for axis in range(states):
            high += max(normal[axis] * facts[axis, LOW], normal[axis] * facts[axis, HIGH])
            terms += abs(normal[axis]) * size(facts, axis)
        if high < offset - _MARGIN * terms:
            continue
        low, high = along(generators, facts, work.state[SYMBOLS], normal)
        if low > offset + _MARGIN * terms:
            return -1
        if high <= offset:
            continue
        row, error = crossings[min(count, _MOST_CROSSINGS)], _MARGIN * (terms + abs(offset))
        for axis in range(states):
            offset, error = offset - normal[axis] * facts[axis, CENTRE], error + abs(normal[axis]) * facts[axis, REST]
        for symbol in range(work.state[SYMBOLS]):
            slope = 0.0
            for axis in range(states):
                slope += normal[axis] * generators[axis, symbol]
            if symbol < states:
                row[symbol] = slope
            else:
                error += abs(slope)
        row[states], row[states + 1], count = offset - error * SUMMING, offset + error * SUMMING, count + 1
    return count


@step
def _cut(crossings: Floats, count: int, lower: Floats, upper: Floats, cut: Floats) -> None:
    """One direction d for all crossings g. On the cell, g·ε is within |g - λd|₁ of λ d·ε, for any λ > 0."""
    states, deepest, least = len(lower), 0, math.inf
    for crossing in range(min(count, _MOST_CROSSINGS)):
        length = 0.0
        for axis in range(states):
            length += abs(crossings[crossing, axis])
        if length > 0.0 and (crossings[crossing, states] + crossings[crossing, states + 1]) / length < least:
            deepest, least = crossing, (crossings[crossing, states] + crossings[crossing, states + 1]) / length
    steepest = 0.0
    for axis in range(states):
        steepest = max(steepest, abs(crossings[deepest, axis]))
    for axis in range(states):  # a tiny slope would make the volumes on either side ill-conditioned
        slope = crossings[deepest, axis]
        cut[axis] = slope / steepest if abs(slope) > _LEAST_SLOPE * steepest else 0.0
    inner, outer = -math.inf if count > _MOST_CROSSINGS else math.inf, math.inf
    for crossing in range(min(count, _MOST_CROSSINGS)):
        row, best = crossings[crossing], -math.inf
        for pivot in range(states):
            if row[pivot] * cut[pivot] > 0.0:
                factor, gap = row[pivot] / cut[pivot], 0.0
                for axis in range(states):
                    gap += abs(row[axis] - factor * cut[axis]) + _MARGIN * (abs(row[axis]) + factor)
                best, outer = max(best, (row[states] - gap) / factor), min(outer, (row[states + 1] + gap) / factor)
        inner = min(inner, best)
    shift, terms = 0.0, 0.0
    for axis in range(states):
        cut[axis] /= (upper[axis] - lower[axis]) / 2
        shift += cut[axis] * (lower[axis] / 2 + upper[axis] / 2)
        terms += abs(cut[axis]) * (abs(lower[axis]) + abs(upper[axis]))
    cut[states], cut[states + 1] = inner + shift - _MARGIN * terms, outer + shift + _MARGIN * terms


@kernel
def try_cells(
    machine: Machine, work: Work, scratch: Scratch, tree: Tree, arena: Arena, lower: Floats, upper: Floats,
    is_proof: bool, items: Integers, out: Trials,
) -> None:  # fmt: skip
    """Unless it `is_proof`, only the centres are simulated."""
    states = lower.shape[1]
    for item in items:
        if is_proof:
            start(work, lower[item], upper[item], True)
        else:
            for axis in range(states):
                scratch.centre[axis] = lower[item, axis] / 2 + upper[item, axis] / 2
            start(work, scratch.centre, scratch.centre, False)
        label, steps, count, done = OPEN, 0, 0, 0
        while True:
            if is_proof:
                blame(machine, work, out.blame[item])
            count = _cross(arena, work, scratch.crossings, count)
            label, steps = (OUT, 0) if count < 0 else _look_up(tree, arena, work, scratch.stack)
            is_going = label == OPEN and done < out.taken[item] and period(machine, work)
            for axis in range(states):
                is_going &= radius(work.facts, axis) < machine.units[axis]
            if not is_going:
                break
            done += 1
        out.labels[item], out.steps[item], out.flags[item] = label, done + steps, work.state[FLAGS]
        out.taken[item], out.cuts[item, states], out.cuts[item, states + 1] = done, math.inf, math.inf
        if is_proof and count > 0 and label != OUT:
            _cut(scratch.crossings, count, lower[item], upper[item], out.cuts[item])
