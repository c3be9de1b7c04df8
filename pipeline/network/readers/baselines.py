"""A model of stable-baselines3 or sb3-contrib, as the policy that `predict(deterministic=True)` follows."""

import base64
import json
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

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


class _Policy(NamedTuple):
    blocks: tuple[str, ...]
    """Those whose layers make its action."""
    activation: str
    """Its default."""
    is_on_policy: bool
    """Only such a model records that it was trained behind VecNormalize."""
    is_squashed: bool
    """Whether by default a tanh bounds its actions, and not a clip."""


_ACTOR_CRITIC = _Policy(("mlp_extractor.shared_net", "mlp_extractor.policy_net", "action_net"), "Tanh", True, False)
_SOFT_ACTOR = _Policy(("actor.latent_pi", "actor.mu"), "ReLU", False, True)
_POLICIES = {
    **dict.fromkeys(("ActorCriticPolicy", "MaskableActorCriticPolicy"), _ACTOR_CRITIC),
    **dict.fromkeys(("SACPolicy", "TQCPolicy", "CrossQPolicy"), _SOFT_ACTOR),
    "TD3Policy": _Policy(("actor.mu",), "ReLU", False, True),
    "DQNPolicy": _Policy(("q_net.q_net",), "ReLU", False, False),
    "QRDQNPolicy": _Policy(("quantile_net.quantile_net",), "ReLU", False, False),
    "ARSPolicy": _Policy(("action_net",), "ReLU", True, True),
    "ARSLinearPolicy": _Policy(("action_net",), "ReLU", True, False),
}
_USED = "activation_fn squash_output use_sde clip_mean features_extractor_class batch_norm_eps"
# These show in the weights, or matter only to training, exploration or images.
_WITHOUT_EFFECT = """net_arch ortho_init log_std_init full_std use_expln sde_net_arch n_critics optimizer_class
optimizer_kwargs share_features_extractor features_extractor_kwargs normalize_images device n_quantiles with_bias
batch_norm batch_norm_momentum renorm_warmup_steps"""
_NOT_IN_THE_ACTION = re.compile(
    r"(critic|\w+_target|value_net|mlp_extractor\.value_net|(actor\.)?(log_std|sde_features_extractor))(\..*)?"
)
_RENORM = {"ra_mean": "running_mean", "ra_var": "running_var", "scale": "weight"}
"""CrossQ's batch renormalization, which in evaluation is a batch normalization."""
_STATISTICS = re.compile(r"vec_?norm", re.IGNORECASE)
_HOW_TO_NORMALIZE = "give the file that its `save` wrote as `normalization`"


def read(path: Path, options: Options) -> Network:
    with open_zip(read_bytes(path)) as archive:
        if not {"data", "policy.pth"} <= set(archive.namelist()):
            raise InputError("this is no stable-baselines3 model: it lacks `data` or `policy.pth`")
        text, weights = archive.read("data").decode(), contents(archive.read("policy.pth"))
    check_nesting(text)
    data = json.loads(text)
    kind, settings = _field(data, "policy_class"), _field(data, "policy_kwargs")
    if not isinstance(kind, Name) or kind.name not in _POLICIES:
        raise InputError(f"the policy {getattr(kind, 'name', '')} is not supported: only an MlpPolicy is{EXPORT}")
    policy, settings = _POLICIES[kind.name], {"use_sde": data.get("use_sde")} | settings
    for key in settings:
        if key not in (*_USED.split(), *_WITHOUT_EFFECT.split()):
            raise InputError(f"the entry {key!r} of policy_kwargs is not supported")
    if getattr(settings.get("features_extractor_class"), "name", "FlattenExtractor") != "FlattenExtractor":
        raise InputError(f"its features_extractor_class is not supported{EXPORT}")
    lower, upper = _observation_bounds(_field(data, "observation_space"))
    if not options.has_normalization:
        _check_needs_no_statistics(data, policy, lower, upper)
        _warn_of_statistics_beside(path)
    circuit, actions = Circuit(len(lower)), _field(data, "action_space")
    signal = circuit.input
    for module in _modules(weights, policy, settings):
        signal = apply_module(circuit, signal, module)
    if actions.kind.name == "Box":
        signal = _bounded(circuit, signal, policy, settings, *_bounds(actions))
    elif kind.name == "QRDQNPolicy":
        signal = _mean_of_quantiles(signal, int(array_of(actions.state["n"], "the number of actions")))
    if options.outputs is not None and list(options.outputs) != ["action"]:
        signal = signal.take(np.array(options.chosen([""] * len(signal))))
    network = circuit.network(signal)
    network.input_limits = lower, upper
    return network


def zoo_statistics(path: Path) -> Path | None:
    """The file of VecNormalize, if it lies where the RL Zoo puts it for this model.

    That is in a folder named after the environment, which the model is named after too, unless it is the best one or a
    checkpoint. Checkpoints may have their own, and models from the Zoo's hub have it beside their `config.yml`.
    """
    own = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)
    places = [path.with_suffix("") / "vecnormalize.pkl", *[path.with_name(f"{own}.pkl")] * (own != path.stem)]
    if path.stem == "best_model" or own != path.stem:
        places += found if len(found := list(path.parent.glob("*/vecnormalize.pkl"))) == 1 else []
    if path.with_name("config.yml").is_file():
        places.append(path.with_name("vec_normalize.pkl"))
    return next(filter(Path.is_file, places), None)


