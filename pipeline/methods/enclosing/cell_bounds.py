"""An affine bound of a network's outputs on each cell of a grid."""

import numpy as np

from pipeline.enclosure.forms import CENTRE, COLUMNS, SPREAD, SUMMING
from pipeline.enclosure.hybridization import DEVIATION, SHIFT, SLOPES, middles_of
from pipeline.enclosure.layers import ERROR, FIRST, VALUE, FlatNetwork, LayerTables, flattened, new_tables, run_network
from pipeline.network.network import Network
from pipeline.numerics.arrays import Floats, Integers
from pipeline.numerics.compiled import kernel
from pipeline.numerics.cores import in_parallel, stretches
from pipeline.numerics.deadline import checkpoint

_CELLS_AT_ONCE = 128


def cell_bounds(network: Network, extents: Floats, count: int, room: Floats) -> Floats:
    """For `count` cells along each axis of a box, each wider by `room`. LEAST and MOST are left at zero."""
    size, flat, centres = network.inputs, flattened(network), middles_of(extents, count)
    generators = np.diag(np.ptp(extents, axis=0) / count / 2 + room)
    bounds = np.zeros((len(centres), network.outputs, SLOPES + size))

    def bound(some: slice) -> None:
        checkpoint()
        forms = np.zeros((size, len(COLUMNS)))
        forms[:, SPREAD] = generators.diagonal()
        _relax(flat, new_tables(flat), np.arange(size), generators, forms, centres[some], bounds[some])

    in_parallel(bound, stretches(len(centres), _CELLS_AT_ONCE))
    return bounds


@kernel
def _relax(
    network: FlatNetwork, layers: LayerTables, inputs: Integers, generators: Floats, forms: Floats, centres: Floats,
    bounds: Floats,
) -> None:  # fmt: skip
    table = layers.values[len(network.sizes) % 2]
    for cell in range(len(centres)):
        for axis in range(len(inputs)):
            forms[axis, CENTRE] = centres[cell, axis]
        count = run_network(network, layers, inputs, generators, forms, len(inputs))
        for output in range(bounds.shape[1]):
            shift, deviation = table[VALUE, output], table[ERROR, output]
            for axis in range(len(inputs)):
                bounds[cell, output, SLOPES + axis] = table[FIRST + axis, output]
                shift -= table[FIRST + axis, output] * centres[cell, axis]
            for column in range(FIRST + len(inputs), count):
                deviation += abs(table[column, output])
            bounds[cell, output, SHIFT], bounds[cell, output, DEVIATION] = shift, deviation * SUMMING
