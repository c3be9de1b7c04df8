"""Reading one network from a checkpoint. A state dict records weights, but not what lies between them.

So whatever is guessed or left out is named: in a refusal if it lies among the layers, and else in a warning.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise, permutations
from typing import Any

import numpy as np

from pipeline.errors import InputError, PolymarchWarning, typo_hint
from pipeline.network.circuit import Circuit
from pipeline.network.network import Network
from pipeline.network.readers import leftovers
from pipeline.network.readers.activations import activate_as_told, for_each_layer, modules_between
from pipeline.network.readers.checkpoints import Checkpoint, is_under, joined, numbers_in, parent
from pipeline.network.readers.conventions import Convention, convention_for, policy_in
from pipeline.network.readers.options import Options
from pipeline.network.readers.pickles import EXPORT
from pipeline.network.readers.saved_layers import guessed_utility, sizes, worked_out
from pipeline.network.readers.torch_modules import apply_module, from_module
from pipeline.network.signal import Signal

_MOST_FAMILIES, _MOST_NAMED = 6, 12


def network_in(saved: Any, options: Options, copies: dict[str, str] | None = None) -> Network:
    """`copies` are the tensors that the file left out as tied to others."""
    found = Checkpoint(saved)
    scopes, names = _chosen(found, options.key)
    if whole := [name for name in names if name in found.modules]:
        if len(names) > 1:
            raise InputError(f"the whole module {whole[0]!r} cannot be joined with others: give one key")
        if options.activation is not None:
            raise InputError("a whole module records its activations, so give none")
        network, convention = from_module(found.modules[whole[0]]), Convention()
    else:
        convention = convention_for(found, names, scopes)
        if convention.normalizer and not options.has_normalization:
            convention.used.append(convention.normalizer.path)
        _require_only_layers(found, names, scopes, convention)
        network = _chained(found, names, convention, options)
    notes = convention.assumptions + [
        f"{name!r} is read as a copy of {source!r}, to which it is tied"
        for name, source in (copies or {}).items()
        if parent(name) in names
    ]
    left = leftovers.unapplied(found, names, convention.used)
    if left := [path for path in left if not (options.has_normalization and leftovers.looks_like_statistics(path))]:
        notes.append(f"{_listed(left)} beside the layers {'are' if left[1:] else 'is'} not applied")
    if notes:
        message = f"a checkpoint does not record all that its model does: {'; '.join(notes)}"
        warnings.warn(message, PolymarchWarning, stacklevel=4)
    return network


def _listed(paths: Sequence[str]) -> str:
    more = f" and {len(paths) - _MOST_NAMED} more" if len(paths) > _MOST_NAMED else ""
    return ", ".join(repr(path[:80]) for path in paths[:_MOST_NAMED]) + more


def _chosen(found: Checkpoint, key: str | None) -> tuple[list[str], list[str]]:
    """The paths whose every tensor must be understood, and the network's layers in their order."""
    if key is None and (policy := policy_in(found)) and policy[1]:
        return [policy[0]], _ordered(found, policy[0], policy[1])
    keys = [""] if key is None else [part.strip() for part in key.split(",")]
    for part in keys:
        if not found.under(part):
            _require_all_placed([path for path in found.arrays if path in found.homes and is_under(path, part)])
            hint = typo_hint(part, found.choices(""))
            raise InputError(
                f"it has no network under the key {part!r}{hint}" if part else f"it holds no dense layer{EXPORT}"
            )
    return keys, [name for part in keys for name in _ordered(found, part, found.under(part))]


def _ordered(found: Checkpoint, key: str, names: list[str]) -> list[str]:
    """The layers under a key, if they are one network in only one way."""
    if len(names) == 1:
        return names
    if not found.modules.keys() & set(names) and len({found.homes[name] for name in names}) == 1:
        if found.homes[names[0]] not in found.sorted_homes and _is_one_chain(found, names):
            return names
        families = defaultdict(list)
        for name in sorted(names, key=numbers_in):
            families[re.sub(r"\d+", "", name)].append(name)
        orders = permutations(families.values()) if len(families) <= _MOST_FAMILIES else ()
        chains = [[name for family in order for name in family] for order in orders]
        if len(chains := [chain for chain in chains if _is_one_chain(found, chain)]) == 1:
            return chains[0]
    # What is missing from the chain may be a layer that is not understood.
    unplaced = _unplaced(found, [name for name in names if name in found.layers], [key])
    raise InputError(
        f"it holds several networks, or layers whose order is not clear: {', '.join(found.choices(key)[:20])}. Set "
        "`key` to the network that you mean, or to all of its layers in their order, with commas between"
        + (f". A network to which any of these belongs cannot be read: {_listed(unplaced)}" if unplaced else "")
    )


def _is_one_chain(found: Checkpoint, names: list[str]) -> bool:
    """An actor's outputs may happen to fit a critic, so no later block may take as many inputs as the first."""
    shapes, blocks = [sizes(found.layers[name]) for name in names], map(parent, names)
    later = [shape[1] for shape, (one, other) in zip(shapes[1:], pairwise(blocks), strict=True) if one != other]
    return all(before[0] == after[1] for before, after in pairwise(shapes)) and shapes[0][1] not in later


def _unplaced(found: Checkpoint, names: list[str], scopes: list[str]) -> list[str]:
    """The tensors among the layers that are no part of one."""
    homes = {found.homes[name] for name in names}
    return [
        path
        for path in found.arrays
        if found.homes.get(path) in homes
        and any(is_under(path, scope) for scope in scopes)
        and not leftovers.is_for_exploring(found, path)
    ]


