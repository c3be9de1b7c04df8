"""All Jacobians of a loop on a box: the network's regions there give its part exactly, and intervals the rest."""

from typing import NamedTuple

import numpy as np
import scipy

from pipeline.enclosure.flowpipe import flowpipes
from pipeline.enclosure.instructions import ranges
from pipeline.geometry.polyhedron import Polyhedron
from pipeline.marching.partition import PartitionProblem
from pipeline.marching.regions import Regions
from pipeline.marching.walk import Walk
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats
from pipeline.system.loop import Loop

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


def jacobians(loop: Loop, lower: Floats, upper: Floats, units: Floats) -> Spread | None:
    """One for each region, in the given units and undisturbed. None if a formula may be undefined, or they are many.

    Between two states of the box, the loop's difference is a mean of these times theirs.
    """
    equations, graph, size = loop.equations, loop.equations.graph, loop.inputs
    box = np.zeros((size + len(equations.controls + equations.disturbances + equations.outputs), 2))
    box[:size], box[equations.disturbances] = np.column_stack([lower, upper]), loop.disturbance.nominal[:, None]

    def slopes(outputs: list[int], variables: list[int]) -> Spread | None:
        bounds = ranges(graph, [node for variable in variables for node in graph.derivatives(outputs, variable)], box)
        return (
            None if bounds is None else Spread.between(bounds.reshape(len(variables), len(outputs), 2).swapaxes(0, 1))
        )

    seen, observing = ranges(graph, equations.observed, box), slopes(equations.observed, equations.states)
    if seen is None or observing is None or (regions := _regions(loop, seen)) is None:
        return None
    values = Spread(regions.matrix, 0 * regions.matrix).times(Spread.between(seen[:, None]))
    middle, radius = (
        values.middle[..., 0] + regions.shift,
        values.radius[..., 0] + tolerance.SET * np.abs(regions.shift),
    )
    box[equations.outputs] = np.column_stack([(middle - radius).min(axis=0), (middle + radius).max(axis=0)])
    controls, commanding = ranges(graph, loop.commands, box), slopes(loop.commands, equations.outputs)
    if controls is None or commanding is None:
        return None
    box[equations.controls] = controls
    if loop.period:
        way = flowpipes(
            loop, lower[None], upper[None], 1, units, disturbances=loop.disturbance.nominal, with_tubes=True
        )
        if way.flags[0]:
            return None
        ((_start, first_period, _end),) = way.tubes
        box[:size] = first_period.T
    plant = slopes(equations.results, equations.states + equations.controls)
    if plant is None or ranges(graph, equations.results, box) is None:
        return None
    plant = _through_period(plant, loop.period) if loop.period else plant
    steered = (
        plant.columns(slice(size, None))
        .times(commanding)
        .times(Spread(regions.matrix, 0 * regions.matrix))
        .times(observing)
    )
    free = plant.columns(slice(size))
    found = Spread(*((one + other) * units / units[:, None] for one, other in zip(steered, free, strict=True)))
    return found if np.isfinite(found).all() else None


def _regions(loop: Loop, seen: Floats) -> Regions | None:
    room = (
        tolerance.THIN / 16 * np.abs(seen).max(axis=1) * (np.diff(seen)[:, 0] > 0)
    )  # too thin a box would pass for flat
    walk = Walk(
        PartitionProblem(loop.network.before_squash, Polyhedron.box(seen[:, 0] - room, seen[:, 1] + room))
    ).start()
    found = [batch.regions for batch in walk.batches(limit=MAX_REGIONS)]
    return None if walk.frontier or walk.defect() else Regions.join(found)


def _through_period(rates: Spread, period: float) -> Spread:
    """The transition matrix of slopes that vary in time. Each term of its series is bounded by that of their sizes."""
    middle, radius = (period * np.pad(part, ((0, part.shape[1] - len(part)), (0, 0))) for part in rates)
    sizes = np.where(np.eye(len(middle)), middle, np.abs(middle))
    with np.errstate(all="ignore"):
        exact, least, most = (
            scipy.linalg.expm(matrix)[: len(rates.middle)] for matrix in (middle, sizes, sizes + radius)
        )
        return Spread(exact, np.abs(most - least) + tolerance.POINT * np.abs(most))
