"""Conditions: comparisons of formulas, under `and`, `or` and `not`."""

from functools import reduce
from itertools import product
from math import prod
from typing import NamedTuple

from pipeline.errors import InputError
from pipeline.operations.arithmetic import NEGATE
from pipeline.operations.jumps import POSITIVE
from pipeline.system.expressions import Graph

MAX_ALTERNATIVES = 64


class Comparison(NamedTuple):
    """node ≤ 0, or node < 0 if it is strict. With a `sign` of -1, that is said of minus the node."""

    node: int
    is_strict: bool
    sign: int = 1

    @property
    def negated(self) -> "Comparison":
        return Comparison(self.node, not self.is_strict, -self.sign)

    def truth(self, graph: Graph) -> int:
        """The node that is 1 where it holds, and 0 elsewhere."""
        if not self.is_strict:
            return graph.where(self.negated.truth(graph), graph.zero, graph.one)
        return graph.apply(POSITIVE, graph.apply(NEGATE, self.node) if self.sign > 0 else self.node)

    def alternatives(self) -> list[tuple["Comparison", ...]]:
        return [(self,)]


class Junction(NamedTuple):
    """All of some conditions, or at least one. As in Python, a later one need not be defined if an earlier decides."""

    needs_all: bool
    parts: tuple["Condition", ...]

    @property
    def negated(self) -> "Junction":
        return Junction(not self.needs_all, tuple(part.negated for part in self.parts))

    def truth(self, graph: Graph) -> int:
        def joined(one: int, other: int) -> int:
            return graph.where(one, other, graph.zero) if self.needs_all else graph.where(one, graph.one, other)

        return reduce(joined, (part.truth(graph) for part in self.parts))

    def alternatives(self) -> list[tuple[Comparison, ...]]:
        """The disjunctive normal form: it holds if all comparisons of some alternative do."""
        each = [part.alternatives() for part in self.parts]
        if (prod if self.needs_all else sum)(map(len, each)) > MAX_ALTERNATIVES:
            raise InputError(f"multiplied out, the conditions have over the limit of {MAX_ALTERNATIVES} alternatives")
        return [sum(chosen, ()) for chosen in product(*each)] if self.needs_all else [o for part in each for o in part]


Condition = Comparison | Junction
