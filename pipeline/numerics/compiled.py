"""The decorator that compiles a kernel with Numba and caches it where it can be written."""

import functools
import gc
import hashlib
import logging
import os
import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core import event

from pipeline.numerics.deadline import restart_grace
from pipeline.numerics.linking import KernelCompiler, StepCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

_KERNEL: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INNER = _KERNEL | {"no_cpython_wrapper": True, "pipeline_class": StepCompiler}
_UNNOTICED_SECONDS = 1.0
_ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (pipeline[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


class _Announcer(event.Listener):
    """Says once that kernels are being compiled, when that takes long enough to look like a hang.

    It also rests the garbage collector, which would walk the compiler's objects again and again.
    """

    announced, depth, since, was_collecting = False, 0, 0.0, False

    def on_start(self, compiling: event.Event) -> None:
        is_ours = compiling.data["dispatcher"].py_func.__module__.startswith("pipeline.")
        if not self.depth:
            self.since, self.was_collecting = time.monotonic(), is_ours and gc.isenabled()
        self.depth += 1
        if self.was_collecting:
            gc.disable()
        if is_ours and not self.announced and time.monotonic() - self.since > _UNNOTICED_SECONDS:
            self.announced = True
            logging.getLogger("polymarch").warning("Compiling kernels, each only once. This takes up to half a minute.")

    def on_end(self, compiling: event.Event) -> None:
        self.depth -= 1
        if self.was_collecting and not self.depth:
            gc.enable()
        restart_grace()


event.register("numba:compile", _Announcer())


def kernel(function: Function) -> Function:
    """Compile `function`, without the GIL and without reference counts: a kernel works in arrays it is given."""
    shared = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = _cache_folder(function.__module__)
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, pipeline_class=KernelCompiler, **_KERNEL)(function))
    finally:
        numba.config.CACHE_DIR = shared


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


@functools.cache
def _cache_folder(module: str) -> str:
    # Numba notices edits to a kernel's own file only, so the folder is named for all that the file imports.
    sources: dict[Path, str] = {}
    _collect_sources(module, sources)
    digest = hashlib.sha256("".join(sources[path] for path in sorted(sources)).encode()).hexdigest()
    return str(_cache_root() / digest[:16])


def _collect_sources(module: str, sources: dict[Path, str]) -> None:
    path = _ROOT.parent.joinpath(*module.split(".")).with_suffix(".py")
    if path in sources or not path.is_file():
        return
    sources[path] = path.read_text(encoding="utf-8")
    for package, names in _IMPORT.findall(sources[path]):
        for imported in (package, *(f"{package}.{name}" for name in re.findall(r"\w+", names))):
            _collect_sources(imported, sources)


@functools.cache
def _cache_root() -> Path:
    chosen = [Path(folder) for folder in [os.environ.get("NUMBA_CACHE_DIR")] if folder]
    for folder in (*chosen, _ROOT / "__pycache__" / "kernels", platformdirs.user_cache_path("polymarch") / "kernels"):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return Path(tempfile.mkdtemp(prefix="polymarch-kernels-"))
