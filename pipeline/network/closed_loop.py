"""A controller and a plant as one network from a state to the next."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pipeline.errors import InputError
from pipeline.network.circuit import Circuit
from pipeline.network.network import Network, derived
from pipeline.network.signal import Signal
from pipeline.numerics.arrays import Floats, as_floats


def linear_plant(A: ArrayLike, B: ArrayLike, c: ArrayLike | None = None) -> Network:
    """The plant x⁺ = A x + B u + c, as a network of the state and then the control."""
    state, control = as_floats(A, "A", 2), as_floats(B, "B")
    if state.shape[0] != state.shape[1]:
        raise InputError(f"A must be square, but has shape {state.shape}")
    control = control[:, None] if control.ndim == 1 else control
    if control.ndim != 2 or len(control) != len(state):
        raise InputError(f"B must have {len(state)} rows, one for each state, but has shape {control.shape}")
    shift = np.zeros(len(state)) if c is None else as_floats(c, "c", 1)
    if len(shift) != len(state):
        raise InputError(f"c must have {len(state)} entries, one for each state, but has {len(shift)}")
    return Network([(np.hstack([state, control]), shift)])


def actuation(
    outputs: int, gain: ArrayLike | None, control_lower: ArrayLike | None, control_upper: ArrayLike | None
) -> tuple[Floats, Floats, Floats]:
    """The matrix that turns a controller's outputs into controls, and their limits."""
    mixing = np.eye(outputs) if gain is None else as_floats(gain, "gain", 2)
    if mixing.shape[1] != outputs:
        raise InputError(f"gain must have {outputs} columns, one for each output, but has shape {mixing.shape}")
    lower = _limits(control_lower, "control_lower", len(mixing), -np.inf)
    upper = _limits(control_upper, "control_upper", len(mixing), np.inf)
    if (lower > upper).any() or np.isposinf(lower).any() or np.isneginf(upper).any():
        raise InputError("control_lower must not be above control_upper")
    return mixing, lower, upper


def require_fitting(controller: Network, plant: Network, controls: int) -> None:
    if (plant.inputs, plant.outputs) != (controller.inputs + controls, controller.inputs):
        raise InputError(
            f"the controller has {controller.inputs} states and {controls} controls, but the plant has "
            f"{plant.outputs} states and {plant.inputs - plant.outputs} controls"
        )
    plant.require_affine("a loop with a learned plant")


def affine_loop(
    controller: Network, plant: Network, inputs: Sequence[str], mixing: Floats, lower: Floats, upper: Floats
) -> Network:
    """The map x ↦ plant(x, clip(mixing @ controller(x))), where the plant takes its `inputs` in that order."""
    require_fitting(controller, plant, len(mixing))
    circuit = Circuit(controller.inputs)
    control = circuit.clip(circuit.weigh(circuit.apply(controller, circuit.input), mixing), lower, upper)
    joined = Signal.stack([circuit.input if name == "state" else control for name in inputs])
    layers = circuit.network(circuit.apply(plant, joined)).layers
    kind = "loop with a far floor" if circuit.has_far_floor else "loop"
    return derived(layers, kind, controller.sha256, plant.sha256, *inputs, mixing, lower, upper, limits_of=controller)


def _limits(given: ArrayLike | None, name: str, count: int, default: float) -> Floats:
    limits = np.full(count, default) if given is None else as_floats(given, name, allow_infinite=True).ravel()
    if len(limits) != count:
        raise InputError(f"{name} must have {count} entries, one for each control, but has {len(limits)}")
    return limits
