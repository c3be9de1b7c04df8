"""Atlases as users hold them: each knows the closed loop that it was marched for, so analyses need nothing else."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from pipeline.errors import InputError
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.marching import atlas
from pipeline.marching.memory import MemoryAtlas, checked_batches, marched
from pipeline.marching.regions import RegionBatch
from pipeline.network.network import Network
from pipeline.numerics.arrays import Floats, as_floats
from pipeline.numerics.cores import worker_count
from pipeline.system.closed_loop import ClosedLoop
from pipeline.system.loop import Loop

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Atlas(atlas.Atlas):
    """The regions on which a network is affine over a domain, and which of them share a facet.

    Iterating gives each `Region`, and `atlas[id]` gives one. For a `Loop` around formulas, these are the controller's
    regions, and there are none if it observes a function of the states that is not affine.
    """

    loop: ClosedLoop
    """The system that analyses of this atlas are about."""

    def plot(self, ax: "Axes | None" = None, *, color: str = "random", names: Sequence[str] | None = None) -> "Axes":
        """Draw the regions: under the graph for one free input, and as a slice through the middle for over two.

        `color` is "random", "plain", "determinant" or "spectral-radius". `names` label the inputs.
        """
        from pipeline.drawing.axes import plot_atlas

        return plot_atlas(self.loop, self, ax, color, names)


class _InMemory(MemoryAtlas, Atlas):
    def __init__(self, loop: ClosedLoop, found: MemoryAtlas) -> None:
        super().__init__(loop.partition, found.batches, found.complete)
        self.loop = loop


def march(
    network: Network | Loop,
    domain: Polyhedron | None = None,
    *,
    workers: int | None = 1,
    engine: str = "auto",
    start: ArrayLike | None = None,
) -> Iterator[RegionBatch]:
    """Stream the network's regions over the domain (default: all of Rⁿ), each next to an earlier one.

    `workers` is the number of threads, or None for all cores. `engine` is "vertex", "lp", or "auto" to choose by
    dimension. `start` is a state to begin at. After the last batch, a tessellation that fails its closing check raises
    `PolymarchError`.
    """
    loop = ClosedLoop(network, domain, engine=engine)
    return checked_batches(loop.partition, worker_count(workers), _first_state(loop, start))


def enumerate_regions(
    network: Network | Loop,
    domain: Polyhedron | None = None,
    *,
    workers: int | None = 1,
    engine: str = "auto",
    start: ArrayLike | None = None,
) -> Atlas:
    """All that `march` finds, in memory and in any order. If the closing check fails, it warns and is not `complete`.

    >>> absolute = Network([([[1], [-1]], [0, 0]), ([[1, 1]], [0])])
    >>> atlas = enumerate_regions(absolute, Polyhedron.box([-1], [2]))
    >>> len(atlas), len(atlas.edges), atlas.locate([-0.5]).C.tolist()
    (2, 1, [[-1.0]])
    """
    loop = ClosedLoop(network, domain, engine=engine)
    return _InMemory(loop, marched(loop.partition, worker_count(workers), _first_state(loop, start)))


def _first_state(loop: ClosedLoop, start: ArrayLike | None) -> Floats | None:
    loop.partition.warn_beyond_limits()
    point = None if start is None else as_floats(start, "start", 1)
    if point is not None and not loop.space.domain.contains(point):
        raise InputError("start must be a state of the domain")
    return point
