"""Regions with their vertices and maps, ready to be intersected, and a cache that reads them a frontier at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pipeline.geometry.boxes import BoxIndex
from pipeline.geometry.difference import covered, disjoint
from pipeline.geometry.generators import Maps
from pipeline.geometry.images import image_scale
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Overlaps, Shapes, describe_each, intersect, meets
from pipeline.marching.atlas import MOST_IN_MEMORY, Atlas, as_ids
from pipeline.marching.blocks import grouped
from pipeline.marching.keys import ID
from pipeline.marching.partition import PartitionProblem
from pipeline.marching.regions import Regions
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Array, Flags, Floats, Integers, power_of_two
from pipeline.numerics.memory import return_free_memory
from pipeline.sets.preconditions import require_complete, require_few_inputs

_FEW_PIECES, _BOXES_IN_A_QUERY, _REGIONS_AT_ONCE, _SAMPLED_STATES = 4, 32, 65_536, 16


@dataclass(frozen=True, repr=False)
class AffinePieces:
    """Polyhedra that each have an affine map: regions, or sets of starting states with the way to the present."""

    ids: Array
    shapes: Shapes
    maps: Maps

    @classmethod
    def of(cls, partition: PartitionProblem, regions: Regions) -> "AffinePieces":
        require_few_inputs(partition)
        shapes, kept = describe_each(partition.cells(regions))
        ids, maps = regions.ids, Maps(regions.matrix, regions.shift)
        return cls(ids, shapes, maps) if len(kept) == len(ids) else cls(ids[kept], shapes, maps.take(kept))

    @classmethod
    def still(cls, shapes: Shapes) -> "AffinePieces":
        """States that have not moved yet, and so belong to no region."""
        return cls(np.zeros(len(shapes), ID), shapes, Maps.same(len(shapes), np.eye(len(shapes.scale))))

    @classmethod
    def join(cls, parts: list["AffinePieces"]) -> "AffinePieces":
        maps = Maps._make(np.concatenate(column) for column in zip(*(part.maps for part in parts), strict=True))
        return cls(np.concatenate([part.ids for part in parts]), Shapes.join([part.shapes for part in parts]), maps)

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, items: Array) -> "AffinePieces":
        return AffinePieces(self.ids[items], self.shapes.take(items), self.maps.take(items))

    @cached_property
    def image_bounds(self) -> tuple[Floats, Floats]:
        return self.shapes.generators.mapped(self.maps).bounds()

    @cached_property
    def output_scale(self) -> Floats:
        """The size of the outputs, for inputs within the scale."""
        bounds = np.abs(np.vstack(self.image_bounds))
        largest = np.where(np.isfinite(bounds), bounds, 0.0).max(axis=0, initial=0.0)
        terms = image_scale(self.maps, self.shapes.scale)
        return power_of_two(np.clip(largest, terms / tolerance.WIDE, terms))

    @cached_property
    def index(self) -> BoxIndex:
        return index_of(self.shapes)

    def near(self, lower: Floats, upper: Floats) -> tuple[Integers, Integers]:
        """Pairs of a box and a cell that may meet it, sorted by the box."""
        if len(lower) <= _FEW_PIECES or lower.shape[1] <= 2:
            return self.index.overlapping(lower, upper)
        # In many dimensions most regions' boxes meet a small set, though few regions do.
        whole = lower.min(axis=0, keepdims=True), upper.max(axis=0, keepdims=True)
        some = np.sort(self.index.overlapping(*whole)[1])
        some = some[
            meets(
                Polyhedra.boxes(*whole, self.shapes.scale).widened(tolerance.MARGIN),
                self.shapes.polyhedra,
                0 * some,
                some,
            )
        ]
        firsts, seconds = index_of(self.shapes.take(some)).overlapping(lower, upper)
        return firsts, some[seconds]

    def preimage(
        self, target: Shapes, index: BoxIndex | None = None, *, keep_flat: bool = False, zoom: float = 1.0
    ) -> Overlaps:
        """The parts of the cells that map into `target`, whose index may be given, in a scale finer by `zoom`."""
        firsts, seconds = (index or index_of(target.in_scale(target.scale / zoom))).overlapping(*self.image_bounds)
        rows = replace(self.shapes.polyhedra, scale=self.shapes.scale if zoom == 1 else self._finer_scale(zoom))
        found = intersect(rows, target.polyhedra, firsts, seconds, self.maps, keep_flat=keep_flat)
        return found if keep_flat else solid(found, self.shapes)

    def _finer_scale(self, zoom: float) -> Floats:
        """An input that moves the outputs only a little, as a control does in a wide domain, is fine enough sooner."""
        scale = self.shapes.scale
        effects = (np.abs(self.maps.matrix).max(axis=0, initial=0.0) * scale / self.output_scale[:, None]).max(axis=0)
        return scale * power_of_two(zoom / np.clip(effects * tolerance.WIDE, zoom, 1.0))

    def advanced(self, cells: "AffinePieces", blur: Floats | None = None) -> tuple["AffinePieces", Integers, Integers]:
        """One step on: split by the one of `cells` that the present state is in, and drop the states that are in none.

        Returns also, for each new piece, the piece that it is part of and that cell.
        """
        pairs = cells.near(*self.image_bounds)
        found = intersect(self.shapes.polyhedra, cells.shapes.polyhedra, *pairs, self.maps, blur=blur)
        found = solid(found, self.shapes)
        shapes, origins = without_repeats(found)
        parents, holders = found.firsts[origins], found.seconds[origins]
        maps = cells.maps.take(holders).after(self.maps.take(parents))
        return AffinePieces(cells.ids[holders], shapes, maps), parents, holders

    def within(self, target: Polyhedra) -> Flags:
        """Which cells map wholly into one polyhedron."""
        each = np.arange(len(self))
        found = intersect(self.shapes.polyhedra, target, each, 0 * each, self.maps)
        return np.isin(each, found.firsts[~found.was_cut])

    def mapping_into(self, target: Shapes, *, keep_flat: bool = True, zoom: float = 1.0) -> tuple[Shapes, Integers]:
        """The preimage, and the cell of each piece. A cell that maps into `target` wholly stays whole."""
        found = self.preimage(target, keep_flat=keep_flat, zoom=zoom)
        members, whole = self.filled_by(found.shapes, found.firsts)
        partial = ~np.isin(found.firsts, members[whole])
        shapes = Shapes.join(
            [self.shapes.take(members[whole]).in_scale(found.shapes.scale), found.shapes.take(partial)]
        )
        return shapes, np.concatenate([members[whole], found.firsts[partial]])

    def filled_by(self, pieces: Shapes, owners: Integers) -> tuple[Integers, Flags]:
        """The cells that hold pieces, where piece k lies in cell owners[k], and whether the pieces cover each."""
        members, ranks = np.unique(owners, return_inverse=True)
        regions = self.shapes.take(members)
        filled = np.bincount(ranks, pieces.volume, len(members))
        # Volume rules most regions out cheaply, but only coverage rules one in.
        possible = np.flatnonzero(~(filled < regions.volume * (1 - np.sqrt(tolerance.VOLUME))))
        if np.isnan(regions.volume).any():  # bounding boxes do so where there are no volumes
            reached, room = np.full((len(members), 2 * len(pieces.scale)), np.inf), tolerance.THIN * regions.sizes
            np.minimum.at(reached, ranks, np.hstack([pieces.lower, -pieces.upper]))
            needed = np.hstack([regions.lower + room, room - regions.upper])
            possible = possible[(reached <= needed)[possible].all(axis=1)]
        candidates = np.flatnonzero(np.isin(ranks, possible))
        candidates = candidates[np.argsort(ranks[candidates], kind="stable")]
        whole = np.zeros(len(members), bool)
        whole[possible] = covered(
            regions.take(possible), pieces, (np.searchsorted(possible, ranks[candidates]), candidates)
        )
        return members, whole

    def meeting(self, states: Shapes) -> Overlaps:
        """The parts of `states` in each cell, but for those where the two only touch."""
        pairs = self.near(states.lower, states.upper)
        return solid(intersect(states.polyhedra, self.shapes.polyhedra, *pairs), states)


def index_of(shapes: Shapes) -> BoxIndex:
    return BoxIndex(shapes.lower, shapes.upper, shapes.scale)


def solid(found: Overlaps, firsts: Shapes) -> Overlaps:
    """Only the results that have the dimension of the polyhedron they were cut from."""
    full = found.shapes.dimension == firsts.dimension[found.firsts]
    return found if full.all() else found.take(full)


def without_repeats(found: Overlaps) -> tuple[Shapes, Integers]:
    """The results with disjoint interiors, given disjoint targets, and the result that each piece comes from.

    A singular map can send a whole piece onto the border of two targets, which both claim it.
    """
    if not found.tied.any():
        return found.shapes, np.arange(len(found.tied))
    tied, others = np.flatnonzero(found.tied), np.flatnonzero(~found.tied)
    pieces, origins = disjoint(found.shapes.take(tied), found.firsts[tied])
    return Shapes.join([found.shapes.take(others), pieces]), np.concatenate([others, tied[origins]])


def all_regions(graph: Atlas) -> AffinePieces:
    """Every region of a complete atlas. They are worked out once and kept with it."""
    require_complete(graph)
    if "cells" not in graph.derived:
        graph.derived["cells"] = AffinePieces.of(graph.partition, graph.bare_regions)
        return_free_memory(len(graph))
    return graph.derived["cells"]


def in_batches(atlas: Atlas, ids: Array) -> Iterator[AffinePieces]:
    for start in range(0, len(ids), _REGIONS_AT_ONCE):
        yield AffinePieces.of(atlas.partition, atlas.fetch_bare(ids[start : start + _REGIONS_AT_ONCE]))


class Explorer:
    """Reads from an atlas only the regions that a traversal touches. Those that it has keep their places in `cells`."""

    def __init__(self, graph: Atlas) -> None:
        self._graph = graph
        self.cells = AffinePieces.of(graph.partition, graph.partition.no_regions())
        self._left = self.cells.ids

    @classmethod
    def over(cls, atlas: Atlas) -> "Explorer":
        """For a complete atlas. It starts from all regions if they are at hand, or from a few that set the scale."""
        require_complete(atlas)
        explorer, partition = cls(atlas), atlas.partition
        if atlas.is_at_hand:
            explorer.cells = all_regions(atlas)
        else:
            states = np.vstack([partition.frame.inner, partition.frame.sample(_SAMPLED_STATES)])
            explorer.visit(as_ids(map(partition.id_at, partition.frame.inputs_at(states))))
        return explorer

    def near(self, lower: Floats, upper: Floats, *, of_images: bool = False) -> AffinePieces:
        """Read the regions that meet one of some boxes, or whose images do. Returns all that have been read."""
        atlas, parts = self._graph, [self.cells]
        if not len(lower) or self._has_all:
            return self.cells
        scale = self.cells.output_scale if of_images else self.cells.shapes.scale
        new = np.setdiff1d(atlas.index.near(*_few_boxes(lower, upper, scale), of_images=of_images), self.cells.ids)
        if atlas.fits_in_memory and 3 * len(new) > len(atlas):
            _ = atlas.bare_regions  # as a scan is quicker than so many keys
        for cells in in_batches(atlas, new):
            if sum(map(len, parts)) + len(new) > MOST_IN_MEMORY:  # no room for those that are only close
                bounds = cells.image_bounds if of_images else (cells.shapes.lower, cells.shapes.upper)
                cells = cells.take(np.unique(BoxIndex(lower, upper, tolerance.WIDE * scale).overlapping(*bounds)[0]))
            parts.append(cells)
        self.cells = AffinePieces.join(parts) if len(new) else self.cells
        return self.cells

    @property
    def _has_all(self) -> bool:
        return self.cells is self._graph.derived.get("cells")

    def visit(self, ids: Array) -> AffinePieces:
        """Read the regions among `ids` that are new, and return them."""
        new = ids[:0] if self._has_all else np.setdiff1d(ids, self.cells.ids)
        if not len(new):
            return self.cells.take(np.zeros(0, np.int64))
        cells = AffinePieces.of(self._graph.partition, self._graph.fetch_bare(new))
        self.cells = AffinePieces.join([self.cells, cells])
        return cells

    def spread(self, accepts: Callable[[AffinePieces], Flags | Integers]) -> None:
        """Ask `accepts` about every cell read so far, and go on from the accepted ones to their neighbours."""
        frontier = self.cells
        while len(frontier):
            accepted = np.setdiff1d(frontier.ids[accepts(frontier)], self._left)
            if not len(accepted):
                break
            self._left = np.concatenate([self._left, accepted])
            edges = self._graph.edges_at(accepted)
            frontier = self.visit(np.concatenate([edges.sources, edges.targets]))

    def cover(self, lower: Floats, upper: Floats, inside: Floats) -> AffinePieces:
        """Read all regions that meet a box, given a state of the domain in it. Returns all that have been read."""
        self.visit(as_ids([self._graph.partition.id_at(inside)]))
        box = BoxIndex(lower[None], upper[None], self.cells.shapes.scale)
        self.spread(lambda cells: box.overlapping(cells.shapes.lower, cells.shapes.upper)[0])
        return self.cells


def _few_boxes(lower: Floats, upper: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """Boxes that hold the given ones, with room for rounding."""
    middles = np.clip(lower / scale, -tolerance.WIDE, None) + np.clip(upper / scale, None, tolerance.WIDE)
    order, starts = grouped(middles, -(-len(lower) // _BOXES_IN_A_QUERY))
    lower, upper = np.minimum.reduceat(lower[order], starts[:-1]), np.maximum.reduceat(upper[order], starts[:-1])
    return lower - tolerance.THIN * (np.abs(lower) + scale), upper + tolerance.THIN * (np.abs(upper) + scale)
