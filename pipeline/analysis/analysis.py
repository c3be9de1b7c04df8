"""What an analysis is. Runs, stores, queries and reports know no more of one than this."""

import re
import time
import typing
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import MISSING, Field, dataclass, field, fields
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar, dataclass_transform

from pipeline.marching.atlas import Atlas
from pipeline.methods.results import FixedPoint
from pipeline.numerics.arrays import Array, fingerprint
from pipeline.numerics.cores import Spreader
from pipeline.numerics.journal import Journal
from pipeline.numerics.plain import plain
from pipeline.sets.claims.wording import Statement
from pipeline.sets.conditional import Conditions
from pipeline.sets.simulation.edges import missed_edges
from pipeline.sets.simulation.simulator import Hints
from pipeline.sets.simulation_test import SHARE_OF_TIME, contradictions, refuse
from pipeline.sets.state_set import StateSet
from pipeline.system.closed_loop import ClosedLoop

Result = TypeVar("Result")
Other = TypeVar("Other")
KNOWN: dict[str, type["Analysis"]] = {}
"""Every subclass that has been defined with a `key`."""


def setting(default: Any = MISSING, *, key: str | None = None, set_of: str | None = None, **limits: Any) -> Any:
    """A field of an analysis, with more to say than its type and default.

    `key` is its name in a study file, if that differs. `set_of` makes it a set of "states" or of "outputs", which comes
    as a list of polyhedra, or as `Conditions` if its type allows those. The `limits` are pydantic's:
    ge, gt, le and lt.
    """
    return field(default=default, metadata={"key": key, "set_of": set_of, "limits": limits})


class GraphParts(NamedTuple):
    """What a result adds to the stored graph, beside its finding and its sets."""

    fixed_points: Sequence[FixedPoint] = ()
    transitions: tuple[Array, Array] | None = None
    """The ids of the regions at the two ends of each MAPS_TO edge."""


class Context:
    """What an analysis works on: the `loop`, its `atlas`, and a `journal` for its progress. This one stores nothing."""

    def __init__(self, loop: ClosedLoop, atlas: Atlas, journal: Journal | None = None) -> None:
        self.loop, self.atlas, self.journal = loop, atlas, journal or Journal()
        self.spread: Spreader | None = None
        """Maps a function over a list on a cluster, if there is one."""
        self.seconds_to_check = 0.0
        """How long `check` may go on beyond its first round."""

    def result_of(self, analysis: "Analysis[Other]") -> Other:
        """That of another analysis of the same loop. In a run, it is taken from the store if it is there."""
        return analysis.perform(Context(self.loop, self.atlas))

    def link_cells(self) -> int:
        """In a run, store the edges of the graphs of cells that are stored. Returns how many there are."""
        return 0

    def announce(self, result: Any) -> None:
        """The answer is known, though its sets are not. In a run, it is stored and printed at once."""


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(field,))
class _Settings:
    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclass(frozen=True, kw_only=True, eq=False)(cls)

    @classmethod
    def settings(cls) -> tuple[Field, ...]:
        return fields(cls)  # type: ignore[arg-type]


