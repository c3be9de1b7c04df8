"""An affine enclosure: how far one layer of a loop's network is from an affine map.

The vertices of the regions tell that exactly, and without regions, a grid of small cells comes close. A trained
controller is often nearly affine, because its kinks cancel. Relaxing each neuron adds them up instead.
"""

from collections.abc import Iterator
from itertools import cycle
from typing import NamedTuple

import numpy as np
import scipy

from pipeline.enclosure.box_bounds import cell_bounds
from pipeline.enclosure.hybridization import DEVIATION, MOST_MET, SHIFT, SLOPES, Grids, merged
from pipeline.enclosure.instructions import ranges
from pipeline.enclosure.layers import ERROR, FIRST, MOST_DIRECTIONS, VALUE, AffineEnclosures, no_enclosures
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.shapes import Shapes, intersect
from pipeline.marching.atlas import Atlas
from pipeline.marching.estimate import estimated_regions
from pipeline.marching.memory import marched
from pipeline.marching.partition import PartitionProblem
from pipeline.network.network import Layer, Network
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, power_of_two, starts_of
from pipeline.numerics.deadline import checkpoint
from pipeline.sets.pieces import all_regions
from pipeline.system.closed_loop import ClosedLoop

_MOST_VERTICES, _SAMPLES, _VALUES_AT_ONCE = 2**22, 1024, 2**21
_CELLS_EACH_WEIGHT, _MOST_CELLS, _MANY_WEIGHTS = 2, 2**17, 2**13
_MOST_INPUTS, _FEW_REGIONS = 8, 20_000
_SHARES = 1 / 8, 1 / 4, 1 / 2
"""The sizes of the boxes around each seed, as shares of the domain's."""
_FINE_SHARES = 0.5 ** np.array([7, 6, 5, 4, 3, 2, 1.5, 1, 0.5])
"""Each box's errors must be so small that its states are still led into the next one."""


class _Grid(NamedTuple):
    box: Floats
    extents: Floats
    count_along: int
    bounds: Floats
    table: Floats


