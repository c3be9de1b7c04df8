"""The analyses that a study may ask for."""

from pipeline.analysis.analysis import KNOWN, Analysis
from pipeline.analysis.attraction import Attraction
from pipeline.analysis.checks import SpecificationCheck
from pipeline.analysis.fixed_points import FixedPoints
from pipeline.analysis.invariance import ControlInvariance
from pipeline.analysis.invertibility import Invertibility
from pipeline.analysis.reach import BackwardReach, ForwardReach
from pipeline.analysis.transitions import RegionTransitions

_BUILT_IN = (
    FixedPoints,
    Invertibility,
    Attraction,
    ForwardReach,
    BackwardReach,
    ControlInvariance,
    RegionTransitions,
    SpecificationCheck,
)


def known_analyses() -> tuple[type[Analysis], ...]:
    """In the order in which they run: polymarch's own, and then those that other modules have defined."""
    return (*_BUILT_IN, *(kind for kind in KNOWN.values() if kind not in _BUILT_IN))
