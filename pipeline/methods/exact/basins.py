"""The whole domain split into basins of attraction, the states that escape, and an undecided rest.

The seeds are labelled first. Then each state takes the label of its successor, again and again, so every label is
proved. Only regions that map into a region whose labels have just changed are worked on.
"""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pipeline.geometry.difference import subtract
from pipeline.geometry.images import image_scale
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Shapes, describe
from pipeline.marching.atlas import Atlas
from pipeline.methods.division import WITHIN_TOLERANCE, Division, seeds_of
from pipeline.methods.exact.label_trees import BASINS, ESCAPES, UNDECIDED
from pipeline.methods.exact.labelling import Labelling, pull_back
from pipeline.methods.exact.seed import Seed, automatic_seed
from pipeline.methods.exact.transitions import own_successors, successors
from pipeline.methods.results import FixedPoint
from pipeline.numerics import tolerance as tolerances
from pipeline.numerics.arrays import Flags, gather, reduce_each, starts_of
from pipeline.numerics.journal import Journal, Snapshot
from pipeline.numerics.memory import MANY, return_free_memory
from pipeline.sets.claims.attraction import Attracted, Escaping, Undecided
from pipeline.sets.claims.claim import Claim
from pipeline.sets.pieces import AffinePieces, all_regions
from pipeline.sets.state_set import Membership, StateSet
from pipeline.sets.union import INNER, OUTER, PolyhedralSet

MAX_STEPS = 20_000
MAX_NODES = 3_000_000
_FEW_REGIONS, _FEW_NODES = 2_048, 600_000
"""For exact preimages in three states: regions, a quarter as many for each further state; nodes over all steps."""
_SECONDS_EACH_PIECE = 2e-5
"""About how long it takes to describe, test and store one piece of a set."""
_WINDOW = 20
"""Progress is judged over this many steps."""
_NEGLIGIBLE, _PATIENCE = 1e-3, 200
"""The share of what is missing that is not worth waiting for. It grows after so many steps, as each gets dearer."""
_SAMPLES, _SAMPLING_STEPS = 2**15, 5


def basins(atlas: Atlas, points: dict[int, FixedPoint], tolerance: float, journal: Journal) -> dict[str, StateSet]:
    seeds = seeds_of(points, partial(automatic_seed, atlas))
    return _Preimages(atlas, points, seeds, tolerance, journal.recall()).refined(journal)


def basins_if_few(
    atlas: Atlas, points: dict[int, FixedPoint], tolerance: float, journal: Journal
) -> dict[str, StateSet]:
    """The same, or no sets if the regions or the preimages are too many, or if a point has no seed."""
    if len(atlas) > max(_FEW_REGIONS >> 2 * (atlas.network.inputs - 3), 64):
        return {}
    if len(seeds := seeds_of(points, partial(automatic_seed, atlas), logging.DEBUG)) < len(points):
        return {}
    division, nodes = _Preimages(atlas, points, seeds, tolerance, None), []

    def is_within_budget() -> bool:
        nodes.append(len(division.labelling.children))
        return sum(nodes) <= _FEW_NODES

    return division.refined(_Forgetful(journal), is_within_budget)