def enclose_layer(system: ClosedLoop, atlas: Atlas, middles: Floats) -> AffineEnclosures:
    """On some boxes around the given states, and on the whole domain. They hold for no state outside it."""
    network, size, (lower, upper) = system.network, system.network.inputs, system.space.bounds
    if len(network.layers) < 2:
        return no_enclosures()
    if system.step.equations.observed != system.step.equations.states:
        if (seen := _as_observed(system, middles)) is None:
            return no_enclosures()
        (lower, upper), middles, atlas = seen
    is_tiled = 0 < len(atlas) << size <= _MOST_VERTICES and atlas.fits_in_memory and atlas.complete
    samples = np.random.default_rng(0).uniform(lower, upper, (_SAMPLES, size))
    few = samples[: 16 * size]
    ranks = [
        len(_model(few, values / power_of_two(np.abs(values).max(axis=0)))[1]) for values in _before_kinks(network, few)
    ]
    layer = min(range(1, len(ranks)), key=lambda layer: ranks[layer] or np.inf)
    if not 0 < ranks[layer] <= MOST_DIRECTIONS:
        return no_enclosures()
    shares = np.append(np.repeat(_SHARES if is_tiled else _FINE_SHARES, len(middles)), 1.0)
    boxes = [
        middle + np.outer([-share, share], upper - lower) / 2 for share, middle in zip(shares[:-1], cycle(middles))
    ]
    boxes.append(np.outer([-np.inf, np.inf], np.ones(size)))
    sizes, weights = np.maximum(-lower, upper), sum(own.weights.size for own in network.layers[: layer + 1])
    grids = []
    for box, share in zip(boxes, shares, strict=True):
        low, high = extents = np.clip(box, lower, upper)
        inside = low + (samples - lower) / (upper - lower) * (high - low)
        model, found = _model(inside, list(_before_kinks(network, inside))[layer])
        directions = np.zeros((ranks[layer], found.shape[1]))
        directions[: len(found)] = found[: len(directions)]
        residual, count = _residual(network, layer, model, directions), 1 if is_tiled else _count(weights, share, size)
        if is_tiled:
            bounds = _bounds_at(residual, _vertices(all_regions(atlas).shapes, box))
        else:
            bounds = cell_bounds(residual, extents, count, tolerance.THIN * sizes)
        table = _table(network, layer, model, directions, bounds, sizes)
        if np.isfinite(table).all() and np.isfinite(bounds).all() and (low < high).all():
            for factor in _factors(count, size):
                coarser = merged(bounds[:, : len(directions)], extents, count, factor)
                grids.append(_Grid(box, extents, count // factor, coarser, table))
    return _joined(layer, grids, not is_tiled and weights > _MANY_WEIGHTS) if grids else no_enclosures()


def _as_observed(system: ClosedLoop, middles: Floats) -> tuple[Floats, Floats, Atlas] | None:
    """If what is observed is affine: its bounds over the domain, its values at some states, and an atlas on them.

    That is empty if the network has no regions, or many.
    """
    loop, network = system.step, system.network
    equations, graph = loop.equations, loop.equations.graph
    parts = {part for node in equations.observed for part in graph.affine_parts(node)}
    if network.inputs > _MOST_INPUTS or any(graph.nodes[part].operation for part in parts):
        return None
    box = np.zeros((max(equations.outputs) + 1, 2))
    box[equations.states] = np.transpose(system.space.bounds)
    for nodes, known in (equations.parameters, loop.parameters), (equations.disturbances, loop.disturbance):
        box[nodes] = np.column_stack([known.lower, known.upper])
    points = np.tile(box.mean(axis=1), (len(middles), 1))
    points[:, equations.states] = middles
    bounds, centres = (
        ranges(graph, equations.observed, box),
        ranges(graph, equations.observed, np.stack([points] * 2, -1)),
    )
    if (
        bounds is None
        or centres is None
        or not (np.diff(bounds)[:, 0] > tolerance.THIN * np.abs(bounds).max(axis=1)).all()
    ):
        return None
    partition = PartitionProblem.empty(network.sha256, network.inputs, domain := Polyhedron.box(*bounds.T))
    if not network.smooth_activations:
        own = PartitionProblem(network.before_squash, domain)
        partition = own if estimated_regions(own) <= _FEW_REGIONS else partition
    return bounds.T, centres.mean(axis=-1), marched(partition)


def _joined(layer: int, grids: list[_Grid], is_quicker: bool) -> AffineEnclosures:
    boxes, extents, counts, bounds, tables = zip(*grids, strict=True)
    starts = starts_of(list(map(len, bounds)))
    residuals = Grids(np.array(boxes), np.array(extents), np.array(counts), starts, np.concatenate(bounds))
    return AffineEnclosures(layer, residuals, np.array(tables), is_quicker)


def _count(weights: int, share: float, size: int) -> int:
    """Cells along an axis, which can be halved again and again. The more weights, the more a cell's bound errs.

    It errs with the square of the cell's width, so the grids of small boxes err in proportion to those boxes.
    """
    wanted = min(_CELLS_EACH_WEIGHT * weights, _MOST_CELLS) ** (1 / size) * min(2 * np.sqrt(share), 1.0)
    coarsest, unit = int(MOST_MET ** (1 / size) + 1e-9), 1
    while wanted > (coarsest + 0.5) * unit:
        unit *= 2
    return max(round(wanted / unit), 1) * unit


def _factors(count: int, size: int) -> Iterator[int]:
    yield (factor := 1)
    while (count // factor) ** size > MOST_MET and count // factor % 2 == 0:
        yield (factor := 2 * factor)


def _before_kinks(network: Network, states: Floats) -> Iterator[Floats]:
    for layer in network.layers:
        values = states @ layer.weights.T + layer.bias
        yield values
        states = layer.activate(values.copy())


def _model(states: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The least-squares matrix, with the shift as a last row; and orthonormal rows along which the values leave it."""
    middle, spread = states.mean(axis=0), np.ptp(states, axis=0)
    slopes = np.linalg.lstsq((states - middle) / spread, values - values.mean(axis=0), rcond=None)[0] / spread[:, None]
    shift = values.mean(axis=0) - middle @ slopes
    left = values - states @ slopes - shift
    is_bent = np.linalg.norm(left, axis=0) > tolerance.THIN * np.abs(values).max(axis=0)  # each in its own units
    _, lengths, directions = np.linalg.svd(left * is_bent, full_matrices=False)
    return np.vstack([slopes, shift]), directions[lengths > tolerance.THIN * lengths[0]]


def _vertices(regions: Shapes, box: Floats) -> Floats:
    """Those of the regions' parts in a box, which is a little widened."""
    if np.isfinite(box).all():
        near = np.flatnonzero(((regions.upper >= box[0]) & (regions.lower <= box[1])).all(axis=1))
        boundary = Polyhedra.boxes(box[:1], box[1:], regions.scale).widened(tolerance.THIN)
        regions = intersect(regions.polyhedra, boundary, near, 0 * near, keep_flat=True).shapes
    return regions.generators.points[:, :-1]


def _residual(network: Network, layer: int, model: Floats, directions: Floats) -> Network:
    """What the model leaves of a layer: its part along each direction, and then the rest for each unit."""
    identity, last = np.eye(network.inputs), network.layers[layer]
    layers: list[Layer] = []
    for earlier in network.layers[:layer]:
        own = earlier.weights
        weights = scipy.linalg.block_diag(own, identity) if layers else np.vstack([own, identity])
        layers.append(Layer(weights, np.append(earlier.bias, 0 * identity[0]), earlier.leak, smooth=earlier.smooth))
    parts = np.vstack([directions, np.eye(len(last.bias)) - directions.T @ directions])
    return Network([*layers, (parts @ np.hstack([last.weights, -model[:-1].T]), parts @ (last.bias - model[-1]))])


def _bounds_at(residual: Network, vertices: Floats) -> Floats:
    """For a grid of one cell. The residual is affine on each region, so it is greatest at a vertex."""
    least, most, width = [], [], max(len(layer.bias) for layer in residual.layers)
    for some in np.array_split(vertices, len(vertices) * width // _VALUES_AT_ONCE + 1):
        checkpoint()
        least.append((values := residual(some)).min(axis=0))
        most.append(values.max(axis=0))
    low, high = np.min(least, axis=0), np.max(most, axis=0)
    bounds = np.zeros((1, residual.outputs, SLOPES + residual.inputs))
    bounds[..., SHIFT], bounds[..., DEVIATION] = (low + high) / 2, (high - low) / 2
    return bounds


def _table(network: Network, layer: int, model: Floats, directions: Floats, cells: Floats, sizes: Floats) -> Floats:
    """Given the cells' bounds of the residual. Its margin covers the rounding of those, and of their use."""
    terms, rest = sizes, np.abs(cells[:, len(directions) :])
    for earlier in network.layers[: layer + 1]:
        terms = (np.abs(earlier.weights) @ terms + np.abs(earlier.bias)) * np.maximum(np.abs(earlier.off_gain), 1)
        terms = 2 * terms + 1 if earlier.smooth else terms  # none is steeper than 2, or beyond 1 at zero
    terms = terms + np.append(sizes, 1.0) @ np.abs(model)
    terms += (terms @ np.abs(directions.T)) @ np.abs(directions)
    table = np.vstack([np.zeros((FIRST, len(terms))), model[:-1], directions])
    table[VALUE] = model[-1]
    table[ERROR] = (rest[..., SHIFT] + rest[..., DEVIATION] + rest[..., SLOPES:] @ sizes).max(axis=0)
    table[ERROR] += tolerance.MARGIN * terms
    return table
