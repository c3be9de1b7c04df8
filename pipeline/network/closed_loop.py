"""A controller and a plant as one network from a state to the next."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy
from numpy.typing import ArrayLike

from pipeline.errors import InputError
from pipeline.network.circuit import Circuit
from pipeline.network.network import Layer, Network, derived
from pipeline.network.signal import Signal
from pipeline.network.squash import FUNCTIONS, LINEAR, SOFTMAX
from pipeline.numerics.arrays import Floats, as_floats
from pipeline.operations.activations import SMOOTH_CODES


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
    plant.require_no_squash("a loop with a learned plant")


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
    loop = derived(layers, kind, controller.sha256, plant.sha256, *inputs, mixing, lower, upper, limits_of=controller)
    loop.parts = partial(_loop_layers, controller, plant, inputs[0] == "state", mixing, lower, upper)
    return loop


def carrying(layers: Iterable[Layer], count: int) -> list[Layer]:
    """The same layers with so many more values, behind their own, that pass through unchanged."""
    beside, passing = scipy.linalg.block_diag, np.eye(count)
    return [replace(x, weights=beside(x.weights, passing), bias=np.pad(x.bias, (0, count))) for x in layers]


def _loop_layers(
    controller: Network, plant: Network, is_state_first: bool, mixing: Floats, lower: Floats, upper: Floats
) -> list[Layer]:
    """The loop with every weight and limit as it was given. clip(v) is v + relu(lower - v) - relu(v - upper)."""
    states, same, linear = np.eye(controller.inputs), np.eye(len(mixing)), np.zeros(0)
    limits = np.concatenate([lower, -upper])
    excesses, limits = np.vstack([-same, same])[np.isfinite(limits)], limits[np.isfinite(limits)]
    command = [
        *controller.unfolded.layers,
        Layer(mixing, np.zeros(len(same)), linear),
        Layer(np.vstack([excesses, same]), np.pad(limits, (0, len(same))), np.zeros(len(limits))),
        Layer(np.hstack([-excesses.T, same]), np.zeros(len(same)), linear),
    ]
    first, *others, last = carrying(command, len(states))
    order = np.roll(np.arange(plant.inputs), len(states) * is_state_first)
    return [
        replace(first, weights=first.weights @ np.vstack([states, states])),
        *others,
        replace(last, weights=last.weights[order]),
        *plant.unfolded.layers,
    ]


def _limits(given: ArrayLike | None, name: str, count: int, default: float) -> Floats:
    limits = np.full(count, default) if given is None else as_floats(given, name, allow_infinite=True).ravel()
    if len(limits) != count:
        raise InputError(f"{name} must have {count} entries, one for each control, but has {len(limits)}")
    return limits


def split_by_action(scores: Network) -> Network:
    """The same scores, with neurons that cut each region where another of them becomes the largest."""
    circuit = Circuit(scores.inputs)
    values = circuit.apply(scores.before_squash, circuit.input)
    best = values.take(np.array([0]))
    for action in range(1, len(values)):
        best = circuit.maximum(best, values.take(np.array([action])))
    circuit.weigh(best, np.zeros((1, 1)))  # which keeps those neurons, although no output uses them
    network = derived(circuit.network(values).layers, "actions", scores.sha256, limits_of=scores, squash=scores.squash)
    network.picks_action = True
    return network


def as_scores(network: Network) -> Network:
    """The same function, whose largest output is that of the largest value before any squash."""
    if (squash := network.squash) is None or squash.keeps_order:
        return network
    if (squash.functions == SOFTMAX).any():
        raise InputError("`actions` need scores that the network's last softmax treats alike")
    order, (*hidden, last) = np.argsort(squash.functions == LINEAR, kind="stable"), network.layers
    smooth = tuple(SMOOTH_CODES[FUNCTIONS[number]] for number in squash.functions[order] if number != LINEAR)
    inner = replace(last, weights=last.weights[order], bias=last.bias[order], smooth=smooth)
    outer = Layer(np.diag(squash.scale)[:, order], squash.shift, np.zeros(0))
    return derived([*hidden, inner, outer], "scores", network.sha256, limits_of=network)
