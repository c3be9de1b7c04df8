"""Checks whose branches must merge: every few steps, they land on the cells of a grid and go on from those."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from pipeline.enclosure.cell_images import CellMap, Edges, Images
from pipeline.enclosure.closure import Closure
from pipeline.enclosure.constraints import Constraints
from pipeline.enclosure.instructions import HIGH, LOW
from pipeline.numerics.arrays import Floats, Integers, gather, starts_of
from pipeline.numerics.journal import Snapshot
from pipeline.sets.cell_graph import GridGraph

_CELLS_AT_ONCE, _MOST_CELLS, _MOST_EDGES = 2048, 2**20, 2**25


class Proof(NamedTuple):
    """That no trajectory breaks a constraint."""

    graph: GridGraph
    bounds: Floats
    """The LOW and HIGH of each state, for each stretch of `steps_each`. The last also holds at all later times."""
    steps_each: int
    arrival: int | None
    """With a goal, a step by which all trajectories have ended there."""


class Progress(NamedTuple):
    """The substeps of one batch, the cells so far, and what a later run could go on from."""

    work: int
    cells: int
    snapshot: Snapshot


Attempt = Generator[Progress, None, Proof | None]
"""It reports after each batch of cells, and gives None if a cell fails or there are too many."""


class Schedule(NamedTuple):
    """The constraints of a check in time. Its goal, if any, must be met by `steps`."""

    table: Constraints
    steps: int
    is_endless: bool = False
    """Whether the constraints that last to `steps` go on for ever."""


class _Stretch:
    """The images of cells over stretches of time that have the same constraints. Each is worked out once."""

    def __init__(self, cells: CellMap) -> None:
        self._cells, self.keys, self._parts = cells, np.zeros(0, np.int64), list[Images]()

    def add(self, keys: Integers) -> Images:
        found = self._cells.of_cells(keys)
        edges = found.edges.distinct()
        self._parts.append(
            found._replace(edges=edges._replace(sources=(edges.sources + len(self.keys)).astype(np.int32)))
        )
        self.keys = np.append(self.keys, keys)
        return found

    @property
    def count(self) -> int:
        return sum(len(part.edges.targets) for part in self._parts)

    @property
    def images(self) -> Images:
        if len(self._parts) > 1:
            *columns, edges = zip(*self._parts, strict=True)
            self._parts = [Images._make([*map(np.concatenate, columns), Edges.join(edges)])]
        return self._parts[0]

    def of(self, keys: Integers) -> tuple[Integers, Floats, int]:
        """The cells that some lead to, the bounds on the way, and the last step at which one may end, or -1."""
        order, images = np.argsort(self.keys), self.images
        places = order[np.searchsorted(self.keys, keys, sorter=order)]
        starts = starts_of(np.bincount(images.edges.sources, minlength=len(self.keys)))
        return (
            np.unique(images.edges.targets[gather(starts, places)[0]]),
            _hull(images.bounds[places]),
            int(images.arrival[places].max()),
        )


def prove(
    cells: CellMap, schedule: Schedule, starts: tuple[Floats, Floats], likely: Integers, saved: Snapshot
) -> Attempt:
    """Given boxes of starting states: follow the set of cells that they can be in.

    Each edge takes the same steps, so that set is known for each multiple of those. An endless schedule stays the same
    from some time on, and then it is enough that the cells are closed. They start out with the `likely` ones.
    """
    length, stretches, seen = cells.rules.steps, dict[bytes, _Stretch](), set[int]()
    time, has_goal = min(length, schedule.steps), len(schedule.table.goals) > 0
    first = cells.under(constraints=schedule.table.shifted(0, time), steps=time, are_cells=False).of_boxes(*starts)
    yield Progress(int(first.work.sum()), 0, saved)
    if not first.is_clear.all():
        return None
    keys, bounds, arrival = np.unique(first.edges.targets), [_hull(first.bounds)], int(first.arrival.max())
    while len(keys) and not (schedule.is_endless and time >= schedule.table.last_change):
        if time == schedule.steps:
            break
        table = schedule.table.shifted(time, steps := min(length, schedule.steps - time))
        name = table.rules.tobytes() + table.goals.tobytes() + steps.to_bytes(4)
        stretch = stretches.setdefault(name, _Stretch(cells.under(constraints=table, steps=steps)))
        missing = np.setdiff1d(keys, stretch.keys, assume_unique=True)
        for start in range(0, len(missing), _CELLS_AT_ONCE):
            found = stretch.add(missing[start : start + _CELLS_AT_ONCE])
            yield Progress(int(found.work.sum()), len(stretch.keys), {})
            if not found.is_clear.all() or len(stretch.keys) > _MOST_CELLS or stretch.count > _MOST_EDGES:
                return None
        keys, hull, last = stretch.of(keys)
        arrival, time, bounds = time + last if last >= 0 else arrival, time + steps, [*bounds, hull]
        if has_goal and hash(keys.tobytes()) in seen:
            return None  # a cycle
        seen |= {hash(keys.tobytes())}
        yield Progress(len(keys) // 8, len(stretch.keys), {})
    if has_goal and len(keys):
        return None
    if not (schedule.is_endless and len(keys)):
        return Proof(
            _graph(cells, list(stretches.values()), keys), np.array(bounds), length, arrival if has_goal else None
        )
    closure = Closure(
        cells.under(constraints=schedule.table.shifted(time, length), lists_known=False), np.append(keys, likely)
    )
    if saved:
        closure.restore(saved)
    while not closure.is_closed:
        before = closure.work
        closure.advance()
        yield Progress(closure.work - before, len(closure.keys), closure.snapshot())
        if closure.failed or len(closure.keys) > _MOST_CELLS:
            return None
    graph = GridGraph.of(cells.loop, cells.rules.grid, closure.keys, Edges.join([]), length)
    return Proof(graph, np.array([*bounds, _hull(closure.snapshot()["ways"])]), length, None)


def _hull(bounds: Floats) -> Floats:
    return np.array([bounds[:, LOW].min(axis=0), bounds[:, HIGH].max(axis=0)])


def _graph(cells: CellMap, stretches: list[_Stretch], last: Integers) -> GridGraph:
    keys = np.unique(np.concatenate([last, *(stretch.keys for stretch in stretches)]))
    edges = Edges.join(
        Edges(np.searchsorted(keys, stretch.keys)[own.sources], np.searchsorted(keys, own.targets), own.steps)
        for stretch in stretches
        for own in [stretch.images.edges]
    )
    return GridGraph.of(cells.loop, cells.rules.grid, keys, edges.distinct(), None)
