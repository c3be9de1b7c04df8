"""The graph that proves a set: cells, with an edge wherever a cell's states can land."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from pipeline.enclosure.cell_images import CellMap, Edges
from pipeline.enclosure.constraints import Constraints
from pipeline.enclosure.grid import Grid
from pipeline.enclosure.paving import leaves_meeting
from pipeline.numerics.arrays import Array, Floats, Integers, gather
from pipeline.numerics.deadline import checkpoint
from pipeline.system.loop import Loop

if TYPE_CHECKING:
    import networkx

UNDECIDED = "undecided"
CAUSES = {
    "undefined": "a formula may be undefined there or on the way",
    "unseen": "its centre was not seen to come to any known fate",
    "border": "a border between two fates runs through it",
    "wide": "its enclosure grows too wide, or lands on cells of different fates",
}
"""Why a cell is undecided. They are numbered from 1."""
DIGITS, _CELLS_AT_ONCE = 8, 1024
_KINDS: dict[str, type["CellGraph"]] = {}


@dataclass(frozen=True, eq=False)
class CellGraph(ABC):
    """Numbered closed cells, and edges with a number of steps each (Hsu, 1987; Osipenko, 2007).

    Take a state of a cell that has edges. Unless its trajectory leaves the domain or ends in a check's goal first,
    there is one of those edges after whose steps it lies in that edge's target. That holds under all disturbances and
    parameters.
    """

    label: ClassVar[str]
    """That of its nodes in a store."""
    loop: Loop
    prefix: str = field(default="c", kw_only=True)
    """What the ids of its cells begin with. All other fields are arrays, and are stored as they are."""
    sources: Integers
    targets: Integers
    lengths: Integers
    """The edges that are kept as such, sorted by source. Others are worked out when they are asked for."""

    def __init_subclass__(cls) -> None:
        _KINDS[cls.label] = cls

    @staticmethod
    def from_arrays(arrays: Mapping[str, Array], loop: Loop, prefix: str) -> "CellGraph":
        kind = _KINDS[str(arrays["label"])]
        return kind(loop, **{entry.name: arrays[entry.name] for entry in fields(kind)[2:]}, prefix=prefix)

    def to_arrays(self) -> dict[str, Array]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)[2:]} | {"label": np.array(self.label)}

    def ids(self, cells: Integers) -> Array:
        return numbered(self.prefix, cells)

    def to_networkx(self) -> "networkx.MultiDiGraph":
        """Nodes are the cells' ids, with their properties. Each edge has its `steps`, which are also its key."""
        import networkx

        graph, cells = networkx.MultiDiGraph(label=self.label), np.arange(len(self))
        ids, columns = self.ids(cells).astype(str).tolist(), self.properties(cells)
        for name, *row in zip(ids, *(column.tolist() for column in columns.values()), strict=True):
            graph.add_node(name, **{key: value for key, value in zip(columns, row, strict=True) if is_given(value)})
        for _, edges in self.edges():
            rows = zip(*(part.tolist() for part in edges), strict=True)
            graph.add_edges_from((ids[source], ids[target], steps, {"steps": steps}) for source, target, steps in rows)
        return graph

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def properties(self, cells: Integers) -> dict[str, Array]:
        """Those of their nodes. NaN, None and a negative count stand for null."""

    @abstractmethod
    def states_in(self, cells: Integers, shares: Floats) -> Floats:
        """One state of each, by the share of the way along each of its axes."""

    @abstractmethod
    def holding(self, states: Floats, rounding: float = 0.0) -> Integers:
        """Rows of a state's number and a cell that holds it, up to that share of the coordinates' size."""

    def edges_from(self, cells: Integers) -> Edges:
        """Sorted by source."""
        kept = Edges(self.sources, self.targets, self.lengths).take(_stretches(self.sources, cells))
        return Edges.join([kept, self._worked_out(cells)]).distinct()

    def edges(self, first: int = 0) -> Iterator[tuple[int, Edges]]:
        """Those of all cells from the `first` on, a batch at a time, each with the number of the next cell."""
        for start in range(first, len(self), _CELLS_AT_ONCE):
            checkpoint()
            yield (end := min(start + _CELLS_AT_ONCE, len(self))), self.edges_from(np.arange(start, end))

    @abstractmethod
    def _worked_out(self, cells: Integers) -> Edges: ...

    def __repr__(self) -> str:
        return f"<CellGraph of {len(self):,} cells>"


