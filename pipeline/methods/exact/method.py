"""The exact method, as its questions map onto the modules of this folder."""

from pipeline.errors import InputError
from pipeline.geometry.shapes import Shapes
from pipeline.marching.atlas import Atlas
from pipeline.methods.exact import backward, basins, fixed_points, forward, invariance, stepwise
from pipeline.methods.exact.disturbed import withstanding
from pipeline.methods.exact.safety_filter import SafetyFilter
from pipeline.methods.method import Method
from pipeline.methods.results import ControlChooser, FixedPoint
from pipeline.numerics.journal import Journal
from pipeline.sets.pieces import all_regions
from pipeline.sets.preconditions import require_few_inputs
from pipeline.sets.state_set import StateSet
from pipeline.sets.union import SetLike, shapes_of
from pipeline.system.closed_loop import Regularity


class ExactMethod(Method):
    """Maps polyhedra through the atlas's regions (Vincent and Schwager, *Reachable Polyhedral Marching*).

    Its sets are exact to within rounding, or say on which side they err. A disturbance must be added to the next state.
    """

    name, regularities = "exact", frozenset({Regularity.PIECEWISE_AFFINE})

    def require_equilibria(self, what: str) -> None:
        self.loop.require_affine(what)
        if (inputs := self.loop.step.inputs) != (outputs := self.loop.step.outputs):
            raise InputError(f"{what} needs as many outputs as inputs, not {outputs} and {inputs}")

    def equilibria(self, atlas: Atlas) -> list[FixedPoint]:
        return fixed_points.fixed_points(atlas, self.loop.disturbance.nominal_shift)

    def require_image(self, steps: int, controls: int) -> None:
        self._require_steps(steps, controls, outputs_only=forward.has_only_outputs(self.loop, controls))
        self.loop.require_affine("a forward set")

    def image(self, atlas: Atlas, initial: SetLike | None, steps: int, controls: int, journal: Journal) -> StateSet:
        return forward.forward_set(self.loop, atlas, initial, steps, controls, journal)

    def require_preimage(self, target: SetLike, steps: int, controls: int) -> None:
        self._require_steps(steps, controls)
        backward.before_squash(self.loop.network, target)

    def preimage(self, atlas: Atlas, target: SetLike, steps: int, controls: int, journal: Journal) -> StateSet:
        before = backward.before_squash(self.loop.network, target)
        return backward.backward_set(self.loop, atlas, before, steps, controls, journal)

    def require_region_of_attraction(self, traversal: str, has_seed: bool) -> None:
        require_few_inputs(self.loop.partition)
        if traversal not in stepwise.TRAVERSALS:
            raise InputError(f"method must be one of {', '.join(stepwise.TRAVERSALS)} or enclosures, not {traversal!r}")

    def region_of_attraction(
        self, atlas: Atlas, fixed: FixedPoint, steps: int, traversal: str, seed: Shapes | None, journal: Journal
    ) -> StateSet:
        return stepwise.grown(atlas, fixed, steps, traversal, seed, journal)

    def require_basins(self) -> None:
        require_few_inputs(self.loop.partition)

    def basins(
        self, atlas: Atlas, points: dict[int, FixedPoint], tolerance: float, journal: Journal
    ) -> dict[str, StateSet]:
        return basins.basins(atlas, points, tolerance, journal)

    def require_invariant_set(self, controls: int | None) -> None:
        self._states(controls)
        require_few_inputs(self.loop.partition)

    def invariant_set(self, atlas: Atlas, controls: int | None, max_steps: int, journal: Journal) -> StateSet:
        return invariance.invariant_set(self.loop, atlas, self._states(controls), max_steps, journal)

    def safety_filter(self, atlas: Atlas, safe: StateSet) -> ControlChooser:
        return SafetyFilter(all_regions(atlas), withstanding(self.loop.disturbance, shapes_of(safe, safe.dimension)))

    def _states(self, controls: int | None) -> int:
        step = self.loop.step
        return self.loop.count_states(max(step.inputs - step.outputs, 0) if controls is None else controls)

    def _require_steps(self, steps: int, controls: int, outputs_only: bool = False) -> None:
        """One step without controls is a question about any function, and more need the outputs to be states."""
        if controls or steps > 1:
            self.loop.count_states(controls)
        require_few_inputs(self.loop.partition, outputs_only=outputs_only)
