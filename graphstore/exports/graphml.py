"""GraphML with scalar attributes only, which Gephi and NetworkX both open."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO
from xml.sax.saxutils import escape

import numpy as np

from graphstore.files import replacing
from pipeline.marching.atlas import Atlas
from pipeline.sets.cell_graph import CellGraph, is_given

_KEYS = {
    "graph": {"name": "string", "complete": "boolean", "squash": "string"},
    "node": {
        **dict.fromkeys(("x", "y", "volume", "box_volume", "determinant", "spectral_radius"), "double"),
        **dict.fromkeys(("facets", "degree", "action"), "int"),
        "on_boundary": "boolean",
    },
    "edge": {"layer": "int", "neuron": "int"},
}
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def atlas_graphml(atlas: Atlas, path: Path) -> None:
    """A node's x and y are its centre's first two coordinates that the domain leaves free."""
    free = np.flatnonzero(atlas.partition.frame.basis.any(axis=1))[:2]
    with _document(path, _KEYS) as file:
        about = _data({"name": getattr(atlas, "name", atlas.id), "complete": atlas.complete})
        about += _data({name: json.dumps(note) for name, note in atlas.network.about_squash().items()})
        file.write(f'<graph id="{atlas.id}" edgedefault="undirected">{about}\n')
        for regions in atlas.scan():
            x, y = np.pad(regions.center[:, free], ((0, 0), (0, 2 - len(free)))).T
            columns = {"x": x, "y": y, **atlas.measures(regions)}
            for name, *row in zip(regions.ids.astype(str), *(c.tolist() for c in columns.values()), strict=True):
                file.write(f'<node id="{name}">{_data(dict(zip(columns, row, strict=True)))}</node>\n')
        for edges in atlas.scan_edges():
            for (source, target), layer, neuron in zip(edges, edges.layer.tolist(), edges.neuron.tolist(), strict=True):
                data = _data({"layer": layer, "neuron": neuron})
                file.write(f'<edge source="{source}" target="{target}">{data}</edge>\n')


def cells_graphml(graph: CellGraph, path: Path) -> None:
    """A cell's corners are `lower_1`, `upper_1` and so on, and its x and y are the middle of the first two."""
    cells, columns = np.arange(len(graph)), dict[str, Any]()
    properties, ids = graph.properties(cells), graph.ids(cells).astype(str).tolist()
    middles = graph.states_in(cells, np.full(properties["lower"].shape, 0.5))
    for name, values in ({"x": middles[:, 0], "y": middles[:, 1 % middles.shape[1]]} | properties).items():
        columns |= {f"{name}_{k}": own for k, own in enumerate(values.T, 1)} if values.ndim > 1 else {name: values}
    kinds = {name: {"f": "double", "i": "int"}.get(values.dtype.kind, "string") for name, values in columns.items()}
    with _document(path, {"node": kinds, "edge": {"edge_steps": "int"}}) as file:
        file.write('<graph edgedefault="directed">\n')
        for name, *row in zip(ids, *(values.tolist() for values in columns.values()), strict=True):
            given = {key: value for key, value in zip(columns, row, strict=True) if is_given(value)}
            file.write(f'<node id="{name}">{_data(given)}</node>\n')
        for _, edges in graph.edges():
            for source, target, steps in zip(*(part.tolist() for part in edges), strict=True):
                file.write(
                    f'<edge source="{ids[source]}" target="{ids[target]}">{_data({"edge_steps": steps})}</edge>\n'
                )


@contextmanager
def _document(path: Path, keys: dict[str, dict[str, str]]) -> Iterator[TextIO]:
    """The block writes from the graph's opening tag on."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        file.write('<?xml version="1.0" encoding="UTF-8"?>\n<graphml xmlns="http://graphml.graphdrawing.org/xmlns">\n')
        for owner, kinds in keys.items():
            for key, kind in kinds.items():
                file.write(
                    f'<key id="{key}" for="{owner}" attr.name="{key.removeprefix("edge_")}" attr.type="{kind}"/>\n'
                )
        yield file
        file.write("</graph>\n</graphml>\n")


def _data(values: dict[str, Any]) -> str:
    return "".join(f'<data key="{key}">{_text(value)}</data>' for key, value in values.items() if value == value)


def _text(value: Any) -> str:
    if isinstance(value, str):
        return escape(_NOT_XML.sub("\ufffd", value), {"\r": "&#13;"})
    return str(value).lower().replace("inf", "Infinity")
