"""The study file that `polymarch init` writes."""

import json
import os
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from flows.study.tasks import task_text
from pipeline.network.network import Network
from pipeline.network.readers import load_network

_NO_LIMIT = 1e30  # spaces without a bound often hold the largest float32
_DYNAMICS = """[roa]                    # a region of attraction for every stable fixed point
steps = 10               # or "converge", for whole basins

# [transitions]          # also store which regions map into which

# [require]              # if one of these is unmet, the run ends with exit status 4
# homeomorphism = true
# min_volume = { roa-0 = 1.0 }
"""
_CONTROLLER = """# If the network is a controller, give its plant, and the closed loop is analysed.
# [plant]                # x+ = A x + B u; or a network, with path = "dynamics.onnx"
# A = {A}
# B = {B}
# states = [...]         # or formulas instead of A and B: see docs/plants.md
# observe = [...]
# controls = [...]
# next = [...]
# control_lower = {lower}
# control_upper = {upper}

# [roa]                  # with a plant: the basin of every stable fixed point
# steps = "converge"
"""
_CONTROLLED = """# If the last inputs are controls, set `controls = {controls}` under [domain], and ask for:
# [control_invariant]
"""
_REACH = """# [[forward]]            # the image of the domain, or of `from`
# name = "image"

# [[backward]]           # the inputs that give these outputs
# name = "unsafe"
# to = {{ lower = {lower} }}
"""


def study_text(path: Path, normalization: str | None, folder: Path, env: str | None = None, **options: Any) -> str:
    """A study that runs as it is, with paths relative to `folder`. The options are those of `load_network`."""
    network = load_network(path, normalization, **options)
    files = {"path": path, "normalization": normalization}
    keys = {key: Path(os.path.relpath(file, folder)).as_posix() for key, file in files.items() if file}
    keys |= {key: value for key, value in options.items() if value is not None}
    parts = [
        f"name = {_quoted(path.name.split('.')[0] or 'study')}\n",
        "[network]\n" + "".join(f"{key} = {_quoted(value)}\n" for key, value in keys.items()),
    ]
    if env is not None:
        return "\n".join([*parts, task_text(env, network)])
    parts.append(_domain(network))
    inputs, outputs = network.inputs, network.outputs
    if inputs == outputs and network.squash is None:
        parts.append(_DYNAMICS)
    elif outputs < inputs <= 12:
        matrices = {"A": np.eye(inputs), "B": np.eye(inputs, outputs, outputs - inputs)}
        limits = {"lower": [-1.0] * outputs, "upper": [1.0] * outputs}
        parts.append(_CONTROLLER.format(**{key: value.tolist() for key, value in matrices.items()}, **limits))
        parts.append(_CONTROLLED.format(controls=inputs - outputs))
    if network.smooth_activations and inputs != outputs:
        return "\n".join(
            [*parts, "# With smooth hidden layers it has no regions, so it needs a plant before it runs.\n"]
        )
    return "\n".join([*parts, _REACH.format(lower=[0.0] * outputs)])


def _domain(network: Network) -> str:
    if network.normalization is not None:
        mean, spread = network.normalization["X_mean"], 2 * np.abs(network.normalization["X_std"])
        lower, upper, source = mean - spread, mean + spread, "two standard deviations around the mean"
    else:
        lower, upper, source = -np.ones(network.inputs), np.ones(network.inputs), "a guess"
    if network.input_limits is not None:
        known = np.abs(network.input_limits) < _NO_LIMIT
        if known.any():
            source = "the input limits in the network's file" + (
                "" if known.all() else f", and where it has none {source}"
            )
        (least, most), width = network.input_limits, upper - lower
        lower = np.where(known[0], least, np.where(known[1], np.minimum(lower, most - width), lower))
        upper = np.where(known[1], most, np.maximum(upper, lower + width))
    names = [f"x{number + 1}" for number in range(network.inputs)]
    values = {"lower": str(lower.tolist()), "upper": str(upper.tolist()), "names": json.dumps(names)}
    lines = (textwrap.fill(f"{key} = {value}", 110, break_on_hyphens=False) + "\n" for key, value in values.items())
    advice = "# The count of regions grows fast with the box and its dimension; lower = upper fixes an input.\n"
    return f"# The box below is {source}: make it the inputs that you care about.\n{advice}[domain]\n{''.join(lines)}"


def _quoted(text: Any) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
