"""Keeping glibc from holding on to freed memory."""

import ctypes
import os
import sys

MANY = 500_000
_M_ARENA_MAX = -8


def return_free_memory(items: int = MANY) -> None:
    """glibc keeps what threads have freed, hundreds of megabytes, for those threads alone.

    Taking it again costs time, so this does nothing after work on only a few items.
    """
    if items >= MANY:
        _call("malloc_trim", 0)


def share_heaps() -> None:
    """Let threads reuse what others have freed. This holds for the whole process, so only a command may ask for it."""
    if "MALLOC_ARENA_MAX" not in os.environ:
        _call("mallopt", _M_ARENA_MAX, max((os.cpu_count() or 1) // 2, 1))


def _call(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
