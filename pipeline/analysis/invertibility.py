"""Can two states have the same successor?"""

from collections.abc import Iterator
from types import MappingProxyType

import numpy as np

from pipeline.analysis.analysis import Analysis, Context
from pipeline.analysis.fixed_points import misses
from pipeline.methods.choice import is_exact, method_for, require_exact
from pipeline.methods.exact.homeomorphism import Homeomorphism, homeomorphism
from pipeline.numerics.plain import spell
from pipeline.sets.claims.wording import OPEN, PROVED, Statement
from pipeline.system.closed_loop import ClosedLoop


class Invertibility(Analysis[Homeomorphism]):
    """Whether the undisturbed loop is one-to-one on the domain."""

    key, is_automatic, is_precomputed = "homeomorphism", True, True
    pending = MappingProxyType({"verdict": "unknown", "reason": "the run stopped before this was checked"})

    @classmethod
    def applies_to(cls, loop: ClosedLoop) -> bool:
        return loop.is_autonomous and is_exact(loop)

    def require(self, loop: ClosedLoop) -> None:
        require_exact(loop, "a homeomorphism", may_be_disturbed=True)
        method_for(loop).require_equilibria("the homeomorphism check")

    def run(self, context: Context) -> Homeomorphism:
        return homeomorphism(context.atlas)

    def check(self, result: Homeomorphism, context: Context) -> Iterator[str]:
        if result.witness is not None:
            states = np.array(result.witness)
            if misses(context.loop, states, context.loop.step(states[::-1])).all():
                yield f"the states {' and '.join(map(spell, states))} have different outputs"

    def describe(self, result: Homeomorphism) -> Iterator[Statement]:
        claim = {"yes": "The map is one-to-one", "no": "The map is not one-to-one"}.get(result.verdict)
        text = f"{claim or 'Whether the map is one-to-one is unknown'}: {result.reason}."
        if result.witness is not None:
            text += f" {' and '.join(map(spell, result.witness))} have the same output."
        yield Statement(PROVED if claim else OPEN, text)
