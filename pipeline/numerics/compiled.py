"""The decorator that compiles a kernel with Numba and caches it where it can be written."""

import functools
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
from pipeline.numerics.linking import LINK_ONLY

Function = TypeVar("Function", bound=Callable[..., Any])

_INNER: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_INNER["pipeline_class"] = LINK_ONLY
_UNNOTICED_SECONDS = 1.0
_ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (pipeline[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


class _Announcer(event.Listener):
    """Says once that kernels are being compiled, when that takes long enough to look like a hang."""

    announced, depth, since = False, 0, 0.0

    def on_start(self, compiling: event.Event) -> None:
        self.since, self.depth = self.since if self.depth else time.monotonic(), self.depth + 1
        is_ours = compiling.data["dispatcher"].py_func.__module__.startswith("pipeline.")
        if is_ours and not self.announced and time.monotonic() - self.since > _UNNOTICED_SECONDS:
            self.announced = True
            logging.getLogger("polymarch").warning("Compiling kernels, each only once. This takes up to half a minute.")

    def on_end(self, compiling: event.Event) -> None:
        self.depth -= 1
        restart_grace()


event.register("numba:compile", _Announcer())


def kernel(function: Function) -> Function:
    """Compile `function`, without the GIL and without reference counts: a kernel works in arrays it is given."""
    shared = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = _cache_folder(function.__module__)
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy", _nrt=False)(function))
    finally:
        numba.config.CACHE_DIR = shared


def step(function: Function) -> Function:
    """Compile a part of a kernel: a function that only other compiled functions call."""
    return cast(Function, numba.njit(**_INNER)(function))


def inlined(function: Function) -> Function:
    """A `step` on a hot path. A call copies every field of every array in its arguments, which can cost the most."""
    return cast(Function, numba.njit(forceinline=True, **_INNER)(function))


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