class _Forgetful(Journal):
    """For an attempt that may be given up, and whose steps must not replace those of the method that follows."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal

    def record(self, note: str, snapshot: Snapshot | None = None) -> None:
        self._journal.record(note)

    def salvage(self, finish: Callable[[], Any]) -> None:
        self._journal.salvage(finish)


class _Preimages(Division):
    def __init__(
        self,
        atlas: Atlas,
        points: dict[int, FixedPoint],
        seeds: dict[int, Seed],
        tolerance: float,
        saved: Snapshot | None,
    ) -> None:
        self.cells, self._atlas, self._tolerance, self._kinds = all_regions(atlas), atlas, tolerance, len(seeds) + 2
        self._points, self._seeds = points, seeds
        # A state escapes only once it is beyond a constraint by more than rounding.
        self._boundary = Polyhedra.of([atlas.partition.frame.boundary], self.cells.shapes.scale).widened(
            tolerances.POINT
        )
        self._sources, self._targets = own_successors(atlas)
        self._starts = starts_of(np.bincount(self._sources, minlength=len(self.cells)))
        self._may_leave = self._leaving()
        return_free_memory(len(atlas))
        gain = (image_scale(self.cells.maps, self.cells.shapes.scale) / self.cells.shapes.scale).max()
        # A steep map narrows a strip in one step, and it must still be seen then.
        self._least_width = tolerances.MARGIN * min(max(gain / 256, 1.0), tolerances.STRETCH / 16)
        self._pending = np.ones(len(self.cells), bool)
        self.step, self.first_steps = 0, np.zeros((len(self.cells), self._kinds), np.int64)
        if saved is None:
            self.labelling = self._seeded([seed.shapes for seed in seeds.values()])
            self.share = self._share()
        else:
            self.restore(saved)
        self._history = [np.einsum("ij->j", self.labelling.volumes)]

    def as_sets(self, reason: str) -> dict[str, StateSet]:
        self._make_room()
        pieces, labels, owners = self.labelling.leaves(self.cells.shapes)

        def labelled(label: int, claim: Claim, source: Polyhedra | None = None) -> StateSet:
            members = np.unique(owners[labels == label])
            whole = self.labelling.roots[members] == label
            membership = Membership(self.cells.ids[members], self.first_steps[members, ~label], whole)
            return StateSet(pieces.take(labels == label), claim, membership, is_disjoint=True, source=source)

        sets, steps, share = {}, self.step, self.share
        for place, (number, seed) in enumerate(self._seeds.items()):
            # Each basin maps into what it was a step earlier, which it still holds if its seed is invariant.
            point = self._points[number].point.tolist()
            claim = Attracted(side=INNER, steps=steps, fixed_point=point, method="complete", invariant=seed.invariant)
            sets[f"roa-{number}"] = labelled(BASINS - place, claim, seed.shapes.polyhedra)
        converged = share <= self._tolerance
        rest = Undecided(side=OUTER, steps=steps, share=share, converged=converged, reason=reason, parts=self._kinds)
        return sets | {
            "escapes": labelled(ESCAPES, Escaping(side=INNER, steps=steps)),
            "undecided": labelled(UNDECIDED, rest),
        }

    def snapshot(self) -> Snapshot:
        return {"step": np.array(self.step), "first_steps": self.first_steps} | self.labelling.snapshot()

    def restore(self, saved: Snapshot) -> None:
        self.labelling = Labelling.restored(saved)
        self.step, self.first_steps, self.share = int(saved["step"]), saved["first_steps"], self._share()

    @property
    def progress(self) -> str:
        return f"step {self.step}: {self.share:.3%} undecided"

    @property
    def seconds_to_finish(self) -> float:
        return _SECONDS_EACH_PIECE * (len(self.cells) + len(self.labelling.children))

    def reason_to_stop(self) -> str | None:
        if self.share <= self._tolerance:
            return WITHIN_TOLERANCE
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
            self.cells.take(mixed), (self._targets[links], starts), shapes, old, self._boundary, self._least_width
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

    def _make_room(self) -> None:
        """Make room for the pieces of a large atlas. A smaller one keeps its caches for the next analysis."""
        if len(self.cells) >= MANY:
            self._sources = self._targets = self._starts = np.zeros(0, np.int64)
            self._atlas.derived.pop("successors", None)
            vars(self.cells).pop("index", None)
            return_free_memory()

    def _leaving(self) -> Flags:
        """The cells whose image is not wholly within the domain. Bounding boxes clear most."""
        (lower, upper), boundary = self.cells.image_bounds, self._boundary
        reach = upper @ np.maximum(boundary.normals, 0).T + lower @ np.minimum(boundary.normals, 0).T
        near = np.flatnonzero(~(reach < boundary.offsets - tolerances.THIN * boundary.row_sizes).all(axis=1))
        staying, leaving = self.cells.take(near).preimage(describe(boundary)), np.zeros(len(self.cells), bool)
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
        rest = subtract(describe(self._boundary), found)[0]
        tiles = Shapes.join([found, rest])
        labels = np.repeat([*(BASINS - np.arange(len(seeds))), UNDECIDED], [*map(len, seeds), len(rest)])
        touched = np.unique(self.cells.index.overlapping(found.lower, found.upper)[1])
        cells = AffinePieces.still(shapes.take(touched))
        sources, targets = successors(cells, tiles)
        candidates = targets, starts_of(np.bincount(sources, minlength=len(cells)))
        tile_labels = Labelling.uniform(labels, tiles, self._kinds)
        return labelling.with_trees(
            touched, pull_back(cells, candidates, tiles, tile_labels, self._boundary, self._least_width)
        )

    def _share(self) -> float:
        """Above three dimensions there are no volumes, so this one figure is estimated from Sobol points."""
        domain, shapes = self._atlas.domain, self.cells.shapes
        if domain.dimension <= 3:
            return float(self.labelling.volumes[:, ~UNDECIDED].sum() / self._atlas.partition.volume)
        from scipy.stats import qmc  # slow to import

        unit = qmc.Sobol(domain.dimension, seed=0).random(_SAMPLES)
        states = qmc.scale(unit, shapes.lower.min(axis=0), shapes.upper.max(axis=0))
        pieces, labels, _ = self.labelling.leaves(shapes)
        return float(PolyhedralSet(pieces.take(labels == UNDECIDED)).contains(states[domain.contains(states)]).mean())
