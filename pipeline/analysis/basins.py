"""The whole domain split into basins of attraction, the states that escape, and an undecided rest.

The seeds are labelled first. Then each state takes the label of its successor, again and again, so every label is
proved. Only regions that map into a region whose labels have just changed are worked on.
"""

import logging

import numpy as np

from pipeline.analysis.cells import Cells, all_cells, index_of, require_square
from pipeline.analysis.fixed_points import FixedPoint, fixed_points
from pipeline.analysis.journal import Journal, Snapshot
from pipeline.analysis.label_trees import BASINS, ESCAPES, UNDECIDED
from pipeline.analysis.labelling import Labelling, pull_back
from pipeline.analysis.seed import NoSeedError, automatic_seed
from pipeline.analysis.state_set import Membership, StateSet
from pipeline.analysis.transitions import successors
from pipeline.arrays import Floats, gather, reduce_each, starts_of
from pipeline.errors import InputError
from pipeline.geometry import tolerance as tolerances
from pipeline.geometry.difference import subtract
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Maps, Shapes, describe
from pipeline.geometry.union import PolyhedralSet
from pipeline.marching.graph import Atlas
from pipeline.marching.terrain import Terrain

MAX_STEPS = 20_000
MAX_NODES = 3_000_000
_WINDOW = 20
"""Progress is judged over this many steps."""
_SAMPLES = 2**15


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
    seeds = {}
    for number, fixed in points.items():
        try:
            seeds[number] = automatic_seed(atlas, fixed).shapes
        except NoSeedError as error:
            logging.getLogger("polymarch").warning("There is no roa-%d: %s.", number, error)
    division = _Division(atlas, seeds, tolerance, journal.recall())
    while (reason := division.reason_to_stop()) is None:
        division.advance()
        journal.record(f"step {division.step}: {division.shares[-1]:.3%} undecided", division.snapshot())

    pieces, labels, owners = division.labelling.leaves(division.cells.shapes)

    def labelled(label: int, kind: str, **facts: object) -> StateSet:
        members = np.unique(owners[labels == label])
        whole = division.labelling.roots[members] == label
        membership = Membership(division.cells.ids[members], division.first_steps[members], whole)
        return StateSet(
            pieces.take(labels == label), kind, {"steps": division.step} | facts, membership, is_disjoint=True
        )

    # Leaving small cells undecided can cost a basin its invariance, which is therefore not claimed.
    sets = {
        f"roa-{k}": labelled(
            BASINS - k, "roa", fixed_point=points[k].point.tolist(), method="complete", invariant=False
        )
        for k in seeds
    }
    share = division.shares[-1]
    rest = labelled(UNDECIDED, "undecided", share=share, converged=share <= tolerance, reason=reason)
    return sets | {"escapes": labelled(ESCAPES, "escapes"), "undecided": rest}


def check_convergible(terrain: Terrain, tolerance: float, method: str = "complete") -> None:
    if method != "complete":
        raise InputError(f'"converge" labels the whole domain, so its method must be "complete", not {method!r}')
    if terrain.frame.flat or not terrain.frame.bounded:
        raise InputError(
            '"converge" leaves a share of the domain undecided, so the domain must be bounded and not flat'
        )
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance must be a share between 0 and 1, not {tolerance!r}")


