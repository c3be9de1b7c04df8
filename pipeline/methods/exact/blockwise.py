"""Exact preimages for an atlas that does not fit in memory: only the blocks on the border between labels are read.

A block whose image's box meets only blocks of one label takes that label unread. Where that gains nothing, the blocks
beside the last changes are read with their successors, for one step of `Preimages`. They are let go once passed.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pipeline.geometry.boxes import BoxIndex
from pipeline.geometry.shapes import Shapes
from pipeline.marching.keys import positions
from pipeline.methods.exact.label_trees import ESCAPES, UNDECIDED
from pipeline.methods.exact.labelling import Labelling
from pipeline.methods.exact.preimages import MAX_STEPS, Preimages, has_one_label
from pipeline.methods.exact.tiling import MIXED, label_range, tiles_of
from pipeline.methods.exact.transitions import successors
from pipeline.numerics.arrays import Flags, Floats, Integers
from pipeline.numerics.journal import Snapshot
from pipeline.numerics.memory import return_free_memory
from pipeline.sets.pieces import AffinePieces, in_batches
from pipeline.sets.preconditions import require_complete
from pipeline.sets.state_set import Members, Membership, whole_blocks

_SPARE = 1.25
"""How many times the blocks that are needed may be held, since some will be needed again."""


class BlockwisePreimages(Preimages):
    """`cells` are the regions of the blocks that are held. Every other block has one label throughout."""

    _changing: Flags
    """The blocks that may take new labels from their successors."""

    def advance(self) -> None:
        self._spread()
        sources = self._changing & self._is_open
        targets = _meeting(self._boxes, self._blocks.image_lower[sources], self._blocks.image_upper[sources], sources)
        self._hold(sources | targets)
        self._find_successors(sources, targets)
        self._changing = np.zeros(len(self._blocks), bool)
        super().advance()

    def snapshot(self) -> Snapshot:
        mixed = np.flatnonzero(self._labels[self._owners] == MIXED)
        blocks = {"blocks": self._blocks.ids, "labels": self._labels.copy(), "block_steps": self._steps.copy()}
        cells = {"regions": self.cells.ids[mixed], "first_steps": self.first_steps[mixed]}
        return {"step": np.array(self.step)} | blocks | cells | self.labelling.take(mixed).snapshot()

    def restore(self, saved: Snapshot) -> None:
        self._hold_none()
        self.step, self._labels, self._steps = int(saved["step"]), saved["labels"].copy(), saved["block_steps"].copy()
        self._read(self._labels == MIXED)
        order = np.argsort(self.cells.ids)
        places = order[positions(self.cells.ids[order], saved["regions"])]
        self.labelling = self.labelling.with_trees(places, Labelling.restored(saved))
        self.first_steps[places], self.share = saved["first_steps"], self._share()
        self._changing = self._may_change(self._labels != UNDECIDED) | self._block_may_leave

    def _begin(self) -> Floats:
        require_complete(self._atlas)
        self._blocks = blocks = self._atlas.index.blocks()
        self._boxes = BoxIndex(blocks.lower, blocks.upper, self._boundary.scale)
        self._images = BoxIndex(blocks.image_lower, blocks.image_upper, self._boundary.scale)
        self._labels, self._steps = np.full(len(blocks), UNDECIDED), np.zeros(len(blocks), np.int64)
        self._block_may_leave = ~self._are_inside(blocks.image_lower, blocks.image_upper)
        self._changing = self._block_may_leave.copy()
        self._hold_none()
        return blocks.terms.max(axis=0)

    def _sow(self, seeds: list[Shapes]) -> None:
        for seed in seeds:
            self._read(_meeting(self._boxes, seed.lower, seed.upper, self._is_held))
        super()._sow(seeds)
        self._notice(self.labelling.roots != UNDECIDED)

    def _notice(self, changed: Flags) -> None:
        super()._notice(changed)
        lowest, highest = np.full(len(self._blocks), MIXED), np.full(len(self._blocks), np.iinfo(np.int64).min)
        np.minimum.at(lowest, self._owners, self.labelling.roots)
        np.maximum.at(highest, self._owners, self.labelling.roots)
        labels = np.where(self._is_held, np.where((lowest == highest) & (highest < 0), lowest, MIXED), self._labels)
        self._steps[labels != self._labels], self._labels = self.step, labels
        self._changing |= self._may_change(np.bincount(self._owners[changed], minlength=len(labels)) > 0)

    @property
    def _is_at_rest(self) -> bool:
        return not (self._changing & self._is_open).any()

    def _can_restore(self, saved: Snapshot) -> bool:
        return "blocks" in saved and np.array_equal(saved["blocks"], self._blocks.ids)

    def _volumes(self) -> Floats:
        rest = ~self._is_held
        return super()._volumes() + np.bincount(~self._labels[rest], self._blocks.volume[rest], self._kinds)

    def _pieces(self) -> tuple[Shapes, Integers]:
        """Boxes where there is one label, so that their number too grows only with the border."""
        self._keep(self._labels == MIXED)
        tiles = tiles_of(self._atlas.partition, self._boxes, self._blocks, self._labels)
        mixed = super()._pieces()
        unread = _meeting(self._boxes, tiles.border.lower, tiles.border.upper, self._is_held) & ~self._is_held
        parts = [tiles.whole, tiles.clipped(*mixed)]
        parts += [tiles.clipped(cells.shapes, self._labels[owners]) for cells, owners in self._batches(unread)]
        return Shapes.join([shapes for shapes, _ in parts]), np.concatenate([labels for _, labels in parts])

    def _members(self, label: int) -> Members:
        mixed, filled = super()._members(label), self._labels == label
        assert isinstance(mixed, Membership)
        blocks = partial(whole_blocks, self._atlas, self._blocks.ids[filled], self._steps[filled])
        return lambda: (part for parts in ([mixed], blocks()) for part in parts)

    @property
    def _is_open(self) -> Flags:
        """The blocks that may hold undecided states."""
        return self._labels >= UNDECIDED

    def _may_change(self, changed: Flags) -> Flags:
        return _meeting(self._images, self._blocks.lower[changed], self._blocks.upper[changed], changed)

    def _spread(self) -> None:
        """Label whole blocks by their successors, for as long as that gains any."""
        asked, before = self._changing, self._labels.copy()
        while (asked := asked & self._is_open).any() and self.step < MAX_STEPS:
            some, gained = np.flatnonzero(asked), np.zeros(len(asked), bool)
            images = self._blocks.image_lower[some], self._blocks.image_upper[some]
            lowest, highest, counts = label_range(self._boxes, *images, self._labels)
            lowest[counts == 0] = highest[counts == 0] = ESCAPES  # the blocks reach beyond the domain
            is_decided = has_one_label(lowest, highest, self._block_may_leave[some]) & (highest != UNDECIDED)
            gained[some[is_decided]], self.step = True, self.step + bool(is_decided.any())
            self._labels[gained], self._steps[gained] = highest[is_decided], self.step
            asked = self._may_change(gained)
            self._changing = self._changing | asked
        changed = (self._labels != before)[self._owners]
        cells = np.flatnonzero(changed)
        labels, self.first_steps = self._labels[self._owners[cells]], self.first_steps.copy()
        self.first_steps[cells, ~labels] = self._steps[self._owners[cells]]
        wholes = Labelling.uniform(labels, self.cells.shapes.take(cells), self._kinds)
        self.labelling = self.labelling.with_trees(cells, wholes)
        super()._notice(changed)

    def _hold(self, wanted: Flags) -> None:
        needed = wanted | (self._labels == MIXED)
        if (self._is_held | needed).sum() > _SPARE * needed.sum():
            self._keep(needed)
        self._read(needed)

    def _hold_none(self) -> None:
        partition = self._atlas.partition
        self.cells = AffinePieces.of(partition, partition.no_regions())
        self._is_held, self._owners = np.zeros(len(self._blocks), bool), np.empty(0, np.int64)
        self.labelling = Labelling.uniform(self._owners, self.cells.shapes, self._kinds)
        self.first_steps = np.zeros((0, self._kinds), np.int64)
        self._may_leave, self._pending, self._is_linked = np.zeros((3, 0), bool)
        self._link(self._owners, self._owners)

    def _keep(self, blocks: Flags) -> None:
        """Let the other blocks go. A cell that loses a successor loses its links, and finds them again if need be."""
        is_kept = blocks[self._owners]
        self._is_linked[self._sources[~is_kept[self._targets]]] = False
        links, places = (self._is_linked & is_kept)[self._sources], np.cumsum(is_kept) - 1
        self.cells, self.labelling = self.cells.take(is_kept), self.labelling.take(is_kept)
        self._owners, self.first_steps = self._owners[is_kept], self.first_steps[is_kept]
        self._may_leave, self._is_linked = self._may_leave[is_kept], self._is_linked[is_kept]
        self._pending, self._is_held = self._pending[is_kept] & self._is_linked, self._is_held & blocks
        self._link(places[self._sources[links]], places[self._targets[links]])
        return_free_memory()

    def _read(self, blocks: Flags) -> None:
        parts = list(self._batches(blocks & ~self._is_held))
        if not parts:
            return
        owners, old = np.concatenate([owners for _, owners in parts]), len(self.cells)
        labels = np.minimum(self._labels[owners], UNDECIDED)  # a mixed block is read only to have its trees restored
        self._may_leave = np.concatenate([self._may_leave, *(self._leaving(cells) for cells, _ in parts)])
        self.cells = AffinePieces.join([self.cells, *(cells for cells, _ in parts)])
        del parts
        shapes = self.cells.shapes.take(np.arange(old, len(self.cells)))
        self.labelling = Labelling.join([self.labelling, Labelling.uniform(labels, shapes, self._kinds)])
        steps = np.where(np.arange(self._kinds) == ~labels[:, None], self._steps[owners, None], 0)
        self._owners, self.first_steps = np.append(self._owners, owners), np.vstack([self.first_steps, steps])
        self._pending, self._is_linked = (np.pad(flags, (0, len(owners))) for flags in (self._pending, self._is_linked))
        self._is_held = self._is_held | blocks
        self._link(self._sources, self._targets)

    def _batches(self, blocks: Flags) -> Iterator[tuple[AffinePieces, Integers]]:
        """The regions of some blocks, each with its block."""
        ids, owners = self._atlas.index.regions_of(self._blocks.ids[blocks])
        order = np.argsort(ids)
        known, owners = ids[order], np.flatnonzero(blocks)[owners[order]]
        for cells in in_batches(self._atlas, ids):
            yield cells, owners[positions(known, cells.ids)]

    def _find_successors(self, sources: Flags, targets: Flags) -> None:
        """For the cells of the `sources` that lack them, among those of the `targets`. These cells are then pending."""
        is_new = sources[self._owners] & ~self._is_linked & (self.labelling.volumes[:, ~UNDECIDED] > 0)
        if not is_new.any():
            return
        new, cells = np.flatnonzero(is_new), self.cells.take(is_new)
        near = np.flatnonzero((targets & _meeting(self._boxes, *cells.image_bounds, targets))[self._owners])
        firsts, seconds = successors(cells, self.cells.shapes.take(near))
        firsts, seconds = np.append(self._sources, new[firsts]), np.append(self._targets, near[seconds])
        order = np.argsort(firsts, kind="stable")
        self._link(firsts[order], seconds[order])
        self._is_linked[new] = self._pending[new] = True


def _meeting(index: BoxIndex, lower: Floats, upper: Floats, like: Flags) -> Flags:
    """Which of the indexed blocks meet one of some boxes."""
    met = np.zeros_like(like)
    for _, found in index.overlapping_in_parts(lower, upper):
        met[found] = True
    return met
