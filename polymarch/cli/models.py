"""Commands on a model file, which need no store."""

import re
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from pipeline.errors import InputError
from polymarch.cli.common import (
    FAILURE,
    JsonOption,
    NetworkArgument,
    WorkersOption,
    print_json,
    print_table,
    say,
    spelled,
)

NormalizationOption = Annotated[
    str | None, typer.Option(help="A file of X_mean, X_std, Y_mean and Y_std, or that of VecNormalize.")
]
OrientationOption = Annotated[str | None, typer.Option(help="rows or columns, where all matrices are square.")]
KeyOption = Annotated[str | None, typer.Option(help="Which network, where the file holds several.")]
ActivationOption = Annotated[
    list[str] | None, typer.Option(help="For a file that records none: once for all hidden layers, or for each layer.")
]
OutputsOption = Annotated[list[str] | None, typer.Option(help="An output to keep, by name or #index; may be repeated.")]


def _options(
    orientation: str | None, key: str | None, activation: list[str] | None, outputs: list[str] | None
) -> dict[str, Any]:
    kept = [int(name[1:]) if re.fullmatch("#[0-9]+", name) else name for name in outputs or ()]
    between = activation[0] if activation and len(activation) == 1 else activation or None
    return {"orientation": orientation, "key": key, "activation": between, "outputs": kept or None}


def inspect(
    network: NetworkArgument,
    normalization: NormalizationOption = None,
    orientation: OrientationOption = None,
    as_json: JsonOption = False,
    key: KeyOption = None,
    activation: ActivationOption = None,
    outputs: OutputsOption = None,
) -> None:
    """Show a network's layers, normalisation and input limits."""
    from pipeline.network.readers import load_network
    from pipeline.numerics.plain import plain

    model = load_network(network, normalization, **_options(orientation, key, activation, outputs))
    names = {0.0: "relu", -1.0: "abs"}
    layers = [
        {
            "inputs": layer.weights.shape[1],
            "outputs": len(layer.bias),
            "neurons": layer.neurons + len(layer.smooth),
            "activation": ", ".join(
                sorted(
                    {names.get(leak, "leaky relu") for leak in layer.leak.tolist()} | {*map(str, layer.smooth_units)}
                )
            )
            or "linear",
        }
        for layer in model.layers
    ]
    limits = model.input_limits and dict(zip(("lower", "upper"), model.input_limits, strict=True))
    extras = plain({"normalization": model.normalization, "input_limits": limits})
    if model.squash is not None:
        layers[-1]["activation"] = str(model.squash)
    if as_json:
        counts = {"inputs": model.inputs, "outputs": model.outputs, "neurons": model.neurons}
        print_json(counts | {"sha256": model.sha256, "layers": layers} | extras | model.about_squash())
        return
    say(f"{network}: {model.inputs} inputs, {model.outputs} outputs, {model.neurons:,} neurons")
    print_table(["layer", *layers[0]], [[number, *layer.values()] for number, layer in enumerate(layers)])
    if model.squash is not None:
        extras[f"after {model.squash}"] = {"scale": model.squash.scale.tolist(), "shift": model.squash.shift.tolist()}
    for title, table in extras.items():
        say(f"{title.replace('_', ' ')}:{'' if table else ' none'}")
        for name, values in (table or {}).items():
            say(f"  {name:<7}{spelled(values)}")


def init(
    network: NetworkArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="The study file to write.")] = Path("study.toml"),
    normalization: NormalizationOption = None,
    orientation: OrientationOption = None,
    key: KeyOption = None,
    activation: ActivationOption = None,
    outputs: OutputsOption = None,
    env: Annotated[
        str | None, typer.Option(help="The Gymnasium task that a policy is for, such as CartPole-v1.")
    ] = None,
) -> None:
    """Write a commented study file for a network."""
    from flows.study.template import study_text
    from graphstore.files import write_text

    if output.exists():
        raise InputError(f"{output}: the file exists already: name another with -o")
    options = _options(orientation, key, activation, outputs)
    write_text(output, study_text(Path(network), normalization, output.parent, env, **options))
    say(f"Wrote {output}. {'Next' if env else 'Check its domain, then'}: polymarch run {output}")


def verify(
    network: NetworkArgument,
    specification: Annotated[str, typer.Argument(metavar="SPEC.vnnlib", help="What must not happen.")],
    timeout: Annotated[float | None, typer.Option(metavar="S", help="Give up after this long.")] = None,
    workers: WorkersOption = None,
    normalization: NormalizationOption = None,
    orientation: OrientationOption = None,
    key: KeyOption = None,
    activation: ActivationOption = None,
    outputs: OutputsOption = None,
) -> None:
    """Print sat, unsat or timeout, then any counterexample, as in VNN-COMP."""
    started = time.monotonic()
    from pipeline.methods.verification import search
    from pipeline.network.readers import load_network

    model = load_network(network, normalization, **_options(orientation, key, activation, outputs))
    if timeout is not None and timeout > 0:
        timeout = max(timeout - (time.monotonic() - started), 0.0)
    result = search.verify(model, specification, timeout=timeout, workers=workers)
    print(result.verdict)
    if result.inputs is not None and result.outputs is not None:
        sides = ("X", result.inputs), ("Y", result.outputs)
        pairs = [f"({side}_{index} {value!r})" for side, values in sides for index, value in enumerate(values.tolist())]
        print("(" + "\n ".join(pairs) + ")")
    if result.verdict == "unknown":
        typer.echo(result.reason, err=True)
        raise typer.Exit(FAILURE)