class Analysis(_Settings, ABC, Generic[Result]):
    """A question about a closed loop. Its annotated attributes are its settings, and `Result` is what it gives.

    Defining a subclass with a `key` lets studies ask for it in a table of that name; with a `name` among its settings,
    in several. It needs `run`, and should have `check` and `describe`. If `Result` is a dataclass of plain values, the
    other methods serve as they are. docs/architecture.md has an example.
    """

    key: ClassVar[str]
    """Its table in a study file, and its place in a run's summary."""
    version: ClassVar[int] = 1
    """Raise it after correcting the analysis, so that stored results are worked out again."""
    is_automatic: ClassVar[bool] = False
    """Whether it has no table, and runs wherever it `applies_to` the loop."""
    is_last: ClassVar[bool] = False
    """Whether it works on what the others have stored, and so runs after them."""
    is_precomputed: ClassVar[bool] = False
    """Whether it may run on a new atlas in memory, while that is still being stored."""
    needs_regions: ClassVar[bool] = True
    """A study marches nothing if it gives no domain, and none of its analyses needs regions."""
    follows_states: ClassVar[bool] = False
    """Whether asking for it makes a square network that ends in a squash count as dynamics, squash and all."""
    own_sets: ClassVar[str | None] = None
    """A pattern for the names that it gives to sets by itself. Users cannot take those."""
    resumes_across: ClassVar[tuple[str, ...]] = ()
    """The settings that say only how far to go, so that runs which differ in them share their saved steps."""
    prominence: ClassVar[int] = -1
    """A run's findings come in falling order of this. Sets have 0."""
    pending: ClassVar[Any] = None
    """What the summary holds for it, if the run stops first."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "key" in vars(cls):
            KNOWN[cls.key] = cls

    @classmethod
    def applies_to(cls, loop: ClosedLoop) -> bool:
        return True

    @property
    def avoids_regions(self) -> bool:
        """Whether it asks that nothing be marched, if the study's other analyses allow that."""
        return False

    @property
    def makes_cells(self) -> bool:
        """Whether one of its sets may come with a graph of cells."""
        return False

    def among(self, asked: Sequence["Analysis"], loop: ClosedLoop) -> Sequence["Analysis"]:
        """What its table stands for, in a study that asks for all those."""
        return [self]

    def require(self, loop: ClosedLoop) -> None:
        """Raise `InputError` if the question cannot be put about this loop. Nothing has been marched yet."""

    def parts(self, context: Context) -> Sequence["Analysis"]:
        """The analyses that are run and stored in its place, one by one."""
        return [self]

    @abstractmethod
    def run(self, context: Context) -> Result:
        """Raise `UnprovedError` where the answer is unknown."""

    def check(self, result: Result, context: Context) -> Iterable[str]:
        """What is wrong with a result, by other means than gave it. If anything is, the answer is unknown."""
        sets = self.sets_of(result).values()
        for states in sets:
            yield from contradictions(context.loop, states, states.hints, context.seconds_to_check / len(sets))
            if states.graph is not None:
                yield from missed_edges(context.loop, states.graph, states.claim.ending(context.loop))

    def describe(self, result: Result) -> Iterable[Statement]:
        """The result in words, for the terminal and the report. Its sets speak for themselves."""
        return ()

    def perform(self, context: Context) -> Result:
        """The result, once it has passed its check."""
        self.require(context.loop)
        started = time.perf_counter()
        result = self.run(context)
        context.seconds_to_check = SHARE_OF_TIME * (time.perf_counter() - started)
        return self.checked(result, context)

    def checked(self, result: Result, context: Context) -> Result:
        refuse(self.check(result, context))
        for states in self.sets_of(result).values():
            states.hints = Hints()  # they may hold more memory than the set
        return result

    @property
    def title(self) -> str:
        """What messages call it."""
        return getattr(self, "name", None) or self.key.replace("_", "-")

    @property
    def finding(self) -> str | None:
        """The name of the `Finding` node that holds its summary. None if its sets are all that it gives."""
        return "-".join([self.key.replace("_", "-"), *self._own_name])

    @property
    def place(self) -> tuple[str, ...]:
        """The keys that lead to its summary within a run's."""
        return (self.key, *self._own_name)

    @property
    def set_names(self) -> list[str]:
        """The sets that it is expected to give. Any that is missing is reported as unknown."""
        return []

    def in_order(self, names: Iterable[str]) -> list[str]:
        """Those of its stored sets, as it gave them."""
        return list(dict.fromkeys([*self.set_names, *names]))

    def may_make(self, name: str) -> bool:
        return name in self.set_names or bool(self.own_sets and re.fullmatch(self.own_sets, name))

    def sets_of(self, result: Result) -> dict[str, StateSet]:
        return {}

    def why_missing(self, result: Result) -> str:
        return "the analysis did not give it"

    def why_stopped(self, result: Result) -> str | None:
        """For an analysis that answers a time limit or Ctrl-C with a result, which of them it was."""
        return None

    def graph_of(self, result: Result) -> GraphParts:
        return GraphParts()

    def summarize(self, result: Result) -> Any:
        """The result without its sets, as JSON holds it. A `verdict` and a `reason` become properties of the node."""
        return plain({name: value for name, value in vars(result).items() if not isinstance(value, StateSet)})

    def restore(self, summary: Any) -> Result:
        """The way back from `summarize`, as far as `describe`, `check` and other analyses need it."""
        bases = (base for kind in type(self).__mro__ for base in vars(kind).get("__orig_bases__", ()))
        kind = next(argument for base in bases for argument in typing.get_args(base) if isinstance(argument, type))
        return kind(**{entry.name: summary.get(entry.name) for entry in fields(kind)})

    def shown(self, summary: Any) -> Any:
        """The part of its summary that goes into a run's."""
        return summary

    def is_final(self, summary: Any) -> bool:
        """False if another run might get further."""
        return True

    def fingerprint(self, *omitted: str) -> str:
        """A hash of the question, by which a stored answer is recognised."""
        chosen = [entry for entry in self.settings() if entry.compare and entry.name not in omitted]
        words = (word for entry in chosen for word in _words(entry, getattr(self, entry.name)))
        return fingerprint(type(self).__name__, getattr(self, "key", ""), str(self.version), " ".join(words))

    @property
    def _own_name(self) -> list[str]:
        return [name] if (name := getattr(self, "name", None)) is not None else []


def _words(entry: Field, value: Any) -> Iterator[str]:
    yield entry.name
    if not entry.metadata.get("set_of") or value is None:
        yield repr(plain(value))
        return
    if isinstance(value, Conditions):
        yield repr(list(value.where))
        value = value.within or ()
    for polyhedron in value:
        yield "|"
        yield from (hex(number) for row in polyhedron.inequalities() for number in (*row.normal, row.offset))


class SetAnalysis(Analysis[dict[str, StateSet]]):
    """An analysis whose result is some named sets, and nothing else."""

    @property
    def finding(self) -> None:
        return None

    @property
    def set_names(self) -> list[str]:
        return [self.title]

    def sets_of(self, result: dict[str, StateSet]) -> dict[str, StateSet]:
        return result
