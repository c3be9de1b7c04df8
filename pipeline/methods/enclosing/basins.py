"""Basins by enclosures: each cell is followed to its fate, and those that leave most undecided are halved."""

from dataclasses import replace
from functools import partial

import numpy as np

from pipeline.enclosure.cell_reachability import CellFates, Destinations, Scratch, reach_from_cells
from pipeline.enclosure.flowpipe import in_threads
from pipeline.enclosure.instructions import LOW
from pipeline.enclosure.paving import INNER, MEMBER, OPEN, OUT, OUTER, Paving
from pipeline.enclosure.tape import Recording
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.marching.atlas import Atlas
from pipeline.methods.division import WITHIN_TOLERANCE, Division, seeds_of
from pipeline.methods.enclosing.affine_enclosure import enclose_layer
from pipeline.methods.enclosing.paved_sets import paved_set
from pipeline.methods.enclosing.seed import RoundSeed, round_seed
from pipeline.methods.results import FixedPoint
from pipeline.numerics import tolerance as tolerances
from pipeline.numerics.arrays import Floats, Integers
from pipeline.numerics.cores import cores
from pipeline.numerics.journal import Journal, Snapshot
from pipeline.operations.intervals import UNDEFINED
from pipeline.sets import union
from pipeline.sets.claims.attraction import Escaping, Undecided
from pipeline.sets.claims.claim import ENCLOSURES
from pipeline.sets.state_set import StateSet
from pipeline.system.closed_loop import ClosedLoop

MAX_STEPS = 20_000
_MOST_NUMBERS = 2**25
"""Nodes times the corners of each, which bounds the memory of the sets."""
_FIRST_HALVINGS, _FIRST_SAMPLES, _LEAST_BATCH, _LEAST_STEPS = 8, 64, 256, 32
_SECONDS_EACH_CORNER = 2e-6
"""About how long it takes to describe, test and store the sets, for each corner of a node."""
_ROUGH, _PROBES = 2.0**-12, 2.0 ** -np.arange(3, 7)
_NEAR = 0.25
"""Within this share of the domain from a seed, cells count by their size relative to their distance."""
_BRANCHES = 8
_PATIENCE = 2
"""Halvings along each axis after which a cell whose centre goes nowhere is left alone."""
_NOTES = {
    "missing": np.float64,
    "axis": np.int64,
    "arrival": np.int32,
    "taken": np.int32,
    "flags": np.int8,
    "idle": np.int8,
    "halvings": np.int64,
}
"""For each cell: its undecided volume, the axis to halve, its centre's steps and flags, for how many generations its
centre has gone nowhere, and how often it halves each parameter's range, in _BITS bits each."""
_BITS, _MOST_HALVINGS = 4, 6


def basins(
    loop: ClosedLoop, atlas: Atlas, points: dict[int, FixedPoint], tolerance: float, journal: Journal
) -> dict[str, StateSet]:
    seeds, saved = seeds_of(points, partial(round_seed, loop, atlas)), journal.recall()
    return _Cells(loop, atlas, seeds, tolerance, saved if saved and "horizon" in saved else None).refined(journal)


def _destinations(loop: ClosedLoop, seeds: list[RoundSeed]) -> Destinations:
    """Each copy of a seed counts as one."""
    known, size, boundary = loop.step.parameters, loop.space.dimension, loop.space.boundary
    owners = np.array([number for number, seed in enumerate(seeds) for _ in seed.copies[LOW]], np.int64)
    least, most = np.concatenate([np.zeros((2, 0, size)), *(seed.hulls(known) for seed in seeds)], axis=1)
    boxes = np.concatenate([np.zeros((2, 0, size)), *(seed.copies for seed in seeds)], axis=1)
    transforms = np.reshape([seed.transform for seed in seeds], (-1, size, size))[owners]
    rows = np.reshape([seed.rows(known) for seed in seeds], (-1, size, size + len(known)))[owners]
    return Destinations(boundary.A, boundary.b, least, most, transforms, rows, boxes, MEMBER + owners)


