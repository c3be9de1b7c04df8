"""What an atlas and the settings must be for a question to have an answer."""

import numpy as np

from pipeline.errors import InputError
from pipeline.marching.atlas import Atlas
from pipeline.marching.terrain import Terrain
from pipeline.network.network import Network
from pipeline.plant.loop import Loop

MAX_FREE_INPUTS, MAX_INPUTS = 12, 24


def require_complete(graph: Atlas) -> None:
    if not graph.complete:
        raise InputError(f"atlas {graph.id} is incomplete, so it says nothing of the whole domain: finish it first")


def require_few_inputs(terrain: Terrain, *, outputs_only: bool = False) -> None:
    """A set of outputs is found in a slice's own coordinates, but a set of inputs has the fixed ones too."""
    if terrain.network.inputs > MAX_INPUTS and terrain.frame.dimension <= MAX_FREE_INPUTS and not outputs_only:
        raise InputError(
            f"a set of inputs may have {MAX_INPUTS} coordinates, fixed ones included, not {terrain.network.inputs}: "
            "put a layer before the network that makes all inputs from the free ones"
        )
    if terrain.frame.dimension > MAX_FREE_INPUTS:
        raise InputError(
            f"sets are worked out on vertices, which allows {MAX_FREE_INPUTS} free inputs, not "
            f"{terrain.frame.dimension}: fix the others with lower = upper"
        )


def require_square(graph: Atlas, what: str) -> None:
    if graph.terrain.is_enclosed:
        require_paveable(graph.terrain)
        return
    network = graph.network
    network.require_affine(what)
    if network.inputs != network.outputs:
        raise InputError(f"{what} needs as many outputs as inputs, not {network.outputs} and {network.inputs}")


def require_paveable(terrain: Terrain) -> None:
    if terrain.frame.flat or not terrain.frame.bounded:
        raise InputError(
            "a loop that needs enclosures is analysed on cells, so the domain must be bounded and not flat"
        )


def require_exact(terrain: Terrain, what: str, *, may_be_disturbed: bool = False) -> None:
    if terrain.is_enclosed or (terrain.loop is not None and not may_be_disturbed):
        raise InputError(f"{what} needs a piecewise affine loop{'' if may_be_disturbed else ' without a disturbance'}")


def state_count(network: Network | Loop, controls: int) -> int:
    """The number of states of a system whose last `controls` inputs are controls."""
    require_steps(controls, 0, "controls")
    if isinstance(network, Network):
        network.require_affine("following its states")
    inputs, outputs = network.inputs, network.outputs
    if inputs - controls != outputs:
        raise InputError(
            f"the outputs must be the next state, but there are {outputs} outputs for {inputs} inputs, of which "
            f"{controls} are controls"
        )
    return outputs


def require_steps(steps: object, least: int, name: str = "steps") -> None:
    if isinstance(steps, bool) or not isinstance(steps, int | np.integer) or steps < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {steps!r}")
