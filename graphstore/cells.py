"""Writing a graph of cells into the store, a batch at a time. A run that is cut short goes on where it was."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
import pyarrow as pa

from graphstore import tables
from graphstore.cell_nodes import CellNodes
from graphstore.sets import load_graph, named_records
from graphstore.store import Record
from graphstore.system import StoredSystem
from pipeline.enclosure.cell_images import Edges
from pipeline.errors import InputError
from pipeline.numerics.arrays import Integers
from pipeline.numerics.deadline import checkpoint
from pipeline.numerics.journal import Journal
from pipeline.sets.cell_graph import UNDECIDED, CellGraph, PavedGraph
from pipeline.sets.cell_regions import cells_meeting
from pipeline.sets.pieces import AffinePieces, all_regions

Batches = Callable[[int], Iterator[tuple[int, pa.Table]]]
"""Given how many cells or regions are done, it gives the rows of some more at a time, with the count after those."""
WHERE_FROM = 'those come from "converge" by enclosures, and from checks that need them'
_DONE, _REGIONS_AT_ONCE = -1, 16_384


def store_cells(system: StoredSystem, record: Record, journal: Journal) -> None:
    """The nodes of a stored set's graph, and their MEETS edges, unless those are all in."""
    writer = _Writer(system, record, journal)
    writer.write(None, writer.cells)
    if writer.nodes.label == PavedGraph.label and len(system.atlas):
        writer.write("MEETS", writer.meetings)


def link_cells(system: StoredSystem, journal: Journal) -> int:
    """Give each graph that is seen its MAPS_TO edges. Returns how many there are."""
    count = 0
    for record in graph_records(system).values():
        store_cells(system, record, journal)
        count += (writer := _Writer(system, record, journal)).write("MAPS_TO", writer.transitions)
    return count


def graph_records(system: StoredSystem) -> dict[str, Record]:
    """Those of the sets that come with a graph of cells."""
    return {name: record for name, record in named_records(system, warn=False).items() if "graph" in record["summary"]}


def graph_named(system: StoredSystem, name: str | None) -> CellGraph:
    """The graph that proves the set of that name. Without one, that of the basins, or else the only one."""
    return load_graph(system, record_of_graph(system, name))


def record_of_graph(system: StoredSystem, name: str | None) -> Record:
    graphs = graph_records(system)
    if name is not None:
        recipe = named_records(system, [name])[name]["recipe"]
        graphs = {key: record for key, record in graphs.items() if record["recipe"] == recipe}
    if not graphs:
        subject = "no stored set has" if name is None else f"the set {name!r} has no"
        raise InputError(f"{subject}{' a' * (name is None)} graph of cells: {WHERE_FROM}")
    if len(graphs) > 1 and UNDECIDED not in graphs:
        raise InputError(f"there are several graphs of cells, so name the set of one: {', '.join(graphs)}")
    return graphs.get(UNDECIDED) or next(iter(graphs.values()))


def nodes_of(system: StoredSystem, record: Record) -> CellNodes:
    nodes = CellNodes.of(system.store, system.atlas.id, record["id"], record["summary"])
    assert nodes is not None
    return nodes


def is_linked(nodes: CellNodes) -> bool:
    """Whether a run has stored all its MAPS_TO edges."""
    return _written(nodes).get("MAPS_TO", [0])[0] == _DONE


def _written(nodes: CellNodes) -> dict[str, list[int]]:
    """For the nodes and each kind of edge: how many cells or regions are done, and how many rows those have."""
    with suppress(ValueError, TypeError):
        return dict(json.loads(nodes.store.get_payload(nodes.atlas, nodes.payloads[1]) or b""))
    return {}


