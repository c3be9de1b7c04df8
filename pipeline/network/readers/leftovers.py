"""What a checkpoint holds beside the layers that are read: a stated activation, and entries that may matter."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from pipeline.errors import InputError
from pipeline.network.readers.checkpoints import Checkpoint, ancestors, is_under
from pipeline.network.readers.pickles import Name
from pipeline.network.readers.torch_modules import Module, is_module

_ACTIVATION_KEYS = ("activation", "activation_fn", "nonlinearity")
_OTHER_ROLE = re.compile(r"critic|value|(?<![a-z])[vq]f(?![a-z])|teacher|privileged")
_GENERAL = re.compile(
    r"(model_|net_|network_|train_)?(config|cfg|args|kwargs|hparams|hyper_parameters|params|settings)"
)
_ONLY_FOR_EXPLORING = re.compile(r"(.*[._])?(log_?std(_param(eter)?)?|std_param)")
_ONLY_FOR_TRAINING = re.compile(
    r"""loss | (?<![a-z])(rew(ard)?s?|returns?|ret|iter|steps?|lr|rng|adv|count)(?![a-z]) | score | epoch | optim
    | schedul | grad | seed | random_state | betas | log_alpha | ent(ropy)?_coef | accuracy | history | noise
    | clip_(coef|range|param|vloss) | callbacks | loops""",
    re.VERBOSE,
)
_SCALES = re.compile(r"mean|std|var(?![a-z])|variance|norm|rms")
_MAY_MATTER = re.compile(
    rf"""{_SCALES.pattern} | scal | offset | shift | clip | clamp | limit | bound | (max|min)_?(act|u|obs|out)
    | (act|action|obs)_?(max|min|low|high|bias|range) | tanh | sigmoid | softmax | squash | extra_state
    | residual | skip | (out|output|final|last|head)_?(activ|act(?![a-z])|nonlin)""",
    re.VERBOSE,
)


def is_for_exploring(found: Checkpoint, path: str) -> bool:
    """The deviation of a stochastic policy. rsl_rl calls it `std`, which elsewhere may well scale the inputs."""
    return bool(_ONLY_FOR_EXPLORING.fullmatch(path)) or (path == "model_state_dict.std" and "iter" in found.settings)


def unapplied(found: Checkpoint, names: Sequence[str], used: Iterable[str]) -> list[str]:
    """The entries that are neither used, nor another network's, nor known to serve only in training."""
    ours, taken = {owner for name in names for owner in ancestors(name)}, list(used)
    with_weights = {owner for path in found.homes for owner in ancestors(path)}
    modules = [name for name in found.submodules if name not in with_weights]
    switched_on = [path for path, value in found.settings.items() if value not in (False, "False", "false", "None")]
    paths = [*found.arrays, *(name for name in found.under("") if name not in names and _scales(found, name))]
    paths += [path for path in (*switched_on, *modules) if _MAY_MATTER.search(path.rpartition(".")[2].lower())]
    return [
        path
        for path in paths
        if (found.owner_of(path) in ours or path in found.modules)
        and not any(is_under(path, key) for key in taken)
        and not is_for_exploring(found, path)
        and not _ONLY_FOR_TRAINING.search(path.removeprefix(found.owner_of(path)).lower())
        and not is_anothers(path, names[0])
    ]


def looks_like_statistics(path: str) -> bool:
    return bool(_SCALES.search(path.lower()))


def stated_activation(found: Checkpoint, layer: str) -> str | None:
    """From the nearest entry beside the weights that states one, unless that may be about another network."""
    name, slope = _nearest(found, layer, _ACTIVATION_KEYS), _nearest(found, layer, ["negative_slope"])
    if is_module(name):
        if name.kind.name == "Hardtanh":
            raise InputError("the activation beside the weights has settings of its own: give `activation`")
        name, slope = name.kind, name.state.get("negative_slope", slope)
    if not isinstance(name, Name | str | None):
        raise InputError("the activation beside the weights is no name: give `activation`")
    name = name.name if isinstance(name, Name) else name
    if slope is None or (name or "leaky_relu").lower().replace("_", "") != "leakyrelu":
        return name
    if not isinstance(slope, str):
        slope = Module("", "the checkpoint", {"negative_slope": slope}).numbers("negative_slope").item()
    return f"leaky_relu({slope})"


def _scales(found: Checkpoint, name: str) -> bool:
    return found.layers[name].kind != "Linear" if name in found.layers else looks_like_statistics(name)


def is_anothers(path: str, layer: str) -> bool:
    """Whether the path names a role, such as the critic, that the layer does not have."""
    return not set(_OTHER_ROLE.findall(path.lower())) <= set(_OTHER_ROLE.findall(layer.lower()))


def _nearest(found: Checkpoint, layer: str, keys: Sequence[str]) -> Any:
    entries, ours = found.settings | found.arrays, ancestors(layer)
    is_alone = len({found.homes.get(name) for name in found.under("")}) == 1 and found.choices("")[0].isdecimal()
    distances = {}
    for path in entries:
        if any(f".{path}".endswith((f".{key}", f".{key}.0")) for key in keys) and not is_anothers(path, layer):
            owner = found.owner_of(path)
            steps = path.removeprefix(owner).strip(".").split(".")
            is_ours = [bool(_GENERAL.fullmatch(step)) or step in (*layer.split("."), *keys, "0") for step in steps]
            if owner in ours and (is_alone or all(is_ours)):
                distances[path] = ours.index(owner), -sum(step in layer.split(".") for step in steps)
    best = [path for path in distances if distances[path] == min(distances.values())]
    if len(best) > 1 or (best and best[0].endswith(".0")):
        raise InputError(f"{' and '.join(map(repr, best[:2]))} may state several activations: give `activation`")
    return entries[best[0]] if best else None
