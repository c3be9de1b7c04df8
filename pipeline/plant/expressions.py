"""A graph of arithmetic in which equal expressions are one node, with its derivatives and Taylor coefficients."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np

from pipeline.errors import InputError

INPUT, NUMBER, PI, ADD, MULTIPLY, MAXIMUM, NEGATE, ABS, STEP = range(9)
SQUARE, RECIPROCAL, SQRT, EXP, LOG, SIN, COS, TAN, ATAN, TANH = range(9, 19)
MAX_NODES = 200_000
_ON_ARRAYS: dict[int, Callable[..., Any]] = {ADD: np.add, MULTIPLY: np.multiply, MAXIMUM: np.maximum, ABS: np.abs}
_ON_ARRAYS |= {NEGATE: np.negative, STEP: lambda x: np.heaviside(x, 0.5), SQUARE: np.square, SQRT: np.sqrt}
_ON_ARRAYS |= {RECIPROCAL: np.reciprocal, EXP: np.exp, LOG: np.log, SIN: np.sin, COS: np.cos, TAN: np.tan}
_ON_ARRAYS |= {ATAN: np.arctan, TANH: np.tanh}
_ON_FRACTIONS: dict[int, Callable[..., Any]] = {ADD: operator.add, MULTIPLY: operator.mul, MAXIMUM: max, ABS: abs}
_ON_FRACTIONS.update({NEGATE: lambda x: -x, SQUARE: lambda x: x * x, RECIPROCAL: lambda x: 1 / x})


class Graph:
    """Nodes are numbers, each greater than its operands. The first are the inputs."""

    def __init__(self, inputs: int) -> None:
        self.nodes: list[tuple[int, int, int]] = [(INPUT, index, index) for index in range(inputs)]
        """An operation and two operands, which are the same if it takes one."""
        self.numbers: dict[int, float] = {}
        self._known: dict[tuple[int, int, int] | float, int] = {}
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def number(self, value: float) -> int:
        if (value := float(value)) not in self._known:
            node = self._known[value] = self._append(NUMBER, len(self.nodes), len(self.nodes))
            self.numbers[node] = value
        return self._known[value]

    def pi(self) -> int:
        return self.apply(PI, self.zero)

    def apply(self, operation: int, *operands: int) -> int:
        """Numbers are combined only where that rounds nothing."""
        first, second = min(operands), max(operands)
        if operation in _ON_FRACTIONS and first in self.numbers and second in self.numbers:
            values = [Fraction(self.numbers[operand]) for operand in operands]
            exact = _ON_FRACTIONS[operation](*values) if operation != RECIPROCAL or values[0] else None
            if exact is not None and abs(exact) < 2**1000 and float(exact) == exact:
                return self.number(float(exact))
        if (operation == ADD and self.zero in operands) or (operation == MULTIPLY and self.one in operands):
            return first + second - (self.zero if operation == ADD else self.one)
        if operation == MAXIMUM and first == second:
            return first
        if operation == MULTIPLY and first == second:
            operation = SQUARE
        if (operation, first, second) not in self._known:
            self._known[operation, first, second] = self._append(operation, first, second)
        return self._known[operation, first, second]

    def _append(self, *node: int) -> int:
        if len(self.nodes) >= MAX_NODES:
            raise InputError(f"the formulas and their derivatives have more than the limit of {MAX_NODES:,} operations")
        self.nodes.append((node[0], node[1], node[2]))
        return len(self.nodes) - 1

    def sum(self, terms: Iterable[int]) -> int:
        return reduce(lambda one, other: self.apply(ADD, one, other), terms, self.zero)

    def product(self, *factors: int) -> int:
        """A factor of zero hides the others, so this is not for what a user wrote, which may be undefined."""
        return self.zero if self.zero in factors else reduce(lambda a, b: self.apply(MULTIPLY, a, b), factors)

    def difference(self, one: int, other: int) -> int:
        return self.apply(ADD, one, self.apply(NEGATE, other))

    def minimum(self, one: int, other: int) -> int:
        return self.apply(NEGATE, self.apply(MAXIMUM, self.apply(NEGATE, one), self.apply(NEGATE, other)))

    def linear(self, factors: Iterable[float], nodes: Iterable[int], shift: float = 0.0) -> int:
        terms = [self.product(self.number(factor), node) for factor, node in zip(factors, nodes, strict=True)]
        return self.sum([*terms, self.number(shift)])

    def ancestors(self, nodes: Iterable[int]) -> list[int]:
        """All that some nodes need, themselves included, in order."""
        found, waiting = set(), list(nodes)
        while waiting:
            if (node := waiting.pop()) not in found:
                found.add(node)
                waiting += self.nodes[node][1:]
        return sorted(found)

    def evaluate(self, outputs: Sequence[int], inputs: Mapping[int, Any], order: list[int] | None = None) -> list[Any]:
        """In plain NumPy, with NaN where a formula is undefined."""
        values: dict[int, Any] = {**self.numbers, **inputs}
        with np.errstate(all="ignore"):
            for node in order or self.ancestors(outputs):
                operation, first, second = self.nodes[node]
                if operation == PI:
                    values[node] = np.pi
                elif operation > PI:
                    operands = (values[first], values[second])[: 2 if operation <= MAXIMUM else 1]
                    values[node] = _ON_ARRAYS[operation](*operands)
        return [values[node] for node in outputs]

    def derivatives(self, outputs: Sequence[int], variable: int) -> list[int]:
        """At a kink, STEP stands for all slopes between the two."""
        series = {node: [node] for node in self.ancestors(outputs)}
        self._extend(series, list(series), {variable: self.one}, 1)
        return [series[node][1] for node in outputs]

    def taylor(self, states: Sequence[int], rates: Sequence[int], order: int) -> list[list[int]]:
        """Coefficients 1 to `order` of the solution of states' = rates, with all other inputs held."""
        nodes = self.ancestors(rates)
        while len(more := self.ancestors([*nodes, *(self._slope(node) for node in nodes)])) > len(nodes):
            nodes = more
        series, coefficients = {node: [node] for node in nodes}, [list(rates)]
        for degree in range(1, order):
            self._extend(series, nodes, dict(zip(states, coefficients[-1], strict=True)), degree)
            share = self.apply(RECIPROCAL, self.number(degree + 1))
            coefficients.append([self.product(share, series[rate][degree]) for rate in rates])
        return coefficients

    def _extend(self, series: dict[int, list[int]], nodes: list[int], inputs: dict[int, int], degree: int) -> None:
        for node in nodes:
            operation, first, second = self.nodes[node]
            one, other = series[first], series[second]
            if operation <= PI or operation == STEP or all(t == self.zero for t in (*one[1:], *other[1:])):
                term = inputs.get(node, self.zero)
            elif operation == ADD:
                term = self.apply(ADD, one[degree], other[degree])
            elif operation == NEGATE:
                term = self.apply(NEGATE, one[degree])
            elif operation == MULTIPLY:
                term = self.sum(self.product(one[j], other[degree - j]) for j in range(degree + 1))
            elif operation == MAXIMUM:
                shares = self._slope(node), self.difference(self.one, self._slope(node))
                term = self.sum(map(self.product, shares, (one[degree], other[degree])))
            else:  # from f' = slope · operand'
                slope = series.get(self._slope(node), [self._slope(node)])
                terms = [self.product(self.number(j), one[j], slope[degree - j]) for j in range(1, degree + 1)]
                term = self.product(self.apply(RECIPROCAL, self.number(degree)), self.sum(terms))
            series[node].append(term)

    def _slope(self, node: int) -> int:
        """The derivative by the first operand, for the operations that need more than a rule of sums and products."""
        (operation, operand, second), apply, number = self.nodes[node], self.apply, self.number
        rules = {
            MAXIMUM: lambda: apply(STEP, self.difference(operand, second)),
            ABS: lambda: self.linear([2.0], [apply(STEP, operand)], -1.0),
            SQUARE: lambda: self.product(number(2), operand),
            RECIPROCAL: lambda: apply(NEGATE, apply(SQUARE, node)),
            SQRT: lambda: self.product(number(0.5), apply(RECIPROCAL, node)),
            EXP: lambda: node,
            LOG: lambda: apply(RECIPROCAL, operand),
            SIN: lambda: apply(COS, operand),
            COS: lambda: apply(NEGATE, apply(SIN, operand)),
            TAN: lambda: apply(ADD, self.one, apply(SQUARE, node)),
            ATAN: lambda: apply(RECIPROCAL, apply(ADD, self.one, apply(SQUARE, operand))),
            TANH: lambda: self.difference(self.one, apply(SQUARE, node)),
        }
        return rules[operation]() if operation in rules else self.zero
