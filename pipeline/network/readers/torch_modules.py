"""What PyTorch's own modules do in evaluation mode, whether they are live or were saved whole."""

import warnings
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from pipeline.errors import InputError, PolymarchWarning
from pipeline.network.circuit import Circuit
from pipeline.network.network import Network
from pipeline.network.readers.activations import activate, celu, refusal, softplus
from pipeline.network.readers.pickles import EXPORT, Instance, array_of
from pipeline.network.readers.stored_tensors import StoredTensor
from pipeline.network.reading import MAX_NESTING
from pipeline.network.signal import Signal
from pipeline.numerics.arrays import Floats, as_floats

MAX_MODULES = 1_000
STORAGES = {"DoubleStorage": ("float64", 8), "FloatStorage": ("float32", 4), "HalfStorage": ("float16", 2)}
STORAGES |= {"BFloat16Storage": ("bfloat16", 2), "LongStorage": ("int64", 8), "IntStorage": ("int32", 4)}
STORAGES |= {"ShortStorage": ("int16", 2), "CharStorage": ("int8", 1), "ByteStorage": ("uint8", 1)}
STORAGES |= {"BoolStorage": ("bool", 1), "UntypedStorage": ("uint8", 1), "ComplexFloatStorage": ("complex64", 8)}
_DROPOUTS = ("Dropout", "Dropout1d", "AlphaDropout", "FeatureAlphaDropout")


class Storage(NamedTuple):
    """The bytes behind one or more of PyTorch's tensors."""

    data: Callable[[], bytes | memoryview]
    kind: str
    is_big_endian: bool


class Module(NamedTuple):
    """A PyTorch module as plain data, whether it came from a file or is alive."""

    kind: str
    place: str
    settings: dict[str, Any]
    """Its attributes, parameters and buffers."""

    def numbers(self, name: str, default: float | None = None) -> Floats:
        value, role = self.settings.get(name), f"the {name} of {self.place}"
        if value is None and default is None:
            raise InputError(f"{role} is missing{EXPORT}")
        if (tensor := tensor_of(value)) is not None:
            return tensor.floats(role)
        if value is not None and type(value).__module__.startswith("torch") and value.is_floating_point():
            return as_floats(value.detach().cpu().double().numpy(), role)
        value = float(value) if isinstance(value, np.floating | np.integer) else value
        return array_of(default if value is None else value, role, allow_infinite=name.endswith("_val"))


def tensor_of(value: Any) -> StoredTensor | None:
    if isinstance(value, Instance) and value.kind.name.startswith("_rebuild_parameter"):
        value = value.arguments[0]
    if not isinstance(value, Instance) or not value.kind.name.startswith("_rebuild_tensor"):
        return value if isinstance(value, StoredTensor) else None
    storage, offset, shape, strides, *rest = value.arguments
    kind = rest.pop(2).name if value.kind.name.endswith("v3") else storage.kind
    if any(rest[2:]):
        raise InputError("a tensor is a negated or conjugated view: save a clone of it")
    return StoredTensor(storage.data, kind, tuple(shape), tuple(strides), offset, storage.is_big_endian)


def is_module(value: Any) -> bool:
    return isinstance(value, Instance) and value.kind.module.startswith("torch.nn.modules.")


def from_live_module(module: Any) -> Network:
    if not any(kind.__module__ == "torch.nn.modules.module" for kind in type(module).__mro__):
        raise InputError(f"from_torch takes a torch.nn.Module, not {type(module).__name__}")
    return from_module(module)


def from_module(module: Any) -> Network:
    parts = list(islice(_flattened(module, ()), MAX_MODULES + 1))
    if len(parts) > MAX_MODULES:
        raise InputError(f"it has more than the limit of {MAX_MODULES:,} modules")
    layers = [part for part in parts if part.kind != "Sequential"]
    first = next((layer for layer in layers if layer.kind in ("Linear", "BatchNorm1d")), None)
    if first is None:
        name = next((layer.kind for layer in layers if "weight" in layer.settings), "the model")
        raise InputError(f"{name} has no Linear layer to tell the number of inputs{EXPORT}")
    circuit = Circuit(first.numbers("weight" if first.kind == "Linear" else "running_mean").shape[-1])
    signal = circuit.input
    for layer in layers:
        signal = apply_module(circuit, signal, layer)
    for layer in [x for x in layers if x.kind in (*_DROPOUTS, "BatchNorm1d") and x.settings.get("training")][:1]:
        message = f"{layer.kind} in {layer.place} is in training mode, and is read as in evaluation mode"
        warnings.warn(message, PolymarchWarning, stacklevel=3)
    return circuit.network(signal)