def _require_only_layers(found: Checkpoint, names: list[str], scopes: list[str], convention: Convention) -> None:
    known = [*convention.used, *([convention.normalizer.path] if convention.normalizer else [])]
    unplaced = [path for path in _unplaced(found, names, scopes) if not any(is_under(path, key) for key in known)]
    unplaced = [
        path for path in unplaced if not leftovers.is_anothers(path, names[0]) or is_under(path, parent(names[0]))
    ]
    inside = [f"{other}.weight" for name in names for other in found.under(name) if other != name]
    _require_all_placed(unplaced + inside)


def _require_all_placed(paths: list[str]) -> None:
    if paths:
        raise InputError(
            f"the tensor {paths[0][:200]!r} is no part of a dense layer, and what `forward` does with it is not in the "
            f"file{f' (likewise {_listed(paths[1:])})' if paths[1:] else ''}{EXPORT}"
        )


def _activations(
    found: Checkpoint, names: list[str], activation: str | Sequence[str], notes: list[str]
) -> dict[str, str]:
    """What follows each layer. The gaps in a Sequential's numbers place it before or after a batch normalization."""
    gaps = [modules_between(*pair) for pair in pairwise(names)]
    sequentials = {parent(name) for name, gap in zip(names, gaps, strict=False) if gap}
    dense = [place for place, name in enumerate(names) if found.layers[name].kind == "Linear"]
    after = {}
    for (place, end), name in zip(
        pairwise([*dense, len(names)]), for_each_layer(activation, len(dense)) if dense else [], strict=True
    ):
        between = gaps[place:end]
        if end > place + 1 and (None in between or sum(map(bool, between)) > 1):
            raise InputError(f"the file does not say on which side of {names[place + 1]!r} the activation is{EXPORT}")
        has_no_room = parent(names[place]) in sequentials and end < len(names) and set(between) == {0}
        if has_no_room and isinstance(activation, str):
            notes.append(
                f"no activation is put between {names[place]!r} and {names[end]!r}, as their numbers have no gap"
            )
        else:
            after[names[place + next((k for k, gap in enumerate(between) if gap), end - place - 1)]] = name
    return after


def _unknown_ends(found: Checkpoint, names: list[str], is_last_stated: bool) -> list[str]:
    """The modules of a Sequential that stand before its first dense layer or after the last, and have no weights."""
    (block, _, number), first_dense = names[0].rpartition("."), next(n for n in [*names, ""] if _is_dense(found, n))
    ends = []
    if number.isdecimal() and parent(first_dense) == block and first_dense.rpartition(".")[2].isdecimal():
        before = [joined(block, str(k)) for k in range(min(int(first_dense.rpartition(".")[2]), _MOST_NAMED))]
        ends += [name for name in before if name in found.submodules or block == ""]
    block, _, number = names[-1].rpartition(".")
    if number.isdecimal() and not is_last_stated:
        ends += [name for name in [joined(block, str(int(number) + 1))] if name in found.submodules]
    return [name for name in ends if not found.under(name)]


def _is_dense(found: Checkpoint, name: str) -> bool:
    return name not in found.layers or found.layers[name].kind == "Linear"


def _chained(found: Checkpoint, names: list[str], convention: Convention, options: Options) -> Network:
    notes, activation = convention.assumptions, options.activation or leftovers.stated_activation(found, names[0])
    is_last_stated = not isinstance(activation, str | None)
    if activation is None:
        if convention.usual_activation and options.key is None:
            raise InputError(f"it does not record its activation ({convention.usual_activation}): give `activation`")
        last, usual = "tanh" if convention.action else "nothing", convention.usual_activation
        notes.append(
            f"ReLU is assumed between the layers{f' (though {usual})' if usual else ''} and {last} after the last, "
            "so set `activation` to say so, or to correct it"
        )
    after = _activations(found, names, activation or "relu", notes)
    if convention.action and not is_last_stated:
        after[names[-1]] = "tanh"
    notes += _guesses(found, names, is_last_stated, is_order_stated="," in (options.key or ""))

    circuit = Circuit(sizes(found.layers[names[0]])[1])
    normalizer = None if options.has_normalization else convention.normalizer
    signal = normalizer.applied(circuit, circuit.input) if normalizer else circuit.input
    for name in names:
        signal = apply_module(circuit, signal, worked_out(found.layers[name]))
        if convention.has_deviations and name == names[-1]:
            signal = _means(signal)
        signal = activate_as_told(circuit, signal, after.get(name, "linear"), found.layers[name].place)
    if convention.action:
        signal = signal * convention.action[0] + convention.action[1]
    network = circuit.network(signal)
    if normalizer:
        network.normalization = {"X_mean": normalizer.mean, "X_std": normalizer.deviation}
    return network


def _means(outputs: Signal) -> Signal:
    if len(outputs) % 2:
        raise InputError("it has no `std`, so its outputs should be means and deviations, but their number is odd")
    return outputs.take(np.arange(len(outputs) // 2))


def _guesses(found: Checkpoint, names: list[str], is_last_stated: bool, is_order_stated: bool) -> list[str]:
    notes = [f"{name!r} is read as a {kind}" for name in names if (kind := guessed_utility(found.layers[name]))]
    if batch_norms := [name for name in names if not _is_dense(found, name)]:
        notes.append(f"the default eps of 1e-5 is assumed for the batch normalization {_listed(batch_norms)}")
    if ends := _unknown_ends(found, names, is_last_stated):
        notes.append(f"the module {_listed(ends)} at an end of the layers has no weights, and is taken to do nothing")
    for one, other in pairwise(names):
        is_family = re.sub(r"\d+", "", one) == re.sub(r"\d+", "", other)
        if is_family and numbers_in(one) > numbers_in(other) and not is_order_stated:
            notes.append(f"{one!r} is put before {other!r}, as in the file")
    return notes
