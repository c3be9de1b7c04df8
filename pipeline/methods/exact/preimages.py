"""Dividing the domain by exact preimages.

The seeds are labelled first. Then each state takes the label of its successor, again and again, so every label is
proved. Only regions that map into a region whose labels have just changed are worked on.
"""

import numpy as np

from pipeline.geometry.difference import subtract
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Shapes, describe
from pipeline.marching.atlas import Atlas
from pipeline.methods.division import WITHIN_TOLERANCE, Division
from pipeline.methods.exact.label_trees import BASINS, ESCAPES, UNDECIDED
from pipeline.methods.exact.labelling import Labelling, pull_back
from pipeline.methods.exact.seed import Seed
from pipeline.methods.exact.transitions import own_successors, successors
from pipeline.methods.results import FixedPoint
from pipeline.numerics import tolerance as tolerances
from pipeline.numerics.arrays import Flags, Floats, Integers, gather, power_of_two, reduce_each, starts_of
from pipeline.numerics.journal import Snapshot
from pipeline.numerics.memory import MANY, return_free_memory
from pipeline.sets.claims.attraction import Attracted, Escaping, Undecided
from pipeline.sets.claims.claim import Claim
from pipeline.sets.pieces import AffinePieces, all_regions
from pipeline.sets.state_set import Members, Membership, StateSet
from pipeline.sets.union import INNER, OUTER, PolyhedralSet

MAX_STEPS = 20_000
MAX_NODES = 3_000_000
_SECONDS_EACH_PIECE = 2e-5
"""About how long it takes to describe, test and store one piece of a set."""
_WINDOW = 20
"""Progress is judged over this many steps."""
_NEGLIGIBLE, _PATIENCE = 1e-3, 200
"""The share of what is missing that is not worth waiting for. It grows after so many steps, as each gets dearer."""
_SAMPLES, _SAMPLING_STEPS = 2**15, 5


