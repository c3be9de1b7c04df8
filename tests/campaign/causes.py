"""Faults that have led to false proofs. The campaign must notice each when it is put back."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import numpy as np

from pipeline.geometry import membership
from pipeline.geometry.inequalities import Inequality
from pipeline.geometry.membership import ExactSet
from pipeline.methods.enclosing import settling
from pipeline.network.network import Network
from pipeline.numerics import tolerance
from pipeline.sets.claims.reach import Backward
from pipeline.sets.simulation.probing import beyond
from pipeline.sets.simulation.simulator import CLEARLY
from pipeline.system import closed_loop

_uncovered = membership._uncovered


def _closed_negation(row):
    return Inequality(tuple(-entry for entry in row.normal), -row.offset)


def _open_pieces(union):
    return (tuple(row._replace(is_strict=True) for row in piece) for piece in _uncovered(union))


def _nearly_contains(states, points):
    return beyond(states.rounded, points, np.ones(states.dimension)) <= tolerance.SET


def _arrives_clearly(claim, simulator, starts, signals, target):
    ends, stayed = simulator.ends(starts, signals)
    return stayed & (beyond(target, ends, target.scale) < -CLEARLY)


CAUSES = {
    "closed-complement": ("unions", [(Inequality, "negated", property(_closed_negation))]),
    "open-pieces": ("unions", [(membership, "_uncovered", _open_pieces)]),
    "tolerant-witness": ("ties", [(ExactSet, "contains", _nearly_contains)]),
    "rounded-loop": ("ties", [(Network, "unfolded", property(lambda same: same)), (Network, "is_rounded", False)]),
    "verdict-of-another": ("owners", [(closed_loop, "system_id", lambda atlas, loop: f"s{atlas[1:]}")]),
    "box-of-another": ("offsets", [(settling, "_require_own", lambda *_: None)]),
    "generic-simulation": ("planted", [(Backward, "_arrives", _arrives_clearly)]),
}
"""For each, the family that should notice it, and what to replace."""


@contextmanager
def put_back(cause):
    with ExitStack() as patches:
        for owner, name, faulty in CAUSES[cause][1]:
            patches.enter_context(patch.object(owner, name, faulty))
        yield
