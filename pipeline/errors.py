"""The exceptions and the warning that polymarch raises on purpose."""

import difflib
from collections.abc import Iterable
from typing import Any

INTERRUPTED, OUT_OF_TIME, OUT_OF_REGIONS = "interrupted", "max-seconds", "max-regions"


class PolymarchError(RuntimeError):
    """Work could not be finished, for a reason that the message gives."""


class UnprovedError(PolymarchError):
    """The answer is unknown: a set could not be proved, for a reason that the message gives, so none is given."""


class RefutedError(UnprovedError):
    """Simulation contradicts a set that was found, so none is given. That is a fault of polymarch, not of the input."""


class StoppedError(PolymarchError):
    """A limit or Ctrl-C has stopped an analysis, whose steps so far are stored."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause
        self.sets: dict[str, Any] = {}
        """From a stage, the summaries of the smaller sets that it had proved by then."""


class InputError(ValueError):
    """A file, argument or setting is wrong. The message names it and the cause."""


class PolymarchWarning(UserWarning):
    """The input is accepted, but may not mean what its author expects."""


def nearest_hint(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    choices = list(known)
    for nearest in difflib.get_close_matches(word, choices, n=1, cutoff=0.5):
        return f": did you mean {nearest!r}?"
    return f": choose from {', '.join(choices)}" if choices else ""
