"""The search for a violation: sampling, then branching on inputs with bounds, and marching where they do not decide."""

import os
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pipeline.errors import InputError, PolymarchWarning, StoppedError
from pipeline.methods.verification.probing import Probe, Violated, sampling_box
from pipeline.methods.verification.rational import ExactNetwork, rational
from pipeline.methods.verification.vnnlib import Case, read_specification
from pipeline.network.network import Network
from pipeline.network.readers import load_network
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats
from pipeline.numerics.cores import worker_count, working_with
from pipeline.numerics.deadline import checkpoint, time_limit

_OUT_OF_RANGE = "its values grow or shrink beyond the range of double precision"
ROUNDED_TIE = (
    "the limit is missed by no more than the rounding of the weights, into which scalings and clips were folded"
)
_SAMPLES, _FEW_SAMPLES = 4096, 64


@dataclass(frozen=True, eq=False)
class Verification:
    """The answer to a VNN-LIB query, with a counterexample if there is one."""

    verdict: str
    """"sat": some input meets the specification. "unsat": none does. Else "timeout", or "unknown" with a `reason`."""
    inputs: Floats | None = None
    outputs: Floats | None = None
    reason: str = ""


def verify(
    network: Network | str | os.PathLike[str],
    specification: str | os.PathLike[str],
    *,
    timeout: float | None = None,
    workers: int | None = None,
) -> Verification:
    """Decide whether some input meets a VNN-LIB file, which states what must not happen."""
    if timeout is not None and not timeout >= 0:
        raise InputError(f"timeout must not be negative, but is {timeout!r}")
    model = network if isinstance(network, Network) else load_network(network)
    cases = read_specification(Path(specification), model.inputs, model.outputs)
    return decide(model, cases, timeout, worker_count(workers))


def decide(network: Network, cases: list[Case], seconds: float | None, workers: int) -> Verification:
    """Behind a squash the limits are logarithms, so "unsat" needs them rounded outward, and "sat" inward."""
    _warn_beyond_limits(network, cases)
    with time_limit(seconds), np.errstate(all="ignore"):
        if (squash := network.squash) is None:
            return _despite_rounded_weights(network.unfolded, cases, workers)
        for side, conclusive in (1, "unsat"), (-1, "sat"):
            tables = [squash.pulled_back(case.rows, case.limits, side) for case in cases]
            before = [
                replace(case, rows=rows, limits=limits) for case, (rows, limits) in zip(cases, tables, strict=True)
            ]
            result = _despite_rounded_weights(network.unfolded.before_squash, before, workers)
            if result.verdict not in ("sat", "unsat") or result.verdict == conclusive:
                return result if result.inputs is None else replace(result, outputs=network(result.inputs))
    return Verification("unknown", reason=f"the specification is met or missed by only the rounding of {squash}")


def _despite_rounded_weights(network: Network, cases: list[Case], workers: int) -> Verification:
    """Exact arithmetic on a rounded copy of a model says nothing of a tie in the model, so "unsat" must have room."""
    if network.smooth_activations:
        return _by_enclosures(network, [case for case in cases if (case.lower <= case.upper).all()], workers)
    exact = ExactNetwork(network)
    cases = [case for case in cases if (case.lower <= case.upper).all() and not exact.rules_out(case)]
    if not network.is_rounded:
        return _decide(network, exact, cases, workers)
    loose = _decide(network, exact, [_loosened(network, case) for case in cases], workers)
    if loose.inputs is None or any(_is_met(case, loose.inputs, network(loose.inputs)) for case in cases):
        return loose
    strict = _decide(network, exact, cases, workers)
    return Verification("unknown", reason=ROUNDED_TIE) if strict.verdict == "unsat" else strict


def _loosened(network: Network, case: Case) -> Case:
    """Each limit moved by `SET` of the last layer's terms, as some inputs of the case give them."""
    low, high = sampling_box(case)
    values = np.random.default_rng(0).uniform(low, high + 0.0, (_FEW_SAMPLES, len(low)))
    *hidden, last = network.layers
    for layer in hidden:
        values = values @ layer.weights.T + layer.bias
        values = np.where(values > 0, values, values * layer.off_gain)
    terms = np.abs(last.weights) @ np.abs(values).max(axis=0) + np.abs(last.bias)
    on_outputs = np.abs(case.rows[:, network.inputs :])
    room = tolerance.SET * (on_outputs @ terms + np.abs(case.limits) * on_outputs.any(axis=1))
    if (fractions := case.fractions) is not None:
        fractions = np.column_stack([fractions[:, :-1], fractions[:, -1] + rational(room)])
    return replace(case, limits=case.limits + room, fractions=fractions)


def _is_met(case: Case, inputs: Floats, outputs: Floats) -> bool:
    point = np.concatenate([inputs, outputs])
    has_room = case.rows @ point + tolerance.SET * np.abs(case.rows) @ np.abs(point) < case.limits
    return bool((case.lower <= inputs).all() and (inputs <= case.upper).all() and has_room.all())


def _decide(network: Network, exact: ExactNetwork, cases: list[Case], workers: int) -> Verification:
    def doubts() -> Iterator[str]:
        with ThreadPoolExecutor(workers) as pool:
            for case in cases:
                Probe(network, exact, case).sample(max(_SAMPLES // len(cases), 16))
            from pipeline.methods.verification.branching import exhaust  # only now is Numba needed

            for case in cases:
                probe = Probe(network, exact, case)
                yield from [_OUT_OF_RANGE] if probe.nears_the_ends_of_floats() else exhaust(probe, pool, workers)

    return _verdict(network, doubts())


def _by_enclosures(network: Network, cases: list[Case], workers: int) -> Verification:
    from pipeline.methods.verification.smooth import SmoothCase

    def doubts() -> Iterator[str]:
        for case in cases:
            SmoothCase(network, case).sample()
        for case in cases:
            yield from SmoothCase(network, case).exhaust()

    with working_with(workers):
        return _verdict(network, doubts())


def _verdict(network: Network, search: Iterator[str]) -> Verification:
    """The search gives what it leaves in doubt, unless it raises."""
    try:
        checkpoint(grace=0.0)
        doubts = list(search)
    except Violated as violation:
        return Verification("sat", violation.point, network(violation.point))
    except StoppedError:
        return Verification("timeout")
    return Verification("unknown", reason=doubts[0]) if doubts else Verification("unsat")


def _warn_beyond_limits(network: Network, cases: list[Case]) -> None:
    if network.input_limits is None or not cases:
        return
    lower, upper = np.min([case.lower for case in cases], axis=0), np.max([case.upper for case in cases], axis=0)
    least, most = network.input_limits
    room = tolerance.MARGIN * (most - least)
    for axis in np.flatnonzero((lower < least - room) | (upper > most + room))[:1]:
        message = (
            f"X_{axis} spans [{lower[axis]:g}, {upper[axis]:g}], beyond the limits [{least[axis]:g}, {most[axis]:g}] "
            "in the network's file. The specification is probably in normalised units, and the file in physical ones"
        )
        warnings.warn(message, PolymarchWarning, stacklevel=4)
