"""Where can the loop go, and where can it come from?"""

from typing import Literal

from pipeline.analysis.analysis import Context, SetAnalysis, setting
from pipeline.methods.choice import method_for, method_for_arrival
from pipeline.sets.preconditions import MAX_STEPS, require_share, require_steps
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
    """The states that can be in `target` after exactly `steps`, staying in the domain until then.

    With "converge", those that surely come there sooner or later, up to a `tolerance` of the domain.
    """

    key, resumes_across = "backward", ("tolerance",)
    name: str
    steps: int | Literal["converge"] = setting(1, ge=1, le=MAX_STEPS)
    target: SetLike = setting(key="to", set_of="outputs")
    controls: int = 0
    tolerance: float = setting(1e-3, gt=0, lt=1)

    @property
    def makes_cells(self) -> bool:
        return self.steps == "converge"

    def require(self, loop: ClosedLoop) -> None:
        require_steps(self.controls, 0, "controls")
        if self.steps == "converge":
            require_share(self.tolerance)
            method_for_arrival(loop).require_arrival(self.controls)
        else:
            require_steps(self.steps, 1)
            method_for(loop).require_preimage(self.target, self.steps, self.controls)

    def run(self, context: Context) -> dict[str, StateSet]:
        if self.steps == "converge":
            cells = method_for_arrival(context.loop, context.spread)
            return cells.arrival(context.atlas, self.name, self.target, self.tolerance, context.journal)
        method, steps = method_for(context.loop), int(self.steps)
        return {self.name: method.preimage(context.atlas, self.target, steps, self.controls, context.journal)}

    def fingerprint(self, *omitted: str) -> str:
        return super().fingerprint(*omitted, *["tolerance"] * (self.steps != "converge"))
