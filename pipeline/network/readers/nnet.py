"""The .nnet text format, in physical units."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from pipeline.errors import InputError
from pipeline.network.network import Network, check_size
from pipeline.network.readers.options import Options
from pipeline.network.reading import DECIMAL_COMMA, read_text
from pipeline.numerics.arrays import Floats

_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", '"': " "})


class _Lines:
    def __init__(self, text: str) -> None:
        lines = (line.split("//")[0].strip(" \t,;") for line in text.translate(_TYPOGRAPHY).split("\n"))
        self._rest = ((number, line) for number, line in enumerate(lines, 1) if line)
        self.number = 0

    def skip(self, what: str) -> str:
        self.number, line = next(self._rest, (self.number, ""))
        if not line:
            raise InputError(f"the file ends after line {self.number}, before {what}")
        return line

    def read(self, what: str, *counts: int) -> Floats:
        """The numbers of the next line, of which there must be one of `counts`, if any is given."""
        line = self.skip(what)
        if re.search(r"[;\t]", line) and re.search(r"\d,\d", line):
            raise self.error(f"{what} mixes commas with other separators: {DECIMAL_COMMA}")
        try:
            values = np.array(re.split(r"\s*[,;]\s*|\s+", line.replace("_", "?")), np.float64)
        except ValueError:
            raise self.error(f"{what} must be numbers, not {line[:40]!r}") from None
        if counts and len(values) not in counts:
            hint = f": {DECIMAL_COMMA}" if len(values) > max(counts) and "." not in line else ""
            raise self.error(f"{what} has {len(values)} numbers, not {counts[0]}{hint}")
        if np.isnan(values).any():
            raise self.error(f"{what} holds NaN")
        return values

    def sizes(self, what: str, least: int) -> list[int]:
        values = self.read(what)
        if len(values) < least or not np.all(np.isfinite(values) & (values >= 1) & (values == np.floor(values))):
            raise self.error(f"{what} must be at least {least} whole numbers above 0")
        return [int(value) for value in values]

    def finish(self) -> None:
        for self.number, _ in self._rest:  # noqa: B020 (the error names this line)
            raise self.error("there is more after the last layer, so the header does not match the weights")

    def error(self, message: str) -> InputError:
        return InputError(f"line {self.number}: {message}")


def read(path: Path, options: Options) -> Network:
    lines = _Lines(read_text(path, comment="//"))
    count, inputs, outputs = lines.sizes("the header", 3)[:3]
    sizes = lines.sizes("the list of layer sizes", count + 1)[: count + 1]  # some writers repeat the last size
    if (sizes[0], sizes[-1]) != (inputs, outputs):
        raise lines.error(f"the layer sizes do not run from {inputs} inputs to {outputs} outputs")
    check_size(sum(sizes[1:]), sum(before * after for before, after in pairwise(sizes)))
    lines.skip("the unused flag")
    # Some writers put a lone 0 on each of these four lines, for "none".
    lower, upper = (lines.read(f"the list of input {name}", inputs, 1) for name in ("minimums", "maximums"))
    means, ranges = (
        lines.read(f"the list of {name}", inputs + 1, inputs + outputs, inputs, 1) for name in ("means", "ranges")
    )
    if ranges.any() and not (len(means) == len(ranges) >= inputs and ranges.all()):
        raise lines.error(f"there must be {inputs + 1} means, and as many ranges that are not 0")
    if means.any() and not ranges.any():
        raise lines.error("there are means, but all ranges are 0")
    layers = []
    for number, (before, after) in enumerate(pairwise(sizes), 1):
        weights = [lines.read(f"a row of weights of layer {number}", before) for _ in range(after)]
        layers.append((weights, np.concatenate([lines.read(f"a bias of layer {number}", 1) for _ in range(after)])))
    lines.finish()
    network = Network(layers)
    if ranges.any():
        y_mean, y_range = (means[inputs:], ranges[inputs:]) if len(means) > inputs else (0.0, 1.0)
        network = network.normalized(means[:inputs], ranges[:inputs], y_mean, y_range)
    if len(lower) == len(upper) == inputs and (lower < upper).any():
        network.input_limits = lower, upper
    return network
