"""Results as strict JSON holds them, and points as messages show them."""

import math
from collections.abc import Callable, Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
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


def spell(point: Iterable[float | None], rounding: Callable[[float, int], str] | None = None) -> str:
    words = ["unbounded" if x is None else rounding(x, 6) if rounding else f"{x:.6g}" for x in point]
    return words[0] if len(words) == 1 else f"({', '.join(words)})"


def rounded_down(value: float, digits: int) -> str:
    """A lower bound, to so many digits. What misses a round number by only its own last bits counts as that."""
    return f"{float(Context(digits, ROUND_FLOOR).create_decimal(f'{value:.14g}')):.{digits}g}"


def rounded_up(value: float, digits: int) -> str:
    return f"{float(Context(digits, ROUND_CEILING).create_decimal(f'{value:.14g}')):.{digits}g}"
