"""Trajectories of a loop from states in and around a set, in plain NumPy. No kernel runs here."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Shapes
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Flags, Floats
from pipeline.numerics.deadline import checkpoint
from pipeline.numerics.plain import spell
from pipeline.sets.simulation.probing import Probes, around, beyond, inside, rounded
from pipeline.system.closed_loop import ClosedLoop, Subject

CLEARLY = 8 * tolerance.POINT
"""A state contradicts a set only if it is this far on the wrong side, which no rounding explains."""
_HUGE = 1e100


@dataclass(frozen=True)
class Hints:
    """What the method that found a set suggests trying. None of it is taken on trust."""

    probes: Probes | None = None
    """States of which some are likely to belong to the set, or for a forward set to start from."""
    extremes: Floats | None = None
    """Starting states that reach the bounds of an exact forward set."""
    steer: Callable[[Floats], Floats] | None = None
    """Controls that keep states in a control invariant set."""
    steps: int = 0
    """How long to follow states whose fate lies in the endless future, beyond what the method did."""


class Signals(NamedTuple):
    """The inputs of some trajectories, each by trajectory and step."""

    controls: Floats
    disturbances: Floats
    parameters: Floats | None = None
    """By trajectory alone."""

    def take(self, chosen: Flags) -> "Signals":
        return Signals._make(None if part is None else part[chosen] for part in self)


class Simulator:
    """A loop and a set of its states. States are judged only by simulation and by the set's rows."""

    def __init__(self, loop: ClosedLoop, shapes: Shapes, source: Polyhedra | None, hints: Hints) -> None:
        self.loop, self.space, self.shapes, self.source, self.hints = loop, loop.space, shapes, source, hints
        self.dimension, self.probes = len(shapes.scale), hints.probes or around(shapes)
        self.is_exact = loop.subject is Subject.NETWORK
        """Whether a state has just one trajectory, which simulation gives to the last few bits."""
        self._random = np.random.default_rng(1)

    @cached_property
    def scale(self) -> Floats:
        """For a set within the domain. Its own scale may be what is wrong with it."""
        return np.minimum(self.shapes.scale, self.space.scale[: self.dimension])

    def beyond(self, points: Floats, scale: Floats | None = None) -> Floats:
        """How far each point is outside the set, as a share of the terms. Negative inside."""
        return beyond(self.shapes.polyhedra, points, self.scale if scale is None else scale, self._boxes)

    def members(self, random: np.random.Generator, count: int) -> Floats:
        """States that are inside by more than rounding: some only just, some round, and some on seams of pieces."""
        _, anywhere, border = inside(self.shapes, random, count)
        nearly = border + (anywhere - border) * 10.0 ** random.uniform(-4, 0, (len(border), 1))
        points = np.vstack([anywhere, nearly, rounded(anywhere, self.scale, random)])
        if self.space.frame.flat:
            return points[self.beyond(points) < CLEARLY]
        before, after = (border + side * tolerance.THIN * (border - anywhere) for side in (-1, 1))
        on_seam = (self.beyond(border) <= 0) & (np.maximum(self.beyond(before), self.beyond(after)) < -CLEARLY)
        return np.vstack([points[self.beyond(points) < -tolerance.MARGIN], border[on_seam]])

    def next(
        self, inputs: Floats, disturbances: Floats | None = None, controls: Floats | None = None,
        parameters: Floats | None = None,
    ) -> Floats:  # fmt: skip
        """Under given disturbances and parameters, or else random ones. Given `controls` replace the controller's."""
        drawn = self.loop.disturbance.drawn(self._random, len(inputs)) if disturbances is None else disturbances
        held = self.loop.step.parameters.drawn(self._random, len(inputs)) if parameters is None else parameters
        return np.nan_to_num(self.loop.before_squash(inputs, drawn, controls, held), nan=_HUGE).clip(-_HUGE, _HUGE)

    def signals(self, random: np.random.Generator, count: int, steps: int, controls: int) -> Signals:
        """Many values are at their bounds, and every second signal is constant."""
        shares, (lower, upper) = random.uniform(-0.5, 1.5, (count, steps, controls)).clip(0, 1), np.zeros((2, 0))
        if controls:
            frame, reach = self.space.frame, tolerance.WIDE * self.space.scale
            lower, upper = np.clip(frame.bounds(), frame.origin - reach, frame.origin + reach)[:, -controls:]
        drawn = lower + shares * (upper - lower), self.loop.disturbance.drawn(random, count, steps)
        for values in drawn:
            values[::2] = values[::2, :1]
        return Signals(*drawn, self.loop.step.parameters.drawn(random, count))

    def ends(
        self, starts: Floats, signals: Signals, rounding: float = tolerance.ROUNDING, jitter: float = 0.0
    ) -> tuple[Floats, Flags]:
        """The outputs after all steps, and whether each trajectory kept to the domain until then, up to `rounding`."""
        present, stayed, random = starts, np.ones(len(starts), bool), np.random.default_rng(0)
        for step in range(signals.controls.shape[1]):
            checkpoint()
            inputs = np.hstack([present, signals.controls[:, step]])
            if jitter:
                sizes = np.maximum(np.abs(inputs), self.loop.partition.grain * self.space.scale)
                inputs = inputs + jitter * random.choice([-1, 1], inputs.shape) * sizes
            present = self.next(inputs, signals.disturbances[:, step], parameters=signals.parameters)
            stayed &= ~self.space.has_left(inputs, rounding)
        return present, stayed

    def is_steady(self, starts: Floats, signals: Signals, scale: Floats) -> Flags:
        """Whether simulating can be trusted: a loop that magnifies rounding gives it no one answer."""
        if not len(starts):
            return np.zeros(0, bool)
        ends, shaken = (self.ends(starts, signals, jitter=jitter)[0] for jitter in (0.0, 4 * tolerance.ROUNDING))
        return (np.abs(shaken - ends) - CLEARLY * np.maximum(np.abs(ends), scale)).max(axis=1) <= 0

    def state_constraints(self, size: int) -> Polyhedra:
        """The domain's rows that hold no input beyond the first `size`."""
        rows = self.space.rows.keep_rows(np.count_nonzero(self.space.domain.A[:, size:], axis=1) == 0)
        return Polyhedra(rows.normals[:, :size], rows.offsets, rows.starts, rows.scale[:size])

    def outside_domain(self) -> Iterator[str]:
        """The set's vertices and directions that do not lie in the domain."""
        corners, rows = self.shapes.generators.points, self.state_constraints(self.dimension)
        for normal, offset in zip(rows.normals, rows.offsets, strict=True):
            excess = corners @ np.append(normal, -offset)
            points, heights, excess = corners[excess > 0, :-1], corners[excess > 0, -1], excess[excess > 0]
            reach = np.where(heights > 0, 1.0, np.abs(points / rows.scale).max(axis=1))
            terms = np.maximum(np.abs(points), rows.scale * reach[:, None]) @ np.abs(normal) + abs(offset) * heights
            for place in np.flatnonzero(excess > tolerance.MARGIN * terms)[:1]:
                yield f"its {'state' if heights[place] else 'direction'} {spell(points[place])} is outside the domain"

    @cached_property
    def _boxes(self) -> tuple[Floats, Floats]:
        lower, upper = self.shapes.lower, self.shapes.upper
        sizes = np.maximum(np.nan_to_num(np.maximum(np.abs(lower), np.abs(upper)), posinf=0), self.shapes.scale)
        room = 2 * tolerance.THIN * sizes
        return np.asfortranarray(lower - room), np.asfortranarray(upper + room)


def named(states: Floats, problem: str) -> Iterator[str]:
    return (f"the state {spell(state)} {problem}" for state in states)
