"""What each kind of set claims, and the simulations that could contradict it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pipeline.geometry.polyhedra import Polyhedra
from pipeline.marching.terrain import Terrain
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Flags, Floats
from pipeline.numerics.deadline import checkpoint
from pipeline.numerics.plain import spell
from pipeline.sets.checker.probing import Probes, around, beyond, inside, rounded
from pipeline.sets.state_set import StateSet
from pipeline.sets.union import INNER, OUTER, shapes_of

_CLEAR = 8 * tolerance.POINT
"""A state contradicts a set only if it is this far on the wrong side, which no rounding explains."""
_SETTLING_STEPS, _LONGEST_CYCLE = 16, 12
_HUGE = 1e100


@dataclass(frozen=True)
class Evidence:
    """What a finder suggests trying. None of it is taken on trust."""

    probes: Probes | None = None
    """States of which some are likely to belong to the set, or for a forward set to start from."""
    extremes: Floats | None = None
    """Starting states that reach the bounds of an exact forward set."""
    steer: Callable[[Floats], Floats] | None = None
    """Controls that keep states in a control invariant set."""
    steps: int = 0
    """How long to follow states whose fate lies in the endless future, beyond what the finder did."""


class Claim:
    def __init__(self, terrain: Terrain, states: StateSet, evidence: Evidence) -> None:
        self._loop, self._frame = terrain.loop, terrain.frame
        self._network, self._pushes = (
            terrain.network.before_squash,
            len(terrain.loop.disturbance) if terrain.loop else 0,
        )
        self._random = np.random.default_rng(1)
        self._states, self._evidence = states, evidence
        self._shapes, self._domain = (
            shapes_of(states, states.dimension),
            Polyhedra.of([terrain.domain], terrain.frame.scale),
        )
        self._steps, self._controls = states.facts.get("steps", 1), states.facts.get("controls", 0)
        self._probes = evidence.probes or around(self._shapes)
        self._grain, self._noise = terrain.grain, terrain.grain * terrain.frame.scale
        # The set's own scale may be what is wrong with it.
        self._scale = self._shapes.scale
        if states.kind != "forward":
            self._scale = np.minimum(self._scale, terrain.frame.scale[: states.dimension])

    def wrong_bounds(self) -> Iterator[str]:
        """A forward set must be no larger than its extreme trajectories, and any other must lie in the domain."""
        if self._states.kind == "forward":
            yield from self._unreached_bounds()
            return
        size, (corners, _) = self._states.dimension, self._shapes.generators
        walls = self._walls(size)
        for normal, offset in zip(walls.normals, walls.offsets, strict=True):
            excess = corners @ np.append(normal, -offset)
            doubtful = corners[excess > 0]
            reach = np.where(
                doubtful[:, -1:] > 0, 1.0, np.abs(doubtful[:, :-1] / walls.scale).max(axis=1, keepdims=True)
            )
            terms = np.maximum(np.abs(doubtful[:, :-1]), walls.scale * reach) @ np.abs(normal)
            for corner in doubtful[excess[excess > 0] > tolerance.MARGIN * (terms + abs(offset) * doubtful[:, -1])][:1]:
                yield f"its {'state' if corner[-1] else 'direction'} {spell(corner[:-1])} is outside the domain"

    def contradictions(self, random: np.random.Generator, count: int) -> Iterator[str]:
        check = getattr(self, f"_{self._states.kind.replace('-', '_')}")
        with np.errstate(over="ignore", invalid="ignore"):
            yield from check(random, count)

    def _forward(self, random: np.random.Generator, count: int) -> Iterator[str]:
        starts, source = self._probes(random, count)[:, : self._network.inputs - self._controls], self._states.source
        if source is not None:
            starts = starts[beyond(source, starts, 0 * source.scale) <= tolerance.ROUNDING]
        controls = self._random_controls(random, len(starts))
        ends, worst = self._follow(starts, controls)
        starts, ends, controls = (part[worst <= tolerance.ROUNDING] for part in (starts, ends, controls))
        scale = np.minimum(self._scale, tolerance.WIDE * self._output_sizes(ends))
        if self._states.side == "unknown" and len(ends):  # it has not said how it was rounded, so its own size counts
            scale = np.minimum(scale, np.abs(ends).max(axis=0) + tolerance.WIDE * self._grain * scale)
        lost = self._beyond(ends, scale) > _CLEAR
        lost[lost] = self._is_steady(starts[lost], controls[lost], scale)
        yield from _named(starts[lost], "reaches a state that is missing")

    def _unreached_bounds(self) -> Iterator[str]:
        starts, states = self._evidence.extremes, self._states
        if starts is None or states.side == OUTER or self._controls or self._loop or states.is_empty:
            return
        ends, worst = self._follow(starts, np.zeros((len(starts), self._steps, 0)))
        room = (
            4
            * tolerance.MARGIN
            * np.maximum(np.minimum(self._scale, tolerance.WIDE * self._output_sizes(ends)), np.abs(ends).max(axis=0))
        )
        gaps = np.concatenate([ends.min(axis=0) - states.lower, states.upper - ends.max(axis=0)])
        is_loose = (gaps > np.tile(room, 2)) & (np.isfinite(gaps) | self._frame.bounded)
        if (is_loose.any() or (worst > tolerance.MARGIN).any()) and self._is_steady(
            starts, np.zeros((len(starts), self._steps, 0)), room
        ).all():
            yield f"its bounds {spell(states.lower)} and {spell(states.upper)} are not reached"

    def _backward(self, random: np.random.Generator, count: int) -> Iterator[str]:
        target = self._states.source
        assert target is not None
        starts = self._probes(random, count)[:, : self._states.dimension]
        controls = self._random_controls(random, len(starts))
        arrives = self._arrives(starts, controls, target)
        starts, controls = starts[arrives], controls[arrives]
        lost = self._beyond(starts) > _CLEAR
        lost[lost] = self._is_steady(starts[lost], controls[lost], target.scale)
        yield from _named(starts[lost], "reaches the target, but is missing")
        if not self._controls and self._loop is None:
            members = self._members(random, count)
            ends, worst = self._follow(members, np.zeros((len(members), self._steps, 0)))
            misses = np.maximum(worst, beyond(target, ends, target.scale)) > tolerance.MARGIN
            yield from _named(members[misses], "does not reach the target")

    def _arrives(self, starts: Floats, controls: Floats, target: Polyhedra) -> Flags:
        """Clearly, or on a border or seam of the target, where clips and ReLUs put whole sets of states."""
        ends, worst = self._follow(starts, controls)
        excess = beyond(target, ends, target.scale)
        on_border = (worst <= 0) & (excess >= -_CLEAR) & (excess <= 0)
        if self._states.side != OUTER:  # such a set may leave out what has no volume
            shifts = tolerance.THIN * self._scale * self._random.uniform(-1, 1, starts[on_border].shape)
            ends, _ = self._follow(starts[on_border] + shifts, controls[on_border])
            on_border[on_border] = beyond(target, ends, target.scale) <= 0
        return on_border | ((worst <= tolerance.ROUNDING) & (excess < -_CLEAR))

    def _roa(self, random: np.random.Generator, count: int) -> Iterator[str]:
        """Each state must enter the seed in time and stay in the domain. At length, it must come to rest too."""
        starts = present = self._members(random, count)
        seed, goal, scale = self._states.source, self._states.facts["fixed_point"], self._frame.scale
        seeded, is_long = np.zeros(len(starts), bool), self._evidence.steps > 0
        calm = np.zeros(len(starts), np.int64)
        for step in range(self._steps + max(self._evidence.steps, _SETTLING_STEPS)):
            checkpoint()
            if seed is not None and step <= self._steps and not seeded.all():
                seeded[~seeded] = beyond(seed, present[~seeded], seed.scale) <= tolerance.MARGIN
            left, following = ~(self._outside(present) <= tolerance.MARGIN), self._next(present)
            arrived = np.abs((present - goal) / scale).max(axis=1, initial=0) <= tolerance.DOUBT
            calm += seeded
            # A disturbed state never rests, and one in continuous time not to the last digits.
            arrived = arrived if self._loop is None else calm > _SETTLING_STEPS * (1 + 8 * is_long)
            stuck = (
                ~arrived & (following == present).all(axis=1) & (self._loop is None or ~seeded & (self._pushes == 0))
            )
            late = ~seeded & ~arrived & (seed is not None and step >= self._steps)
            yield from _named(starts[left], "leaves the domain")
            yield from _named(starts[(stuck | late) & ~left], "does not converge")
            going = ~(left | arrived | stuck | late)
            starts, present, seeded, calm = starts[going], following[going], seeded[going], calm[going]
            if not len(starts):
                return
        yield from _named(starts[~seeded & is_long], "does not converge")

    def _escapes(self, random: np.random.Generator, count: int) -> Iterator[str]:
        starts = present = self._members(random, count)
        for _ in range(self._steps + _SETTLING_STEPS):  # one that was labelled at step k is out after k
            checkpoint()
            present = self._next(present)
            stays = self._outside(present) <= 0
            starts, present = starts[stays], present[stays]
            if not len(starts):
                return
        yield from _named(starts, "does not leave the domain")

    def _undecided(self, random: np.random.Generator, count: int) -> Iterable[str]:
        """It claims only to be the rest of the domain, which `wrong_partition` tries."""
        return ()

    def _control_invariant(self, random: np.random.Generator, count: int) -> Iterator[str]:
        states, steer = self._states, self._evidence.steer
        if states.side != INNER and not self._pushes:
            inputs = self._probes(random, count)
            inputs = inputs[self._outside(inputs) <= 0]
            held = inputs[self._beyond(self._next(inputs)) < -tolerance.THIN, : states.dimension]
            yield from _named(held[self._beyond(held) > tolerance.THIN], "can be kept in it, but is missing")
        starts = present = np.vstack(inside(self._shapes, random, count)[::2])
        for _ in range(max(self._evidence.steps, 2) if states.facts["invariant"] else 0):
            checkpoint()
            is_allowed, present = self._steered(present, present[:, :0] if steer is None else steer(present))
            kept = is_allowed & (self._beyond(present) <= tolerance.POINT)
            yield from _named(starts[~kept], "cannot be kept in it")
            starts, present = starts[kept], present[kept]

    def _steered(self, states: Floats, controls: Floats) -> tuple[Flags, Floats]:
        """Whether states and their controls are allowed, and the next states."""
        if self._loop is None or self._loop.plant is None or not self._controls:
            inputs = np.hstack([states, controls])
            return self._outside(inputs) <= tolerance.POINT, self._next(np.nan_to_num(inputs))
        _, lower, upper = self._loop.actuation
        is_within_limits = ((lower <= controls) & (controls <= upper)).all(axis=1)
        following = self._next(states, controls=np.nan_to_num(controls))
        return is_within_limits & (self._outside(states) <= tolerance.POINT), following

    def _leaving(self, random: np.random.Generator, count: int) -> Iterator[str]:
        inputs = self._probes(random, count)
        inputs, members = inputs[self._outside(inputs) <= 0], self._members(random, count)
        walls = self._walls(self._network.outputs)
        leaving = inputs[beyond(walls, self._next(inputs), walls.scale) > tolerance.MARGIN]
        yield from _named(leaving[self._beyond(leaving) > _CLEAR], "leaves the domain, but is missing")
        # Rows on states and controls together bound the states too, in ways that no one of them shows.
        if len(walls.offsets) == np.count_nonzero(self._domain.normals[:, : walls.dimension].any(axis=1)):
            staying = beyond(walls, self._next(members), walls.scale) < -tolerance.MARGIN
            yield from _named(members[staying], "does not leave the domain")

    def _recurrent(self, random: np.random.Generator, count: int) -> Iterator[str]:
        """A state that comes back to its own region, with any controls held, lies on a cycle."""
        starts = self._probes(random, count)
        starts = present = starts[self._outside(starts) <= 0]
        homes, size = self._network.patterns_at(starts), self._network.outputs
        waiting = self._beyond(starts) > _CLEAR
        for _ in range(_LONGEST_CYCLE):
            present = np.hstack([self._next(present), starts[:, size:]])
            waiting &= self._outside(present) <= 0
            back = waiting & (self._network.patterns_at(present) == homes).all(axis=1)
            yield from _named(starts[back], "comes back to its region, but is missing")
            waiting &= ~back

    def _members(self, random: np.random.Generator, count: int) -> Floats:
        """States that are inside by more than rounding: some only just, some round, and some on seams of pieces."""
        _, anywhere, border = inside(self._shapes, random, count)
        nearly = border + (anywhere - border) * 10.0 ** random.uniform(-4, 0, (len(border), 1))
        points = np.vstack([anywhere, nearly, rounded(anywhere, self._scale, random)])
        if self._frame.flat:
            return points[self._beyond(points) < _CLEAR]
        before, after = (border + side * tolerance.THIN * (border - anywhere) for side in (-1, 1))
        on_seam = (self._beyond(border) <= 0) & (np.maximum(self._beyond(before), self._beyond(after)) < -_CLEAR)
        return np.vstack([points[self._beyond(points) < -tolerance.MARGIN], border[on_seam]])

    def _next(self, inputs: Floats, pushes: Floats | None = None, controls: Floats | None = None) -> Floats:
        """Under given disturbances, or else random ones."""
        if self._loop is None:
            following = self._network(inputs)
        else:
            pushes = self._loop.disturbance.drawn(self._random, len(inputs)) if pushes is None else pushes
            following = self._loop(inputs, pushes, controls)
        return np.nan_to_num(following, nan=_HUGE).clip(-_HUGE, _HUGE)

    def _follow(self, starts: Floats, controls: Floats, jitter: float = 0.0) -> tuple[Floats, Floats]:
        """The outputs after all steps, and how far each trajectory was outside the domain before that."""
        present, worst, random = starts, np.full(len(starts), -np.inf), np.random.default_rng(0)
        for step in range(self._steps):
            checkpoint()
            inputs = np.hstack([present, controls[:, step, : self._controls]])
            if jitter:
                inputs = inputs + jitter * random.choice([-1, 1], inputs.shape) * np.maximum(
                    np.abs(inputs), self._noise
                )
            present = self._next(inputs, controls[:, step, self._controls :])
            worst = np.maximum(worst, self._outside(inputs))
        return present, worst

    def _is_steady(self, starts: Floats, controls: Floats, scale: Floats) -> Flags:
        """Whether simulating can be trusted: a loop that magnifies rounding gives it no one answer."""
        if not len(starts):
            return np.zeros(0, bool)
        ends, shaken = (self._follow(starts, controls, jitter)[0] for jitter in (0.0, 4 * tolerance.ROUNDING))
        return (np.abs(shaken - ends) - _CLEAR * np.maximum(np.abs(ends), scale)).max(axis=1) <= 0

    def _random_controls(self, random: np.random.Generator, count: int) -> Floats:
        """For each trajectory and step, then the disturbances. Many are at their bounds, and some are held."""
        drawn = (
            np.zeros((count, self._steps, 0))
            if self._loop is None
            else self._loop.disturbance.drawn(random, count, self._steps)
        )
        if self._controls:
            shares, (lower, upper) = (
                random.uniform(-0.5, 1.5, (count, self._steps, self._controls)).clip(0, 1),
                self._control_bounds,
            )
            drawn = np.concatenate([lower + shares * (upper - lower), drawn], axis=2)
        drawn[::2] = drawn[::2, :1]
        return drawn

    @cached_property
    def _control_bounds(self) -> Floats:
        reach = tolerance.WIDE * self._frame.scale
        return np.clip(self._frame.bounds(), self._frame.origin - reach, self._frame.origin + reach)[
            :, -self._controls :
        ]

    def _output_sizes(self, ends: Floats) -> Floats:
        sizes = np.abs(np.vstack([ends, self._next(self._frame.inputs_at(np.eye(self._frame.dimension + 1)[:, 1:]))]))
        return np.maximum(sizes.max(axis=0), 1 / tolerance.WIDE if not sizes.any(axis=0).all() else 0.0)

    def _outside(self, inputs: Floats) -> Floats:
        return beyond(self._domain, inputs, self._frame.scale)

    def _walls(self, size: int) -> Polyhedra:
        """The domain's rows that hold no input beyond the first `size`."""
        rows = self._domain.keep_rows(np.count_nonzero(self._domain.normals[:, size:], axis=1) == 0)
        return Polyhedra(rows.normals[:, :size], rows.offsets, rows.starts, rows.scale[:size])

    def _beyond(self, points: Floats, scale: Floats | None = None) -> Floats:
        return beyond(self._shapes.polyhedra, points, self._scale if scale is None else scale, self._boxes)

    @cached_property
    def _boxes(self) -> tuple[Floats, Floats]:
        lower, upper = self._shapes.lower, self._shapes.upper
        room = (
            2
            * tolerance.THIN
            * np.maximum(np.nan_to_num(np.maximum(np.abs(lower), np.abs(upper)), posinf=0), self._scale)
        )
        return np.asfortranarray(lower - room), np.asfortranarray(upper + room)


def wrong_partition(terrain: Terrain, parts: list[StateSet]) -> Iterator[str]:
    """The volumes of sets that tile the domain must add up to its own."""
    total = sum(vars(part).get("volume") or float(shapes_of(part, part.dimension).volume.sum()) for part in parts)
    if abs(total - terrain.volume) > tolerance.THIN * terrain.volume:
        yield f"their volumes add up to {total!r}, but the domain's is {terrain.volume!r}"


def _named(states: Floats, problem: str) -> Iterator[str]:
    return (f"the state {spell(state)} {problem}" for state in states)
