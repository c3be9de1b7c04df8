"""The arrays in which one thread carries one set of states forward. Kernels allocate nothing else."""

from typing import NamedTuple

from pipeline.enclosure.layers import LayerTables
from pipeline.numerics.arrays import Floats, Integers
from pipeline.numerics.records import record

SYMBOLS, TICKS, LEVEL, FLAGS, ROOM, LEAST_LEVEL, IS_CANCELLED = STATUS = range(7)
"""The entries of `Workspace.status`: the symbols in use; the time within the period; how often the period is halved for
a substep; what has gone wrong; the most symbols that fit; the least LEVEL; and a signal from another thread to stop."""


@record
class TaylorScratch(NamedTuple):
    """What one substep works out on its way, for each state."""

    next_low: Floats
    next_high: Floats
    """The box that Picard's operator gives for the present guess at the a priori enclosure."""
    direct: Floats
    """How far a varying disturbance moves the state through the state's own rate."""
    indirect: Floats
    """How far it does so through the other states."""
    deviation: Floats
    """A bound on the two together."""
    half_widths: Floats
    """Of each disturbance's bounds."""


@record
class ReductionScratch(NamedTuple):
    """What merging symbols works out on its way."""

    units: Floats
    """For each register, the size by which its generators are compared."""
    remainders: Floats
    """For each register, what the merged symbols leave over."""
    squares: Floats
    products: Floats
    costs: Floats
    """For each symbol: its squared length, its product with the symbol in hand, and what merging it would lose."""
    removed: Floats
    """The generators that are to be enclosed, as columns."""
    parallelotope: Floats
    """Those that enclose them."""


@record
class Workspace(NamedTuple):
    """A zonotope of states on its way. Row r of `generators` and of `forms` is the affine form in register r."""

    generators: Floats
    forms: Floats
    bounds: Floats
    """Plain intervals of the registers, over a whole substep."""
    status: Integers
    disturbances: Floats
    """The LOW and HIGH bound of each disturbance in the present period."""
    chord_gap: Floats
    """How far each state may have been, during the last substep, from the straight line between that substep's ends."""
    taylor: TaylorScratch
    reduction: ReductionScratch
    layers: LayerTables
