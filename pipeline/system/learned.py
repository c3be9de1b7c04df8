"""A learned plant as formulas, for a loop that is not piecewise affine."""

from collections.abc import Sequence

from pipeline.errors import InputError
from pipeline.network.network import Network
from pipeline.operations.activations import SMOOTH
from pipeline.system.plant import Plant

MAX_UNITS, MAX_WIDTH, MAX_WEIGHTS = 500, 256, 10_000


def as_formulas(network: Network, inputs: Sequence[str]) -> Plant:
    """One name for each hidden unit. Every weight is written to its last bit."""
    widths = [len(layer.bias) for layer in network.layers[:-1]]
    weights = sum(int((layer.weights != 0).sum()) for layer in network.layers)
    if sum(widths) > MAX_UNITS or max(widths, default=0) > MAX_WIDTH or weights > MAX_WEIGHTS:
        raise InputError(
            f"unless the loop is piecewise affine, a learned plant may have {MAX_UNITS:,} hidden units, {MAX_WIDTH} "
            f"in a layer and {MAX_WEIGHTS:,} weights, "
            f"but has {sum(widths):,}, {max(widths, default=0):,} and {weights:,}"
        )
    names = {
        "state": [f"x{k + 1}" for k in range(network.outputs)],
        "control": [f"u{k + 1}" for k in range(network.inputs - network.outputs)],
    }
    values, let = [name for part in inputs for name in names[part]], {}
    for depth, layer in enumerate(network.layers):
        formulas = [
            "".join(f"{weight!r}*{name} + " for weight, name in zip(row, values, strict=True) if weight) + repr(bias)
            for row, bias in zip(layer.weights.tolist(), layer.bias.tolist(), strict=True)
        ]
        values = [f"h{depth}_{unit}" for unit in range(len(formulas))]
        for unit, leak in enumerate(layer.leak.tolist()):
            if leak:
                let[total := f"z{depth}_{unit}"] = formulas[unit]
                formulas[unit] = f"{'max' if leak < 1 else 'min'}({total}, {leak!r}*{total})"
            else:
                formulas[unit] = f"max({formulas[unit]}, 0)"
        for unit, code in enumerate(layer.smooth, layer.neurons):
            formulas[unit] = f"{SMOOTH[code].name}({formulas[unit]})"
        let |= dict(zip(values, formulas, strict=True)) if depth < len(widths) else {}
    return Plant(states=names["state"], controls=names["control"], let=let, next=formulas)
