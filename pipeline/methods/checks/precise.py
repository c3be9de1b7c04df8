"""One trajectory in ball arithmetic of high precision (Arb: Johansson, 2017).

A chaotic loop magnifies rounding, so that the enclosure of even one state is soon too wide. More bits put that off.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from flint import arb, arb_mat, ctx

from pipeline.geometry.membership import ExactSet
from pipeline.methods.checks.specification import Specification
from pipeline.numerics.arrays import Floats
from pipeline.numerics.deadline import checkpoint
from pipeline.operations.activations import SMOOTH
from pipeline.operations.piecewise import LEAKY_RELU
from pipeline.system.loop import Loop

_BITS = 256, 1024, 4096
_LEAST_ACCURACY = 2.0**-20


def failing_step(goal: Specification, start: Floats, disturbances: Floats, constraint: int) -> int | None:
    """A step at which a discrete-time trajectory surely breaks a constraint, and has not ended in the goal before.

    `start` has the parameters after the states. It is followed for as many steps as there are disturbances.
    """
    rule, ending = goal.constraints[constraint], goal.ending_set and goal.ending_set.complement
    for bits in _BITS:
        with ctx.workprec(bits):
            for step, state in enumerate(_trajectory(goal.loop, start, disturbances)):
                point = [*state, *_values(goal.loop, goal.coordinates.measures, dict(enumerate(state)))]
                is_due = rule.first <= step and (goal.is_endless or step <= rule.last)
                if is_due and _is_surely_in(rule.allowed.complement, point):
                    return step
                if ending is not None and not _is_surely_in(ending, point):
                    return None
                if not all(value.rad() <= _LEAST_ACCURACY * (1 + abs(value.mid())) for value in state):
                    break
            else:
                return None
    return None


def _trajectory(loop: Loop, start: Floats, disturbances: Floats) -> Iterator[list[arb]]:
    equations, matrix = loop.equations, loop.disturbance.matrix
    layers = [
        (layer, arb_mat(layer.weights.tolist()), arb_mat(layer.bias[:, None].tolist())) for layer in loop.network.layers
    ]
    yield (state := list(map(arb, start.tolist())))
    for held in disturbances.tolist():
        checkpoint()
        inputs = dict(enumerate(state)) | dict(zip(equations.disturbances, map(arb, held), strict=False))
        signal = _values(loop, equations.observed, inputs)
        for layer, weights, bias in layers:
            signal = (weights * arb_mat(len(signal), 1, signal) + bias).entries()
            for unit, leak in enumerate(layer.leak.tolist()):
                signal[unit] = LEAKY_RELU.on_balls(signal[unit], leak)
            for unit, code in enumerate(layer.smooth, layer.neurons):
                signal[unit] = SMOOTH[code].on_balls(signal[unit])
        controls = _values(loop, loop.commands, dict(zip(equations.outputs, signal, strict=True)))
        following = _values(loop, equations.results, inputs | dict(zip(equations.controls, controls, strict=True)))
        if matrix is not None:
            following = [
                x + sum(arb(a) * w for a, w in zip(row, held, strict=True))
                for x, row in zip(following, matrix.tolist(), strict=True)
            ]
        yield (state := [*_values(loop, loop.wrapping, dict(enumerate(following))), *state[loop.inputs :]])


def _values(loop: Loop, nodes: Sequence[int], inputs: Mapping[int, Any]) -> list[arb]:
    graph, values = loop.equations.graph, dict(inputs)
    for node in graph.ancestors(nodes):
        operation, operands = graph.nodes[node]
        if node in graph.numbers:
            values[node] = arb(graph.numbers[node])
        elif operation is not None:
            values[node] = operation.on_balls(*(values[operand] for operand in operands))
    return [values[node] for node in nodes]


def _is_surely_in(states: ExactSet, point: list[arb]) -> bool:
    """A comparison of balls is true only if it holds for all their members."""
    excesses = (
        ((sum(a * x for a, x in zip(row.normal, point, strict=True) if a) - row.offset, row.is_strict) for row in piece)
        for piece in states.pieces
    )
    return any(all(excess < 0 if is_strict else excess <= 0 for excess, is_strict in piece) for piece in excesses)
