"""Attractors that are no equilibria: cells around simulated orbits, completed until no edge leads out of them.

The grid is refined as in the subdivision algorithm (Dellnitz and Hohmann, Numerische Mathematik 1997). Simulation only
says where to look, so an attractor that it misses leaves its basin undecided.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from pipeline.enclosure.cell_images import CellMap, Edges
from pipeline.enclosure.closure import Closure
from pipeline.enclosure.constraints import ENDLESS, Constraint, Constraints
from pipeline.enclosure.grid import MAX_BITS, MAX_HALVINGS, Grid
from pipeline.enclosure.instructions import HIGH, LOW
from pipeline.numerics.arrays import Flags, Floats, Integers
from pipeline.numerics.cores import Spreader
from pipeline.numerics.deadline import checkpoint
from pipeline.numerics.journal import Journal, Snapshot
from pipeline.system.closed_loop import ClosedLoop

MAX_ATTRACTORS = 32
_LEAST_STEPS, _MOST_STEPS, _ORBIT_STEPS, _MOST_ORBITS = 512, 16_384, 256, 512
_COARSEST, _APART, _THINNING = 5, 6, 8
"""Halvings of the domain along each axis: for the first grid, to tell orbits apart, and to drop like states."""
_MOST_CELLS, _ENOUGH_CELLS, _MOST_FAILURES = 2**18, 2**13, 7
_MOST_FAILED_ORBITS = 3
"""So many in a row suggest a continuum of them, as under a rotation."""


class Attractor(NamedTuple):
    """Cells in the domain, each of whose states comes back to them. `bounds` hold all states on the way."""

    lower: Floats
    upper: Floats
    edges: Edges
    bounds: Floats

    @property
    def volume(self) -> float:
        return float((self.upper - self.lower).prod(axis=1).sum())

    @property
    def components(self) -> Integers:
        """For each cell of a strongly connected component that has no way out, its number. Otherwise -1."""
        sources, targets, _ = self.edges
        labels = _components(len(self.lower), sources, targets, "strong")
        sinks = np.setdiff1d(labels, labels[sources[labels[sources] != labels[targets]]])
        return np.where(np.isin(labels, sinks), np.searchsorted(sinks, labels), -1)


def attractors(
    loop: ClosedLoop, seeds: Floats, tolerance: float, journal: Journal, spread: Spreader | None
) -> list[Attractor]:
    """Apart from each other and from the seeds, whose LOW and HIGH corners are given. Sorted by their bounds."""
    saved = journal.recall() or {}
    if "orbits" in saved:
        orbits, failures = [saved[f"orbit_{number}"] for number in range(saved["orbits"])], int(saved["failures"])
        found = attractors_in(saved)
    else:
        orbits, failures, found = _orbits(loop, seeds, tolerance)[:MAX_ATTRACTORS], 0, []
    while orbits and failures < _MOST_FAILED_ORBITS:
        left = {f"orbit_{number}": orbit for number, orbit in enumerate(orbits)} | as_snapshot(found)
        journal.record(
            f"{len(orbits)} orbits to enclose", left | {"orbits": np.array(len(orbits)), "failures": np.array(failures)}
        )
        taken = np.hstack([seeds, *([one.lower, one.upper] for one in found)])
        attractor = _tightest(loop, orbits.pop(0), taken, tolerance, journal, spread)
        found, failures = (found, failures + 1) if attractor is None else ([*found, attractor], 0)
    return sorted(found, key=lambda attractor: tuple(attractor.lower.min(axis=0)))


def as_snapshot(found: Sequence[Attractor]) -> Snapshot:
    return {"attractors": np.array(len(found))} | {
        f"attractor_{number}_{name}": np.asarray(value)
        for number, attractor in enumerate(found)
        for name, value in attractor._asdict().items()
    }


def attractors_in(saved: Snapshot) -> list[Attractor]:
    parts = ([saved[f"attractor_{k}_{name}"] for name in Attractor._fields] for k in range(saved["attractors"]))
    return [Attractor(lower, upper, Edges(*edges), bounds) for lower, upper, edges, bounds in parts]


def _orbits(loop: ClosedLoop, seeds: Floats, tolerance: float) -> list[Floats]:
    """Late states of the trajectories that neither leave nor come to a seed, in groups. The most common comes first."""
    space, step, random = loop.space, loop.step, np.random.default_rng(0)
    states = random.uniform(*space.bounds, (int(np.clip(8 / tolerance, 512, 4096)), space.dimension))
    parameters, thinning = step.parameters.drawn(random, len(states)), _even_grid(loop, _THINNING)

    def followed(states: Floats, parameters: Floats) -> tuple[Floats, Flags]:
        checkpoint()
        states = step(states, step.disturbance.drawn(random, len(states)), parameters=parameters)
        is_seeded = ((seeds[LOW] <= states[:, None]) & (states[:, None] <= seeds[HIGH])).all(axis=2).any(axis=1)
        return states, ~is_seeded & ~space.has_left(states)

    is_going, before = ~space.has_left(states), 0
    for done in range(1, _MOST_STEPS + 1):
        states, parameters = states[is_going], parameters[is_going]
        if not len(states):
            return []
        if done >= _LEAST_STEPS // 8 and done.bit_count() == 1:
            kept = np.sort(np.unique(thinning.keys_at(states), return_index=True)[1])
            states, parameters = states[kept], parameters[kept]
            if done >= _LEAST_STEPS and len(kept) > 0.8 * before:
                break
            before = len(kept)
        states, is_going = followed(states, parameters)
    history, parameters = [states[:_MOST_ORBITS]], parameters[:_MOST_ORBITS]
    stays = ~space.has_left(history[0])
    for _ in range(_ORBIT_STEPS):
        states, is_going = followed(history[-1], parameters)
        history.append(np.where((stays := stays & is_going)[:, None], states, history[-1]))
    return _grouped(_even_grid(loop, _APART), np.array(history)[:, stays]) if stays.any() else []


def _grouped(grid: Grid, history: Floats) -> list[Floats]:
    """Cells belong together if they touch, or if one trajectory visits both. `history` is by step and trajectory."""
    states = history.reshape(-1, history.shape[2])
    keys, cells = np.unique(grid.keys_at(states), return_inverse=True)
    touching = scipy.spatial.cKDTree(grid.indices(keys)).query_pairs(1, p=np.inf, output_type="ndarray")
    ones, others = (
        np.append(cells[: -history.shape[1]], touching[:, 0]),
        np.append(cells[history.shape[1] :], touching[:, 1]),
    )
    groups = _components(len(keys), ones, others, "weak")[cells]
    return [states[groups == group] for group in np.argsort(-np.bincount(groups), kind="stable")]


def _components(count: int, sources: Integers, targets: Integers, connection: str) -> Integers:
    matrix = scipy.sparse.csr_matrix((np.ones(len(sources), bool), (sources, targets)), (count, count))
    return np.asarray(scipy.sparse.csgraph.connected_components(matrix, connection=connection)[1])


def _even_grid(loop: ClosedLoop, halvings: int) -> Grid:
    return Grid.over(*loop.space.bounds, np.full(loop.space.dimension, halvings))


def _tightest(
    loop: ClosedLoop, orbit: Floats, taken: Floats, tolerance: float, journal: Journal, spread: Spreader | None
) -> Attractor | None:
    """It is tight enough once it is small beside the tolerance, and reaches little beyond the orbit."""
    space, size, best, failures = loop.space, loop.space.dimension, None, 0
    spreads = np.maximum(orbit.std(axis=0) / space.units, 2.0**-10)
    finer = np.rint(np.log2(spreads.max() / spreads)).clip(0, 2).astype(np.int64)
    staying = Constraints.of(size, Constraint(space.exact, 0, ENDLESS))
    for level in range(_COARSEST, min(MAX_HALVINGS, MAX_BITS // size) - 1):
        grid = Grid.over(*space.bounds, level + finer)
        near = orbit + grid.widths / 8 * np.random.default_rng(0).choice([-1, 1], orbit.shape)
        keys = np.unique(grid.keys_at(np.vstack([orbit, near[~space.has_left(near)]])))
        closure = Closure(CellMap.of(loop.step, staying, grid, 1, spread).with_long_edges(keys), keys)
        while not (closure.is_closed or closure.failed) and len(closure.keys) <= min(16**size * len(keys), _MOST_CELLS):
            closure.advance()
            journal.record(f"an attractor of {len(closure.keys):,} cells")
        lower, upper = grid.boxes(closure.keys)
        if not closure.is_closed or _overlap(grid, closure.keys, taken):
            if (failures := failures + 1) == _MOST_FAILURES or len(closure.keys) > _MOST_CELLS:
                break
            continue
        ways = closure.snapshot()["ways"]
        found = Attractor(lower, upper, closure.edges, np.array([ways[:, LOW].min(axis=0), ways[:, HIGH].max(axis=0)]))
        has_stalled = best is not None and found.volume > 0.8 * best.volume and len(found.lower) > 4**size * 16
        best = found if best is None or found.volume < best.volume else best
        is_close = (np.ptp(best.bounds, axis=0) <= 2 * np.ptp(orbit, axis=0) + space.units / 16).all()
        is_small = best.volume <= tolerance / 4 * loop.partition.volume
        if (is_close and is_small) or has_stalled or len(closure.keys) > _ENOUGH_CELLS:
            break
    return best


def _overlap(grid: Grid, keys: Integers, boxes: Floats) -> bool:
    """Whether one of some cells meets one of some boxes, or comes within half its width of that."""
    centres = scipy.spatial.cKDTree(np.mean(grid.boxes(keys), axis=0) / grid.widths)
    middles, reach = boxes.mean(axis=0) / grid.widths, (boxes[HIGH] - boxes[LOW]) / 2 / grid.widths + 1
    for middle, own in zip(middles, reach, strict=True):
        if (
            (np.abs(centres.data[centres.query_ball_point(middle, own.max(), p=np.inf)] - middle) <= own)
            .all(axis=1)
            .any()
        ):
            return True
    return False
