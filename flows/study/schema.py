"""The keys of a study file and the values that they take."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

MAX_STEPS = 1_000_000
_RESERVED = re.compile(r"roa-\d+|escapes|undecided|control-invariant|recurrent|leaving")


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _roa_steps(value: Any) -> Any:
    value = _whole(value)
    if value != "converge" and not (type(value) is int and 0 <= value <= MAX_STEPS):
        raise ValueError(f'must be a whole number from 0 to {MAX_STEPS:,}, or "converge"')
    return value


def _formula(value: Any) -> Any:
    if type(value) not in (str, int, float):
        raise ValueError("must be a formula in quotes, or a number")
    return value


Vector = list[float]
Matrix = list[list[float]]
Steps = Annotated[int, BeforeValidator(_whole), Field(ge=1, le=MAX_STEPS)]
Formula = Annotated[str | float, BeforeValidator(_formula)]
Name = Annotated[str, Field(min_length=1, max_length=200)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class ModelFile(Table):
    """What `load_network` takes beside the path."""

    normalization: str | None = None
    orientation: Literal["rows", "columns"] | None = None
    key: str | None = None
    activation: str | list[str] | None = None
    outputs: list[str | int] | None = None


class NetworkTable(ModelFile):
    path: str
    steps: Steps = 1


class PlantTable(ModelFile):
    A: Matrix | None = None
    B: Matrix | None = None
    c: Vector | None = None
    path: str | None = None
    inputs: list[Literal["state", "control"]] = ["state", "control"]
    gain: Matrix | None = None
    control_lower: Vector | None = None
    control_upper: Vector | None = None
    states: list[Name] | None = None
    observe: list[Formula] | None = None
    controls: list[Name] | None = None
    let: dict[str, Formula] = {}
    next: list[Formula] | None = None
    rate: list[Formula] | None = None
    period: float | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        for name in ModelFile.model_fields if self.path is None else ():
            if getattr(self, name):
                raise ValueError(f"has the key {name}, but no path")
        for name in ("observe", "let", "next", "rate", "period", "A", "B", "c") if self.path else ():
            if getattr(self, name):
                raise ValueError(f"is either a network or not, but has both path and {name}")
        return self


class DisturbanceTable(Table):
    names: list[Name] | None = None
    matrix: Matrix | None = None
    lower: Vector
    upper: Vector


class ConvexTable(Table):
    lower: Vector | None = None
    upper: Vector | None = None
    A: Matrix | None = None
    b: Vector | None = None
    vertices: Matrix | None = None
    rays: Matrix | None = None


class SetTable(ConvexTable):
    polyhedra: list[ConvexTable] | None = None


SetEntry = Annotated[SetTable | str, Field(union_mode="left_to_right")]


class DomainTable(ConvexTable):
    names: list[Name] | None = None
    controls: Annotated[int, BeforeValidator(_whole), Field(ge=0)] = 0


class RoaTable(Table):
    steps: Annotated[int | Literal["converge"], BeforeValidator(_roa_steps)] = 30
    method: Literal["complete", "connected", "unrolled"] = "complete"
    seed: SetEntry | None = None
    tolerance: Annotated[float, Field(gt=0, lt=1)] = 1e-3


class ForwardTable(Table):
    name: Name
    steps: Steps = 1
    initial: SetEntry | None = Field(None, alias="from")


class BackwardTable(Table):
    name: Name
    steps: Steps = 1
    to: SetEntry


class CheckTable(Table):
    name: Name
    initial: SetEntry = Field(alias="from")
    steps: Steps
    after: Annotated[int, BeforeValidator(_whole), Field(ge=0)] = 0
    always: SetEntry | None = None
    avoid: SetEntry | None = None
    end: SetEntry | None = None


class ControlInvariantTable(Table):
    max_steps: Steps = 500
    free_controls: bool = False


class RequireTable(Table):
    homeomorphism: bool | None = None
    min_volume: dict[str, Annotated[float, Field(allow_inf_nan=False)]] = {}
    empty: list[str] = []


class StudyFile(Table):
    name: Name | None = None
    network: NetworkTable
    plant: PlantTable | None = None
    disturbance: DisturbanceTable | None = None
    domain: DomainTable = DomainTable()
    roa: RoaTable | None = None
    forward: list[ForwardTable] = []
    backward: list[BackwardTable] = []
    check: list[CheckTable] = []
    control_invariant: ControlInvariantTable | None = None
    transitions: Table | None = None
    require: RequireTable | None = None

    @property
    def set_names(self) -> list[str]:
        tables: list[ForwardTable | BackwardTable | CheckTable] = [*self.forward, *self.backward, *self.check]
        return [table.name for table in tables]

    @property
    def has_only_checks(self) -> bool:
        """Then no region is marched."""
        needs_regions = {"domain", "roa", "forward", "backward", "control_invariant", "transitions"}
        return bool(self.check) and not self.model_fields_set & needs_regions

    def may_make(self, name: str) -> bool:
        """Whether a run can give a set of that name."""
        converges = self.roa is not None and self.roa.steps == "converge"
        made = {"control-invariant": self.control_invariant is not None, "escapes": converges, "undecided": converges}
        made |= dict.fromkeys(("recurrent", "leaving"), self.transitions is not None)
        return name in self.set_names or made.get(name, self.roa is not None and bool(_RESERVED.fullmatch(name)))

    @model_validator(mode="after")
    def _distinct_names(self) -> Self:
        for name in self.set_names:
            if self.set_names.count(name) > 1 or _RESERVED.fullmatch(name):
                raise ValueError(f"the set name {name!r} is used twice, or is one that polymarch gives its own sets")
        return self
