"""A dense layer or a batch normalization from its tensors in a state dict, with weights that PyTorch derives."""

import re
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.network.readers.torch_modules import Module
from pipeline.numerics.arrays import Floats

PART = re.compile(
    r"""(?:(?P<layer>.*?)\.)?? (?P<part> (weight|bias)(_orig|_mask|_g|_v|_u)? | running_(mean|var) | num_batches_tracked
    | parametrizations\.(weight|bias)\..+ )""",
    re.VERBOSE | re.DOTALL,
)
_PARAMETRIZED = "parametrizations.weight."
# The tensors from which each of PyTorch's utilities makes a weight in evaluation mode. The first is a matrix.
_WEIGHTS = {
    ("weight",): "plain",
    ("weight_orig", "weight_mask"): "prune",
    ("weight_v", "weight_g"): "weight_norm",
    ("weight_orig", "weight_u", "weight_v"): "spectral_norm",
    (f"{_PARAMETRIZED}original1", f"{_PARAMETRIZED}original0"): "weight_norm",
    (f"{_PARAMETRIZED}original", f"{_PARAMETRIZED}0._u", f"{_PARAMETRIZED}0._v"): "spectral_norm",
}
_BIASES = ((), ("bias",), ("bias_orig", "bias_mask"))
_STATISTICS = {"running_mean", "running_var"}


def layer_from(name: str, parts: dict[str, Any]) -> Module | None:
    """None unless the tensors make one layer with none left over."""
    place = f"layer {name!r}"
    if _STATISTICS <= parts.keys() <= {*_STATISTICS, "weight", "bias", "num_batches_tracked"}:
        return Module("BatchNorm1d", place, parts) if len(parts["running_var"].shape) == 1 else None
    for weights, utility in _WEIGHTS.items():
        for biases in _BIASES:
            if parts.keys() == {*weights, *biases} and _fit(utility, *(parts[part].shape for part in weights)):
                recipe = {"utility": utility, "weights": weights, "biases": biases, "shape": parts[weights[0]].shape}
                return Module("Linear", place, parts | recipe)
    return None


def sizes(layer: Module) -> tuple[int, ...]:
    """Outputs and inputs."""
    return tuple(layer.settings["shape"] if layer.kind == "Linear" else layer.settings["running_var"].shape * 2)


def guessed_utility(layer: Module) -> str | None:
    """`torch.nn.utils.parametrize` saves the tensors of a user's own function under the same names as PyTorch's."""
    is_guessed = layer.kind == "Linear" and layer.settings["weights"][0].startswith(_PARAMETRIZED)
    return layer.settings["utility"] if is_guessed else None


def worked_out(layer: Module) -> Module:
    """With plain tensors `weight` and `bias`."""
    if layer.kind != "Linear":
        return layer
    weights, biases = ([layer.numbers(part) for part in layer.settings[key]] for key in ("weights", "biases"))
    with np.errstate(all="ignore"):
        weight = _weight(layer.settings["utility"], *weights)
    if not np.isfinite(weight).all():
        raise InputError(f"the {layer.settings['utility']} of {layer.place} divides by zero")
    return Module("Linear", layer.place, {"weight": weight, "bias": np.prod(biases, axis=0) if biases else 0.0})


def _fit(utility: str, matrix: tuple[int, ...], *others: tuple[int, ...]) -> bool:
    if len(matrix) != 2:
        return False
    rows, columns = matrix
    allowed: dict[str, list[Any]] = {
        "plain": [()],
        "prune": [(matrix,)],
        "weight_norm": [((rows, 1),), ((1, columns),), ((),)],
        "spectral_norm": [((rows,), (columns,))],
    }
    return others in allowed[utility]


def _weight(utility: str, matrix: Floats, *others: Floats) -> Floats:
    match utility:
        case "prune":
            return matrix * others[0]
        case "weight_norm":
            (lengths,) = others
            axes = tuple(axis for axis in (0, 1) if not lengths.ndim or lengths.shape[axis] == 1)
            return matrix * lengths / np.sqrt((matrix**2).sum(axis=axes, keepdims=True))
        case "spectral_norm":
            left, right = others
            return matrix / (left @ matrix @ right)
    return matrix
