"""All Jacobians of a network on a box of inputs, before any squash."""

from typing import NamedTuple

import numpy as np

from pipeline.enclosure.instructions import ranges
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.marching.partition import PartitionProblem
from pipeline.marching.regions import Regions
from pipeline.marching.walk import Walk
from pipeline.network.network import Layer, Network
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats
from pipeline.system.expressions import Graph

MAX_REGIONS = 20_000


class Spread(NamedTuple):
    """Matrices within `radius` of `middle`, entry by entry. The first axis may list several."""

    middle: Floats
    radius: Floats

    @classmethod
    def between(cls, bounds: Floats) -> "Spread":
        return cls(bounds.mean(axis=-1), np.diff(bounds)[..., 0] / 2)

    def times(self, other: "Spread") -> "Spread":
        radius = self.radius @ (np.abs(other.middle) + other.radius) + np.abs(self.middle) @ other.radius
        return Spread(self.middle @ other.middle, radius + tolerance.SET * np.abs(self.middle) @ np.abs(other.middle))

    def columns(self, chosen: slice) -> "Spread":
        return Spread(self.middle[..., chosen], self.radius[..., chosen])


def network_slopes(network: Network, box: Floats) -> tuple[Spread, Floats] | None:
    """Given an interval for each input: a list of Jacobians, and an interval for each output. None if they are many."""
    return _by_intervals(network, box) if network.smooth_activations else _by_regions(network, box)


def _by_regions(network: Network, box: Floats) -> tuple[Spread, Floats] | None:
    room = tolerance.THIN / 16 * np.abs(box).max(axis=1) * (np.diff(box)[:, 0] > 0)  # too thin would pass for flat
    walk = Walk(PartitionProblem(network.before_squash, Polyhedron.box(box[:, 0] - room, box[:, 1] + room))).start()
    found = [batch.regions for batch in walk.batches(limit=MAX_REGIONS)]
    if walk.frontier or walk.defect():
        return None
    regions = Regions.join(found)
    values = (slopes := Spread(regions.matrix, 0 * regions.matrix)).times(Spread.between(box[:, None]))
    middle, radius = (
        values.middle[..., 0] + regions.shift,
        values.radius[..., 0] + tolerance.SET * np.abs(regions.shift),
    )
    return slopes, np.column_stack([(middle - radius).min(axis=0), (middle + radius).max(axis=0)])


def _by_intervals(network: Network, box: Floats) -> tuple[Spread, Floats] | None:
    """The chain rule in interval arithmetic. Each layer's range comes from the mean value theorem around the middle."""
    value, reach = Spread.between(box)
    error, slopes = np.zeros(len(box)), Spread(np.eye(len(box)), np.zeros((len(box),) * 2))
    reach = reach + tolerance.SET * np.abs(value)
    for layer in network.layers:
        weights = np.abs(layer.weights)
        error = weights @ (error + tolerance.SET * np.abs(value)) + tolerance.SET * np.abs(layer.bias)
        value, slopes = layer.weights @ value + layer.bias, Spread(layer.weights, 0 * weights).times(slopes)
        radius = (np.abs(slopes.middle) + slopes.radius) @ reach * (1 + tolerance.SET) + error
        values = np.column_stack([value - radius, value + radius])
        if (bounds := _gains(layer, values)) is None:
            return None
        gains, most = Spread.between(bounds), np.abs(bounds).max(axis=1)
        spread = most[:, None] * slopes.radius + (gains.radius + tolerance.SET * most)[:, None] * np.abs(slopes.middle)
        slopes, error = (
            Spread(gains.middle[:, None] * slopes.middle, spread),
            most * error + tolerance.SET * np.abs(value),
        )
        value = layer.activate(value)
    return Spread(slopes.middle[None], slopes.radius[None]), values


def _gains(layer: Layer, values: Floats) -> Floats | None:
    """An interval for the slope of each unit's activation, given one for its input."""
    off = layer.off_gain
    gains = np.sort(np.column_stack([np.where(values[:, 0] > 0, 1.0, off), np.where(values[:, 1] < 0, off, 1.0)]))
    for activation, units in layer.smooth_units.items():
        graph = Graph(1)
        if (found := ranges(graph, graph.derivatives([graph.apply(activation, 0)], 0), values[units, None])) is None:
            return None
        gains[units] = found[:, 0]
    return gains