class _Cells(Division):
    def __init__(
        self, loop: ClosedLoop, atlas: Atlas, seeds: dict[int, RoundSeed], tolerance: float, saved: Snapshot | None
    ) -> None:
        (lower, upper), size = loop.space.bounds, loop.space.dimension
        self.paving = Paving.over(lower, upper, _FIRST_HALVINGS)
        self._atlas, self._seeds, self._tolerance, self._size = atlas, seeds, tolerance, size
        self._of_domain = (upper - lower).prod() / loop.partition.volume
        self._destinations, self._step = _destinations(loop, list(seeds.values())), loop.step
        least, most = self._destinations.seed_lower, self._destinations.seed_upper
        recording = Recording.of(loop.step)
        tape, enclosures = recording.tape(self.paving.units, 2.0**-20), enclose_layer(loop, atlas, (least + most) / 2)
        self._tape = tape._replace(network=tape.network._replace(enclosures=enclosures))
        self._workspaces = [recording.workspace(4 * size, _BRANCHES) for _ in range(cores())]
        self._horizon, self._shifts = MAX_STEPS, _BITS * np.arange(len(loop.step.parameters))
        self._usual_steps = self._steps_to_close_in = 0
        reaches = np.multiply.outer([-_PROBES, _PROBES], upper - lower)[:, :, None]
        self._probes = ((least + most) / 2 + reaches).reshape(2, -1, size)
        """The corners of some boxes around the seeds."""
        self._history: list[tuple[int, float]] = []
        self._notes = {name: np.zeros(len(self.paving), kind) for name, kind in _NOTES.items()}
        self._is_uncertain = loop.step.parameters.lower < loop.step.parameters.upper
        if saved is None:
            self._notes["halvings"][:] = (1 << self._shifts[self._is_uncertain][:_MOST_HALVINGS]).sum()
            self._horizon = self._sampled_horizon()
            self._prove(self.paving.open_cells())
        else:
            self.restore(saved)

    def as_sets(self, reason: str) -> dict[str, StateSet]:
        sets, steps, share = {}, int(self.paving.tree.steps.max()), self.share
        labelled = partial(paved_set, self.paving, self._atlas)
        for label, (number, seed) in enumerate(self._seeds.items(), MEMBER):
            box = Polyhedra.boxes(*seed.hulls(self._step.parameters), self._atlas.partition.frame.scale)
            sets[f"roa-{number}"] = labelled(label, replace(seed.claim, steps=steps), box)
        sets["escapes"] = labelled(OUT, Escaping(side=union.INNER, steps=steps, method=ENCLOSURES))
        rest = Undecided(side=union.OUTER, steps=steps, share=share, converged=share <= self._tolerance, reason=reason)
        return sets | {"undecided": labelled(OPEN, replace(rest, parts=len(sets) + 1, method=ENCLOSURES))}

    @property
    def share(self) -> float:
        return min(float(self._notes["missing"][self.paving.open_cells()].sum() * self._of_domain), 1.0)

    def snapshot(self) -> Snapshot:
        notes = {name: array.copy() for name, array in self._notes.items()}
        return self.paving.snapshot() | notes | {"horizon": np.array(self._horizon)}

    def restore(self, saved: Snapshot) -> None:
        self.paving, self._horizon = Paving.restored(saved), int(saved["horizon"])
        self._notes = {
            name: np.array(saved.get(name, np.zeros(len(self.paving))), kind) for name, kind in _NOTES.items()
        }

    @property
    def progress(self) -> str:
        return f"{len(self.paving) // 2:,} cells: {self.share:.3%} undecided"

    @property
    def seconds_to_finish(self) -> float:
        return _SECONDS_EACH_CORNER * (len(self.paving) << self._size)

    def reason_to_stop(self) -> str | None:
        cells, share = self.paving.open_cells(), self.share
        missing, idle = self._notes["missing"][cells] * self._of_domain, self._notes["idle"][cells] > 0
        if share <= self._tolerance:
            return WITHIN_TOLERANCE
        self._history.append((len(self.paving), share))
        earlier = [old for nodes, old in self._history if 20_000 < nodes <= len(self.paving) / 3]
        is_full = len(self.paving) << self._size > _MOST_NUMBERS or not self._scores(cells).any()
        has_stalled = bool(earlier) and earlier[-1] - share < min(share, 1 - share) / 20
        if not (
            is_full
            or has_stalled
            or (missing[idle].sum() > self._tolerance and missing[~idle].sum() < self._tolerance / 2)
        ):
            return None
        if missing[self._notes["flags"][cells] & UNDEFINED > 0].sum() > share / 4:
            return "a formula is undefined there or on the way, as log, sqrt, tan and 1/x may be"
        if missing[idle].sum() > share / 2:
            return (
                f"its states were not seen to reach a seed or to leave in {self._horizon:,} steps, so it may "
                "hold a limit cycle, chaos or an equilibrium that has no seed"
            )
        if self._step.is_uncertain:
            return f"its fate may depend on the {'parameters' if len(self._step.parameters) else 'disturbance'}"
        return "the enclosures are too wide there, and finer cells would take too much memory or gain too little"

    def advance(self) -> None:
        self._probe()
        notes, cells = self._notes, self.paving.open_cells()
        scores = self._scores(cells)
        count = min(max(len(cells) // 3, _LEAST_BATCH), int((scores > scores.max() / 64).sum()))
        chosen = cells[np.sort(np.argpartition(-scores, count - 1)[:count])]
        stale = chosen[self.paving.tree.parts[chosen] == OPEN]
        fates, before = self._try(stale, is_proof=False), notes["missing"][chosen]
        notes["arrival"][stale], notes["flags"][stale], notes["taken"][stale] = fates.steps, fates.flags, fates.taken
        notes["idle"][stale] = (notes["idle"][stale] + 1) * (fates.labels == OPEN)
        self._prove(stale[fates.labels != OPEN])  # more has been labelled since they were last tried
        chosen = chosen[notes["missing"][chosen] > before * 0.6]
        chosen, whole = (chosen[(notes["axis"][chosen] < self._size) == is_state] for is_state in (True, False))
        notes["halvings"][whole] += 1 << _BITS * (notes["axis"][whole] - self._size)
        halves = self.paving.split(chosen, notes["axis"][chosen])
        self._notes = {name: np.concatenate([array, np.repeat(array[chosen], 2)]) for name, array in notes.items()}
        self._prove(np.append(halves, whole))

    def _probe(self) -> None:
        """An enclosure may shrink far more slowly than its centre converges, and needs that time at first."""
        found = self._run(self._probes[0], self._probes[1], self._horizon, is_proof=True)
        is_slow = (found.labels > OUT) & (found.taken > _LEAST_STEPS)
        self._probes = np.ascontiguousarray(self._probes[:, is_slow])
        self._steps_to_close_in = int(found.taken[is_slow].max(initial=0))

    def _scores(self, cells: Integers) -> Floats:
        tree, notes, units = self.paving.tree, self._notes, self.paving.units
        lower, upper, nearness = tree.lower[cells], tree.upper[cells], np.full(len(cells), _NEAR)
        for low, high in zip(self._destinations.seed_lower, self._destinations.seed_upper, strict=True):
            nearness = np.minimum(nearness, (np.maximum(upper - low, high - lower) / units).max(axis=1))
        widths = np.pad((upper - lower) / (units + np.abs(upper)), ((0, 0), (0, len(self._shifts))), constant_values=1)
        is_divisible = widths[np.arange(len(cells)), notes["axis"][cells]] > tolerances.MARGIN
        idle = notes["idle"][cells]
        return (
            notes["missing"][cells]
            / nearness**self._size
            * 0.5**idle
            * (is_divisible & (idle <= _PATIENCE * self._size))
        )

    def _sampled_horizon(self) -> int:
        """Some states are simulated at length, so that a slow loop is given the steps that it needs."""
        cells = self.paving.open_cells()
        samples = self._try(np.random.default_rng(0).permutation(cells)[:_FIRST_SAMPLES], is_proof=False)
        least, most = self._destinations.seed_lower, self._destinations.seed_upper
        corners = np.vstack([least - 3 * (most - least), most + 3 * (most - least)])
        near = self._run(corners, corners, MAX_STEPS, is_proof=False)
        slowest = max(
            found.steps[found.labels != OPEN].max(initial=0) * factor for found, factor in ((samples, 3), (near, 8))
        )
        return int(min(slowest + 200, MAX_STEPS))

    def _try(self, cells: Integers, *, is_proof: bool) -> CellFates:
        """An enclosure that needs far longer than its centre, or than others have, is better halved."""
        usual = np.maximum(2 * np.maximum(self._notes["taken"][cells], self._usual_steps), self._steps_to_close_in)
        patience = usual + _LEAST_STEPS if is_proof else MAX_STEPS
        halvings = (self._notes["halvings"][cells, None] >> self._shifts) % 2**_BITS * is_proof
        tree = self.paving.tree
        return self._run(tree.lower[cells], tree.upper[cells], patience, halvings, is_proof=is_proof)

    def _run(
        self, lower: Floats, upper: Floats, patience: Integers | int, halvings: Integers | int = 0, *, is_proof: bool
    ) -> CellFates:
        count, tape = len(lower), self._tape if is_proof else self._tape._replace(floor=_ROUGH)
        labels, steps, flags = np.zeros((3, count), np.int64)
        taken = np.full(count, np.minimum(patience, self._horizon), np.int64)
        cuts, scores = np.zeros((count, self._size + 2)), np.zeros((count, len(tape.units)))
        out = CellFates(labels, taken, steps, flags, cuts, scores, np.full((count, len(self._shifts)), halvings))

        def run(thread: int, items: Integers) -> None:
            workspace, known = self._workspaces[thread], self._step.parameters
            scratch = Scratch.new(self._size, *((known.lower, known.upper) if is_proof else (known.nominal,) * 2))
            reach_from_cells(
                tape, workspace, scratch, self.paving.tree, self._destinations, lower, upper, is_proof, items, out
            )

        in_threads(run, self._workspaces, count)
        return out

    def _axes_to_halve(self, found: CellFates) -> Integers:
        """The parameters are halved in turn. One that adds most to a set's size need not add most to its errors."""
        axes, own = found.split_scores.argmax(axis=1), found.split_scores[:, : self._size].argmax(axis=1)
        if not self._is_uncertain.any():
            return own
        turn = np.where(self._is_uncertain, found.halvings, np.inf).argmin(axis=1)
        return np.where((axes < self._size) | (found.halvings.sum(axis=1) >= _MOST_HALVINGS), own, self._size + turn)

    def _prove(self, cells: Integers) -> None:
        """In the order of arrival, so that later batches can end in earlier ones. Threads do not change the result."""
        paving, tree, notes = self.paving, self.paving.tree, self._notes
        cells = cells[np.argsort(notes["arrival"][cells], kind="stable")]
        for batch in np.array_split(cells, min(len(cells) // _LEAST_BATCH + 1, 8)):
            known = paving.shares_below(batch, tree.cuts[batch])
            is_worth = (known[:, 0] < 1) & (known[:, 1] > 0) & (notes["idle"][batch] < 3)
            tried = batch[is_worth]
            found = self._try(tried, is_proof=True)
            if len(taken := found.taken[found.labels > OUT]):
                self._usual_steps = int(np.median(taken))
            notes["taken"][tried[found.labels > OUT]] = taken
            found.cuts[found.labels <= OUT, INNER] = -np.inf
            found.cuts[found.labels == OUT, OUTER] = -np.inf
            shares = paving.shares_below(tried, found.cuts)
            is_better = np.diff(shares)[:, 0] < np.diff(known[is_worth])[:, 0]
            better = tried[is_better]
            tree.cuts[better], tree.steps[better] = found.cuts[is_better], found.steps[is_better]
            tree.parts[better] = np.where(found.labels > OUT, found.labels, OPEN)[is_better]
            known[np.flatnonzero(is_worth)[is_better]] = shares[is_better]
            notes["axis"][batch] = ((tree.upper[batch] - tree.lower[batch]) / paving.units).argmax(axis=1)
            notes["axis"][tried] = self._axes_to_halve(found)
            notes["missing"][batch] = np.diff(known)[:, 0] * paving.volumes(batch)
            terms = tree.cuts[batch, :INNER] * np.array([tree.lower[batch], tree.upper[batch]])
            is_in, is_out = (
                terms.max(axis=0).sum(axis=1) <= tree.cuts[batch, INNER],
                terms.min(axis=0).sum(axis=1) >= tree.cuts[batch, OUTER],
            )
            paving.label(batch, np.where(is_in, tree.parts[batch], np.where(is_out, OUT, OPEN)))
