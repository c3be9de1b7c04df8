"""Finding one network among all that a checkpoint holds. A state dict records weights, but not what lies between."""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise, permutations
from typing import Any

from pipeline.errors import InputError, PolymarchWarning, nearest_hint
from pipeline.network.circuit import Circuit
from pipeline.network.network import Network
from pipeline.network.readers.activations import activate_as_told, for_each_layer
from pipeline.network.readers.options import Options
from pipeline.network.readers.pickles import EXPORT, Instance, Name, array_of
from pipeline.network.readers.torch_modules import MAX_MODULES, Module, apply_module, from_module, is_module, tensor_of
from pipeline.network.reading import MAX_MEMBERS, MAX_NESTING

_PARTS = ("weight", "bias", "running_mean", "running_var", "num_batches_tracked")
_ONLY_FOR_EXPLORING = re.compile(r"(.*[._])?log_?std")
_ACTIVATION_KEYS = ("activation", "activation_fn", "nonlinearity")
_MOST_FAMILIES, _LONGEST_PATH = 6, 1_000


def network_in(saved: Any, options: Options) -> Network:
    found = _Contents(saved)
    keys = [""] if options.key is None else [key.strip() for key in options.key.split(",")]
    for key in keys:
        if not found.under(key):
            hint = nearest_hint(key, found.choices(""))
            raise InputError(
                f"it has no network under the key {key!r}{hint}" if key else f"it holds no dense layer{EXPORT}"
            )
    names = [name for key in keys for name in found.ordered(key)]
    if len(names) == 1 and names[0] in found.modules:
        if options.activation is not None:
            raise InputError("a whole module records its activations, so give none")
        return from_module(found.modules[names[0]])
    if whole := [name for name in names if name in found.modules]:
        raise InputError(f"the whole module {whole[0]!r} cannot be joined with others: give one key")
    for name in found.strays:
        is_beside = any(_is_under(name, key) for key in keys) and found.homes[name] == found.homes[names[0]]
        if is_beside and not _ONLY_FOR_EXPLORING.fullmatch(name):
            raise InputError(
                f"the tensor {name!r} is no part of a dense layer, and what `forward` does with it is not in the file. "
                f"To leave it out, name the layers: key = {','.join(names)!r}{EXPORT}"
            )
    return _chained([found.layers[name] for name in names], options.activation or found.stated_activation(names[0]))


def _is_under(name: str, key: str) -> bool:
    return not key or name == key or name.startswith(key + ".")


