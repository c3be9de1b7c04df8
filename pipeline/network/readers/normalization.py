"""Files that say how a network's inputs and outputs were scaled in training."""

from pathlib import Path
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.network.circuit import Circuit
from pipeline.network.network import Network, derived
from pipeline.network.readers.matrices import SCALING, named_arrays
from pipeline.network.readers.pickles import Instance, array_of, unpickle
from pipeline.network.reading import blaming, read_bytes


def normalized(network: Network, file: Path) -> Network:
    with blaming(file, "normalization"):
        if network.normalization is not None:
            raise InputError("the network's own file has a normalization already, and this would be a second one")
        if file.suffix.lower() != ".mat" and (data := read_bytes(file))[:1] == b"\x80":
            return _behind_vec_normalize(network, unpickle(data))
        arrays = named_arrays(file)
        for name in SCALING:
            if name not in arrays:
                raise InputError(f"a normalization holds {', '.join(SCALING)}, but {name} is missing")
        return network.normalized(*(arrays[name] for name in SCALING))


def _behind_vec_normalize(policy: Network, wrapper: Any) -> Network:
    if not isinstance(wrapper, Instance) or wrapper.kind.name != "VecNormalize":
        raise InputError("this pickle is not one that VecNormalize.save wrote")
    if not wrapper.state["norm_obs"]:
        return policy
    if isinstance(statistics := wrapper.state["obs_rms"], dict):
        raise InputError("its observations are dictionaries, which are not supported")
    mean, variance = (array_of(statistics.state[name], f"its {name}").ravel() for name in ("mean", "var"))
    epsilon, limit = (
        array_of(wrapper.state[name], name, allow_infinite=True).item() for name in ("epsilon", "clip_obs")
    )
    if not len(mean) == len(variance) == policy.inputs:
        raise InputError(f"it scales {len(mean)} observations, but the network has {policy.inputs} inputs")
    if not (variance + epsilon > 0).all() or limit <= 0:
        raise InputError("its variances and clip_obs must be above 0")
    circuit, deviation = Circuit(policy.inputs), np.sqrt(variance + epsilon)
    built = circuit.network(
        circuit.apply(policy, circuit.clip((circuit.input - mean) * (1 / deviation), -limit, limit))
    )
    recipe = "vec-normalized", policy.sha256, mean, deviation, limit
    network = derived(built.layers, *recipe, limits_of=policy, squash=built.squash)
    network.normalization = {"X_mean": mean, "X_std": deviation}
    return network
