"""An inventory of a checkpoint: its layers, its whole modules and all its other entries, by dotted paths."""

import re
from collections import defaultdict
from typing import Any

from pipeline.errors import InputError
from pipeline.network.readers.pickles import Dictionary, Instance, Name, is_array
from pipeline.network.readers.saved_layers import PART, layer_from
from pipeline.network.readers.torch_modules import MAX_MODULES, Module, is_module, tensor_of
from pipeline.network.reading import MAX_MEMBERS, MAX_NESTING

_LONGEST_PATH = 1_000


def is_under(name: str, key: str) -> bool:
    return not key or name == key or name.startswith(key + ".")


def joined(*paths: str) -> str:
    return ".".join(filter(None, paths))


def parent(path: str) -> str:
    return path.rpartition(".")[0]


def ancestors(path: str) -> list[str]:
    """From the path itself up to the root, which is the empty path."""
    steps = path.split(".") if path else []
    return [".".join(steps[:count]) for count in range(len(steps), -1, -1)]


def numbers_in(name: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", name)]


class Checkpoint:
    """Each entry of the file is in one of `layers`, `modules`, `arrays` and `settings`, or is an optimizer's."""

    def __init__(self, saved: Any) -> None:
        self.layers: dict[str, Module] = {}
        self.modules: dict[str, Instance] = {}
        self.arrays: dict[str, Any] = {}
        """The tensors that are no part of a dense layer, NumPy's arrays, and lists of numbers."""
        self.settings: dict[str, Any] = {}
        self.homes: dict[str, str] = {}
        """The path of the dictionary that holds each layer or tensor."""
        self.sorted_homes: set[str] = set()
        """The dictionaries whose tensors are in alphabetical order, which says nothing about the order of layers."""
        self.submodules: list[str] = []
        """A state dict lists all modules that it was taken from, also those without weights."""
        self._parts: dict[str, dict[str, Any]] = defaultdict(dict)
        self._visits = 0
        self._collect(saved, "", "", 0)
        if len(self._parts) > MAX_MODULES:
            raise InputError(f"it has more than the limit of {MAX_MODULES:,} layers")
        for name, parts in self._parts.items():
            if (layer := layer_from(name, parts)) is not None:
                self.layers[name] = layer
            else:
                self.arrays |= {joined(name, part): tensor for part, tensor in parts.items()}
        dense = [*self.modules, *(name for name, layer in self.layers.items() if layer.kind == "Linear")]
        self._owners = {"", *(owner for name in dense for owner in ancestors(name))}

    def under(self, key: str) -> list[str]:
        return [name for name in (*self.modules, *self.layers) if is_under(name, key)]

    def choices(self, key: str) -> list[str]:
        """The shortest paths that tell what is under a key apart."""
        paths = [name.split(".") for name in self.under(key)]
        depth = next((k for k in range(MAX_NESTING) if len({tuple(path[: k + 1]) for path in paths}) > 1), 0)
        return list(dict.fromkeys(".".join(path[: depth + 1]) for path in paths))

    def owner_of(self, path: str) -> str:
        """The nearest path at or above this one that holds a dense layer or a whole module."""
        return next(owner for owner in ancestors(path) if owner in self._owners)

    def _collect(self, value: Any, path: str, home: str, depth: int) -> None:
        self._visits += 1
        if self._visits > MAX_MEMBERS or depth > MAX_NESTING or len(path) > _LONGEST_PATH:
            raise InputError(f"it has more than the limit of {MAX_MEMBERS:,} entries, or of {MAX_NESTING} levels")
        if (tensor := tensor_of(value)) is not None:
            self.homes[path] = home
            if part := PART.fullmatch(path):
                self._parts[layer := part["layer"] or ""][part["part"]] = tensor
                self.homes[layer] = home
            else:
                self.arrays[path] = tensor
        elif is_module(value) and (value.state["_parameters"] or value.state["_modules"] or value.state["_buffers"]):
            self.modules[path] = value
        elif _is_optimizer(value):
            pass
        elif is_array(value) or _is_list_of_numbers(value):
            self.arrays[path] = value
        elif isinstance(value, Instance) and isinstance(value.state, dict) and not is_module(value):
            self._collect(value.state, path, home, depth + 1)
        elif isinstance(value, dict | list | tuple):
            self._collect_items(value, path, depth)
        elif isinstance(value, int | float | str | Name | Instance):
            self.settings[path] = value

    def _collect_items(self, container: Any, path: str, depth: int) -> None:
        pairs = container.items() if isinstance(container, dict) else enumerate(container)
        items = [(str(key) if isinstance(key, str | int) else "?", value) for key, value in pairs]
        tensors = [key for key, value in items if tensor_of(value) is not None]
        if tensors == sorted(tensors):
            self.sorted_homes.add(path)
        if isinstance(container, Dictionary):
            self.submodules += [joined(path, name) for name in container.attributes.get("_metadata", ())]
        for key, value in items:
            if isinstance(container, dict) or not isinstance(value, int | float):
                self._collect(value, joined(path, key), path, depth + 1)


def _is_optimizer(value: Any) -> bool:
    if isinstance(value, Instance):
        return value.kind.module.startswith("torch.optim.")
    return isinstance(value, dict) and value.keys() == {"state", "param_groups"}


def _is_list_of_numbers(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(isinstance(item, float) for item in value)
