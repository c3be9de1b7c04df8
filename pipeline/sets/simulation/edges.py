"""What the edges of a graph of cells claim, put to simulated states."""

from collections.abc import Callable, Iterator

import numpy as np

from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Flags, Floats
from pipeline.numerics.deadline import checkpoint
from pipeline.sets.cell_graph import CellGraph
from pipeline.sets.simulation.simulator import named
from pipeline.system.closed_loop import ClosedLoop


def missed_edges(
    loop: ClosedLoop, graph: CellGraph, has_ended: Callable[[Floats, Floats], Flags], count: int = 64
) -> Iterator[str]:
    """States of so many cells, some on their borders, must each take an edge, unless its trajectory ends."""
    random, step = np.random.default_rng(0), loop.step
    edges = graph.edges_from(np.sort(random.permutation(len(graph))[:count]))
    cells = np.repeat(np.unique(edges.sources), 2)
    starts = graph.states_in(cells, random.uniform(-0.2, 1.2, (len(cells), step.inputs)))
    present, parameters = starts, step.parameters.drawn(random, len(cells))
    last = np.repeat(edges.steps[np.diff(edges.sources, append=-1) != 0], 2)
    for done in range(int(last.max(initial=-1)) + 1):
        checkpoint()
        is_going, due = ~has_ended(present, parameters), edges.take(edges.steps == done)
        if len(due.sources):
            states, holders = graph.holding(np.nan_to_num(present), tolerance.MARGIN).T
            taken = np.isin(
                cells[states] * len(graph) + holders, due.sources.astype(np.int64) * len(graph) + due.targets
            )
            is_going[states[taken]] = False
        yield from named(starts[is_going & (last == done)], "takes none of its cell's edges")
        is_going &= last > done
        cells, last = cells[is_going], last[is_going]
        starts, present, parameters = (part[is_going] for part in (starts, present, parameters))
        if not len(cells):
            return
        present = step(present, step.disturbance.drawn(random, len(cells)), parameters=parameters)
