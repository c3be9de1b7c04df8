"""How a long analysis reports its steps and picks up from a saved one, without knowing who listens."""

from pipeline.geometry.polyhedra import Polyhedra
from pipeline.numerics.arrays import Array

Snapshot = dict[str, Array]


class Journal:
    """This one remembers nothing."""

    def recall(self) -> Snapshot | None:
        """The last snapshot of this same analysis, if there is one."""
        return None

    def record(self, note: str, snapshot: Snapshot | None = None) -> None:
        """A step is done. Nothing may change the snapshot's arrays afterwards."""


def pack_polyhedra(polyhedra: Polyhedra, prefix: str = "") -> Snapshot:
    return {prefix + name: array for name, array in vars(polyhedra).items()}


def unpack_polyhedra(snapshot: Snapshot, prefix: str = "") -> Polyhedra:
    return Polyhedra(*(snapshot[prefix + name] for name in ("normals", "offsets", "starts", "scale")))
