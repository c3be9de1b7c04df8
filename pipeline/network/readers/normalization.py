"""Files that say how a network's inputs and outputs were scaled in training."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.network.circuit import Circuit
from pipeline.network.network import Network, derived
from pipeline.network.readers.matrices import SCALING, named_arrays
from pipeline.network.readers.pickles import Instance, array_of, unpickle
from pipeline.network.reading import naming_errors, read_bytes
from pipeline.network.signal import Signal
from pipeline.numerics.arrays import Floats


@dataclass(frozen=True)
class Normalizer:
    """x ↦ clip((x - mean) / deviation, -limit, limit), from the statistics under `path` in a file."""

    path: str
    mean: Floats
    deviation: Floats
    limit: float = np.inf

    def applied(self, circuit: Circuit, signal: Signal) -> Signal:
        if not len(self.mean) == len(self.deviation) == len(signal):
            scaled = f"{self.path!r} scales {len(self.mean)} observations"
            raise InputError(f"{scaled}, but the network has {len(signal)} inputs")
        if not (self.deviation > 0).all() or self.limit <= 0:
            raise InputError(f"the variances and the clip of {self.path!r} must be above 0")
        return circuit.clip((signal - self.mean) * (1 / self.deviation), -self.limit, self.limit)


def normalized(network: Network, file: Path) -> Network:
    with naming_errors(file, "normalization"):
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
    circuit, deviation = Circuit(policy.inputs), np.sqrt(np.maximum(variance + epsilon, 0))
    scaled = Normalizer("obs_rms", mean, deviation, limit).applied(circuit, circuit.input)
    built = circuit.network(circuit.apply(policy, scaled))
    recipe = "vec-normalized", policy.sha256, mean, deviation, limit
    network = derived(built.layers, *recipe, limits_of=policy, squash=built.squash)
    network.normalization = {"X_mean": mean, "X_std": deviation}
    return network
