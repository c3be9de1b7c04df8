"""Putting a controller and a plant together."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from pipeline.errors import InputError, PolymarchWarning
from pipeline.network.closed_loop import actuation, affine_loop, linear_plant, require_fitting
from pipeline.network.network import Network
from pipeline.system.learned import as_formulas
from pipeline.system.loop import Loop
from pipeline.system.plant import Plant, action_table, places_of_angles


def closed_loop(
    controller: Network,
    plant: Network | Plant | None = None,
    *,
    A: ArrayLike | None = None,
    B: ArrayLike | None = None,
    c: ArrayLike | None = None,
    inputs: Sequence[str] = ("state", "control"),
    gain: ArrayLike | None = None,
    control_lower: ArrayLike | None = None,
    control_upper: ArrayLike | None = None,
    disturbance: Mapping[str, Any] | None = None,
    states: Sequence[str] | None = None,
    actions: ArrayLike | None = None,
    angles: Sequence[str] | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> Network | Loop:
    """The map x ↦ plant(x, clip(gain @ controller(x))), for a `Plant`, a plant network or x⁺ = A x + B u + c.

    It is a `Network` if it is piecewise affine and undisturbed, and else a `Loop`. `inputs` is the order in which a
    plant network takes the state and the control. The other arguments are as for a `Plant`, and replace its own.

    >>> loop = closed_loop(Network([([[-2.0]], [0.0])]), A=[[1.0]], B=[[1.0]], control_lower=[-1], control_upper=[1])
    >>> loop([[0.25], [3.0]]).tolist()
    [[-0.25], [2.0]]
    """
    keys: dict[str, Any] = {
        "gain": gain,
        "control_lower": control_lower,
        "control_upper": control_upper,
        "disturbance": disturbance,
    }
    linear = [matrix is not None for matrix in (A, B, c)]
    if any(linear) if plant is not None else not all(linear[:2]):
        raise InputError("a plant is either a network, or formulas, or both of A and B")
    if sorted(inputs) != ["control", "state"] or (not isinstance(plant, Network) and inputs[0] != "state"):
        raise InputError(
            f'inputs must be "state" and "control", in the order that a plant network takes, not {inputs!r}'
        )
    more: dict[str, Any] = {"actions": actions, "angles": angles, "parameters": parameters}
    more = {key: value for key, value in more.items() if value is not None}
    if isinstance(plant, Network) and (more or plant.smooth_activations or not controller.is_piecewise_affine):
        rows = action_table(actions)
        count = len(actuation(controller.outputs, gain, None, None)[0]) if rows is None else rows.shape[1]
        require_fitting(controller, plant, count)
        plant = as_formulas(plant, inputs)
        if angles is not None and states is not None:  # the formulas keep names of their own, which cannot clash
            more["angles"] = [f"x{place + 1}" for place in places_of_angles(angles, states)]
    elif states is not None and not isinstance(plant, Network):
        more["states"] = states
    if isinstance(plant, Plant) and plant.disturbance is not None and disturbance is not None:
        warnings.warn("`disturbance` takes the place of the plant's own, which is dropped", PolymarchWarning, 2)
    if not isinstance(plant, Network):
        given = {key: value for key, value in keys.items() if value is not None} | more
        plant = replace(plant or Plant(A=A, B=B, c=c), **given)
        if plant.A is None or plant.B is None or not plant.is_linear or not controller.is_piecewise_affine:
            return Loop(controller, plant)
        keys = {key: getattr(plant, key) for key in keys}
        plant = linear_plant(plant.A, plant.B, plant.c)
    table = keys.pop("disturbance")
    network = affine_loop(controller, plant, inputs, *actuation(controller.outputs, **keys))
    return network if table is None else Loop(network, None, table)


def disturbed(network: Network, matrix: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Loop:
    """Dynamics, with or without controls among their inputs, whose next state gains matrix @ w for any w in bounds."""
    return Loop(network, None, {"matrix": matrix, "lower": lower, "upper": upper})


def with_disturbance(network: Network, table: Mapping[str, Any] | None, is_iterated: bool) -> Network | Loop:
    """A network without a plant.

    One that ends in a squash is taken for dynamics only if its states are to be followed. A smooth one always is.
    """
    is_curved = network.smooth_activations or (network.squash and is_iterated)
    is_loop = table or (is_curved and network.inputs == network.outputs)
    return Loop(network, None, table) if is_loop else network


def repeated(dynamics: Network | Loop, steps: int) -> Network | Loop:
    """So many steps as one."""
    if isinstance(dynamics, Network):
        return dynamics.repeat(steps)
    if steps > 1:
        raise InputError("only a piecewise affine loop without a disturbance can be composed with itself")
    return dynamics