def _flattened(module: Any, path: tuple[str, ...]) -> Iterator[Module]:
    place = f"module {'.'.join(path)[:80]!r}" if path else "the model"
    if isinstance(module, Instance):
        kind, is_built_in, state = module.kind.name, is_module(module), module.state
    else:
        owner = next(base for base in type(module).__mro__ if {"forward", "__call__"} & set(vars(base)))
        kind = "BatchNorm1d" if any(base.__name__ == "BatchNorm1d" for base in type(module).__mro__) else owner.__name__
        is_built_in, state = owner.__module__.startswith("torch.nn.modules."), vars(module)
    if not is_built_in or "forward" in state or state.get("_forward_hooks") or state.get("_forward_pre_hooks"):
        raise InputError(f"{kind} in {place} has a forward or a hook of its own, whose code cannot be read{EXPORT}")
    if len(path) > MAX_NESTING:
        raise InputError(f"modules are nested deeper than the limit of {MAX_NESTING}")
    if kind != "Sequential" and state["_modules"]:
        raise refusal(kind, place, EXPORT)
    yield Module(kind, place, state | state["_parameters"] | state["_buffers"])
    for name, inner in state["_modules"].items():
        yield from _flattened(inner, (*path, str(name)))


def apply_module(circuit: Circuit, signal: Signal, module: Module) -> Signal:
    numbers, settings = module.numbers, module.settings
    match module.kind:
        case "Linear":
            weights = numbers("weight")
            if weights.shape[1:] != (len(signal),):
                raise InputError(
                    f"the layers do not chain: {module.place} has shape {weights.shape}, for {len(signal)} values"
                )
            return circuit.weigh(signal, weights) + numbers("bias", 0.0)
        case "BatchNorm1d":
            variance = numbers("running_var") + numbers("eps", 1e-5)
            if variance.shape != (len(signal),) or not (variance > 0).all():
                raise InputError(f"{module.place} must have {len(signal)} variances above 0")
            return (signal - numbers("running_mean")) * (numbers("weight", 1.0) / np.sqrt(variance)) + numbers(
                "bias", 0.0
            )
        case "ReLU":
            return circuit.rectify(signal)
        case "LeakyReLU" | "PReLU":
            return circuit.rectify(
                signal, numbers("weight") if module.kind == "PReLU" else numbers("negative_slope", 0.01)
            )
        case "ReLU6" | "Hardtanh":
            lower, upper = (0.0, 6.0) if module.kind == "ReLU6" else (-1.0, 1.0)
            return circuit.clip(signal, numbers("min_val", lower), numbers("max_val", upper))
        case "Hardsigmoid":
            return circuit.clip(signal, -3.0, 3.0) * (1 / 6) + 0.5
        case "Softshrink":
            return signal - circuit.clip(signal, -numbers("lambd", 0.5), numbers("lambd", 0.5))
        case "Tanh" | "Sigmoid" | "Softmax" if settings.get("dim") in (None, 1, -1):
            return circuit.squash(signal, module.kind, module.place)
        case "SiLU" | "SELU":
            return activate(circuit, signal, module.kind, module.place)
        case "GELU" if settings.get("approximate", "none") in ("none", "tanh"):
            return circuit.smooth(signal, "gelu_tanh" if settings.get("approximate") == "tanh" else "gelu")
        case "ELU" | "CELU":
            return (celu if module.kind == "CELU" else Circuit.elu)(circuit, signal, numbers("alpha", 1.0).item())
        case "Softplus":
            if numbers("threshold", 20.0) < 20:  # from 20 on, the jump is below what float32 resolves
                raise InputError(f"Softplus in {module.place} jumps at its threshold, which must be at least 20")
            return softplus(circuit, signal, numbers("beta", 1.0).item())
        case "Softmax":
            raise InputError(f"Softmax in {module.place} works across the batch: give it dim=-1")
        case "Flatten" if settings.get("start_dim", 1) in (1, -1) and settings.get("end_dim", -1) in (1, -1):
            return signal
        case kind if kind in (*_DROPOUTS, "Identity"):
            return signal
    raise refusal(module.kind, module.place, EXPORT)