def _mean_of_quantiles(signal: Signal, actions: int) -> Signal:
    if not 0 < actions <= len(signal) or len(signal) % actions:
        raise InputError(f"its {len(signal)} outputs are no quantiles of {actions} actions")
    return signal.through(np.tile(np.eye(actions), quantiles := len(signal) // actions)) * (1 / quantiles)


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


def _check_needs_no_statistics(data: dict[str, Any], policy: _Policy, lower: Floats, upper: Floats) -> None:
    if policy.is_on_policy and data.get("_last_original_obs") is not None:
        raise InputError(f"it was trained behind VecNormalize, and is wrong without it: {_HOW_TO_NORMALIZE}")
    if (last := _field(data, "_last_obs")) is not None:
        seen = array_of(last, "the last observation", allow_infinite=True).reshape(-1, len(lower))
        if ((seen < lower) | (seen > upper)).any():
            message = (
                f"the policy's last observation is outside its bounds. If VecNormalize scaled it, {_HOW_TO_NORMALIZE}"
            )
            warnings.warn(message, PolymarchWarning, stacklevel=4)


def _warn_of_statistics_beside(path: Path) -> None:
    """Off-policy models do not record VecNormalize, so its file is the only sign."""
    beside = sorted([*path.parent.glob("*.pkl"), *path.with_suffix("").glob("*.pkl")])
    for file in (file for file in beside if file.stem == path.stem or _STATISTICS.search(file.stem)):
        message = f"{file} beside the policy is not applied. If VecNormalize scaled its inputs, {_HOW_TO_NORMALIZE}"
        warnings.warn(message, PolymarchWarning, stacklevel=4)
        return


def _modules(weights: dict[str, Any], policy: _Policy, settings: dict[str, Any]) -> list[Module]:
    blocks = policy.blocks
    activation = settings["activation_fn"].name if "activation_fn" in settings else policy.activation
    if len(weights) > MAX_MODULES or any(re.search("(?<!sde_)features_extractor", name) for name in weights):
        raise InputError(f"it has a features extractor, or over {MAX_MODULES:,} tensors{EXPORT}")
    for name in weights:
        if not name.startswith(tuple(f"{block}." for block in blocks)) and not _NOT_IN_THE_ACTION.fullmatch(name):
            raise InputError(f"the tensor {name[:80]!r} is not supported")
    modules = []
    for block in blocks:
        parts: dict[int, dict[str, Any]] = {}
        for name in (name for name in weights if name.startswith(block + ".")):
            if not (
                match := re.fullmatch(r"(?:\.(\d+))?\.(weight|bias|scale|ra_mean|ra_var|steps)", name[len(block) :])
            ):
                raise InputError(f"the tensor {name[:80]!r} is not supported")
            parts.setdefault(int(match[1] or 0), {})[_RENORM.get(match[2], match[2])] = tensor_of(weights[name])
        number = 0
        while number <= max(parts, default=-1):
            if number not in parts or (number + 1 in parts and activation != "PReLU" and _is_dense(parts[number])):
                raise InputError(f"the layers of {block} are not those of an MlpPolicy")
            if _is_dense(parts[number]):
                modules.append(Module("Linear", f"{block}.{number}", parts[number]))
                modules.append(Module(activation, "its hidden layers", parts.get(number + 1, {})))
            else:
                noise = {"eps": settings.get("batch_norm_eps", 1e-3)}
                modules.append(Module("BatchNorm1d", f"{block}.{number}", parts[number] | noise))
            number += 1 + _is_dense(parts[number])
    if not parts:
        raise InputError(f"the weights of {blocks[-1]} are missing")
    return modules[:-1]


def _is_dense(tensors: dict[str, Any]) -> bool:
    return "running_mean" not in tensors


def _bounded(
    circuit: Circuit, signal: Signal, policy: _Policy, settings: dict[str, Any], low: Floats, high: Floats
) -> Signal:
    if len(low) != len(signal):
        raise InputError(f"it has {len(signal)} outputs for {len(low)} actions")
    if not settings.get("squash_output", policy.is_squashed):
        return circuit.clip(signal, low, high)
    if not np.isfinite([low, high]).all():
        raise InputError("its actions are squashed, but unbounded")
    limit = array_of(settings.get("clip_mean", 2.0), "clip_mean", allow_infinite=True)
    if policy is _SOFT_ACTOR and settings.get("use_sde") and limit > 0:
        signal = circuit.clip(signal, -limit, limit)
    # Up to version 2.1, `squash_output` without gSDE rescales an action that no tanh has squashed.
    if policy is not _ACTOR_CRITIC or settings.get("use_sde"):
        signal = circuit.smooth(signal, "tanh")
    return signal * ((high - low) / 2) + (high + low) / 2
