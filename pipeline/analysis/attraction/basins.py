"""The whole domain split into basins of attraction, the states that escape, and an undecided rest.

The seeds are labelled first. Then each state takes the label of its successor, again and again, so every label is
proved. Only regions that map into a region whose labels have just changed are worked on.
"""

import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pipeline.analysis.attraction.enclosed import Division
from pipeline.analysis.attraction.round_seed import RoundSeed, round_seed
from pipeline.analysis.attraction.seed import NoSeedError, Seed, automatic_seed
from pipeline.analysis.equilibria.fixed_points import FixedPoint, fixed_points
from pipeline.analysis.transitions import own_successors, successors
from pipeline.errors import InputError, RefutedError
from pipeline.geometry.difference import subtract
from pipeline.geometry.images import image_scale
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Shapes, describe
from pipeline.marching.atlas import Atlas
from pipeline.marching.terrain import Terrain
from pipeline.numerics import tolerance as tolerances
from pipeline.numerics.arrays import Flags, gather, reduce_each, starts_of
from pipeline.numerics.deadline import OVERTIME_SECONDS, seconds_left, time_limit
from pipeline.numerics.memory import MANY, return_free_memory
from pipeline.plant.loop import Loop
from pipeline.sets import paving
from pipeline.sets.cells import Cells, all_cells
from pipeline.sets.checker import Evidence, confirm, wrong_partition
from pipeline.sets.journal import Journal, Snapshot
from pipeline.sets.label_trees import BASINS, ESCAPES, UNDECIDED
from pipeline.sets.labelling import Labelling, pull_back
from pipeline.sets.preconditions import require_square
from pipeline.sets.state_set import Membership, StateSet
from pipeline.sets.union import INNER, OUTER, PolyhedralSet

MAX_STEPS = 20_000
MAX_NODES = 3_000_000
MAX_ENCLOSED_STATES = 6
_FEW_REGIONS, _FEW_NODES = 2_048, 600_000
"""For exact preimages in three states: regions, a quarter as many for each further state; nodes over all steps."""
Found = TypeVar("Found")
Refining = TypeVar("Refining", Division, "_Division")
_STOPPED = "the run stopped before it was done"
_SECONDS_EACH_PIECE = 2e-5
"""About how long it takes to describe, test and store one piece of a set."""
_WINDOW = 20
"""Progress is judged over this many steps."""
_NEGLIGIBLE, _PATIENCE = 1e-3, 200
"""The share of what is missing that is not worth waiting for. It grows after so many steps, as each gets dearer."""
_SAMPLES, _SAMPLING_STEPS = 2**15, 5


def basins(atlas: Atlas, *, tolerance: float = 1e-3) -> dict[str, StateSet]:
    """The sets `roa-K` for each stable fixed point K, `escapes` and `undecided`, which together tile the domain.

    It stops once the undecided share of the domain is at most `tolerance`, or has stopped shrinking; `undecided` says
    which in `converged` and `reason`. The domain must be bounded and not flat.
    """
    require_square(atlas, "a basin of attraction")
    check_convergible(atlas.terrain, tolerance)
    stable = {number: fixed for number, fixed in enumerate(fixed_points(atlas)) if fixed.stability == "stable"}
    return divide_domain(atlas, stable, tolerance, Journal())


def divide_domain(
    atlas: Atlas, points: dict[int, FixedPoint], tolerance: float, journal: Journal
) -> dict[str, StateSet]:
    """Exact preimages multiply with the dimension, so above two states they are tried only while they stay few."""
    terrain, size = atlas.terrain, atlas.network.inputs
    sets = None
    if terrain.loop is None and not 2 < size <= MAX_ENCLOSED_STATES:
        sets = _exactly(atlas, points, tolerance, journal)
    elif (
        terrain.loop is None
        and len(atlas) <= max(_FEW_REGIONS >> 2 * (size - 3), 64)
        and len(seeds := _seeds(automatic_seed, atlas, points, quietly=True)) == len(points)
    ):
        sets = _exactly(atlas, points, tolerance, _Forgetful(journal), _FEW_NODES, seeds)
    return sets or _by_enclosures(atlas, terrain.loop or Loop(atlas.network), points, tolerance, journal)


