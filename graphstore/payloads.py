"""Arrays too large or too plain for properties, kept as an .npz archive over AtlasPayload nodes."""

import io
import time
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from graphstore.store import Store
from pipeline.arrays import Array

_PART_BYTES = 200_000


def payload_table(atlas: str, name: str, arrays: Mapping[str, Array]) -> pa.Table:
    """Rows to insert. Their stamp sorts after that of any earlier payload of the name."""
    archive = io.BytesIO()
    np.savez(archive, allow_pickle=False, **arrays)
    data, stamp = archive.getbuffer(), f"{time.time_ns():020d}"
    parts = [bytes(data[start : start + _PART_BYTES]) for start in range(0, len(data), _PART_BYTES)]
    count = len(parts)
    ids = [f"{atlas}-{stamp}-{part}" for part in range(count)]
    columns = {"id": ids, "atlas": [atlas] * count, "name": [name] * count, "stamp": [stamp] * count}
    return pa.table({**columns, "part": np.arange(count), "data": pa.array(parts, pa.binary())})


def save_payload(store: Store, atlas: str, name: str, arrays: Mapping[str, Array]) -> None:
    """The old payload goes only once the new one is in."""
    table = payload_table(atlas, name, arrays)
    store.insert({"AtlasPayload": table})
    store.write("delete-payload", atlas=atlas, name=name, kept=table["stamp"][0].as_py())


def delete_payload(store: Store, atlas: str, name: str) -> None:
    store.write("delete-payload", atlas=atlas, name=name, kept="")


def load_payload(store: Store, atlas: str, name: str) -> dict[str, Array] | None:
    rows = store.rows("payload", atlas=atlas, name=name)
    if not rows:
        return None
    newest = max(row["stamp"] for row in rows)
    parts = sorted((row["part"], row["data"]) for row in rows if row["stamp"] == newest)
    with np.load(io.BytesIO(b"".join(data for _, data in parts))) as archive:
        return dict(archive)