class Preimages(Division):
    """With all regions in `cells`. A subclass may hold fewer, so long as each pending one has its successors there."""

    _pending: Flags

    def __init__(
        self,
        atlas: Atlas,
        points: dict[int, FixedPoint],
        seeds: dict[int, Seed],
        tolerance: float,
        saved: Snapshot | None,
    ) -> None:
        self._atlas, self._tolerance, self._kinds = atlas, tolerance, len(seeds) + 2
        self._points, self._seeds, self.step = points, seeds, 0
        scale = atlas.partition.frame.scale
        # A state escapes only once it is beyond a constraint by more than rounding.
        self._boundary = Polyhedra.of([atlas.partition.frame.boundary], scale).widened(tolerances.POINT)
        gain = (power_of_two(self._begin()) / scale).max()
        # A steep map narrows a strip in one step, and it must still be seen then.
        self._least_width = tolerances.MARGIN * min(max(gain / 256, 1.0), tolerances.STRETCH / 16)
        if saved is not None and self._can_restore(saved):
            self.restore(saved)
        else:
            self._sow([seed.shapes for seed in seeds.values()])
            self.share = self._share()
        self._history = [self._volumes()]

    def as_sets(self, reason: str) -> dict[str, StateSet]:
        pieces, labels = self._pieces()

        def labelled(label: int, claim: Claim, source: Polyhedra | None = None) -> StateSet:
            return StateSet(pieces.take(labels == label), claim, self._members(label), is_disjoint=True, source=source)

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
        if self._is_at_rest or self._has_stalled():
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
        simple = has_one_label(lowest, highest, self._may_leave[active])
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
        self._pending = np.zeros(len(shapes), bool)
        self._notice(changed)
        self._history.append(self._volumes())
        if len(shapes.scale) <= 3 or self.step % _SAMPLING_STEPS == 0 or self._is_at_rest:
            self.share = self._share()

    def _begin(self) -> Floats:
        """Start with all undecided. Returns the greatest summed size of each output's terms."""
        self.cells = cells = all_regions(self._atlas)
        self._link(*own_successors(self._atlas))
        self._may_leave, self._pending = self._leaving(cells), np.ones(len(cells), bool)
        self.labelling = Labelling.uniform(np.full(len(cells), UNDECIDED), cells.shapes, self._kinds)
        self.first_steps = np.zeros((len(cells), self._kinds), np.int64)
        return_free_memory(len(cells))
        return cells.maps.terms(cells.shapes.scale).max(axis=0, initial=0.0)

    def _link(self, sources: Integers, targets: Integers) -> None:
        """Pairs of a cell and a successor, sorted by the cell."""
        self._sources, self._targets = sources, targets
        self._starts = starts_of(np.bincount(sources, minlength=len(self.cells)))

    def _notice(self, changed: Flags) -> None:
        """Make the cells pending that map into changed ones."""
        self._pending[self._sources[changed[self._targets]]] = True

    @property
    def _is_at_rest(self) -> bool:
        return not self._pending.any()

    def _can_restore(self, saved: Snapshot) -> bool:
        return "blocks" not in saved

    def _volumes(self) -> Floats:
        return np.einsum("ij->j", self.labelling.volumes)

    def _pieces(self) -> tuple[Shapes, Integers]:
        """Convex pieces that tile the domain, and their labels."""
        if len(self.cells) >= MANY:  # a smaller atlas keeps its caches for the next analysis
            self._sources = self._targets = self._starts = np.zeros(0, np.int64)
            self._atlas.derived.pop("successors", None)
            vars(self.cells).pop("index", None)
            return_free_memory()
        pieces, labels, owners = self.labelling.leaves(self.cells.shapes)
        self._leaves = labels, owners
        return pieces, labels

    def _members(self, label: int) -> Membership | Members:
        """Of the last `_pieces`."""
        members = np.unique(self._leaves[1][self._leaves[0] == label])
        whole = self.labelling.roots[members] == label
        return Membership(self.cells.ids[members], self.first_steps[members, ~label], whole)

    def _leaving(self, cells: AffinePieces) -> Flags:
        """The cells whose image is not wholly within the domain. Bounding boxes clear most."""
        near = np.flatnonzero(~self._are_inside(*cells.image_bounds))
        staying, leaving = cells.take(near).preimage(describe(self._boundary)), np.zeros(len(cells), bool)
        leaving[np.delete(near, staying.firsts[~staying.was_cut])] = True
        return leaving

    def _are_inside(self, lower: Floats, upper: Floats) -> Flags:
        """Which boxes lie well within the domain."""
        boundary = self._boundary
        reach = upper @ np.maximum(boundary.normals, 0).T + lower @ np.minimum(boundary.normals, 0).T
        return np.asarray((reach < boundary.offsets - tolerances.THIN * boundary.row_sizes).all(axis=1))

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

    def _sow(self, seeds: list[Shapes]) -> None:
        """The seeds and the rest of the domain tile it, and the identity pulls their labels onto the regions."""
        if not seeds:
            return
        shapes, found = self.cells.shapes, Shapes.join(seeds)
        rest = subtract(describe(self._boundary), found)[0]
        tiles = Shapes.join([found, rest])
        labels = np.repeat([*(BASINS - np.arange(len(seeds))), UNDECIDED], [*map(len, seeds), len(rest)])
        touched = np.unique(self.cells.index.overlapping(found.lower, found.upper)[1])
        cells = AffinePieces.still(shapes.take(touched))
        sources, targets = successors(cells, tiles)
        candidates = targets, starts_of(np.bincount(sources, minlength=len(cells)))
        tile_labels = Labelling.uniform(labels, tiles, self._kinds)
        self.labelling = self.labelling.with_trees(
            touched, pull_back(cells, candidates, tiles, tile_labels, self._boundary, self._least_width)
        )

    def _share(self) -> float:
        """Above three dimensions there are no volumes, so this one figure is estimated from Sobol points."""
        domain, shapes = self._atlas.domain, self.cells.shapes
        if domain.dimension <= 3:
            return float(self._volumes()[~UNDECIDED] / self._atlas.partition.volume)
        from scipy.stats import qmc  # slow to import

        unit = qmc.Sobol(domain.dimension, seed=0).random(_SAMPLES)
        states = qmc.scale(unit, shapes.lower.min(axis=0), shapes.upper.max(axis=0))
        pieces, labels, _ = self.labelling.leaves(shapes)
        return float(PolyhedralSet(pieces.take(labels == UNDECIDED)).contains(states[domain.contains(states)]).mean())


def has_one_label(lowest: Integers, highest: Integers, may_leave: Flags) -> Flags:
    """Whether all states of each part have the label of its successors, given the least and greatest of their roots."""
    return (lowest == highest) & (highest < 0) & ((highest == ESCAPES) | ~may_leave)
