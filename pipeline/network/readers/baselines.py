"""A stable-baselines3 model, as the policy that `predict(deterministic=True)` follows."""

import base64
import json
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.errors import InputError, PolymarchWarning
from pipeline.network.circuit import Circuit
from pipeline.network.network import Network
from pipeline.network.readers.options import Options
from pipeline.network.readers.pickles import EXPORT, Instance, Name, array_of, unpickle
from pipeline.network.readers.torch_file import contents
from pipeline.network.readers.torch_modules import MAX_MODULES, Module, apply_module, tensor_of
from pipeline.network.reading import check_nesting, open_zip, read_bytes
from pipeline.network.signal import Signal
from pipeline.numerics.arrays import Floats

# For each policy, the blocks whose layers make its action, and its default activation.
_POLICIES = {
    "SACPolicy": (("actor.latent_pi", "actor.mu"), "ReLU"),
    "TD3Policy": (("actor.mu",), "ReLU"),
    "ActorCriticPolicy": (("mlp_extractor.shared_net", "mlp_extractor.policy_net", "action_net"), "Tanh"),
    "DQNPolicy": (("q_net.q_net",), "ReLU"),
}
_USED = "activation_fn squash_output use_sde clip_mean features_extractor_class"
# These show in the weights, or matter only to training, exploration or images.
_WITHOUT_EFFECT = """net_arch ortho_init log_std_init full_std use_expln sde_net_arch n_critics optimizer_class
optimizer_kwargs share_features_extractor features_extractor_kwargs normalize_images device"""
_NOT_IN_THE_ACTION = re.compile(r"(critic|\w+_target|value_net|mlp_extractor\.value_net|(actor\.)?log_std)(\..*)?")
_STATISTICS = re.compile(r"vec_?norm", re.IGNORECASE)
_HOW_TO_NORMALIZE = "give the file that its `save` wrote as `normalization`"


def read(path: Path, options: Options) -> Network:
    with open_zip(read_bytes(path)) as archive:
        if not {"data", "policy.pth"} <= set(archive.namelist()):
            raise InputError("this is no stable-baselines3 model: it lacks `data` or `policy.pth`")
        text, weights = archive.read("data").decode(), contents(archive.read("policy.pth"))
    check_nesting(text)
    data = json.loads(text)
    policy, settings = _field(data, "policy_class"), _field(data, "policy_kwargs")
    if not isinstance(policy, Name) or policy.name not in _POLICIES:
        raise InputError(f"the policy {getattr(policy, 'name', '')} is not supported: only an MlpPolicy is{EXPORT}")
    settings = {"use_sde": data.get("use_sde")} | settings
    for key in settings:
        if key not in (*_USED.split(), *_WITHOUT_EFFECT.split()):
            raise InputError(f"the entry {key!r} of policy_kwargs is not supported")
    if getattr(settings.get("features_extractor_class"), "name", "FlattenExtractor") != "FlattenExtractor":
        raise InputError(f"its features_extractor_class is not supported{EXPORT}")
    lower, upper = _observation_bounds(_field(data, "observation_space"))
    if not options.has_normalization:
        _check_needs_no_statistics(data, policy.name, lower, upper)
        _warn_of_statistics_beside(path)
    circuit, actions = Circuit(len(lower)), _field(data, "action_space")
    signal = circuit.input
    for module in _modules(weights, policy.name, settings):
        signal = apply_module(circuit, signal, module)
    if actions.kind.name == "Box":
        signal = _bounded(circuit, signal, policy.name, settings, *_bounds(actions))
    if options.outputs is not None and list(options.outputs) != ["action"]:
        signal = signal.take(np.array(options.chosen([""] * len(signal))))
    network = circuit.network(signal)
    network.input_limits = lower, upper
    return network


def _field(data: dict[str, Any], name: str) -> Any:
    """What is printed beside a pickle is rounded, so the pickle counts."""
    value = data.get(name)
    if not (isinstance(value, dict) and ":serialized:" in value):
        return value
    try:
        return unpickle(base64.b64decode(value[":serialized:"]))
    except InputError as error:
        raise InputError(f"its {name}: {error}") from None


def _bounds(box: Instance) -> tuple[Floats, Floats]:
    low, high = (array_of(box.state[end], "a bound of a space", allow_infinite=True).ravel() for end in ("low", "high"))
    if low.shape != high.shape or (low > high).any():
        raise InputError("the bounds of a space do not fit together")
    return low, high


