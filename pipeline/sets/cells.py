"""Regions with their vertices and maps, ready to be intersected, and a cache that reads them a frontier at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pipeline.errors import InputError
from pipeline.geometry.boxes import BoxIndex
from pipeline.geometry.difference import covered, disjoint
from pipeline.geometry.images import image_scale, projection
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.shapes import Maps, Overlaps, Shapes, describe, describe_each, intersect
from pipeline.marching.atlas import Atlas, as_ids
from pipeline.marching.regions import Regions
from pipeline.marching.terrain import Terrain
from pipeline.network.network import Network
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Array, Flags, Floats, Integers, power_of_two

MAX_FREE_INPUTS, MAX_INPUTS = 12, 24


@dataclass(frozen=True, repr=False)
class Cells:
    ids: Array
    shapes: Shapes
    maps: Maps

    @classmethod
    def of(cls, terrain: Terrain, regions: Regions) -> "Cells":
        require_few_inputs(terrain)
        shapes, kept = describe_each(terrain.cells(regions))
        return cls(regions.ids[kept], shapes, Maps(regions.matrix[kept], regions.shift[kept]))

    @classmethod
    def join(cls, parts: list["Cells"]) -> "Cells":
        maps = Maps._make(np.concatenate(column) for column in zip(*(part.maps for part in parts), strict=True))
        return cls(np.concatenate([part.ids for part in parts]), Shapes.join([part.shapes for part in parts]), maps)

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, items: Array) -> "Cells":
        return Cells(self.ids[items], self.shapes.take(items), self.maps.take(items))

    @cached_property
    def image_bounds(self) -> tuple[Floats, Floats]:
        return self.shapes.generators.mapped(self.maps).bounds()

    @cached_property
    def output_scale(self) -> Floats:
        """The size of the outputs."""
        bounds = np.abs(np.vstack(self.image_bounds))
        largest = np.where(np.isfinite(bounds), bounds, 0.0).max(axis=0, initial=0.0)
        return power_of_two(np.maximum(largest, image_scale(self.maps, self.shapes.scale) / tolerance.WIDE))

    @cached_property
    def index(self) -> BoxIndex:
        return index_of(self.shapes)

    def preimage(self, target: Shapes, index: BoxIndex | None = None, *, keep_flat: bool = False) -> Overlaps:
        """The parts of the cells that map into `target`, whose index may be given."""
        pairs = (index or index_of(target)).overlapping(*self.image_bounds)
        found = intersect(self.shapes.polyhedra, target.polyhedra, *pairs, self.maps, keep_flat=keep_flat)
        return found if keep_flat else solid(found, self.shapes)

    def mapping_into(self, target: Shapes) -> tuple[Shapes, Integers]:
        """The same with its flat parts, and the cell of each piece. A cell that maps into it wholly stays whole."""
        found = self.preimage(target, keep_flat=True)
        members, whole = self.filled_by(found.shapes, found.firsts)
        partial = ~np.isin(found.firsts, members[whole])
        shapes = Shapes.join([self.shapes.take(members[whole]), found.shapes.take(partial)])
        return shapes, np.concatenate([members[whole], found.firsts[partial]])

    def filled_by(self, pieces: Shapes, owners: Integers) -> tuple[Integers, Flags]:
        """The cells that hold pieces, where piece k lies in cell owners[k], and whether the pieces cover each."""
        members, ranks = np.unique(owners, return_inverse=True)
        regions = self.shapes.take(members)
        filled = np.bincount(ranks, pieces.volume, len(members))
        # Volume rules most regions out cheaply, but only coverage rules one in.
        possible = np.flatnonzero(~(filled < regions.volume * (1 - np.sqrt(tolerance.VOLUME))))
        candidates = np.flatnonzero(np.isin(ranks, possible))
        candidates = candidates[np.argsort(ranks[candidates], kind="stable")]
        whole = np.zeros(len(members), bool)
        whole[possible] = covered(
            regions.take(possible), pieces, (np.searchsorted(possible, ranks[candidates]), candidates)
        )
        return members, whole

    def meeting(self, states: Shapes) -> Overlaps:
        """The parts of `states` in each cell, but for those where the two only touch."""
        pairs = self.index.overlapping(states.lower, states.upper)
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


def all_cells(graph: Atlas) -> Cells:
    """Every region of a complete atlas. They are worked out once and kept with it."""
    require_complete(graph)
    if "cells" not in graph.derived:
        graph.derived["cells"] = Cells.of(graph.terrain, graph.regions)
    return graph.derived["cells"]


class Explorer:
    """Reads from an atlas only the regions that a traversal touches, each once."""

    def __init__(self, graph: Atlas) -> None:
        self._graph = graph
        self.cells = Cells.of(graph.terrain, graph.terrain.no_regions())
        self._left = self.cells.ids

    def visit(self, ids: Array) -> Cells:
        """Read the regions among `ids` that are new, and return them."""
        new = np.setdiff1d(ids, self.cells.ids)
        if not len(new):
            return self.cells.take(np.zeros(0, np.int64))
        cells = Cells.of(self._graph.terrain, self._graph.fetch(new))
        self.cells = Cells.join([self.cells, cells])
        return cells

    def spread(self, accepts: Callable[[Cells], Flags | Integers]) -> None:
        """Ask `accepts` about every cell read so far, and go on from the accepted ones to their neighbours."""
        frontier = self.cells
        while len(frontier):
            accepted = np.setdiff1d(frontier.ids[accepts(frontier)], self._left)
            if not len(accepted):
                break
            self._left = np.concatenate([self._left, accepted])
            edges = self._graph.edges_at(accepted)
            frontier = self.visit(np.concatenate([edges.sources, edges.targets]))

    def cover(self, lower: Floats, upper: Floats, inside: Floats) -> Cells:
        """Read all regions that meet a box, given a state of the domain in it. Returns all that have been read."""
        self.visit(as_ids([self._graph.terrain.id_at(inside)]))
        box = BoxIndex(lower[None], upper[None], self.cells.shapes.scale)
        self.spread(lambda cells: box.overlapping(cells.shapes.lower, cells.shapes.upper)[0])
        return self.cells


def require_complete(graph: Atlas) -> None:
    if not graph.complete:
        raise InputError(f"atlas {graph.id} is incomplete, so it says nothing of the whole domain: finish it first")


def require_few_inputs(terrain: Terrain, *, outputs_only: bool = False) -> None:
    """A set of outputs is found in a slice's own coordinates, but a set of inputs has the fixed ones too."""
    if terrain.network.inputs > MAX_INPUTS and terrain.frame.dimension <= MAX_FREE_INPUTS and not outputs_only:
        raise InputError(
            f"a set of inputs may have {MAX_INPUTS} coordinates, fixed ones included, not {terrain.network.inputs}: "
            "put a layer before the network that makes all inputs from the free ones"
        )
    if terrain.frame.dimension > MAX_FREE_INPUTS:
        raise InputError(
            f"sets are worked out on vertices, which allows {MAX_FREE_INPUTS} free inputs, not "
            f"{terrain.frame.dimension}: fix the others with lower = upper"
        )


def require_square(graph: Atlas, what: str) -> None:
    network = graph.network
    if network.inputs != network.outputs:
        raise InputError(f"{what} needs as many outputs as inputs, not {network.outputs} and {network.inputs}")


def state_count(network: Network, controls: int) -> int:
    """The number of states of a system whose last `controls` inputs are controls."""
    require_steps(controls, 0, "controls")
    inputs, outputs = network.inputs, network.outputs
    if inputs - controls != outputs:
        raise InputError(
            f"the outputs must be the next state, but there are {outputs} outputs for {inputs} inputs, of which "
            f"{controls} are controls"
        )
    return outputs


def state_domain(atlas: Atlas, states: int) -> Shapes:
    """The states that have some admissible control, or without controls the domain itself."""
    return projection(describe(Polyhedra.of([atlas.domain], atlas.terrain.frame.scale)), states)


def require_steps(steps: object, least: int, name: str = "steps") -> None:
    if isinstance(steps, bool) or not isinstance(steps, int | np.integer) or steps < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {steps!r}")
