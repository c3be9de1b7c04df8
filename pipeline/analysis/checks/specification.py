"""A specification as the sets that are forbidden at given times."""

from dataclasses import dataclass, replace

import numpy as np

from pipeline.errors import InputError
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.scales import fitted
from pipeline.geometry.shapes import Shapes, describe_each
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats
from pipeline.plant.following import Forbidden, outside
from pipeline.plant.loop import Loop
from pipeline.plant.plant import MAX_STATES
from pipeline.sets.preconditions import require_steps
from pipeline.sets.union import SetLike, polyhedra_of

MAX_STEPS = 10_000
_FAILURES = {"always": "is outside `always`", "avoid": "is in `avoid`", "end": "is outside `end`"}


@dataclass(frozen=True)
class Specification:
    loop: Loop
    start: Polyhedra
    shapes: Shapes
    lower: Floats
    upper: Floats
    """The bounds of each piece of `start`: to the last bit where its rows give them, and else a little wider."""
    steps: int
    forbidden: Forbidden
    failures: list[str]
    """What it means to be in each forbidden polyhedron."""

    @classmethod
    def of(cls, loop: Loop, initial: SetLike, steps: int, after: int, **sets: SetLike | None) -> "Specification":
        require_steps(steps, 1)
        require_steps(after, 0, "after")
        if not after <= steps <= MAX_STEPS:
            raise InputError(f"a check needs after ≤ steps ≤ {MAX_STEPS:,}, not {after} and {steps}")
        if loop.inputs != loop.outputs or loop.inputs > MAX_STATES:
            raise InputError(
                f"a check needs a closed loop of at most {MAX_STATES} states, "
                f"not {loop.inputs} inputs and {loop.outputs} outputs"
            )
        ones, groups, failures = np.ones(loop.inputs), [], list[str]()
        for name, given in ((name, given) for name, given in sets.items() if given is not None):
            rows = polyhedra_of(given, name, ones)
            parts, is_open = (rows.largest_at_one(), False) if name == "avoid" else outside(rows)
            groups.append((parts, is_open, steps if name == "end" else after, steps, name != "end" and loop.period > 0))
            failures += [_FAILURES[name]] * len(parts)
        if not groups:
            raise InputError("a check needs at least one of always, avoid and end")
        start = polyhedra_of(initial, "from", ones).largest_at_one()
        shapes, kept = describe_each(fitted(start))
        if not len(shapes) or not np.isfinite([shapes.lower, shapes.upper]).all():
            raise InputError("the starting set must be bounded, and not empty")
        start, room = replace(start.take(kept), scale=shapes.scale), tolerance.POINT * shapes.sizes
        bounds = np.array([room - shapes.lower, shapes.upper + room])
        plain, axes = np.nonzero(start.normals * (np.count_nonzero(start.normals, axis=1) == 1)[:, None])
        np.minimum.at(bounds, (1 * (start.normals[plain, axes] > 0), start.owners[plain], axes), start.offsets[plain])
        return cls(
            loop,
            start,
            shapes,
            0.0 - bounds[0],
            np.maximum(bounds[1], -bounds[0]),
            int(steps),
            Forbidden.of(loop.inputs, *groups),
            failures,
        )
