"""The claims of forward and backward reachable sets."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pipeline.geometry.polyhedra import Polyhedra
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Flags, Floats
from pipeline.numerics.plain import spell
from pipeline.sets.claims.claim import Claim
from pipeline.sets.claims.wording import PROVED, Extent, Statement, counted, span
from pipeline.sets.simulation.probing import beyond
from pipeline.sets.simulation.simulator import CLEARLY, Signals, Simulator, named
from pipeline.sets.union import OUTER, UNKNOWN


@dataclass(frozen=True, kw_only=True)
class Forward(Claim):
    """The outputs after exactly `steps` from the set's source, under all `controls` and disturbances."""

    kind = "forward"
    steps: int
    controls: int = 0
    left_domain: bool = False
    """Whether some state was outside the domain before the last step, and so was not followed."""

    def describe(self, name: str, extent: Extent) -> Statement:
        within, verb = ("within ", "may have left") if self.side == OUTER else ("", "left")
        reached = "nothing" if extent.is_empty else f"{within}{extent.size}, from {span(extent.summary)}"
        left = f" Some states {verb} the domain on the way, and are not followed." if self.left_domain else ""
        return Statement(PROVED, f"“{name}”: what is reached after {counted(self.steps, 'step')} is {reached}.{left}")

    def wrong_bounds(self, simulator: Simulator) -> Iterator[str]:
        """An exact set must be no larger than its extreme trajectories."""
        starts, shapes = simulator.hints.extremes, simulator.shapes
        if starts is None or self.side == OUTER or self.controls or not simulator.is_exact or not len(shapes):
            return
        signals = simulator.signals(np.random.default_rng(0), len(starts), self.steps, 0)
        ends, stayed = simulator.ends(starts, signals, tolerance.MARGIN)
        lower, upper = shapes.lower.min(axis=0), shapes.upper.max(axis=0)
        room = 4 * tolerance.MARGIN * np.maximum(_output_scale(simulator, ends), np.abs(ends).max(axis=0))
        gaps = np.concatenate([ends.min(axis=0) - lower, upper - ends.max(axis=0)])
        is_loose = (gaps > np.tile(room, 2)) & (np.isfinite(gaps) | simulator.space.frame.bounded)
        if (is_loose.any() or not stayed.all()) and simulator.is_steady(starts, signals, room).all():
            yield f"its bounds {spell(lower)} and {spell(upper)} are not reached"

    def contradictions(self, simulator: Simulator, random: np.random.Generator, count: int) -> Iterator[str]:
        starts = simulator.probes(random, count)[:, : simulator.space.dimension - self.controls]
        if (source := simulator.source) is not None:
            starts = starts[beyond(source, starts, 0 * source.scale) <= tolerance.ROUNDING]
        signals = simulator.signals(random, len(starts), self.steps, self.controls)
        ends, stayed = simulator.ends(starts, signals)
        starts, ends, signals = starts[stayed], ends[stayed], signals.take(stayed)
        scale = _output_scale(simulator, ends)
        if self.side == UNKNOWN and len(ends):  # it has not said how it was rounded, so its own size counts
            scale = np.minimum(
                scale, np.abs(ends).max(axis=0) + tolerance.WIDE * simulator.loop.partition.grain * scale
            )
        lost = simulator.beyond(ends, scale) > CLEARLY
        lost[lost] = simulator.is_steady(starts[lost], signals.take(lost), scale)
        yield from named(starts[lost], "reaches a state that is missing")


def _output_scale(simulator: Simulator, ends: Floats) -> Floats:
    """The set's own scale, unless that is far above what the loop is seen to give."""
    frame = simulator.space.frame
    typical = simulator.next(frame.inputs_at(np.eye(frame.dimension + 1)[:, 1:]))
    sizes = np.abs(np.vstack([ends, typical])).max(axis=0)
    return np.minimum(simulator.shapes.scale, np.maximum(tolerance.WIDE * sizes, 0.0 if sizes.all() else 1.0))


@dataclass(frozen=True, kw_only=True)
class Backward(Claim):
    """The states that some `controls` and disturbances take into the set's source in exactly `steps`."""

    kind = "backward"
    steps: int
    controls: int = 0

    def describe(self, name: str, extent: Extent) -> Statement:
        found = "nothing" if extent.is_empty else "within " * (self.side == OUTER) + extent.share
        return Statement(PROVED, f"“{name}”: what can be in the target after {counted(self.steps, 'step')} is {found}.")

    def contradictions(self, simulator: Simulator, random: np.random.Generator, count: int) -> Iterator[str]:
        target, starts = simulator.source, simulator.probes(random, count)[:, : simulator.dimension]
        assert target is not None
        signals = simulator.signals(random, len(starts), self.steps, self.controls)
        lost = self._arrives(simulator, starts, signals, target)
        lost[lost] = simulator.beyond(starts[lost]) > CLEARLY
        lost[lost] = simulator.is_steady(starts[lost], signals.take(lost), target.scale)
        yield from named(starts[lost], "reaches the target, but is missing")
        if simulator.is_exact and not self.controls:
            members = simulator.members(random, count)
            signals = simulator.signals(random, len(members), self.steps, 0)
            ends, stayed = simulator.ends(members, signals, tolerance.MARGIN)
            misses = ~stayed | (beyond(target, ends, target.scale) > tolerance.MARGIN)
            yield from named(members[misses], "does not reach the target")

    def _arrives(self, simulator: Simulator, starts: Floats, signals: Signals, target: Polyhedra) -> Flags:
        """Clearly, or on a border or seam of the target, where clips and ReLUs put whole sets of states."""
        ends, stayed = simulator.ends(starts, signals)
        excess = np.where(stayed, beyond(target, ends, target.scale), np.inf)
        on_border = (excess >= -CLEARLY) & (excess <= 0)
        if on_border.any():
            moved = starts[on_border]
            if self.side != OUTER:  # such a set may leave out what has no volume
                moved = moved + tolerance.THIN * simulator.scale * np.random.default_rng(0).uniform(-1, 1, moved.shape)
            ends, stayed = simulator.ends(moved, signals.take(on_border), rounding=0.0)
            on_border[on_border] = stayed & (beyond(target, ends, target.scale) <= 0)
        return on_border | (excess < -CLEARLY)
