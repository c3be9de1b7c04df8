"""A feed-forward network, and the ways to make one from others."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from pipeline import plugs
from pipeline.errors import InputError
from pipeline.geometry.halfspaces import as_points
from pipeline.network.rounding import is_quotient, rounds
from pipeline.network.squash import Squash
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Array, Bytes, Floats, as_floats, fingerprint, starts_of
from pipeline.operations.activations import SMOOTH
from pipeline.operations.operation import Operation
from pipeline.operations.piecewise import LEAKY_RELU

MAX_UNITS = 1_000_000
MAX_WEIGHTS = 250_000_000
_MOST_PARTS = 1_000


@dataclass(frozen=True)
class Layer:
    """z = weights @ x + bias, then z if it is positive and leak·z if not.

    The first `len(leak)` units are neurons; a leak of 0 makes a ReLU. The next `len(smooth)` have a smooth activation
    instead. The others only carry their value on, and split nothing.
    """

    weights: Floats
    bias: Floats
    leak: Floats
    is_rounded: bool = False
    """Whether the weights are the rounded product of several operations, such as a scaling and a dense layer."""
    smooth: tuple[int, ...] = ()
    """The place of each smooth unit's activation in `SMOOTH`."""

    @property
    def neurons(self) -> int:
        return len(self.leak)

    @property
    def off_gain(self) -> Floats:
        """What each unit multiplies by when its pattern bit is 0."""
        return np.concatenate([self.leak, np.ones(len(self.bias) - self.neurons)])

    @cached_property
    def smooth_units(self) -> dict[Operation, Array]:
        """Those of each smooth activation."""
        return {SMOOTH[code]: self.neurons + np.flatnonzero(np.equal(self.smooth, code)) for code in set(self.smooth)}

    def activate(self, values: Floats) -> Floats:
        """In place, along the last axis."""
        neurons = values[..., : self.neurons]
        LEAKY_RELU.value(neurons, self.leak, out=neurons)
        for activation, units in self.smooth_units.items():
            values[..., units] = activation.value(values[..., units])
        return values


