"""Input augmentation: a plant without its controller, whose controls become further states that never change."""

from dataclasses import replace
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.network.closed_loop import linear_plant
from pipeline.network.network import Network
from pipeline.numerics.arrays import Floats
from pipeline.system.loop import Loop
from pipeline.system.plant import MAX_STATES

MAX_FREE_CONTROLS = 4


def free_limits(loop: Loop, controls: int | None = None) -> Floats:
    """The lower and upper limits of the controls, if they can be freed."""
    if loop.plant is None:
        raise InputError("free controls need a plant of formulas, or else `domain.controls` of a network's inputs")
    if loop.actions is not None:
        raise InputError("free controls need limits, and cannot be a choice among `actions`")
    limits, count = np.array(loop.actuation[1:]), len(loop.commands)
    if controls not in (None, count):
        raise InputError(f"controls must be the plant's {count}, or 0 to keep the controller, not {controls!r}")
    if not np.isfinite(limits).all():
        raise InputError("free controls need a finite control_lower and control_upper")
    if count > MAX_FREE_CONTROLS or loop.inputs + count > MAX_STATES:
        raise InputError(f"the limits are {MAX_FREE_CONTROLS} free controls, and {MAX_STATES} with the states")
    return limits


def augmented(loop: Loop) -> Loop:
    """The controls follow the states as further ones, which never change."""
    plant, count, size = loop.plant, len(loop.commands), loop.inputs
    assert plant is not None
    held, below = [f"control_{loop.sha256[:12]}_{k}" for k in range(count)], ((0, count), (0, 0))
    keys: dict[str, Any] = dict.fromkeys(("gain", "control_lower", "control_upper"))
    keys |= {"states": [*loop.equations.state_names, *held]}
    if plant.A is not None and plant.B is not None:
        linear = linear_plant(plant.A, plant.B, plant.c).layers[0]
        keys |= {"A": np.eye(size + count), "B": np.pad(linear.weights[:, size:], below)}
        keys["A"][:size, :size], keys["c"] = linear.weights[:, :size], np.pad(linear.bias, (0, count))
    elif plant.rate is not None:
        keys["rate"] = [*plant.rate, *[0.0] * count]
    elif plant.next is not None:
        keys["next"] = [*plant.next, *held]
    if plant.disturbance and loop.disturbance.matrix is not None:
        keys["disturbance"] = {**plant.disturbance, "matrix": np.pad(loop.disturbance.matrix, below)}
    # The others have no weight. They are there so that one which only the controller saw still counts as used.
    keys["observe"] = [*held, *loop.disturbance.names, *loop.parameters.names]
    return Loop(Network([(np.eye(count, len(keys["observe"])), np.zeros(count))]), replace(plant, **keys))
