"""A Numba compiler for functions that are only ever linked into others.

Numba optimises each function with all that it calls and makes machine code of it, at every level of the calls. Leaving
that to the kernels halves the time to compile them. It takes Numba's private methods, so without those it is not done.
"""

from typing import Any

from numba.core import codegen, compiler

_HOOKS = ("_optimize_final_module", "_finalize_specific", "_get_module_for_linking")


class _LinkOnlyLibrary(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_specific(self) -> None:
        self._finalized = True
        self._shared_module = self._get_module_for_linking().clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # for which LLVM makes no code
        super()._finalize_specific()


class _LinkOnlyCompiler(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        super().__init__(typing, target, library or _LinkOnlyLibrary(target.codegen(), "step"), *rest)


LINK_ONLY = _LinkOnlyCompiler if all(hasattr(codegen.JITCodeLibrary, hook) for hook in _HOOKS) else compiler.Compiler