class _Forgetful(Journal):
    """For an attempt that may be given up, and whose steps must not replace those of the method that follows."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal

    def record(self, note: str, snapshot: Snapshot | None = None) -> None:
        self._journal.record(note)

    def salvage(self, finish: Callable[[], Any]) -> None:
        self._journal.salvage(finish)


def _refined(
    atlas: Atlas,
    start: Callable[[Snapshot | None], Refining],
    as_sets: Callable[[Refining, str], dict[str, StateSet]],
    journal: Journal,
    goes_on: Callable[[Refining], bool] = lambda division: True,
) -> dict[str, StateSet] | None:
    """Advance a division of the domain until it has a reason to stop, and test its sets. None unless it `goes_on`.

    Every label is proved when it is given, so a run that is stopped still has the sets of its last whole step. Making
    them takes time, for which the steps end early, though by no more than half of the time that there is.
    """
    started, seconds = time.perf_counter(), seconds_left()
    division = start(journal.recall())
    last = division.snapshot()

    def tested(division: Refining, reason: str) -> dict[str, StateSet]:
        sets = as_sets(division, reason)
        for problem in wrong_partition(atlas.terrain, list(sets.values())):
            raise RefutedError(f"the basins that were found failed their check: {problem}")
        each = 0.0 if reason == _STOPPED else (time.perf_counter() - started) / len(sets)
        for states in sets.values():
            confirm(atlas, states, Evidence(), each)
        return sets

    with journal.salvaging(lambda: tested(division.restored(last), _STOPPED)):
        while (reason := division.reason_to_stop()) is None:
            if not goes_on(division):
                return None
            reserve = min(division.seconds_to_finish - OVERTIME_SECONDS, (seconds or 0.0) / 2)
            with time_limit(None if (left := seconds_left()) is None else left - max(reserve, 0.0)):
                division.advance()
                journal.record(division.progress, last := division.snapshot())
        return tested(division, reason)


def _seeds(
    find: Callable[[Atlas, FixedPoint], Found], atlas: Atlas, points: dict[int, FixedPoint], *, quietly: bool = False
) -> dict[int, Found]:
    seeds = {}
    for number, fixed in points.items():
        try:
            seeds[number] = find(atlas, fixed)
        except NoSeedError as error:
            logging.getLogger("polymarch").log(
                logging.DEBUG if quietly else logging.WARNING, "There is no roa-%d: %s.", number, error
            )
    return seeds


def _by_enclosures(
    atlas: Atlas, loop: Loop, points: dict[int, FixedPoint], tolerance: float, journal: Journal
) -> dict[str, StateSet]:
    seeds = _seeds(lambda atlas, fixed: round_seed(atlas, loop, fixed), atlas, points)
    boxes = np.reshape([np.vstack(seed[:3]) for seed in seeds.values()], (-1, 2 + loop.inputs, loop.inputs))

    def start(saved: Snapshot | None) -> Division:
        return Division(atlas, loop, boxes, tolerance, saved if saved and "horizon" in saved else None)

    return _refined(atlas, start, partial(_paved_sets, atlas, seeds, tolerance), journal) or {}


def _paved_sets(
    atlas: Atlas, seeds: dict[int, RoundSeed], tolerance: float, division: Division, reason: str
) -> dict[str, StateSet]:
    paved, sets = division.paving, {}
    facts = {"side": INNER, "steps": int(paved.tree.steps.max()), "method": "enclosures"}
    for label, (number, seed) in enumerate(seeds.items(), paving.MEMBER):
        sets[f"roa-{number}"] = paved.as_set(
            atlas, label, "roa", facts | seed.facts, seed.box(atlas.terrain.frame.scale, is_inner=False)
        )
    about = {
        "side": OUTER,
        "share": division.share,
        "converged": division.share <= tolerance,
        "reason": reason,
        "parts": len(sets) + 2,
    }
    return sets | {
        "escapes": paved.as_set(atlas, paving.OUT, "escapes", facts),
        "undecided": paved.as_set(atlas, paving.OPEN, "undecided", facts | about),
    }


def _exactly(
    atlas: Atlas,
    points: dict[int, FixedPoint],
    tolerance: float,
    journal: Journal,
    budget: float = np.inf,
    seeds: dict[int, Seed] | None = None,
) -> dict[str, StateSet] | None:
    """None once the nodes of all steps add up to more than the budget."""
    seeds = _seeds(automatic_seed, atlas, points) if seeds is None else seeds
    spent: list[int] = []

    def is_within_budget(division: _Division) -> bool:
        spent.append(len(division.labelling.children))
        return sum(spent) <= budget

    start = partial(_Division, atlas, [seed.shapes for seed in seeds.values()], tolerance)
    return _refined(atlas, start, partial(_labelled_sets, points, seeds, tolerance), journal, is_within_budget)


def _labelled_sets(
    points: dict[int, FixedPoint], seeds: dict[int, Seed], tolerance: float, division: "_Division", reason: str
) -> dict[str, StateSet]:
    division.finish()
    pieces, labels, owners = division.labelling.leaves(division.cells.shapes)

    def labelled(label: int, kind: str, source: Polyhedra | None = None, **facts: object) -> StateSet:
        members = np.unique(owners[labels == label])
        whole = division.labelling.roots[members] == label
        membership = Membership(division.cells.ids[members], division.first_steps[members, ~label], whole)
        facts = {"side": OUTER if label == UNDECIDED else INNER, "steps": division.step} | facts
        return StateSet(pieces.take(labels == label), kind, facts, membership, is_disjoint=True, source=source)

    # Each basin maps into what it was a step earlier, which it still holds if its seed is invariant.
    sets = {}
    for place, (number, seed) in enumerate(seeds.items()):
        about = {"fixed_point": points[number].point.tolist(), "method": "complete", "invariant": seed.invariant}
        sets[f"roa-{number}"] = labelled(BASINS - place, "roa", seed.shapes.polyhedra, **about)
    about = {"share": division.share, "converged": division.share <= tolerance, "reason": reason}
    rest = labelled(UNDECIDED, "undecided", **about, parts=len(sets) + 2)
    return sets | {"escapes": labelled(ESCAPES, "escapes"), "undecided": rest}


def check_convergible(terrain: Terrain, tolerance: float, method: str = "complete") -> None:
    if method != "complete":
        raise InputError(f'"converge" labels the whole domain, so its method must be "complete", not {method!r}')
    if terrain.frame.flat or not terrain.frame.bounded:
        raise InputError(
            '"converge" leaves a share of the domain undecided, so the domain must be bounded and not flat'
        )
    if terrain.loop is not None and terrain.loop.inputs > MAX_ENCLOSED_STATES:
        raise InputError(f"basins by enclosures may have {MAX_ENCLOSED_STATES} states, not {terrain.loop.inputs}")
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance must be a share between 0 and 1, not {tolerance!r}")


class _Division:
    def __init__(self, atlas: Atlas, seeds: list[Shapes], tolerance: float, saved: Snapshot | None) -> None:
        self.cells, self._atlas, self._tolerance, self._kinds = all_cells(atlas), atlas, tolerance, len(seeds) + 2
        # A state escapes only once it is beyond a wall by more than rounding.
        self._walls = Polyhedra.of([atlas.terrain.frame.walls], self.cells.shapes.scale).widened(tolerances.POINT)
        self._sources, self._targets = own_successors(atlas)
        self._starts = starts_of(np.bincount(self._sources, minlength=len(self.cells)))
        self._may_leave = self._leaving()
        return_free_memory(len(atlas))
        gain = (image_scale(self.cells.maps, self.cells.shapes.scale) / self.cells.shapes.scale).max()
        # A steep map narrows a strip in one step, and it must still be seen then.
        self._least_width = tolerances.MARGIN * min(max(gain / 256, 1.0), tolerances.STRETCH / 16)
        self._pending = np.ones(len(self.cells), bool)
        self.labelling = self._seeded(seeds) if saved is None else Labelling.restored(saved)
        self.step, self.first_steps = 0, np.zeros((len(self.cells), self._kinds), np.int64)
        if saved is not None:
            self.step, self.first_steps = int(saved["step"]), saved["first_steps"]
        self.share, self._history = self._share(), [np.einsum("ij->j", self.labelling.volumes)]

    def snapshot(self) -> Snapshot:
        return {"step": np.array(self.step), "first_steps": self.first_steps} | self.labelling.snapshot()

    def restored(self, saved: Snapshot) -> "_Division":
        """As it was at an earlier snapshot, whatever has been cut short since."""
        self.labelling, self.step, self.first_steps = (
            Labelling.restored(saved),
            int(saved["step"]),
            saved["first_steps"],
        )
        self.share = self._share()
        return self

    @property
    def progress(self) -> str:
        return f"step {self.step}: {self.share:.3%} undecided"

    @property
    def seconds_to_finish(self) -> float:
        return _SECONDS_EACH_PIECE * (len(self.cells) + len(self.labelling.children))

    def reason_to_stop(self) -> str | None:
        if self.share <= self._tolerance:
            return "that is within the tolerance"
        if not self._pending.any() or self._has_stalled():
            return "it has stopped shrinking, so it may hold a limit cycle, chaos or an equilibrium that has no seed"
        if len(self.labelling.children) > MAX_NODES:
            return "its border has grown too intricate to follow further, as that of a chaotic set does"
        return f"it was still shrinking after the limit of {MAX_STEPS:,} steps" if self.step >= MAX_STEPS else None

    def advance(self) -> None:
        old, shapes, self.step = self.labelling, self.cells.shapes, self.step + 1
        active = np.flatnonzero(self._pending & (old.volumes[:, ~UNDECIDED] > 0))
        links, starts = gather(self._starts, active)
        met = old.roots[self._targets[links]]
        lowest, highest = (reduce_each(extreme, met, starts, ESCAPES) for extreme in (np.minimum, np.maximum))
        simple = (lowest == highest) & (highest < 0) & ((highest == ESCAPES) | ~self._may_leave[active])
        mixed, decided = active[~simple], simple & (highest != UNDECIDED)
        links, starts = gather(self._starts, mixed)
        trees = pull_back(
            self.cells.take(mixed), (self._targets[links], starts), shapes, old, self._walls, self._least_width
        )
        wholes = Labelling.uniform(highest[decided], shapes.take(active[decided]), self._kinds)
        self.labelling = old.with_trees(np.append(mixed, active[decided]), trees, wholes)

        before, after, changed = old.volumes[active], self.labelling.volumes[active], np.zeros(len(shapes), bool)
        changed[active] = (np.abs(after - before) > tolerances.POINT * before).any(axis=1)
        self.first_steps = self.first_steps.copy()  # the journal may hold the old ones
        self.first_steps[active] = np.where((before == 0) & (after > 0), self.step, self.first_steps[active])
        self._pending = np.bincount(self._sources[changed[self._targets]], minlength=len(self.cells)) > 0
        self._history.append(np.einsum("ij->j", self.labelling.volumes))
        if len(shapes.scale) <= 3 or self.step % _SAMPLING_STEPS == 0 or not self._pending.any():
            self.share = self._share()

    def finish(self) -> None:
        """Make room for the pieces of a large atlas. A smaller one keeps its caches for the next analysis."""
        if len(self.cells) >= MANY:
            self._sources = self._targets = self._starts = np.zeros(0, np.int64)
            self._atlas.derived.pop("successors", None)
            vars(self.cells).pop("index", None)
            return_free_memory()

    def _leaving(self) -> Flags:
        """The cells whose image is not wholly within the walls. Bounding boxes clear most."""
        (lower, upper), walls = self.cells.image_bounds, self._walls
        reach = upper @ np.maximum(walls.normals, 0).T + lower @ np.minimum(walls.normals, 0).T
        near = np.flatnonzero(~(reach < walls.offsets - tolerances.THIN * walls.row_sizes).all(axis=1))
        staying, leaving = self.cells.take(near).preimage(describe(walls)), np.zeros(len(self.cells), bool)
        leaving[np.delete(near, staying.firsts[~staying.was_cut])] = True
        return leaving

    def _has_stalled(self) -> bool:
        """Whether each set's gains dwindle so fast that they will add up to little of what is missing.

        Each is judged by itself, as a small basin may still be gathering pace when the others have come to rest.
        """
        if len(self._history) <= 2 * _WINDOW:
            return False
        earlier, later = np.diff(self._history[-1 - 2 * _WINDOW :: _WINDOW], axis=0)[:, ~ESCAPES:]
        missing = self._history[-1][~UNDECIDED] * (1 - self._tolerance / self.share)
        negligible = min(_NEGLIGIBLE * max(self.step / _PATIENCE, 1) ** 4, 0.1)
        return bool(((later <= 0) | (later**2 < (earlier - later) * missing * negligible)).all())

    def _seeded(self, seeds: list[Shapes]) -> Labelling:
        """The seeds and the rest of the domain tile it, and the identity pulls their labels onto the regions."""
        shapes = self.cells.shapes
        labelling = Labelling.uniform(np.full(len(shapes), UNDECIDED), shapes, self._kinds)
        if not seeds:
            return labelling
        found = Shapes.join(seeds)
        rest = subtract(describe(self._walls), found)[0]
        tiles = Shapes.join([found, rest])
        labels = np.repeat([*(BASINS - np.arange(len(seeds))), UNDECIDED], [*map(len, seeds), len(rest)])
        touched = np.unique(self.cells.index.overlapping(found.lower, found.upper)[1])
        cells = Cells.still(shapes.take(touched))
        sources, targets = successors(cells, tiles)
        candidates = targets, starts_of(np.bincount(sources, minlength=len(cells)))
        tile_labels = Labelling.uniform(labels, tiles, self._kinds)
        return labelling.with_trees(
            touched, pull_back(cells, candidates, tiles, tile_labels, self._walls, self._least_width)
        )

    def _share(self) -> float:
        """Above three dimensions there are no volumes, so this one figure is estimated from Sobol points."""
        domain, shapes = self._atlas.domain, self.cells.shapes
        if domain.dimension <= 3:
            return float(self.labelling.volumes[:, ~UNDECIDED].sum() / self._atlas.terrain.volume)
        from scipy.stats import qmc  # slow to import

        unit = qmc.Sobol(domain.dimension, seed=0).random(_SAMPLES)
        states = qmc.scale(unit, shapes.lower.min(axis=0), shapes.upper.max(axis=0))
        pieces, labels, _ = self.labelling.leaves(shapes)
        return float(PolyhedralSet(pieces.take(labels == UNDECIDED)).contains(states[domain.contains(states)]).mean())