def _observation_bounds(space: Instance) -> tuple[Floats, Floats]:
    if space.kind.name != "Box":
        raise InputError(f"its observations are a {space.kind.name}, and only a Box is supported")
    if space.state["dtype"].arguments[0] == "u1" and array_of(space.state["low"], "a bound").ndim == 3:
        raise InputError(f"its observations are images{EXPORT}")
    return _bounds(space)


def _check_needs_no_statistics(data: dict[str, Any], policy: str, lower: Floats, upper: Floats) -> None:
    if policy == "ActorCriticPolicy" and data.get("_last_original_obs") is not None:
        raise InputError(f"it was trained behind VecNormalize, and is wrong without it: {_HOW_TO_NORMALIZE}")
    if (last := _field(data, "_last_obs")) is not None:
        seen = array_of(last, "the last observation", allow_infinite=True).reshape(-1, len(lower))
        if ((seen < lower) | (seen > upper)).any():
            message = (
                f"the policy's last observation is outside its bounds. If VecNormalize scaled it, {_HOW_TO_NORMALIZE}"
            )
            warnings.warn(message, PolymarchWarning, stacklevel=4)


def _warn_of_statistics_beside(path: Path) -> None:
    """Off-policy models do not record VecNormalize, so its file is the only sign. The RL Zoo puts it in a folder."""
    beside = sorted([*path.parent.glob("*.pkl"), *path.with_suffix("").glob("*.pkl")])
    for file in (file for file in beside if file.stem == path.stem or _STATISTICS.search(file.stem)):
        message = f"{file} beside the policy is not applied. If VecNormalize scaled its inputs, {_HOW_TO_NORMALIZE}"
        warnings.warn(message, PolymarchWarning, stacklevel=4)
        return


def _modules(weights: dict[str, Any], policy: str, settings: dict[str, Any]) -> list[Module]:
    blocks, default = _POLICIES[policy]
    activation = settings["activation_fn"].name if "activation_fn" in settings else default
    place = "its hidden layers" + ("" if "activation_fn" in settings else " (the default, unless activation_fn is set)")
    if len(weights) > MAX_MODULES or any("features_extractor" in name for name in weights):
        raise InputError(f"it has a features extractor, or over {MAX_MODULES:,} tensors{EXPORT}")
    for name in weights:
        if not name.startswith(tuple(f"{block}." for block in blocks)) and not _NOT_IN_THE_ACTION.fullmatch(name):
            raise InputError(f"the tensor {name[:80]!r} is not supported")
    modules = []
    for block in blocks:
        parts: dict[int, dict[str, Any]] = {}
        for name in (name for name in weights if name.startswith(block + ".")):
            if not (match := re.fullmatch(r"(?:\.(\d+))?\.(weight|bias)", name[len(block) :])):
                raise InputError(f"the tensor {name[:80]!r} is not supported")
            parts.setdefault(int(match[1] or 0), {})[match[2]] = tensor_of(weights[name])
        dense = range(0, max(parts, default=-1) + 1, 2)
        if (
            len(dense) > len(parts)
            or not set(dense) <= set(parts)
            or (len(parts) > len(dense) and activation != "PReLU")
        ):
            raise InputError(f"the layers of {block} are not those of an MlpPolicy")
        for number in dense:
            modules += [
                Module("Linear", f"{block}.{number}", parts[number]),
                Module(activation, place, parts.get(number + 1, {})),
            ]
    if not parts:
        raise InputError(f"the weights of {blocks[-1]} are missing")
    return modules[:-1]


def _bounded(
    circuit: Circuit, signal: Signal, policy: str, settings: dict[str, Any], low: Floats, high: Floats
) -> Signal:
    if len(low) != len(signal):
        raise InputError(f"it has {len(signal)} outputs for {len(low)} actions")
    if policy == "ActorCriticPolicy" and not settings.get("squash_output"):
        return circuit.clip(signal, low, high)
    if not np.isfinite([low, high]).all():
        raise InputError("its actions are squashed, but unbounded")
    limit = array_of(settings.get("clip_mean", 2.0), "clip_mean", allow_infinite=True)
    if policy == "SACPolicy" and settings.get("use_sde") and limit > 0:
        signal = circuit.clip(signal, -limit, limit)
    # Up to version 2.1, `squash_output` without gSDE rescales an action that no tanh has squashed.
    if policy != "ActorCriticPolicy" or settings.get("use_sde"):
        signal = circuit.squash(signal, "Tanh", "the last layer")
    return signal * ((high - low) / 2) + (high + low) / 2
