"""The exceptions and the warning that polymarch raises on purpose."""

import difflib
from collections.abc import Iterable


class PolymarchError(RuntimeError):
    """Work could not be finished, for a reason that the message gives."""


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
