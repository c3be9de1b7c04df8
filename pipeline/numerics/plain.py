"""Results as strict JSON holds them, and points as messages show them."""

import math
from collections.abc import Iterable
from typing import Any


def plain(value: Any) -> Any:
    """Lists for arrays, and null for what is infinite or NaN."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def spell(point: Iterable[float | None]) -> str:
    words = ["unbounded" if value is None else f"{value:.6g}" for value in point]
    return words[0] if len(words) == 1 else f"({', '.join(words)})"
