"""Parts of kernels that can be defined without importing Numba, which takes longer than reading a network does."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


class _Deferred:
    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        if function.__closure__ and "<locals>" in function.__qualname__:
            raise TypeError(f"{function.__qualname__} is made by a function, so it needs `step_for`")
        self._function, self._options, self.__name__ = function, options, function.__name__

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


def step_for(owner: str) -> Callable[[Function], Function]:
    """A `step` that a function makes once for each owner.

    Compiled code is linked by name. Without one of its own, a kernel from the cache could call another owner's step.
    """

    def named(function: Function) -> Function:
        function.__qualname__ = f"{function.__name__}_of_{owner}"
        return step(function)

    return named
