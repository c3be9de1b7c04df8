"""An affine enclosure: how far one layer of a loop's network is from an affine map.

The vertices of the regions tell that exactly. A trained controller is often nearly affine, because its kinks cancel.
Relaxing each neuron adds them up instead.
"""

from collections.abc import Iterator

import numpy as np

from pipeline.enclosure.layers import ERROR, FIRST, MOST_DIRECTIONS, VALUE, AffineEnclosures, no_enclosures
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Shapes, intersect
from pipeline.marching.atlas import Atlas
from pipeline.network.network import Network
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats
from pipeline.numerics.deadline import checkpoint
from pipeline.operations.piecewise import LEAKY_RELU
from pipeline.sets.pieces import all_regions
from pipeline.system.closed_loop import ClosedLoop

_MOST_VERTICES, _SAMPLES, _VALUES_AT_ONCE = 2**22, 1024, 2**21
_SHARES = 1 / 8, 1 / 4, 1 / 2
"""The sizes of the boxes around each seed, as shares of the domain's."""


def enclose_layer(system: ClosedLoop, atlas: Atlas, middles: Floats) -> AffineEnclosures:
    """On some boxes around the given states, and on the whole domain. They hold for no state outside it."""
    loop, network, size = system.step, system.network, system.space.dimension
    is_tiled = loop.equations.observed == loop.equations.states
    if not is_tiled or len(network.layers) < 2 or len(atlas) << size > _MOST_VERTICES:
        return no_enclosures()
    cells, (lower, upper) = all_regions(atlas), system.space.bounds
    samples = np.random.default_rng(0).uniform(lower, upper, (_SAMPLES, size))
    few = samples[: 16 * size]
    ranks = [len(_model(few, values)[1]) for values in _before_kinks(network, few)]
    layer = min(range(1, len(ranks)), key=lambda layer: ranks[layer] or np.inf)
    if not 0 < ranks[layer] <= MOST_DIRECTIONS:
        return no_enclosures()
    boxes = [middle + np.outer([-share, share], upper - lower) / 2 for share in _SHARES for middle in middles]
    boxes.append(np.outer([-np.inf, np.inf], np.ones(size)))
    tables = []
    for box in boxes:
        low, high = np.maximum(box[0], lower), np.minimum(box[1], upper)
        inside = low + (samples - lower) / (upper - lower) * (high - low)
        model = _model(inside, list(_before_kinks(network, inside))[layer])
        tables.append(_table(network, layer, *model, _vertices(cells.shapes, box), np.maximum(-lower, upper)))
    return AffineEnclosures(layer, np.array(boxes), np.array(tables))


def _before_kinks(network: Network, states: Floats) -> Iterator[Floats]:
    for layer in network.layers:
        values = states @ layer.weights.T + layer.bias
        yield values
        states = LEAKY_RELU.value(values, layer.off_gain)


def _model(states: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The least-squares matrix, with the shift as a last row; and orthonormal rows along which the values leave it."""
    middle, spread = states.mean(axis=0), np.ptp(states, axis=0)
    slopes = np.linalg.lstsq((states - middle) / spread, values - values.mean(axis=0), rcond=None)[0] / spread[:, None]
    shift = values.mean(axis=0) - middle @ slopes
    _, lengths, directions = np.linalg.svd(values - states @ slopes - shift, full_matrices=False)
    return np.vstack([slopes, shift]), directions[lengths > tolerance.THIN * max(lengths[0], np.abs(values).max())]


def _vertices(regions: Shapes, box: Floats) -> Floats:
    """Those of the regions' parts in a box, which is a little widened."""
    if np.isfinite(box).all():
        near = np.flatnonzero(((regions.upper >= box[0]) & (regions.lower <= box[1])).all(axis=1))
        boundary = Polyhedra.boxes(box[:1], box[1:], regions.scale).widened(tolerance.THIN)
        regions = intersect(regions.polyhedra, boundary, near, 0 * near, keep_flat=True).shapes
    return regions.generators.points[:, :-1]


def _table(network: Network, layer: int, model: Floats, directions: Floats, vertices: Floats, sizes: Floats) -> Floats:
    """What is left of the model is affine on each region, so it is greatest at a vertex."""
    directions, least, most = directions[:MOST_DIRECTIONS], [], []
    width = max(len(earlier.bias) for earlier in network.layers)
    for some in np.array_split(vertices, len(vertices) * width // _VALUES_AT_ONCE + 1):
        checkpoint()
        left = list(_before_kinks(network, some))[layer] - some @ model[:-1] - model[-1]
        along = left @ directions.T
        parts = np.hstack([along, left - along @ directions])
        least.append(parts.min(axis=0))
        most.append(parts.max(axis=0))
    low, high, count = np.min(least, axis=0), np.max(most, axis=0), len(directions)
    terms = sizes
    for earlier in network.layers[: layer + 1]:
        terms = (np.abs(earlier.weights) @ terms + np.abs(earlier.bias)) * np.maximum(np.abs(earlier.off_gain), 1)
    table = np.zeros((FIRST + len(sizes) + MOST_DIRECTIONS, len(terms)))
    table[VALUE] = model[-1] + (low + high)[:count] / 2 @ directions
    table[ERROR] = np.maximum(-low, high)[count:] + tolerance.MARGIN * (terms + sizes @ np.abs(model[:-1]))
    table[FIRST : FIRST + len(sizes)] = model[:-1]
    table[FIRST + len(sizes) :][:count] = (high - low)[:count, None] / 2 * directions
    return table
