"""All that polymarch must know of a function in order to simulate it, enclose it and differentiate it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from pipeline.operations.intervals import LinearBound, Operand, Range

MOST_OPERANDS = 3
_DEFINED: dict[str, "Operation"] = {}


class Expressions(Protocol):
    """A graph of expressions, in which derivatives are built. Each expression is the number of its node."""

    zero: int
    one: int

    def number(self, value: float) -> int: ...
    def apply(self, operation: "Operation", *operands: int) -> int: ...
    def sum(self, terms: Iterable[int]) -> int: ...
    def product(self, *factors: int) -> int: ...
    def difference(self, one: int, other: int) -> int: ...
    def linear(self, factors: Iterable[float], nodes: Iterable[int], shift: float = 0.0) -> int: ...


@dataclass(frozen=True, eq=False, repr=False)
class Operation:
    """A function of up to three numbers.

    Its two kernels always take three operands, and ignore those beyond its own.
    """

    name: str
    operands: int
    value: Callable[..., Any]
    """On NumPy arrays, with NaN where it is undefined."""
    interval: Callable[[Operand, Operand, Operand], Range]
    """A kernel whose result holds the true value, whatever the rounding, for all operands in their intervals."""
    linear_bound: Callable[[Operand, Operand, Operand], LinearBound]
    """A kernel with the same promise. Whoever evaluates the bound allows for the rounding of doing so."""
    derivative: Callable[..., Sequence[int]]
    """Given a graph, the node of the result and those of the operands: the derivative by each operand."""
    javascript: str
    """Its value as an expression in a, b and c, with which the report simulates."""
    exact: Callable[..., Any] | None = None
    """On fractions, if its values are rational."""
    taylor_coefficient: Callable[..., int] | None = None
    """Given a graph, a degree and the operands' series: that coefficient. By default the chain rule gives it."""
    first_jump: float | None = None
    """For a staircase of whole numbers: it goes from k to k + 1 where its first operand is k + first_jump."""
    ball: Callable[..., Any] | None = None
    """On Arb's balls, which have any precision. By default, their method of its name."""

    def on_balls(self, *balls: Any) -> Any:
        """A ball that holds all its values. At a jump, that is both sides. It is NaN where it may be undefined."""
        return getattr(balls[0], self.name)() if self.ball is None else self.ball(*balls)

    def __post_init__(self) -> None:
        _DEFINED[self.name] = self

    def __reduce__(self) -> tuple[Callable[[str], "Operation"], tuple[str]]:
        """Operations are told apart by identity, so a loop that is sent to another process finds them by name."""
        return _named, (self.name,)

    def __repr__(self) -> str:
        return self.name


def _named(name: str) -> Operation:
    return _DEFINED[name]
