"""The formulas and disturbances that go with an atlas. One atlas may serve many, each known by its hash."""

import copy

from graphstore.atlas import StoredAtlas
from graphstore.store import StoreError
from pipeline.plant.loop import Loop


def save_loop(atlas: StoredAtlas, loop: Loop | None) -> None:
    """As that of the atlas's study."""
    assert atlas.study is not None
    known = hash_of_study(atlas)
    if loop is None and known is not None:
        atlas.store.delete_payload(atlas.id, f"study-{atlas.study.place}")
    elif loop is not None and known != loop.sha256:
        atlas.store.save_arrays(atlas.id, f"loop-{loop.sha256[:32]}", loop.to_arrays())
        atlas.store.put_payload(atlas.id, f"study-{atlas.study.place}", loop.sha256.encode())


def hash_of_study(atlas: StoredAtlas) -> str | None:
    data = atlas.study and atlas.store.get_payload(atlas.id, f"study-{atlas.study.place}")
    return data.decode() if data else None


def under(atlas: StoredAtlas, sha256: str | None) -> StoredAtlas:
    """A view of an atlas with the loop of that hash, or with none."""
    if sha256 == (atlas.terrain.loop and atlas.terrain.loop.sha256):
        return atlas
    if sha256 is not None and ("loop", sha256) not in atlas.derived:
        if (arrays := atlas.store.load_arrays(atlas.id, f"loop-{sha256[:32]}")) is None:
            raise StoreError(f"{atlas.store.address}: atlas {atlas.id} has lost a plant: drop it and run again")
        atlas.derived["loop", sha256] = Loop.from_arrays(arrays)
    view = copy.copy(atlas)
    view.terrain, view.derived = atlas.terrain.under(atlas.derived.get(("loop", sha256))), atlas.derived
    return view
