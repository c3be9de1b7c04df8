"""Where can the loop go, and where can it come from?"""

from pipeline.analysis.analysis import Context, SetAnalysis, setting
from pipeline.methods.choice import method_for
from pipeline.sets.preconditions import MAX_STEPS, require_steps
from pipeline.sets.state_set import StateSet
from pipeline.sets.union import SetLike
from pipeline.system.closed_loop import ClosedLoop


class ForwardReach(SetAnalysis):
    """The outputs after exactly `steps` from the states of `initial`, by default those of the domain."""

    key, follows_states = "forward", True
    name: str
    steps: int = setting(1, ge=1, le=MAX_STEPS)
    initial: SetLike | None = setting(None, key="from", set_of="states")
    controls: int = 0

    def require(self, loop: ClosedLoop) -> None:
        require_steps(self.steps, 1)
        require_steps(self.controls, 0, "controls")
        method_for(loop).require_image(self.steps, self.controls)

    def run(self, context: Context) -> dict[str, StateSet]:
        method, steps = method_for(context.loop), int(self.steps)
        return {self.name: method.image(context.atlas, self.initial, steps, self.controls, context.journal)}


class BackwardReach(SetAnalysis):
    """The states that can be in `target` after exactly `steps`, staying in the domain until then."""

    key = "backward"
    name: str
    steps: int = setting(1, ge=1, le=MAX_STEPS)
    target: SetLike = setting(key="to", set_of="outputs")
    controls: int = 0

    def require(self, loop: ClosedLoop) -> None:
        require_steps(self.steps, 1)
        require_steps(self.controls, 0, "controls")
        method_for(loop).require_preimage(self.target, self.steps, self.controls)

    def run(self, context: Context) -> dict[str, StateSet]:
        method, steps = method_for(context.loop), int(self.steps)
        return {self.name: method.preimage(context.atlas, self.target, steps, self.controls, context.journal)}
