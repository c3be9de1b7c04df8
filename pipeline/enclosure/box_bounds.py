"""An affine bound of a network's outputs on each of some boxes of inputs."""

import numpy as np

from pipeline.enclosure.forms import CENTRE, COLUMNS, SPREAD, SUMMING
from pipeline.enclosure.hybridization import DEVIATION, SHIFT, SLOPES, middles_of
from pipeline.enclosure.layers import (
    ERROR,
    FIRST,
    UNITS,
    VALUE,
    FlatNetwork,
    LayerTables,
    flattened,
    new_tables,
    run_network,
)
from pipeline.network.network import Network
from pipeline.numerics.arrays import Floats, Integers
from pipeline.numerics.compiled import kernel
from pipeline.numerics.cores import in_parallel, stretches
from pipeline.numerics.deadline import checkpoint

_CELLS_AT_ONCE = 128


def cell_bounds(network: Network, extents: Floats, count: int, room: Floats) -> Floats:
    """For `count` cells along each axis of a box, each wider by `room`."""
    centres = middles_of(extents, count)
    return box_bounds(
        flattened(network), centres, np.tile(np.ptp(extents, axis=0) / count / 2 + room, (len(centres), 1))
    )


def box_bounds(network: FlatNetwork, centres: Floats, radii: Floats) -> Floats:
    """LEAST and MOST are left at zero. The caller allows for the rounding of SHIFT, the value at the origin."""
    size = centres.shape[1]
    bounds = np.zeros((len(centres), network.sizes[-1, UNITS], SLOPES + size))

    def bound(some: slice) -> None:
        checkpoint()
        generators, forms = np.zeros((size, size)), np.zeros((size, len(COLUMNS)))
        _relax(
            network, new_tables(network), np.arange(size), generators, forms, centres[some], radii[some], bounds[some]
        )

    in_parallel(bound, stretches(len(centres), _CELLS_AT_ONCE))
    return bounds


@kernel
def _relax(
    network: FlatNetwork, layers: LayerTables, inputs: Integers, generators: Floats, forms: Floats, centres: Floats,
    radii: Floats, bounds: Floats,
) -> None:  # fmt: skip
    table = layers.values[len(network.sizes) % 2]
    for cell in range(len(centres)):
        for axis in range(len(inputs)):
            forms[axis, CENTRE] = centres[cell, axis]
            generators[axis, axis] = forms[axis, SPREAD] = radii[cell, axis]
        count = run_network(network, layers, inputs, generators, forms, len(inputs))
        for output in range(bounds.shape[1]):
            shift, deviation = table[VALUE, output], table[ERROR, output]
            for axis in range(len(inputs)):
                bounds[cell, output, SLOPES + axis] = table[FIRST + axis, output]
                shift -= table[FIRST + axis, output] * centres[cell, axis]
            for column in range(FIRST + len(inputs), count):
                deviation += abs(table[column, output])
            bounds[cell, output, SHIFT], bounds[cell, output, DEVIATION] = shift, deviation * SUMMING
