"""The networks that are measured, with their known numbers of regions."""

import os
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

import polymarch as pm
from flows.study.study import Study

PUBLISHED = Path(os.environ.get("POLYMARCH_REFERENCE_DATA") or Path(__file__).parents[2] / "shared") / "published"
BOX_P = [1500, -0.06, 3.1, 980, 960], [1800, 0.06, 3.14, 1200, 1200]


@dataclass(frozen=True)
class Case:
    title: str
    source: str | Path
    """A study, or an ACAS Xu network for box P."""
    steps: int = 1
    regions: int | None = None

    def load(self) -> tuple[pm.Network, np.ndarray, np.ndarray]:
        if str(self.source).endswith(".nnet"):
            return pm.load_network(self.source), np.array(BOX_P[0]), np.array(BOX_P[1])
        study = Study(self.source)
        return (
            study.terrain.network.repeat(self.steps),
            np.array(study.file.domain.lower),
            np.array(study.file.domain.upper),
        )


def published(name: str) -> Path:
    return PUBLISHED / name / "study.toml"


def _acas(name: str, regions: int) -> Case:
    return Case(f"ACAS Xu {name}", PUBLISHED / "acasxu" / f"ACASXU_experimental_v2a_{name}.nnet", regions=regions)


OWN_PLANE, OWN_SPACE = Case("example vanderpol × 10", "vanderpol", 10), Case("example pendulum", "pendulum")
TAXINET = Case("TaxiNet", published("taxinet"), regions=244_920)
COMPOSED = Case("van der Pol × 10", published("vanderpol"), 10, 33_946)
ACAS_SMALL, ACAS_LARGE = _acas("3_8", 654), _acas("1_1", 70_631)


def write_wide_study(folder: Path, half: float) -> Path:
    """A seeded random network with evenly spread regions, over 2 million of them on [-0.35, 0.35]²."""
    random, arrays = np.random.default_rng(0), {}
    states = random.uniform(-1, 1, (2000, 2))
    for number, (before, after) in enumerate(pairwise([2, *[64] * 24, 1])):
        weights = np.linalg.qr(random.normal(size=(64, 64)))[0][:after, :before]
        values = states @ weights.T
        weights, values = weights / values.std(axis=0)[:, None], values / values.std(axis=0)
        bias = -values[random.integers(len(values), size=after), np.arange(after)] + 0.8
        arrays |= {f"{number}.weight": weights, f"{number}.bias": bias}
        states = np.maximum(values + bias, 0)
    np.savez(folder / "wide.npz", **arrays)
    (folder / "wide.toml").write_text(
        f'[network]\npath = "wide.npz"\n[domain]\nlower = {[-half] * 2}\nupper = {[half] * 2}\n'
    )
    return folder / "wide.toml"
