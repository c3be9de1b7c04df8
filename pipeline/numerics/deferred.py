"""Parts of kernels that can be defined without importing Numba, which takes longer than reading a network does."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


class _Deferred:
    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self._function, self._options = function, options

    @cached_property
    def _compiled(self) -> Any:
        from pipeline.numerics import compiled

        return compiled.step(self._function, **self._options)

    @property
    def _numba_type_(self) -> Any:
        """Numba asks for this when a kernel refers to the object."""
        return self._compiled._numba_type_


def step(function: Function) -> Function:
    """As `compiled.step`."""
    return cast(Function, _Deferred(function))


def inlined(function: Function) -> Function:
    """As `compiled.inlined`."""
    return cast(Function, _Deferred(function, forceinline=True))
