"""GraphML with scalar attributes only, which Gephi and NetworkX both open."""

import json
import re
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np

from graphstore.files import replacing
from pipeline.marching.atlas import Atlas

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
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        file.write('<?xml version="1.0" encoding="UTF-8"?>\n<graphml xmlns="http://graphml.graphdrawing.org/xmlns">\n')
        for owner, keys in _KEYS.items():
            for key, kind in keys.items():
                file.write(f'<key id="{key}" for="{owner}" attr.name="{key}" attr.type="{kind}"/>\n')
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
        file.write("</graph>\n</graphml>\n")


def _data(values: dict[str, Any]) -> str:
    return "".join(f'<data key="{key}">{_text(value)}</data>' for key, value in values.items() if value == value)


def _text(value: Any) -> str:
    if isinstance(value, str):
        return escape(_NOT_XML.sub("\ufffd", value), {"\r": "&#13;"})
    return str(value).lower().replace("inf", "Infinity")
