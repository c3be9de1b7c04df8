"""The decorator that compiles a kernel with Numba and caches it where it can be written."""

import functools
import logging
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from pipeline.numerics.caching import cache_folder, turn_to_compile
from pipeline.numerics.deadline import restart_grace
from pipeline.numerics.linking import KernelCompiler, StepCompiler, load_lightly
from pipeline.numerics.memory import collector_paused

Function = TypeVar("Function", bound=Callable[..., Any])

_KERNEL: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INNER = _KERNEL | {"no_cpython_wrapper": True, "pipeline_class": StepCompiler}
_UNNOTICED_SECONDS = 1.0


class _Announcer(event.Listener):
    """Says once that kernels are being compiled, when that takes long enough to look like a hang."""

    has_announced = False

    def __init__(self) -> None:
        self._since = time.monotonic()

    def on_start(self, compiling: event.Event) -> None:
        if not _Announcer.has_announced and time.monotonic() - self._since > _UNNOTICED_SECONDS:
            _Announcer.has_announced = True
            logging.getLogger("polymarch").warning("Compiling kernels, each only once. This takes up to half a minute.")

    def on_end(self, compiling: event.Event) -> None:
        restart_grace()


def kernel(function: Function) -> Function:
    """Compile `function`, without the GIL and without reference counts: a kernel works in arrays it is given."""
    shared = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder(function.__module__))
    try:
        compiled = numba.njit(cache=True, nogil=True, pipeline_class=KernelCompiler, **_KERNEL)(function)
    finally:
        numba.config.CACHE_DIR = shared
    if hasattr(compiled, "compile"):  # as it has unless NUMBA_DISABLE_JIT is set
        compiled.compile = functools.partial(_in_turn, compiled.compile, function)
        load_lightly(compiled)
    return cast(Function, compiled)


def _in_turn(load_or_compile: Callable[[Any], Any], function: Callable[..., Any], signature: Any) -> Any:
    started = time.monotonic()
    with global_compiler_lock, turn_to_compile(function.__module__, function.__name__):
        if time.monotonic() - started > _UNNOTICED_SECONDS:
            restart_grace()
        # Under Numba's lock no other code is being compiled. The collector would walk the compiler's objects often.
        with event.install_listener("numba:compile", _Announcer()), collector_paused():
            return load_or_compile(signature)


def step(function: Function, **options: Any) -> Function:
    """Compile a part of a kernel: a function that only other compiled functions call."""
    compiled = numba.njit(**_INNER, **options)(function)
    if lookup := getattr(compiled, "get_call_template", None):
        # Otherwise it is compiled anew for each constant that it is called with.
        compiled.get_call_template = lambda given, named: lookup(tuple(map(numba.types.unliteral, given)), named)
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """A `step` on a hot path. It becomes part of each caller, which takes longer to compile."""
    return step(function, forceinline=True)
