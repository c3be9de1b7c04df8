"""What a user may say about a model file."""

from collections.abc import Sequence
from dataclasses import dataclass

from pipeline.errors import InputError, typo_hint

ORIENTATIONS = ("rows", "columns")


@dataclass(frozen=True)
class Options:
    """What a user says about a model file that the file itself may leave open."""

    orientation: str | None = None
    key: str | None = None
    activation: str | Sequence[str] | None = None
    outputs: Sequence[str | int] | None = None
    has_normalization: bool = False

    def __post_init__(self) -> None:
        if self.orientation not in (None, *ORIENTATIONS):
            raise InputError(f'orientation must be "rows" or "columns", not {self.orientation!r}')
        if not isinstance(self.key, str | None):
            raise InputError(f"key must be text, not {self.key!r}")
        if self.outputs is not None and (not isinstance(self.outputs, list | tuple | range) or not self.outputs):
            raise InputError(f"outputs must be a list of names or indices, not {self.outputs!r}")

    def chosen(self, names: Sequence[str]) -> list[int]:
        """The positions of the outputs to keep."""
        places = []
        for output in range(len(names)) if self.outputs is None else self.outputs:
            if isinstance(output, str) and output not in names:
                hint = typo_hint(output, filter(None, names)) or ": these have no names, so give indices"
                raise InputError(f"there is no output {output!r}{hint}")
            if not isinstance(output, str) and (isinstance(output, bool) or output not in range(len(names))):
                raise InputError(f"there is no output {output!r}: the indices run from 0 to {len(names) - 1}")
            places.append(names.index(output) if isinstance(output, str) else int(output))
        return places