@dataclass(frozen=True, eq=False, repr=False)
class PavedGraph(CellGraph):
    """The leaves of a paving, which tile a domain. Each has a fate, and edges to the cells that its landings meet."""

    label = "Cell"
    children: Integers
    axes: Integers
    middles: Floats
    numbers: Integers
    """The paving's tree, and the number of each node that is a cell, or -1."""
    lower: Floats
    upper: Floats
    volumes: Floats
    names: Array
    fates: Integers
    parts: Integers
    """For each cell, places in `names`: that of all its states, and for an undecided one that of a part, or -1."""
    part_volumes: Floats
    steps: Integers
    """Within how many steps its states, or those of its part, meet their fate."""
    causes: Integers
    components: Integers
    """For a cell in a strongly connected component that has no way out, its number. Otherwise -1."""
    proofs: Integers
    landing_proofs: Integers
    landing_steps: Integers
    landing_boxes: Floats
    """A cell has the landings of its proof, which may be that of a larger cell. They are sorted by proof."""

    def __len__(self) -> int:
        return len(self.lower)

    def properties(self, cells: Integers) -> dict[str, Array]:
        names, has_part = np.array([*self.names.tolist(), None], object), self.parts[cells] >= 0
        return {
            "lower": self.lower[cells],
            "upper": self.upper[cells],
            "volume": self.volumes[cells],
            "fate": names[self.fates[cells]],
            "steps": self.steps[cells],
            "part": names[self.parts[cells]],
            "part_volume": np.where(has_part, self.part_volumes[cells], np.nan),
            "component": self.components[cells],
            "cause": np.array([None, *CAUSES], object)[self.causes[cells]],
        }

    def states_in(self, cells: Integers, shares: Floats) -> Floats:
        return _between(self.lower[cells], self.upper[cells], shares)

    def holding(self, states: Floats, rounding: float = 0.0) -> Integers:
        room = rounding * self._sizes
        pairs = self.meeting(np.nextafter(states - room, -np.inf), np.nextafter(states + room, np.inf))
        points, cells = states[pairs[:, 0]], pairs[:, 1]
        return pairs[((self.lower[cells] - room <= points) & (points <= self.upper[cells] + room)).all(axis=1)]

    def meeting(self, lower: Floats, upper: Floats) -> Integers:
        """Rows of a box's number and one of the cells that cover it."""
        pairs = leaves_meeting(self.children, self.axes, self.middles, lower, upper)
        pairs[:, 1] = self.numbers[pairs[:, 1]]
        return pairs[pairs[:, 1] >= 0]

    @cached_property
    def _sizes(self) -> Floats:
        return np.maximum(-self.lower.min(axis=0), self.upper.max(axis=0))

    def _worked_out(self, cells: Integers) -> Edges:
        """A state that has its fate from the start stays in its own cell. A cell of only those has no edge.

        Nor has a cell with a branch that leaves the domain later than all others land, as no edge would cover that.
        """
        proofs = self.proofs[cells]
        places = np.repeat(
            np.arange(len(cells)), np.diff(np.searchsorted(self.landing_proofs, [proofs, proofs + 1]), axis=0)[0]
        )
        rows, latest = _stretches(self.landing_proofs, proofs), np.zeros((2, len(cells)), np.int64)
        has_left = np.isnan(self.landing_boxes[rows, 0, 0])
        np.maximum.at(latest, (1 * has_left, places), self.landing_steps[rows])
        is_kept = ~has_left & (latest[0] >= latest[1])[places]
        sources, rows = cells[places[is_kept]], rows[is_kept]
        is_later = self.landing_steps[rows] > 0
        staying = np.intersect1d(sources[~is_later], sources[is_later])
        sources, rows = sources[is_later], rows[is_later]
        landings, targets = self.meeting(*np.swapaxes(self.landing_boxes[rows], 0, 1)).T
        later = Edges(sources[landings], targets, self.landing_steps[rows[landings]])
        return Edges.join([later, Edges(staying, staying, 0 * staying)])


