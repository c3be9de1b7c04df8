"""Which states can be kept in the domain forever, and by which controls?"""

from functools import cached_property

from numpy.typing import ArrayLike

from pipeline.analysis.analysis import Context, SetAnalysis, setting
from pipeline.errors import InputError
from pipeline.marching.atlas import Atlas
from pipeline.methods.choice import method_for
from pipeline.methods.results import ControlChooser
from pipeline.numerics.arrays import Floats
from pipeline.sets.preconditions import MAX_STEPS, require_steps
from pipeline.sets.state_set import StateSet
from pipeline.sets.union import PolyhedralSet
from pipeline.system.augmentation import free_limits
from pipeline.system.closed_loop import ClosedLoop


class ControlInvariantSet(StateSet):
    """States that some controls keep in the domain forever, with a safety filter that gives those controls.

    If `invariant` is false, no set could be proved invariant, and this is only an outer bound.
    """

    def __init__(self, states: StateSet, loop: ClosedLoop, atlas: Atlas) -> None:
        vars(self).update(vars(states))
        self._loop, self._atlas = loop, atlas

    def admissible_controls(self, state: ArrayLike) -> PolyhedralSet:
        """All controls of the domain under which the next state is in this set. Empty for a state outside it."""
        return self._filter.admissible(state)

    def safe_control(self, states: ArrayLike, desired: ArrayLike | None = None) -> Floats:
        """For a state or rows of states, an admissible control, or NaN where there is none.

        It is the `desired` one where that is admissible, and otherwise one as far as possible from any that is not.
        """
        return self._filter.choose(states, desired)

    @cached_property
    def _filter(self) -> ControlChooser:
        if not self.controls:
            raise InputError("this system has no controls")
        return method_for(self._loop).safety_filter(self._atlas, self)


class ControlInvariance(SetAnalysis):
    """The largest control invariant set, or without controls the largest invariant set."""

    key, own_sets, resumes_across = "control_invariant", "control-invariant", ("max_steps",)
    max_steps: int = setting(500, ge=1, le=MAX_STEPS)
    free_controls: bool = False
    """Whether a plant's controls are taken from the controller, and may be anything within their limits."""
    controls: int | None = None

    def require(self, loop: ClosedLoop) -> None:
        require_steps(self.max_steps, 1, "max_steps")
        require_steps(0 if self.controls is None else self.controls, 0, "controls")
        method_for(loop).require_invariant_set(self._steering(loop))

    def run(self, context: Context) -> dict[str, StateSet]:
        loop, atlas = context.loop, context.atlas
        found = method_for(loop).invariant_set(atlas, self._steering(loop), self.max_steps, context.journal)
        return {self.title: ControlInvariantSet(found, loop, atlas)}

    def _steering(self, loop: ClosedLoop) -> int | None:
        return free_limits(loop.step).shape[1] if self.free_controls else self.controls