class _Writer:
    def __init__(self, system: StoredSystem, record: Record, journal: Journal) -> None:
        self._system, self._record, self._journal = system, record, journal
        self.nodes = nodes_of(system, record)

    @cached_property
    def _graph(self) -> CellGraph:
        return load_graph(self._system, self._record)

    @cached_property
    def _ids(self) -> pa.Array:
        return tables.texts(self.nodes.ids(np.arange(self.nodes.count)))

    def write(self, kind: str | None, batches: Batches) -> int:
        """Returns how many rows there are. If the store has lost some, all of their kind are written again.

        Rows always come in the same order, so those that went in after the last note are skipped by their count.
        """
        nodes, store, key = self.nodes, self.nodes.store, kind or "cells"
        progress, stored = _written(nodes), nodes.stored(kind)
        done, rows = progress.get(key, [0, 0])
        if stored < rows or (stored > rows and done == _DONE):
            nodes.delete(kind)
            done = rows = stored = 0
        if done == _DONE:
            return rows
        name = nodes.label if kind is None else f"{kind}-{nodes.label}" if kind == "MAPS_TO" else kind
        size = store.most_growth * (store.batch_edges if kind else store.batch_rows)
        for end, table in _gathered(batches(done), size // 2):
            for first in range(max(stored - rows, 0), len(table), size):
                store.insert({name: table.slice(first, size)})
                self._journal.record(f"stored {min(first + size, len(table)) + rows:,} {'edges' if kind else 'nodes'}")
            rows += len(table)
            if end != _DONE:
                store.put_payload(nodes.atlas, nodes.payloads[1], json.dumps(progress | {key: [end, rows]}).encode())
        store.put_payload(nodes.atlas, nodes.payloads[1], json.dumps(progress | {key: [_DONE, rows]}).encode())
        return rows

    def cells(self, done: int) -> Iterator[tuple[int, pa.Table]]:
        nodes, size = self.nodes, self.nodes.store.batch_rows
        for first in range(done, nodes.count, size):
            cells, owners = np.arange(first, min(first + size, nodes.count)), {"system": self._record["system"]}
            table = tables.cell_table(nodes.ids(cells), self._graph.properties(cells), **owners, owner=nodes.owner)
            yield first + len(cells), table

    def meetings(self, done: int) -> Iterator[tuple[int, pa.Table]]:
        atlas, graph, passed = self._system.atlas, self._graph, 0
        assert isinstance(graph, PavedGraph)
        pages = (AffinePieces.of(atlas.partition, regions) for regions in atlas.scan())
        for regions in [all_regions(atlas)] if atlas.fits_in_memory else pages:
            firsts = range(max(done - passed, 0), len(regions), _REGIONS_AT_ONCE)
            for some in (np.arange(first, min(first + _REGIONS_AT_ONCE, len(regions))) for first in firsts):
                places, cells = cells_meeting(graph, regions.shapes.take(some))
                ends = [self._ids.take(cells), tables.texts(regions.ids[some[places]])]
                yield passed + int(some[-1]) + 1, pa.table(ends, ["source", "target"])
            passed += len(regions)

    def transitions(self, done: int) -> Iterator[tuple[int, pa.Table]]:
        for end, edges in self._graph.edges(done):
            yield end, tables.transition_table(self._ids, edges)


def _gathered(parts: Iterator[tuple[int, pa.Table]], rows: int) -> Iterator[tuple[int, pa.Table]]:
    """In tables of at least so many rows. The last is marked as that."""
    waiting = []
    for end, table in parts:
        checkpoint()
        waiting.append(table)
        if sum(map(len, waiting)) >= rows:
            yield end, pa.concat_tables(waiting).combine_chunks()
            waiting = []
    if waiting:
        yield _DONE, pa.concat_tables(waiting).combine_chunks()


def wrong_cells(system: StoredSystem, record: Record) -> Iterator[str]:
    """How the stored nodes and edges of a set's graph differ from its proof."""
    nodes, graph, size = nodes_of(system, record), load_graph(system, record), system.store.page_rows
    progress, found = _written(nodes), list[Edges]()
    for first in range(0, len(graph), size):
        checkpoint()
        cells, stored = nodes.properties(first, end := min(first + size, len(graph)))
        if progress.get("cells", [0])[0] == _DONE:
            yield from (f"cell {name} is missing" for name in _names(graph, np.setdiff1d(np.arange(first, end), cells)))
        due = graph.properties(cells)
        for key in stored if len(cells) else ():
            differs = (stored[key] != due[key]).reshape(len(cells), -1).any(axis=1)
            yield from (f"cell {name} has a wrong `{key}`" for name in _names(graph, cells[differs]))
        found += [nodes.edges(first, end)] if is_linked(nodes) else []
    if (due_rows := progress.get("MEETS", [0]))[0] == _DONE and (rows := nodes.stored("MEETS")) != due_rows[1]:
        yield f"there are {rows:,} MEETS edges instead of {due_rows[1]:,}"
    if found:
        both = Edges.join([stored_edges := Edges.join(found).distinct(), *(edges for _, edges in graph.edges())])
        order = np.lexsort(both)
        repeats = np.all([np.diff(part[order]) == 0 for part in both], axis=0)
        for place in order[~np.append(repeats, False) & ~np.append(False, repeats)].tolist():
            source, target = _names(graph, np.array([both.sources[place], both.targets[place]]))
            problem = "is not in the proof" if place < len(stored_edges.sources) else "is missing"
            yield f"the edge of {both.steps[place]} steps from {source} to {target} {problem}"


def _names(graph: CellGraph, cells: Integers) -> list[str]:
    return list(graph.ids(cells).astype(str).tolist())
