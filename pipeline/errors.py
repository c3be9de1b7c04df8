"""The exceptions and the warning that polymarch raises on purpose."""


class PolymarchError(RuntimeError):
    """Work could not be finished, for a reason that the message gives."""


class InputError(ValueError):
    """A file, argument or setting is wrong. The message names it and the cause."""


class PolymarchWarning(UserWarning):
    """The input is accepted, but may not mean what its author expects."""
