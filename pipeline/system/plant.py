"""What a user says of a plant and its disturbance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pipeline.errors import InputError, nearest_hint
from pipeline.network.closed_loop import linear_plant
from pipeline.numerics.arrays import Floats, as_floats
from pipeline.system.expressions import Graph
from pipeline.system.formulas import NAME, RESERVED, parse

MAX_STATES, MAX_CONTROLS, MAX_DISTURBANCES, MAX_FORMULAS = 12, 12, 12, 1_000
Formula = str | float


@dataclass(frozen=True)
class Disturbance:
    """Any signal w between two bounds. Formulas use it by `names`, and matrix @ w is added to the next state."""

    lower: Floats
    upper: Floats
    names: tuple[str, ...] = ()
    matrix: Floats | None = None

    @classmethod
    def of(cls, table: Mapping[str, Any] | None, states: int) -> "Disturbance":
        if table is None:
            return cls(np.zeros(0), np.zeros(0))
        for key in table:
            if key not in cls.__annotations__:
                raise InputError(f"a disturbance has no key {key!r}{nearest_hint(key, cls.__annotations__)}")
        lower, upper = (as_floats(table.get(end, ()), f"the disturbance's {end}", 1) for end in ("lower", "upper"))
        if not 0 < len(lower) == len(upper) <= MAX_DISTURBANCES or (lower > upper).any():
            raise InputError(f"a disturbance needs lower ≤ upper, with 1 to {MAX_DISTURBANCES} entries each")
        names, matrix = tuple(table.get("names") or ()), table.get("matrix")
        matrix = None if matrix is None else as_floats(matrix, "the disturbance's matrix", 2)
        if len(names) != len(lower) and (names or matrix is None):
            raise InputError(f"a disturbance needs a matrix, or {len(lower)} names: one for each of its bounds")
        if matrix is not None and matrix.shape != (states, len(lower)):
            raise InputError(f"the disturbance's matrix must have shape {(states, len(lower))}, but has {matrix.shape}")
        return cls(lower, upper, names, matrix)

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def nominal(self) -> Floats:
        """What counts as undisturbed: zero, or the middle of bounds that exclude it, as a named parameter's may."""
        return np.where((self.lower <= 0) & (self.upper >= 0) | (not self.names), 0.0, (self.lower + self.upper) / 2)

    @property
    def nominal_shift(self) -> Floats:
        """What that adds to the next state."""
        return np.zeros(0) if self.matrix is None else self.matrix @ self.nominal

    def drawn(self, random: np.random.Generator, *shape: int) -> Floats:
        """Values of which most are at a bound."""
        shares = random.uniform(-2, 3, (*shape, len(self)))
        return (self.lower + shares * (self.upper - self.lower)).clip(self.lower, self.upper)


@dataclass(frozen=True, kw_only=True)
class Plant:
    """The keys of a study's `[plant]`, with its `[disturbance]` as a dictionary.

    It is given by formulas for the `next` state, or for its `rate` with the control held for a `period`, or by A and B.

    >>> Plant(states=["x"], controls=["u"], next=["x + sin(y) + u"])
    Traceback (most recent call last):
    pipeline.errors.InputError: next[0], column 9: the name 'y' is not known here: choose from x, u, pi
        x + sin(y) + u
                ^
    """

    states: Sequence[str] | None = None
    observe: Sequence[Formula] | None = None
    controls: Sequence[str] | None = None
    let: Mapping[str, Formula] = field(default_factory=dict)
    next: Sequence[Formula] | None = None
    rate: Sequence[Formula] | None = None
    period: float | None = None
    A: ArrayLike | None = None
    B: ArrayLike | None = None
    c: ArrayLike | None = None
    gain: ArrayLike | None = None
    control_lower: ArrayLike | None = None
    control_upper: ArrayLike | None = None
    disturbance: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if sum(form is not None for form in (self.next, self.rate, self.A)) != 1 or (self.A is None) != (
            self.B is None
        ):
            raise InputError("a plant has exactly one of `next`, `rate`, and both A and B")
        if self.c is not None and self.A is None:
            raise InputError("c goes with A and B")
        if (self.rate is None) != (self.period is None) or not as_floats(
            self.period or self.rate is None, "period", 0
        ) > 0:
            raise InputError("`rate` goes with a `period` above 0, for which the control is held")
        if self.A is None or self.observe is not None:
            Equations(self)

    def to_table(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}


