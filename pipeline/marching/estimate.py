"""How many regions an atlas will have, estimated before it is marched.

The regions are the leaves of a binary tree, in which each cell is cut by one neuron that changes sign in it. The tree
is followed level by level, with only a random sample of each level's cells, each weighted by the inverse of its chance
to be there. This is Knuth's estimate of a tree's size (*Estimating the efficiency of backtrack programs*, 1975), for
many paths at once, as in Rubinstein's stochastic enumeration (2013). It is unbiased, and exact while no level outgrows
the sample.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.geometry.shapes import Shapes, describe, intersect
from pipeline.marching.partition import PartitionProblem
from pipeline.network.network import Layer
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats, Integers, owners_of
from pipeline.numerics.deadline import checkpoint

_MOST_DIMENSIONS, _STATES = 8, 256
_LEAST_CELLS, _MOST_CELLS = 3, 48
_WORK_EACH_LEVEL, _WORK_EACH_LAYER, _MOST_WORK = 1e7, 1e5, 2e9
"""In multiply-adds. Work is counted and not timed, so that every machine gives the same estimate."""


class _Cuts(NamedTuple):
    """For each of some cells, how many neurons change sign in it, and the row of the one that is to cut it."""

    neurons: Integers
    rows: Floats


def estimated_regions(partition: PartitionProblem) -> float:
    """Within a factor of two for most networks. Above eight free inputs, it is only the order of magnitude."""
    frame, random = partition.frame, np.random.default_rng(0)
    if partition.is_empty or not frame.dimension:
        return float(not partition.is_empty)
    if frame.dimension > _MOST_DIMENSIONS:
        return _from_sampled_states(partition)
    cells = describe(Polyhedra.of([Polyhedron(*frame.local_boundary())], np.ones(frame.dimension)))
    weights, regions, work = np.ones(len(cells)), 0.0, 0.0
    budget = int(np.clip(_WORK_EACH_LEVEL / _work(partition, 2.0**frame.dimension), _LEAST_CELLS, _MOST_CELLS))
    while len(cells):
        with np.errstate(all="ignore"):
            cuts = _cuts(partition, cells)
        regions, inner = regions + weights[cuts.neurons == 0].sum(), np.flatnonzero(cuts.neurons)
        promise = weights[inner] * _likely_regions(cuts.neurons[inner], frame.dimension)
        work += len(cells) * _work(partition, len(cells.generators.points) / len(cells))
        work += len(partition.network.layers) * _WORK_EACH_LAYER
        if work > _MOST_WORK or not len(inner):
            return float(regions + promise.sum())
        chosen, chances = _sampled(promise, budget, random)
        cells, parents = _halves(cells, inner[chosen], cuts.rows[inner[chosen]])
        weights = (weights[inner[chosen]] / chances)[parents]
    return float(regions)


def _work(partition: PartitionProblem, vertices: float) -> float:
    """For one cell: the neurons' functions, their values at its vertices, and cutting it."""
    size, network = partition.frame.dimension, partition.network
    weights = sum(layer.weights.size for layer in network.layers)
    return (size + 1) * weights / 4 + 20 * vertices * network.neurons + 2_000 * vertices * size


def _cuts(partition: PartitionProblem, cells: Shapes) -> _Cuts:
    """Each neuron is taken as the affine function that it is at the cell's centre.

    That is exact up to the first layer in which one changes sign, and the cut is that layer's most even one.
    """
    frame, count, (points, starts) = partition.frame, len(cells), cells.generators
    centres = np.column_stack([cells.center, np.ones(count)])
    corners = np.repeat(centres[:, None], np.diff(starts).max(initial=1), axis=1)
    corners[owners_of(starts), np.arange(len(points)) - starts[owners_of(starts)]] = points
    forms = np.tile(np.vstack([frame.basis.T, frame.origin]), (count, 1, 1))
    cuts, each = _Cuts(np.zeros(count, np.int64), np.zeros(centres.shape)), np.arange(count)
    for layer in partition.network.layers[:-1]:
        checkpoint()
        forms = _through(layer, forms)
        if layer.neurons:
            values = corners @ forms[..., : layer.neurons]
            above, below = values.max(axis=1), -values.min(axis=1)
            sizes = (np.abs(corners).max(axis=1, keepdims=True) @ np.abs(forms[..., : layer.neurons]))[:, 0]
            is_cut = np.minimum(above, below) > tolerance.MARGIN * sizes
            evenness = np.minimum(above, below) / np.where(is_cut, above + below, np.inf)
            is_first = is_cut.any(axis=1) & (cuts.neurons == 0)
            cuts.rows[is_first] = forms[each, :, evenness.argmax(axis=1)][is_first]
            cuts.neurons[:] += is_cut.sum(axis=1)
        forms *= np.where(centres[:, None] @ forms > 0, 1.0, layer.off_gain)
    return cuts


def _through(layer: Layer, forms: Floats) -> Floats:
    """For each cell, a column over (u, 1) for each unit."""
    forms = (forms.reshape(-1, forms.shape[2]) @ layer.weights.T).reshape(*forms.shape[:2], len(layer.bias))
    forms[:, -1] += layer.bias
    return forms


def _likely_regions(hyperplanes: Integers, dimension: int) -> Floats:
    """Zaslavsky's count, if half of the flats of each dimension that could meet a cell do so."""
    orders = np.arange(dimension)
    binomials = np.cumprod((hyperplanes[:, None] - orders).clip(0) / (orders + 1), axis=1)
    return 1 + binomials @ 0.5**orders


def _sampled(promise: Floats, budget: int, random: np.random.Generator) -> tuple[Integers, Floats]:
    """So many places, each with a chance that is in proportion to its promise or else is 1; and those chances."""
    if len(promise) <= budget:
        return np.arange(len(promise)), np.ones(len(promise))
    falling = np.sort(promise)[::-1]
    thresholds = np.cumsum(falling[::-1])[::-1][:budget] / (budget - np.arange(budget))
    chances = np.minimum(promise / thresholds.min(), 1.0)
    ends = np.floor(np.cumsum(np.append(random.random(), chances)))  # systematic sampling
    chosen = np.flatnonzero(np.diff(ends))
    return chosen, chances[chosen]


def _halves(cells: Shapes, chosen: Integers, rows: Floats) -> tuple[Shapes, Integers]:
    """Both sides of each chosen cell's row, and for each the place of its cell among the chosen."""
    sides = np.stack([rows, -rows], axis=1).reshape(-1, rows.shape[1])
    sides /= np.abs(sides[:, :-1]).max(axis=1, keepdims=True)
    halves = Polyhedra(sides[:, :-1], -sides[:, -1], np.arange(len(sides) + 1), cells.scale)
    found = intersect(cells.polyhedra, halves, np.repeat(chosen, 2), np.arange(len(sides)))
    return found.shapes, found.seconds // 2


def _from_sampled_states(partition: PartitionProblem) -> float:
    """A cell has too many vertices here, so all that counts is how many neurons are seen to switch."""
    frame = partition.frame
    states = frame.inputs_at(np.vstack([frame.inner, frame.sample(_STATES)]))
    bits = np.unpackbits(partition.network.patterns_at(states), axis=1)
    switching = int(np.count_nonzero(bits.any(axis=0) & ~bits.all(axis=0)))
    return float(min(sum(math.comb(switching, k) for k in range(min(frame.dimension, switching) + 1)), 10**100))