class Network:
    """A feed-forward network, given as (weights, bias) pairs with a ReLU between each pair and the next.

    Weights have one row for each output. Everything is held and computed in float64.

    >>> absolute = Network([([[1], [-1]], [0, 0]), ([[1, 1]], [0])])
    >>> absolute([[-2.0], [3.0]]).tolist()
    [[2.0], [3.0]]
    """

    def __init__(self, layers: Iterable[Layer | tuple[ArrayLike, ArrayLike]], squash: Squash | None = None) -> None:
        given = list(layers)
        if not given:
            raise InputError("a network needs at least one layer")
        self.layers = tuple(_checked(layer, number, number == len(given)) for number, layer in enumerate(given, 1))
        for number, (before, after) in enumerate(pairwise(self.layers), 1):
            if after.weights.shape[1] != len(before.bias):
                raise InputError(
                    f"the layers do not chain: layer {number} has {len(before.bias)} outputs, "
                    f"but layer {number + 1} takes {after.weights.shape[1]} inputs"
                )
        check_size(sum(len(layer.bias) for layer in self.layers), sum(layer.weights.size for layer in self.layers))
        self.squash = squash
        """A tanh, sigmoid or softmax after the last layer. Regions and their maps are those before it."""
        self._sha256: str | None = None
        self.input_limits: tuple[Floats, Floats] | None = None
        """The box of inputs that the network's file declares, if any."""
        self.normalization: dict[str, Floats] | None = None
        """The means and deviations that are folded into the first and last layers, if any."""
        self.picks_action = False
        """Whether the outputs are scores, of which the same one is the largest throughout each region."""
        self.parts: Callable[[], list[Layer]] | None = None
        """For a composed network, gives its parts' layers in a row, with no two multiplied together."""

    @classmethod
    def from_torch(cls, module: Any) -> "Network":
        """What a live `torch.nn.Sequential`, or one layer, computes in evaluation mode."""
        return cast(Network, plugs.torch_reader().from_live_module(module))

    @cached_property
    def before_squash(self) -> "Network":
        """All but a last tanh, sigmoid or softmax."""
        return self if self.squash is None else derived(self.layers, "before squash", self.sha256, limits_of=self)

    @property
    def is_rounded(self) -> bool:
        """Whether it is only a close copy of the function that was given, so that it cannot settle a tie."""
        return any(layer.is_rounded for layer in self.layers)

    @cached_property
    def unfolded(self) -> "Network":
        """The same function without the rounding that composing it has caused, at the price of more layers."""
        if self.parts is None or not self.is_rounded:
            return self
        return derived(self.parts(), "unfolded", self.sha256, limits_of=self, squash=self.squash)

    def about_squash(self) -> dict[str, Any]:
        """What a summary or an export must say, so that nobody takes a region's map for the outputs."""
        return {} if self.squash is None else {"squash": self.squash.summary() | {"maps": "before the squash"}}

    @property
    def smooth_activations(self) -> list[str]:
        """The names of those in its hidden layers. With any, it has no affine regions."""
        return sorted({SMOOTH[code].name for layer in self.layers for code in layer.smooth})

    @property
    def is_piecewise_affine(self) -> bool:
        return self.squash is None and not self.smooth_activations

    def require_regions(self, what: str) -> None:
        if names := self.smooth_activations:
            raise InputError(
                f"the network has {' and '.join(names)} in its hidden layers, which is smooth, so it has no affine "
                f"regions and {what} cannot be exact. It can be verified, or analysed in a closed loop"
            )

    def require_affine(self, what: str) -> None:
        self.require_regions(what)
        self.require_no_squash(what)

    def require_no_squash(self, what: str) -> None:
        if self.squash is not None:
            raise InputError(
                f"the network ends in {self.squash}, which is not piecewise affine, so {what} cannot be exact"
            )

    @property
    def inputs(self) -> int:
        return self.layers[0].weights.shape[1]

    @property
    def outputs(self) -> int:
        return len(self.layers[-1].bias)

    @property
    def neurons(self) -> int:
        return sum(layer.neurons + len(layer.smooth) for layer in self.layers)

    @property
    def sha256(self) -> str:
        """A hash of the weights. A derived network hashes its recipe, since products round differently by machine."""
        if self._sha256 is None:
            parts = [array for layer in self.layers for array in (layer.weights, layer.bias, layer.leak)]
            parts += [np.array([number, *layer.smooth]) for number, layer in enumerate(self.layers) if layer.smooth]
            self._sha256 = fingerprint("network", *parts, *(vars(self.squash).values() if self.squash else ()))
        return self._sha256

    def __call__(self, points: ArrayLike) -> Floats:
        """The outputs at one point, or at each row of points."""
        values = as_points(points, self.inputs)
        for layer in self.layers:
            values = layer.activate(values @ layer.weights.T + layer.bias)
        return values + 0.0 if self.squash is None else self.squash(values)

    def then(self, other: "Network") -> "Network":
        """The network x ↦ other(self(x))."""
        if other.inputs != self.outputs:
            raise InputError(f"cannot feed {self.outputs} outputs into a network of {other.inputs} inputs")
        self.require_no_squash("what follows it")
        layers = [*self.layers[:-1], _fold(self.layers[-1], other.layers[0]), *other.layers[1:]]
        both = derived(layers, "then", self.sha256, other.sha256, limits_of=self, squash=other.squash)
        both.parts = partial(_in_a_row, [self, other], 1)
        return both

    def repeat(self, steps: int) -> "Network":
        """The network applied `steps` times in a row."""
        if isinstance(steps, bool) or not isinstance(steps, int | np.integer) or steps < 1:
            raise InputError(f"steps must be a whole number of at least 1, not {steps!r}")
        if steps == 1:
            return self
        if self.inputs != self.outputs:
            raise InputError(f"cannot repeat a network that has {self.inputs} inputs but {self.outputs} outputs")
        self.require_no_squash("repeating it")
        if len(self.layers) == 1:
            twice = self.then(self).repeat(steps // 2)
            layers = list((twice.then(self) if steps % 2 else twice).layers)
        else:
            later = [_fold(self.layers[-1], self.layers[0]), *self.layers[1:-1]]
            check_size(steps * sum(len(layer.bias) for layer in later), steps * sum(x.weights.size for x in later))
            layers = [*self.layers[:-1], *later * (steps - 1), self.layers[-1]]
        repeated = derived(layers, "repeat", self.sha256, str(steps), limits_of=self)
        repeated.parts = partial(_in_a_row, [self], steps) if steps * len(self.layers) <= _MOST_PARTS else None
        return repeated

    def normalized(self, x_mean: ArrayLike, x_std: ArrayLike, y_mean: ArrayLike, y_std: ArrayLike) -> "Network":
        """The network x ↦ y_mean + y_std · self((x - x_mean) / x_std), which works in physical units."""
        given = {"X_mean": x_mean, "X_std": x_std, "Y_mean": y_mean, "Y_std": y_std}
        scaling = {}
        for name, values in given.items():
            array, size = as_floats(values, name).ravel(), self.inputs if name[0] == "X" else self.outputs
            if len(array) not in (1, size):
                side = "inputs" if name[0] == "X" else "outputs"
                raise InputError(f"{name} has {len(array)} entries, but the network has {size} {side}")
            scaling[name] = np.broadcast_to(array, size).copy()
        if not scaling["X_std"].all():
            raise InputError("X_std holds a zero, which cannot be divided by")
        layers, first = list(self.layers), self.layers[0]
        weights = first.weights / scaling["X_std"]
        table = np.column_stack([weights, first.bias])
        is_rounded = first.is_rounded or bool(
            is_quotient(1 / scaling["X_std"]).any() or rounds(table, np.append(-scaling["X_mean"], 1)[:, None]).any()
        )
        layers[0] = replace(
            first, weights=weights, bias=first.bias - weights @ scaling["X_mean"], is_rounded=is_rounded
        )
        last, squash = layers[-1], self.squash and self.squash.rescaled(scaling["Y_std"], scaling["Y_mean"])
        if squash is None:
            bias = last.bias * scaling["Y_std"] + scaling["Y_mean"]
            outer = Layer(np.diag(scaling["Y_std"]), scaling["Y_mean"], last.leak)
            layers[-1] = Layer(last.weights * scaling["Y_std"][:, None], bias, last.leak, _fold(last, outer).is_rounded)
        network = derived(layers, "normalized", self.sha256, *scaling.values(), squash=squash)
        network.normalization = scaling
        return network

    @property
    def pattern_starts(self) -> np.ndarray:
        """The byte at which each hidden layer starts in a pattern, and the pattern's length.

        Unit j of a layer is bit j % 8 of the layer's byte j // 8. It is set when the unit is a neuron and positive.
        """
        return starts_of([-(-len(layer.bias) // 8) for layer in self.layers[:-1]])

    def gains(self, patterns: Bytes) -> list[Floats]:
        """For each hidden layer, what each unit multiplies by under each pattern."""
        bits = np.unpackbits(patterns, axis=-1, bitorder="little")
        return [
            np.where(bits[..., 8 * start : 8 * start + len(layer.bias)], 1.0, layer.off_gain)
            for layer, start in zip(self.layers[:-1], self.pattern_starts, strict=False)
        ]

    def patterns_at(self, points: Floats) -> Bytes:
        """The pattern of each row of points, by the plain signs of a forward pass."""
        parts = [np.zeros((len(points), 0), np.uint8)]
        for layer in self.layers[:-1]:
            points = points @ layer.weights.T + layer.bias
            on = (points > 0) & (np.arange(len(layer.bias)) < layer.neurons)
            parts.append(np.packbits(on, axis=1, bitorder="little"))
            points = np.where(on, points, points * layer.off_gain)
        return np.hstack(parts)

    def affine_maps(self, patterns: Bytes, inputs: Floats) -> Floats:
        """The outputs under each pattern as rows over (u, 1), given the inputs as such rows."""
        forms = np.tile(inputs.T, (len(patterns), 1, 1))
        for layer, gains in zip(self.layers, [*self.gains(patterns), np.ones((1, 1))], strict=True):
            forms = (forms.reshape(-1, forms.shape[2]) @ layer.weights.T).reshape(*forms.shape[:2], len(layer.bias))
            forms[:, -1] += layer.bias
            forms *= gains[:, None]
        return forms.transpose(0, 2, 1)

    def to_arrays(self) -> dict[str, Array]:
        """The network as it is stored, for `from_arrays`."""
        arrays = {"sha256": np.array(self.sha256), **_layer_arrays(self.layers, "")}
        arrays |= {} if self.unfolded is self else _layer_arrays(self.unfolded.layers, "part_")
        arrays |= {"picks_action": np.array(True)} if self.picks_action else {}
        return arrays | (self.squash.to_arrays() if self.squash else {})

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Network":
        network = cls(_stored_layers(arrays, ""), Squash.from_arrays(arrays))
        network._sha256, network.picks_action = str(arrays["sha256"]), "picks_action" in arrays
        network.parts = partial(list, _stored_layers(arrays, "part_")) if "part_layers" in arrays else None
        return network

    def __repr__(self) -> str:
        widths = [self.inputs, *(len(layer.bias) for layer in self.layers)]
        shape = "-".join(map(str, widths)) if len(widths) <= 12 else f"{self.inputs}-…-{self.outputs}"
        ending = f", then {self.squash}" if self.squash else ""
        return f"<Network {shape}, {self.neurons} neurons in {len(self.layers) - 1} hidden layers{ending}>"


def derived(
    layers: Iterable[Layer], *recipe: str | ArrayLike, limits_of: Network | None = None, squash: Squash | None = None
) -> Network:
    """A network that is identified by how it was made."""
    network = Network(layers, squash)
    network._sha256 = fingerprint(*recipe)
    network.input_limits = limits_of.input_limits if limits_of else None
    return network


def check_size(units: int, weights: int) -> None:
    if units > MAX_UNITS:
        raise InputError(f"the network has {units:,} neurons, more than the limit of {MAX_UNITS:,}")
    if weights > MAX_WEIGHTS:
        raise InputError(f"the network has {weights:,} weights, more than the limit of {MAX_WEIGHTS:,}")


def product(left: Floats, right: Floats, addend: Floats | float = 0.0) -> Floats:
    """left @ right + addend, with entries that are only the noise of cancellation made zero."""
    with np.errstate(over="ignore", invalid="ignore"):
        result = left @ right + addend
        noise = tolerance.ROUNDING * (np.abs(left) @ np.abs(right) + np.abs(addend))
    return np.where(np.abs(result) < noise, 0.0, result)


def _fold(first: Layer, second: Layer) -> Layer:
    weights, bias = product(second.weights, first.weights), product(second.weights, first.bias, second.bias)
    outer = np.column_stack([second.weights, second.bias])
    inner = np.vstack([np.column_stack([first.weights, first.bias]), np.eye(1, weights.shape[1] + 1)[:, ::-1]])
    with np.errstate(over="ignore", invalid="ignore"):
        is_rounded = rounds(outer, inner).any() or (outer @ inner != np.column_stack([weights, bias])).any()
    return Layer(weights, bias, second.leak, first.is_rounded or second.is_rounded or bool(is_rounded), second.smooth)


def _in_a_row(networks: list[Network], times: int) -> list[Layer]:
    return [layer for network in networks for layer in network.unfolded.layers] * times


def _layer_arrays(layers: tuple[Layer, ...], prefix: str) -> dict[str, Array]:
    arrays = {"layers": np.array(len(layers)), "rounded": np.array([layer.is_rounded for layer in layers])}
    for number, layer in enumerate(layers):
        arrays |= {f"weights_{number}": layer.weights, f"bias_{number}": layer.bias, f"leak_{number}": layer.leak}
        arrays |= {f"smooth_{number}": np.array(layer.smooth)} if layer.smooth else {}
    return {prefix + name: array for name, array in arrays.items()}


def _stored_layers(arrays: Mapping[str, Array], prefix: str) -> list[Layer]:
    """A store that does not say which layers are rounded is from a release that did not know, so any may be."""
    flags = arrays.get(f"{prefix}rounded", np.ones(int(arrays[f"{prefix}layers"]), bool))
    return [
        Layer(
            arrays[f"{prefix}weights_{n}"],
            arrays[f"{prefix}bias_{n}"],
            arrays[f"{prefix}leak_{n}"],
            is_rounded,
            tuple(map(int, arrays.get(f"{prefix}smooth_{n}", ()))),
        )
        for n, is_rounded in enumerate(flags.tolist())
    ]


def _checked(layer: Layer | tuple[ArrayLike, ArrayLike], number: int, is_last: bool) -> Layer:
    given = (layer.weights, layer.bias) if isinstance(layer, Layer) else layer
    weights = as_floats(given[0], f"the weight matrix of layer {number}", 2)
    bias = as_floats(given[1], f"the bias of layer {number}", 1)
    if len(bias) != len(weights):
        raise InputError(f"layer {number} has {len(weights)} rows of weights but {len(bias)} biases")
    if not weights.size:
        raise InputError(f"layer {number} is empty")
    leak = layer.leak if isinstance(layer, Layer) else np.zeros(0 if is_last else len(bias))
    is_rounded, smooth = (layer.is_rounded, layer.smooth) if isinstance(layer, Layer) else (False, ())
    if is_last and (len(leak) or smooth):
        raise InputError("the last layer must be affine")
    return Layer(weights, bias, as_floats(leak, f"the leak of layer {number}", 1), is_rounded, smooth)