@dataclass(frozen=True, eq=False, repr=False)
class GridGraph(CellGraph):
    """The cells of a sheared grid that the trajectories of a check can be in."""

    label = "Parallelotope"
    bounds: Floats
    halvings: Integers
    shear: Floats
    order: Integers
    keys: Integers
    closing_steps: Integers
    """If no edges are kept: within how many steps each cell is back within the cells, as its only entry."""

    @classmethod
    def of(cls, loop: Loop, grid: Grid, keys: Integers, edges: Edges, closing_steps: int | None) -> "GridGraph":
        bounds = np.array([grid.ticks[:, 0], grid.ticks[np.arange(len(grid.counts)), grid.counts]])
        steps, halvings = np.array([closing_steps] if closing_steps else [], np.int64), np.log2(grid.counts).astype(int)
        sources, targets, lengths = edges
        return cls(loop, sources, targets, lengths, bounds, halvings, grid.shear, grid.order, keys, steps)

    @cached_property
    def grid(self) -> Grid:
        return Grid.over(self.bounds[0], self.bounds[1], self.halvings, self.shear, self.order)

    def __len__(self) -> int:
        return len(self.keys)

    def properties(self, cells: Integers) -> dict[str, Array]:
        lower, upper = self.grid.boxes(self.keys[cells])
        return {"lower": lower, "upper": upper, "volume": (upper - lower).prod(axis=1)}

    def states_in(self, cells: Integers, shares: Floats) -> Floats:
        states = _between(*self.grid.boxes(self.keys[cells]), shares)
        for axis in self.order:
            states[:, axis] -= states @ self.shear[axis]
        return states

    def holding(self, states: Floats, rounding: float = 0.0) -> Integers:
        size = states.shape[1]
        room = rounding * (np.abs(states) + np.abs(states) @ np.abs(self.shear.T) + self.grid.widths)
        plain, places = self.grid._replace(shear=0 * self.shear), states + states @ self.shear.T
        corners = np.indices((2,) * size).reshape(size, -1).T * 2 - 1
        keys = plain.keys_at((places[:, None] + corners * room[:, None]).reshape(-1, size))
        pairs = np.column_stack([np.arange(len(keys)) >> size, np.searchsorted(self.keys, keys)])
        return np.unique(pairs[self.keys.take(pairs[:, 1], mode="clip") == keys], axis=0)

    def _worked_out(self, cells: Integers) -> Edges:
        """Each branch lands no later than it did in the proof, when fewer cells were known."""
        if not len(self.closing_steps) or not len(cells):
            return Edges.join([])
        free = CellMap.of(self.loop.unfolded, Constraints.of(self.loop.inputs), self.grid, int(self.closing_steps[0]))
        edges = free.under(known=self.keys, is_closed=True).of_cells(self.keys[cells]).edges
        return Edges(cells[edges.sources], np.searchsorted(self.keys, edges.targets), edges.steps)


def numbered(prefix: str, cells: Integers) -> Array:
    """Ids of one length, which sort as the cells' numbers do."""
    letters = np.empty((len(cells), len(prefix) + DIGITS), np.uint8)
    letters[:, : len(prefix)] = np.frombuffer(prefix.encode(), np.uint8)
    letters[:, len(prefix) :] = cells[:, None] // 10 ** np.arange(DIGITS)[::-1] % 10 + ord("0")
    return letters.view(f"S{letters.shape[1]}").ravel()


def is_given(value: object) -> bool:
    """False for what stands for null among a cell's properties."""
    return value is not None and value == value and not (isinstance(value, int) and value < 0)


def _between(lower: Floats, upper: Floats, shares: Floats) -> Floats:
    return (lower + shares * (upper - lower)).clip(lower, upper)


def _stretches(values: Integers, wanted: Integers) -> Integers:
    """The places in sorted values of each wanted one, in turn."""
    starts = np.searchsorted(values, np.column_stack([wanted, wanted + 1]).astype(values.dtype)).ravel()
    return gather(starts, 2 * np.arange(len(wanted)))[0]
