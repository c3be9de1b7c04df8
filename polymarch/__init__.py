"""Exact analysis of ReLU networks in control loops, as a graph of their affine regions.

Names are imported when first used, so importing this package is quick and loads neither Prefect nor a database driver.
"""

import importlib
from typing import TYPE_CHECKING, Any

from polymarch._shadows import refuse_shadows

refuse_shadows()

from pipeline import painting  # noqa: E402 (a shadow must be refused first)

painting.painter = lambda: importlib.import_module("pipeline.drawing.axes")

if TYPE_CHECKING:
    from flows.launch import run
    from pipeline.analysis.attraction.basins import basins
    from pipeline.analysis.backward import backward_reach
    from pipeline.analysis.checks.verdict import Verdict
    from pipeline.analysis.equilibria.fixed_points import FixedPoint, fixed_points
    from pipeline.analysis.forward import forward_reach
    from pipeline.analysis.homeomorphism import Homeomorphism, homeomorphism
    from pipeline.analysis.invariance import ControlInvariantSet, control_invariant_set
    from pipeline.analysis.transitions import transitions
    from pipeline.analysis.verification.search import Verification, verify
    from pipeline.errors import InputError, PolymarchError, PolymarchWarning, UnprovedError
    from pipeline.geometry.polyhedron import Polyhedron
    from pipeline.marching.atlas import Atlas
    from pipeline.marching.memory import enumerate_regions, march
    from pipeline.marching.regions import Region, RegionBatch
    from pipeline.network.network import Network
    from pipeline.network.readers import load_network
    from pipeline.plant.loop import Loop, closed_loop, disturbed
    from pipeline.plant.plant import Plant
    from pipeline.sets.state_set import StateSet
    from pipeline.sets.union import PolyhedralSet
    from polymarch._analyses import check, region_of_attraction
    from polymarch._stored import audit, export, open_atlas, query, stored_sets

__version__ = "0.1.0"
__all__ = [
    "Atlas",
    "ControlInvariantSet",
    "FixedPoint",
    "Homeomorphism",
    "InputError",
    "Loop",
    "Network",
    "Plant",
    "PolyhedralSet",
    "Polyhedron",
    "PolymarchError",
    "PolymarchWarning",
    "Region",
    "RegionBatch",
    "StateSet",
    "UnprovedError",
    "Verdict",
    "Verification",
    "audit",
    "backward_reach",
    "basins",
    "check",
    "closed_loop",
    "control_invariant_set",
    "disturbed",
    "enumerate_regions",
    "export",
    "fixed_points",
    "forward_reach",
    "homeomorphism",
    "load_network",
    "march",
    "open_atlas",
    "query",
    "region_of_attraction",
    "run",
    "stored_sets",
    "transitions",
    "verify",
]

_HOMES = {
    "flows.launch": "run",
    "pipeline.analysis.attraction.basins": "basins",
    "pipeline.analysis.equilibria.fixed_points": "FixedPoint fixed_points",
    "pipeline.analysis.homeomorphism": "Homeomorphism homeomorphism",
    "pipeline.analysis.invariance": "ControlInvariantSet control_invariant_set",
    "pipeline.analysis.backward": "backward_reach",
    "pipeline.analysis.forward": "forward_reach",
    "pipeline.sets.state_set": "StateSet",
    "pipeline.analysis.transitions": "transitions",
    "pipeline.analysis.verification.search": "Verification verify",
    "pipeline.errors": "InputError PolymarchError PolymarchWarning UnprovedError",
    "pipeline.geometry.polyhedron": "Polyhedron",
    "pipeline.sets.union": "PolyhedralSet",
    "pipeline.marching.memory": "enumerate_regions march",
    "pipeline.marching.atlas": "Atlas",
    "pipeline.marching.regions": "Region RegionBatch",
    "pipeline.plant.loop": "Loop closed_loop disturbed",
    "pipeline.plant.plant": "Plant",
    "pipeline.network.network": "Network",
    "pipeline.network.readers": "load_network",
    "polymarch._analyses": "check region_of_attraction",
    "pipeline.analysis.checks.verdict": "Verdict",
    "polymarch._stored": "audit export open_atlas query stored_sets",
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(module), name)
            return globals()[name]
    raise AttributeError(f"module 'polymarch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
