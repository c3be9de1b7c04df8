"""Which regions map into which, and which cells?"""

from collections.abc import Sequence
from dataclasses import dataclass

from pipeline.analysis.analysis import Analysis, Context, GraphParts
from pipeline.methods.choice import has_exact_transitions, require_exact
from pipeline.methods.exact.transitions import Transitions, transitions
from pipeline.sets.preconditions import require_few_inputs, require_steps
from pipeline.sets.state_set import StateSet
from pipeline.system.closed_loop import ClosedLoop


@dataclass(frozen=True)
class TransitionGraph:
    """The `edges` between regions that one step can take, and the two sets that go with them."""

    edges: int
    transitions: Transitions
    recurrent: StateSet
    leaving: StateSet


class RegionTransitions(Analysis[TransitionGraph]):
    """The MAPS_TO edges. With `controls`, a region maps to each one that its image meets under some next control."""

    key, own_sets = "transitions", "recurrent|leaving"
    controls: int = 0

    @classmethod
    def applies_to(cls, loop: ClosedLoop) -> bool:
        return has_exact_transitions(loop)

    def among(self, asked: Sequence[Analysis], loop: ClosedLoop) -> Sequence[Analysis]:
        if not any(analysis.makes_cells for analysis in asked):
            return [self]
        return [*[self] * self.applies_to(loop), CellTransitions(is_alone=not self.applies_to(loop))]

    def require(self, loop: ClosedLoop) -> None:
        require_exact(loop, "without a graph of cells from `converge` or a check, the graph of transitions")
        require_steps(self.controls, 0, "controls")
        loop.count_states(self.controls)
        require_few_inputs(loop.partition)

    def run(self, context: Context) -> TransitionGraph:
        found = transitions(context.loop, context.atlas, self.controls)
        return TransitionGraph(len(found), found, found.untested_recurrent(), found.untested_leaving())

    @property
    def set_names(self) -> list[str]:
        return ["recurrent", "leaving"]

    def sets_of(self, result: TransitionGraph) -> dict[str, StateSet]:
        return {name: states for name in self.set_names if (states := getattr(result, name)) is not None}

    def graph_of(self, result: TransitionGraph) -> GraphParts:
        return GraphParts(transitions=(result.transitions.sources, result.transitions.targets))

    def summarize(self, result: TransitionGraph) -> dict[str, int]:
        return {"edges": result.edges}


class CellTransitions(Analysis[int]):
    """The MAPS_TO edges of the graphs of cells that the other analyses have stored. It gives their number."""

    key, is_automatic, is_last, needs_regions = "cell_transitions", True, True, False
    is_alone: bool = True
    """Whether there are no transitions between regions."""

    @classmethod
    def applies_to(cls, loop: ClosedLoop) -> bool:
        """It never runs unasked."""
        return False

    def run(self, context: Context) -> int:
        return context.link_cells()

    @property
    def place(self) -> tuple[str, ...]:
        return ("transitions",) if self.is_alone else ("transitions", "cell_edges")

    def summarize(self, result: int) -> dict[str, int]:
        return {"edges": result}

    def restore(self, summary: dict[str, int]) -> int:
        return summary["edges"]

    def shown(self, summary: dict[str, int]) -> dict[str, int] | int:
        return summary | {"cell_edges": summary["edges"]} if self.is_alone else summary["edges"]

    def is_final(self, summary: dict[str, int]) -> bool:
        """The graphs may have been replaced."""
        return False