class _Division:
    def __init__(self, atlas: Atlas, seeds: dict[int, Shapes], tolerance: float, saved: Snapshot | None) -> None:
        self.cells, self._tolerance = all_cells(atlas), tolerance
        self._atlas, scale = atlas, self.cells.shapes.scale
        # A state escapes only once it is beyond a wall by more than rounding.
        self._walls = Polyhedra.of([atlas.terrain.frame.walls], scale).widened(tolerances.POINT)
        self._sources, self._targets = successors(self.cells, self.cells.shapes)
        self._starts = starts_of(np.bincount(self._sources, minlength=len(self.cells)))
        staying = self.cells.preimage(describe(self._walls))
        self._may_leave = ~np.isin(np.arange(len(self.cells)), staying.firsts[~staying.was_cut])
        self._pending = np.ones(len(self.cells), bool)
        self.labelling = self._seeded(seeds) if saved is None else Labelling.restored(saved)
        self.step, self.first_steps = 0, np.zeros(len(self.cells), np.int64)
        if saved is not None:
            self.step, self.first_steps = int(saved["step"]), saved["first_steps"]
        self.shares = [self._share()]
        self._least = 0.0

    def snapshot(self) -> Snapshot:
        return {"step": np.array(self.step), "first_steps": self.first_steps.copy()} | self.labelling.snapshot()

    def reason_to_stop(self) -> str | None:
        if self.shares[-1] <= self._tolerance:
            return "the undecided share is within the tolerance"
        if len(self.labelling.children) > MAX_NODES or self.step >= MAX_STEPS:
            return "the borders between the sets have grown too intricate to follow further"
        if not self._pending.any() or self._has_stalled():
            return (
                "the undecided part has stopped shrinking: it may hold a limit cycle, chaos or an undecided fixed point"
            )
        return None

    def advance(self) -> None:
        old, self.step = self.labelling, self.step + 1
        active = np.flatnonzero(self._pending & (old.undecided > 0))
        links, starts = gather(self._starts, active)
        met = old.roots[self._targets[links]]
        lowest, highest = (reduce_each(extreme, met, starts, ESCAPES) for extreme in (np.minimum, np.maximum))
        simple = (lowest == highest) & (highest < 0) & ((highest == ESCAPES) | ~self._may_leave[active])
        mixed, decided = active[~simple], simple & (highest != UNDECIDED)
        links, starts = gather(self._starts, mixed)
        trees = pull_back(
            self.cells.take(mixed), (self._targets[links], starts), self.cells.shapes, old, self._walls, self._least
        )
        wholes = Labelling.uniform(highest[decided], self.cells.shapes.scale, np.zeros(decided.sum()))
        self.labelling = old.with_trees(mixed, trees).with_trees(active[decided], wholes)

        changed = ~np.isclose(self.labelling.undecided, old.undecided, rtol=tolerances.POINT, atol=0.0)
        self.first_steps[changed & (old.roots == UNDECIDED)] = self.step
        self._pending = np.bincount(self._sources[changed[self._targets]], minlength=len(self.cells)) > 0
        self.shares.append(self._share())

    def _has_stalled(self) -> bool:
        """Whether the gains dwindle so fast that they will add up to little of what is missing."""
        if len(self.shares) <= 2 * _WINDOW:
            return False
        before, middle, now = self.shares[-1 - 2 * _WINDOW], self.shares[-1 - _WINDOW], self.shares[-1]
        earlier, later = before - middle, middle - now
        return later <= 0 or (later < earlier and later**2 / (earlier - later) < (now - self._tolerance) / 1000)

    def _seeded(self, seeds: dict[int, Shapes]) -> Labelling:
        """The seeds and the rest of the domain tile it, and the identity pulls their labels onto the regions."""
        shapes, scale = self.cells.shapes, self.cells.shapes.scale
        labelling = Labelling.uniform(np.full(len(shapes), UNDECIDED), scale, _sizes(shapes))
        if not seeds:
            return labelling
        found = Shapes.join(list(seeds.values()))
        rest = subtract(describe(self._walls), found)[0]
        tiles = Shapes.join([found, rest])
        labels = np.repeat([*(BASINS - k for k in seeds), UNDECIDED], [*map(len, seeds.values()), len(rest)])
        touched = np.unique(index_of(shapes).overlapping(found.lower, found.upper)[1])
        cells = Cells(self.cells.ids[touched], shapes.take(touched), Maps.same(len(touched), np.eye(len(scale))))
        sources, targets = successors(cells, tiles)
        candidates = targets, starts_of(np.bincount(sources, minlength=len(cells)))
        tile_labels = Labelling.uniform(labels, scale, np.zeros(len(labels)))
        return labelling.with_trees(touched, pull_back(cells, candidates, tiles, tile_labels, self._walls))

    def _share(self) -> float:
        """Above three dimensions there are no volumes, so this one figure is estimated from Sobol points."""
        domain, shapes = self._atlas.domain, self.cells.shapes
        if domain.dimension <= 3:
            return float(self.labelling.undecided.sum() / self._atlas.terrain.volume)
        from scipy.stats import qmc  # slow to import

        unit = qmc.Sobol(domain.dimension, seed=0).random(_SAMPLES)
        states = qmc.scale(unit, shapes.lower.min(axis=0), shapes.upper.max(axis=0))
        pieces, labels, _ = self.labelling.leaves(shapes)
        return float(PolyhedralSet(pieces.take(labels == UNDECIDED)).contains(states[domain.contains(states)]).mean())


def _sizes(shapes: Shapes) -> Floats:
    return np.where(np.isnan(shapes.volume), (shapes.upper - shapes.lower).prod(axis=1), shapes.volume)
