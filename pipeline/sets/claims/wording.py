"""Results in plain words, with what is proved kept apart from what is not."""

from typing import Any, NamedTuple

from pipeline.numerics.plain import rounded_down, rounded_up, spell

PROVED, OPEN, WARNING = "proved", "not proved", "attention"


class Statement(NamedTuple):
    """One line of a run's findings. Its `status` is "proved", "not proved" or "attention"."""

    status: str
    text: str


class Extent(NamedTuple):
    """How large a set is, from its summary, for sentences about it."""

    summary: dict[str, Any]
    domain_volume: float | None

    @property
    def is_empty(self) -> bool:
        return not self.summary["polyhedra"]

    @property
    def share(self) -> str:
        """As a share of the domain, where both have a volume. It is rounded to the set's own side."""
        return self._words(None if self.summary.get("controls") else self.domain_volume)

    @property
    def size(self) -> str:
        return self._words(None)

    def _words(self, domain: float | None) -> str:
        summary = self.summary
        word = {1: "length", 2: "area"}.get(len(summary["lower"]), "volume")
        if summary.get("infinite_volume"):
            return "an unbounded set"
        if "volume_estimate" in summary:
            return f"a set of estimated {word} {summary['volume_estimate']:.4g} ± {summary['volume_error']:.2g}"
        if summary["volume"] is None:
            return f"a set of {summary['polyhedra']:,} polyhedra"
        if not summary["volume"]:
            return f"a flat set of no {word}"
        shown = rounded_up if summary["side"] == "outer" else rounded_down
        amount = f"{word} {shown(summary['volume'], 6)}"
        if not domain:
            return f"a set of {amount}"
        return f"{shown(100 * summary['volume'] / domain, 3)}% of the domain ({amount})"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def span(bounds: dict[str, Any]) -> str:
    """A box with `lower` and `upper`, rounded outward."""
    return f"{spell(bounds['lower'], rounded_down)} to {spell(bounds['upper'], rounded_up)}"
