"""Results as strict JSON holds them."""

import math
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
