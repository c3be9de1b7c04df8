"""Which regions map into which?"""

from dataclasses import dataclass

from pipeline.analysis.analysis import Analysis, Context, GraphParts
from pipeline.methods.choice import require_exact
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

    def require(self, loop: ClosedLoop) -> None:
        require_exact(loop, "the graph of transitions")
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
