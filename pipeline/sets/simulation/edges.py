"""What the edges of a graph of cells claim, put to simulated states."""

from collections.abc import Callable, Iterator

import numpy as np

from pipeline.enclosure.cell_images import Edges
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Integers
from pipeline.numerics.deadline import checkpoint
from pipeline.sets.cell_graph import CellGraph
from pipeline.sets.claims.claim import Claim
from pipeline.sets.simulation.simulator import named
from pipeline.system.closed_loop import ClosedLoop


def missed_edges(
    loop: ClosedLoop,
    graph: CellGraph,
    claim: Claim,
    count: int = 64,
    edges_from: Callable[[Integers], Edges] | None = None,
) -> Iterator[str]:
    """States of so many cells, some on their borders, must each take an edge. Those may be given, as a store has them."""
    random, step = np.random.default_rng(0), loop.step
    cells = np.unique(random.integers(len(graph), size=count)) if count < len(graph) else np.arange(len(graph))
    edges = graph.edges_from(step, cells) if edges_from is None else edges_from(cells)
    cells = np.repeat(np.unique(edges.sources), 2)
    starts = graph.states_in(cells, random.uniform(-0.2, 1.2, (len(cells), step.inputs)))
    present, parameters, has_ended = starts, step.parameters.drawn(random, len(cells)), claim.ending(loop)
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
        cells, starts, present, parameters, last = (
            part[is_going] for part in (cells, starts, present, parameters, last)
        )
        if not len(cells):
            return
        present = step(present, step.disturbance.drawn(random, len(cells)), parameters=parameters)
