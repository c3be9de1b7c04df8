"""What an atlas and the settings must be for a question to have an answer."""

import numpy as np

from pipeline.errors import InputError
from pipeline.marching.atlas import Atlas
from pipeline.marching.partition import PartitionProblem

MAX_FREE_INPUTS, MAX_INPUTS, MAX_STEPS = 12, 24, 1_000_000


def require_complete(graph: Atlas) -> None:
    if not graph.complete:
        raise InputError(f"atlas {graph.id} is incomplete, so it says nothing of the whole domain: finish it first")


def require_few_inputs(partition: PartitionProblem, *, outputs_only: bool = False) -> None:
    """A set of outputs is found in a slice's own coordinates, but a set of inputs has the fixed ones too."""
    if partition.network.inputs > MAX_INPUTS and partition.frame.dimension <= MAX_FREE_INPUTS and not outputs_only:
        raise InputError(
            f"a set of inputs may have {MAX_INPUTS} coordinates, fixed ones included, not {partition.network.inputs}: "
            "put a layer before the network that makes all inputs from the free ones"
        )
    if partition.frame.dimension > MAX_FREE_INPUTS:
        raise InputError(
            f"sets are worked out on vertices, which allows {MAX_FREE_INPUTS} free inputs, not "
            f"{partition.frame.dimension}: fix the others with lower = upper"
        )


def require_steps(steps: object, least: int, name: str = "steps") -> None:
    if isinstance(steps, bool) or not isinstance(steps, int | np.integer) or steps < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {steps!r}")


def require_share(tolerance: float) -> None:
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance must be a share between 0 and 1, not {tolerance!r}")
