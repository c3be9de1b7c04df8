"""Giving freed memory back to the system."""

import ctypes
import sys

MANY = 500_000


def return_free_memory(items: int = MANY) -> None:
    """glibc keeps what threads have freed, hundreds of megabytes, for those threads alone.

    Taking it again costs time, so this does nothing after work on only a few items.
    """
    if items >= MANY and sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
