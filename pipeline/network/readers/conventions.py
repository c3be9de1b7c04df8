"""Where CleanRL, rsl_rl and skrl put the policy in a checkpoint, and what they do before and after its layers."""

import re
from dataclasses import dataclass, field

import numpy as np

from pipeline.errors import InputError
from pipeline.network.readers.checkpoints import Checkpoint, ancestors, is_under, joined, parent
from pipeline.network.readers.normalization import Normalizer
from pipeline.network.readers.torch_modules import Module
from pipeline.numerics.arrays import Floats

_RSL_POLICIES = ("model_state_dict.actor", "model_state_dict.student", "actor_state_dict.mlp", "student_state_dict.mlp")
_RSL_EPSILON, _SKRL_EPSILON, _SKRL_CLIP = 1e-2, 1e-8, 5.0
_CLEANRL_HEADS = ("fc_mu", "fc_mean")
_SIDE_HEAD = re.compile(r"value|critic|log_?std")


@dataclass
class Convention:
    """What a library's code does around a chain of layers."""

    normalizer: Normalizer | None = None
    usual_activation: str | None = None
    """In words, if the library's default is not ReLU."""
    action: tuple[Floats, Floats] | None = None
    """The scale and offset of a tanh that follows the last layer."""
    has_deviations: bool = False
    """Whether the second half of the last layer serves only to explore."""
    used: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)


def policy_in(found: Checkpoint) -> tuple[str, list[str]] | None:
    """If the layout is a known library's: the path of all that belongs to the policy, and the policy's layers."""
    if found.modules:
        return None
    for key in _RSL_POLICIES:
        if found.under(key) and "iter" in found.settings:
            return parent(key), found.under(key)
    if found.under("actor_mean") and "actor_logstd" in found.arrays:
        return "", found.under("actor_mean")
    actors = [key for key in ("", "0") if _cleanrl_action(found, key)]
    actors += [key for key in ("policy", "q_network") if _is_skrl(found, key)]
    if len(actors) != 1:
        return None
    return actors[0], [name for name in found.under(actors[0]) if not _SIDE_HEAD.search(name)]


def convention_for(found: Checkpoint, names: list[str], scopes: list[str]) -> Convention:
    """For a chain of layers. A scaling of the action counts only if it lies within one of `scopes`."""
    first, last, convention = names[0], names[-1], Convention()
    if "iter" in found.settings and any(is_under(first, parent(key)) for key in _RSL_POLICIES):
        convention.usual_activation = "rsl_rl's default is ELU"
        _rsl_outputs(found, parent(last), convention)
    if is_under(first, "actor_mean") and "actor_logstd" in found.arrays:
        convention.usual_activation = "CleanRL's PPO has tanh"
        convention.assumptions.append("CleanRL's PPO normalizes observations with statistics that it does not save")
    if _cleanrl_action(found, parent(last)) and last.rpartition(".")[2] in _CLEANRL_HEADS:
        paths = [joined(parent(last), name) for name in ("action_scale", "action_bias")]
        if any(is_under(paths[0], scope) for scope in scopes):
            convention.action = _vector(found, paths[0]), _vector(found, paths[1])
            convention.used += paths
    if first == next(iter(found.under(found.owner_of(parent(first)))), None):
        convention.normalizer = _rsl_normalizer(found, first) or _skrl_normalizer(found, first, convention)
    return convention


def _vector(found: Checkpoint, path: str) -> Floats:
    return Module("", "the checkpoint", found.arrays).numbers(path).ravel()


def _holds(found: Checkpoint, path: str, *names: str) -> bool:
    return all(joined(path, name) in found.arrays for name in names)


def _cleanrl_action(found: Checkpoint, path: str) -> bool:
    has_head = any(joined(path, head) in found.layers for head in _CLEANRL_HEADS)
    return has_head and _holds(found, path, "action_scale", "action_bias")


def _is_skrl(found: Checkpoint, key: str) -> bool:
    others = ("value", "critic_1", "critic", "target_policy", "target_q_network")
    return bool(found.under(key)) and any(found.under(other) for other in others)


def _rsl_outputs(found: Checkpoint, block: str, convention: Convention) -> None:
    model = parent(block)
    if block not in _RSL_POLICIES or any(_holds(found, model, name) for name in ("std", "log_std")):
        return
    if model == "model_state_dict":
        convention.has_deviations = True
    elif _holds(found, distribution := joined(model, "distribution"), "range_scale", "range_offset"):
        paths = [joined(distribution, name) for name in ("range_scale", "range_offset")]
        convention.action, convention.has_deviations = (_vector(found, paths[0]), _vector(found, paths[1])), True
        convention.used += paths
    elif not any(_holds(found, distribution, name) for name in ("std_param", "log_std_param")):
        convention.assumptions.append(
            f"the outputs of {block!r} are taken for the action, but may be the parameters of its distribution"
        )


def _rsl_normalizer(found: Checkpoint, first: str) -> Normalizer | None:
    block = parent(first)
    role = block.rpartition(".")[2]
    places = [f"{block}_obs_normalizer", joined(parent(block), "obs_normalizer")]
    if parent(block) == "model_state_dict":
        own = ["critic_obs_norm_state_dict", "privileged_obs_norm_state_dict"]
        places += ["obs_norm_state_dict"] if role in ("actor", "student") else own
    for path in places:
        if _holds(found, path, "_mean", "_var", "_std"):
            return Normalizer(path, _vector(found, f"{path}._mean"), _vector(found, f"{path}._std") + _RSL_EPSILON)
    return None


def _skrl_normalizer(found: Checkpoint, first: str, convention: Convention) -> Normalizer | None:
    if ancestors(first)[-2:-1] not in (["policy"], ["target_policy"], ["q_network"], ["target_q_network"]):
        return None
    for path in ("observation_preprocessor", "state_preprocessor"):
        if _holds(found, path, "running_mean", "running_variance", "current_count"):
            if ((variance := _vector(found, f"{path}.running_variance")) < 0).any():
                raise InputError(f"{path!r} has a negative variance")
            convention.assumptions.append(f"{path!r} is applied to the inputs, with skrl's default clip at ±5")
            mean = _vector(found, f"{path}.running_mean")
            return Normalizer(path, mean, np.sqrt(variance) + _SKRL_EPSILON, _SKRL_CLIP)
    return None
