"""What a method must be able to do."""

from abc import ABC, abstractmethod
from typing import ClassVar

from pipeline.errors import InputError
from pipeline.geometry.shapes import Shapes
from pipeline.marching.atlas import Atlas
from pipeline.methods.results import ControlChooser, FixedPoint
from pipeline.numerics.journal import Journal
from pipeline.sets.state_set import StateSet
from pipeline.sets.union import SetLike
from pipeline.system.closed_loop import ClosedLoop, Regularity


class Method(ABC):
    """A way to find equilibria and sets of one closed loop.

    Each `require_…` raises `InputError` if that question cannot be put. It needs no atlas, so that a study is refused
    before anything is marched. The sets that are returned have yet to pass the simulation test.
    """

    name: ClassVar[str]
    regularities: ClassVar[frozenset[Regularity]]
    """Those for which its proofs hold. It refuses any other loop."""

    def __init__(self, loop: ClosedLoop) -> None:
        if loop.regularity not in self.regularities:
            raise InputError(
                f"the {self.name} method cannot handle a loop whose regularity is “{loop.regularity.value}”"
            )
        self.loop = loop

    @abstractmethod
    def require_equilibria(self, what: str) -> None:
        """`what` is the question that needs them."""

    @abstractmethod
    def equilibria(self, atlas: Atlas) -> list[FixedPoint]:
        """All those of the undisturbed loop in the domain, sorted by their coordinates."""

    @abstractmethod
    def require_image(self, steps: int, controls: int) -> None: ...

    @abstractmethod
    def image(self, atlas: Atlas, initial: SetLike | None, steps: int, controls: int, journal: Journal) -> StateSet:
        """An exact or outer set of the outputs after `steps`, from `initial` or else the domain."""

    @abstractmethod
    def require_preimage(self, target: SetLike, steps: int, controls: int) -> None: ...

    @abstractmethod
    def preimage(self, atlas: Atlas, target: SetLike, steps: int, controls: int, journal: Journal) -> StateSet:
        """An exact or outer set of the states that can be in `target` after `steps`."""

    @abstractmethod
    def require_region_of_attraction(self, traversal: str, has_seed: bool) -> None: ...

    @abstractmethod
    def region_of_attraction(
        self, atlas: Atlas, fixed: FixedPoint, steps: int, traversal: str, seed: Shapes | None, journal: Journal
    ) -> StateSet:
        """An inner set of the states that are in a seed around a stable fixed point after `steps`."""

    @abstractmethod
    def require_basins(self) -> None: ...

    @abstractmethod
    def basins(
        self, atlas: Atlas, points: dict[int, FixedPoint], tolerance: float, journal: Journal
    ) -> dict[str, StateSet]:
        """`roa-K` for each of the numbered points that has a seed, `escapes` and `undecided`. They tile the domain."""

    @abstractmethod
    def require_invariant_set(self, controls: int | None) -> None: ...

    @abstractmethod
    def invariant_set(self, atlas: Atlas, controls: int | None, max_steps: int, journal: Journal) -> StateSet:
        """The states that so many controls can keep in the domain forever."""

    @abstractmethod
    def safety_filter(self, atlas: Atlas, safe: StateSet) -> ControlChooser:
        """For a set that `invariant_set` has given."""
