"""An analysis that is no part of polymarch. docs/architecture.md shows this file."""

from dataclasses import dataclass

import numpy as np

import polymarch as pm


@dataclass
class Stretch:
    factor: float
    region: str


class LargestGain(pm.Analysis[Stretch]):
    """By how much the network can magnify a small change of its input."""

    key = "gain"
    norm: int = pm.setting(2, ge=1, le=2)

    def run(self, context):
        gains = {region.id: np.linalg.norm(region.C, self.norm) for region in context.atlas}
        worst = max(gains, key=gains.get)
        return Stretch(gains[worst], worst)

    def check(self, result, context):
        state, network = context.atlas[result.region].center, context.atlas.network
        slopes = (network(state + 1e-7 * np.eye(len(state))) - network(state)).T / 1e-7
        if not np.isclose(np.linalg.norm(slopes, self.norm), result.factor, rtol=1e-4):
            yield "finite differences give another gain"

    def describe(self, result):
        yield pm.Statement("proved", f"The network's gain is at most {result.factor:.4g}.")