class Equations:
    """A plant's formulas in one graph.

    Its inputs are the states, the controls, the disturbances and the network's outputs.
    """

    def __init__(self, plant: Plant, outputs: int = 0) -> None:
        key = "rate" if plant.rate is not None else "next"
        formulas = _listed(getattr(plant, key), key)
        if plant.A is None and not plant.states:
            raise InputError("formulas need `states`, the names of the states")
        states = _listed(plant.states, "states") or [f"x{k + 1}" for k in range(len(as_floats(plant.A, "A", 2)))]  # type: ignore[arg-type]
        controls = _listed(plant.controls, "controls")
        if plant.B is not None:
            linear = linear_plant(plant.A, plant.B, plant.c).layers[0]  # type: ignore[arg-type]
            controls = controls or [f"u{k + 1}" for k in range(linear.weights.shape[1] - len(states))]
            if linear.weights.shape != (len(states), len(states) + len(controls)):
                raise InputError("A and B do not fit the names of the states and controls")
        elif len(formulas) != len(states):
            raise InputError(f"{key} has {len(formulas)} formulas for {len(states)} states")
        if len(states) > MAX_STATES or len(controls) > MAX_CONTROLS or len(plant.let) > MAX_FORMULAS:
            raise InputError(
                f"the limits are {MAX_STATES} states, {MAX_CONTROLS} controls and {MAX_FORMULAS:,} of `let`"
            )
        self.disturbance, self.state_names = Disturbance.of(plant.disturbance, len(states)), states
        sizes = np.cumsum([len(states), len(controls), len(self.disturbance), outputs])
        self.graph = graph = Graph(int(sizes[-1]))
        self.states, self.controls, self.disturbances, self.outputs = (
            part.tolist() for part in np.split(np.arange(sizes[-1]), sizes[:-1])
        )
        names: dict[str, int] = {}
        for node, name in enumerate([*states, *controls, *self.disturbance.names]):
            names[_new_name(name, names)] = node
        for name, formula in plant.let.items():
            names[_new_name(name, names)] = parse(formula, graph, names, f"let.{name}")
        self.observed = [
            parse(f, graph, names, f"observe[{k}]") for k, f in enumerate(_listed(plant.observe, "observe"))
        ]
        if set(graph.ancestors(self.observed)) & {*self.controls, *self.disturbances}:
            raise InputError("`observe` may depend on the states only, not on controls or disturbances")
        self.observed = self.observed or self.states
        self.results = [parse(formula, graph, names, f"{key}[{k}]") for k, formula in enumerate(formulas)]
        if plant.B is not None:
            rows = zip(linear.weights, linear.bias, strict=True)
            self.results = [graph.linear(row, self.states + self.controls, shift) for row, shift in rows]
        if (
            self.disturbance.names
            and self.disturbance.matrix is None
            and not set(graph.ancestors(self.results)) & set(self.disturbances)
        ):
            raise InputError(f"no formula uses the disturbance {self.disturbance.names[0]!r}")


def _listed(values: Sequence[Any] | None, key: str) -> list[Any]:
    if isinstance(values, str) or (values is not None and len(values) > MAX_FORMULAS):
        raise InputError(f"{key} must be a list, of at most {MAX_FORMULAS:,} entries")
    return [] if values is None else list(values)


def _new_name(name: str, taken: Mapping[str, int]) -> str:
    if not isinstance(name, str) or not NAME.fullmatch(name):
        raise InputError(f"{name!r} cannot be a name in a formula: use letters, digits and _")
    if name in taken or name in RESERVED:
        raise InputError(f"the name {name!r} is given twice, or is that of a function or of pi")
    return name
