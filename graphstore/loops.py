"""The formulas and disturbances that go with an atlas. One atlas may serve many, each known by its hash."""

import copy
import re

from graphstore.atlas import StoredAtlas
from pipeline.plant.loop import Loop

_NO_LOOP = "none"


def save_loop(atlas: StoredAtlas, loop: Loop | None) -> None:
    """As that of the atlas's study."""
    assert atlas.study is not None
    if loop is not None:
        atlas.derived["loop", loop.sha256] = loop
        atlas.store.ensure_arrays(atlas.id, f"loop-{loop.sha256[:32]}", loop.to_arrays())
    if _entry(atlas) != (entry := loop.sha256 if loop else _NO_LOOP):
        atlas.store.put_payload(atlas.id, f"study-{atlas.study.place}", entry.encode())


def knows_study(atlas: StoredAtlas) -> bool:
    """Whether the store says which loop the atlas's study has, if any."""
    return _entry(atlas) is not None


def hash_of_study(atlas: StoredAtlas) -> str | None:
    return None if (entry := _entry(atlas)) == _NO_LOOP else entry


def _entry(atlas: StoredAtlas) -> str | None:
    data = atlas.study and atlas.store.get_payload(atlas.id, f"study-{atlas.study.place}")
    return data.decode() if data and re.fullmatch(f"[0-9a-f]{{64}}|{_NO_LOOP}".encode(), data) else None


def under(atlas: StoredAtlas, sha256: str | None) -> StoredAtlas:
    """A view of an atlas with the loop of that hash, or with none."""
    if sha256 == (atlas.terrain.loop and atlas.terrain.loop.sha256):
        return atlas
    if sha256 is not None and ("loop", sha256) not in atlas.derived:
        arrays = atlas.store.require_arrays(atlas.id, f"loop-{sha256[:32]}", "a plant")
        atlas.derived["loop", sha256] = Loop.from_arrays(arrays)
    view = copy.copy(atlas)
    view.terrain, view.derived = atlas.terrain.under(atlas.derived.get(("loop", sha256))), atlas.derived
    return view