def _numbers(name: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", name)]


class _Contents:
    """All that is in a file, by dotted paths."""

    def __init__(self, saved: Any) -> None:
        self.modules: dict[str, Instance] = {}
        self.homes: dict[str, str] = {}
        """The path of the dictionary that holds each layer or stray tensor."""
        self.strays: list[str] = []
        self._parts: dict[str, dict[str, Any]] = defaultdict(dict)
        self._notes: dict[str, Any] = {}
        self._unordered: set[str] = set()
        self._visits = 0
        self._collect(saved, "", "", 0)
        if len(self._parts) > MAX_MODULES:
            raise InputError(f"it has more than the limit of {MAX_MODULES:,} layers")
        self.layers: dict[str, Module] = {}
        for name, parts in self._parts.items():
            if "running_var" in parts or ("weight" in parts and len(parts["weight"].shape) == 2):
                self.layers[name] = Module(
                    "BatchNorm1d" if "running_var" in parts else "Linear", f"layer {name!r}", parts | {"name": name}
                )
            else:
                self.strays.append(name)

    def _collect(self, value: Any, path: str, home: str, depth: int) -> None:
        self._visits += 1
        if self._visits > MAX_MEMBERS or depth > MAX_NESTING or len(path) > _LONGEST_PATH:
            raise InputError(f"it has more than the limit of {MAX_MEMBERS:,} entries, or of {MAX_NESTING} levels")
        layer, _, part = path.rpartition(".")
        if part in (*_ACTIVATION_KEYS, "negative_slope"):
            self._notes[path] = value
        elif (tensor := tensor_of(value)) is not None:
            if part in _PARTS:
                self._parts[layer][part], self.homes[layer] = tensor, home
            else:
                self.strays.append(path)
                self.homes[path] = home
        elif is_module(value):
            self.modules[path] = value
        elif isinstance(value, Instance) and value.kind.name == "Namespace":
            self._collect(value.state, path, home, depth + 1)
        elif isinstance(value, dict | list | tuple):
            items = [
                (k, v)
                for k, v in (value.items() if isinstance(value, dict) else enumerate(value))
                if isinstance(k, str | int)
            ]
            tensors = [str(key) for key, inner in items if tensor_of(inner) is not None]
            if tensors == sorted(tensors):
                self._unordered.add(path)
            for key, inner in items:
                if isinstance(value, dict) or not isinstance(inner, int | float):
                    self._collect(inner, f"{path}.{key}" if path else str(key), path, depth + 1)

    def under(self, key: str) -> list[str]:
        return [name for name in (*self.modules, *self.layers) if _is_under(name, key)]

    def choices(self, key: str) -> list[str]:
        """The shortest paths that tell what is under a key apart."""
        paths = [name.split(".") for name in self.under(key)]
        depth = next((k for k in range(MAX_NESTING) if len({tuple(path[: k + 1]) for path in paths}) > 1), 0)
        return list(dict.fromkeys(".".join(path[: depth + 1]) for path in paths))

    def ordered(self, key: str) -> list[str]:
        """The layers under a key, if they are one network in only one way."""
        names = self.under(key)
        if len(names) == 1:
            return names
        if not self.modules.keys() & set(names) and len({self.homes[name] for name in names}) == 1:
            if self.homes[names[0]] not in self._unordered and self._is_one_chain(names):
                return names
            families = defaultdict(list)
            for name in sorted(names, key=_numbers):
                families[re.sub(r"\d+", "", name)].append(name)
            orders = permutations(families.values()) if len(families) <= _MOST_FAMILIES else ()
            chains = [[name for family in order for name in family] for order in orders]
            if len(chains := list(filter(self._is_one_chain, chains))) == 1:
                return chains[0]
        raise InputError(
            f"it holds several networks, or layers whose order is not clear: {', '.join(self.choices(key)[:20])}. Set "
            "`key` to one of them, or to several in their order, with commas between"
        )

    def _is_one_chain(self, names: list[str]) -> bool:
        """An actor's outputs may happen to fit a critic, so no later block may take as many inputs as the first."""
        shapes = [_sizes(self.layers[name]) for name in names]
        blocks = [name.rpartition(".")[0] for name in names]
        later = [shape[1] for shape, (one, other) in zip(shapes[1:], pairwise(blocks), strict=True) if one != other]
        return all(before[0] == after[1] for before, after in pairwise(shapes)) and shapes[0][1] not in later

    def stated_activation(self, layer: str) -> str | None:
        """From the nearest key beside the weights that states one."""

        def nearest(keys: Sequence[str]) -> Any:
            shared = {
                path: sum(_is_under(layer, ".".join(path.split(".")[:k])) for k in range(path.count(".") + 1))
                for path in self._notes
            }
            paths = [path for path in self._notes if path.rpartition(".")[2] in keys and self._notes[path] is not None]
            best = [path for path in paths if shared[path] == max(shared[other] for other in paths)]
            if len(best) > 1:
                raise InputError(f"both {best[0]!r} and {best[1]!r} may state the activation: give `activation`")
            return self._notes[best[0]] if best else None

        name, slope = nearest(_ACTIVATION_KEYS), nearest(["negative_slope"])
        if is_module(name):
            if name.kind.name == "Hardtanh":
                raise InputError("the activation beside the weights has settings of its own: give `activation`")
            name, slope = name.kind, name.state.get("negative_slope", slope)
        if not isinstance(name, Name | str | None):
            raise InputError("the activation beside the weights is no name: give `activation`")
        name = name.name if isinstance(name, Name) else name
        if slope is None or (name or "leaky_relu").lower().replace("_", "") != "leakyrelu":
            return name
        if (tensor := tensor_of(slope)) is not None:
            slope = tensor.floats("negative_slope").item()
        return f"leaky_relu({slope if isinstance(slope, str) else array_of(slope, 'negative_slope').item()})"


def _sizes(layer: Module) -> tuple[int, ...]:
    """Outputs and inputs."""
    return (
        layer.settings["weight"].shape if layer.kind == "Linear" else (*layer.settings["running_var"].shape, 0)[:1] * 2
    )


def _gap(one: Module, other: Module) -> int | None:
    """How many modules without weights stand between two of one Sequential."""
    (block, _, first), (same, _, second) = (layer.settings["name"].rpartition(".") for layer in (one, other))
    return int(second) - int(first) - 1 if block == same and first.isdecimal() and second.isdecimal() else None


def _chained(layers: list[Module], activation: str | Sequence[str] | None) -> Network:
    """A Sequential's numbers leave gaps where its activations were, which places them around a batch normalization."""
    gaps = [_gap(*pair) for pair in pairwise(layers)]
    dense = [place for place, layer in enumerate(layers) if layer.kind == "Linear"]
    names, after = for_each_layer(activation or "relu", len(dense)) if dense else [], {}
    for (place, following), name in zip(pairwise([*dense, len(layers)]), names, strict=True):
        between = gaps[place:following]
        is_bare = any(gaps) and not any(gap != 0 for gap in between) and not isinstance(activation, list | tuple)
        if following > place + 1 and (None in between or sum(map(bool, between)) > 1):
            raise InputError(
                f"the file does not say on which side of {layers[place + 1].place} the activation is{EXPORT}"
            )
        after[place + next((k for k, gap in enumerate(between) if gap), following - place - 1)] = (
            "linear" if is_bare and between else name
        )
    circuit = Circuit(_sizes(layers[0])[1])
    signal = circuit.input
    for place, layer in enumerate(layers):
        signal = activate_as_told(
            circuit, apply_module(circuit, signal, layer), after.get(place, "linear"), layer.place
        )
    guesses = [
        "ReLU is assumed between the layers and nothing after the last: set `activation` to say so, or to correct it"
    ] * (activation is None)
    guesses += ["the default eps of 1e-5 is assumed for batch normalization"] * (len(dense) < len(layers))
    network = circuit.network(signal)
    if guesses:
        warnings.warn(f"a state dict records only weights, so {'; and '.join(guesses)}", PolymarchWarning, stacklevel=5)
    return network
