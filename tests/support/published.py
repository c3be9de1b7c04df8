"""Other people's networks, read where they lie."""

import functools
import json
import os
from pathlib import Path

import polymarch as pm

ROOT = Path(__file__).parents[2]
SHARED = Path(os.environ.get("POLYMARCH_REFERENCE_DATA") or ROOT.parent / "shared").resolve()
BOX_P = pm.Polyhedron.box([1500, -0.06, 3.1, 980, 960], [1800, 0.06, 3.14, 1200, 1200])
BOX_Q = pm.Polyhedron.box([1500, -0.06, 0, 1000, 700], [1800, 0.06, 0, 1200, 800])


class Published:
    def study(self, name):
        return SHARED / "published" / name / "study.toml"

    def partition(self, name):
        from flows.study.study import Study

        return Study(self.study(name)).loop.partition

    @functools.cache  # noqa: B019 (there is one instance, for the whole session)
    def atlas(self, name):
        partition = self.partition(name)
        return pm.enumerate_regions(partition.network, partition.domain)

    def seed(self, name):
        return pm.Polyhedron(**json.loads((SHARED / "published" / name / "seed.json").read_text()))

    def acas(self, name):
        return pm.load_network(SHARED / "published" / "acasxu" / f"ACASXU_experimental_v2a_{name}.nnet")
