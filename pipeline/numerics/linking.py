"""Numba compilers for kernels, and for the steps that are only ever linked into them.

Numba optimises each function with all that it calls, twice, and makes machine code of it, at every level of the calls.
Here only kernels are. That takes Numba's private methods, so without those its own way stays.
"""

from typing import Any

from llvmlite import binding, ir
from numba.core import codegen, compiler, typed_passes

from pipeline.numerics.indexing import PlainIndexing

_HOOKS = ("_optimize_functions", "_optimize_final_module", "_finalize_final_module", "_get_module_for_linking")
_OWN = {typed_passes.NativeLowering: PlainIndexing}
# Passes for closures, `with`, whole-array expressions and the like, which kernels do not use.
_NEEDLESS = {"WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "InlineInlinables", "InlineOverloads"}
_NEEDLESS |= {"FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass", "NopythonRewrites"}
_NEEDLESS |= {"RewriteSemanticConstants", "DeadBranchPrune", "RewriteDynamicRaises"}


class _Kernel(codegen.JITCodeLibrary):
    def finalize(self) -> None:
        for library in self._linking_libraries:  # which grows meanwhile
            if isinstance(library, _Step):
                self._linking_libraries += [part for part in library.parts if part not in self._linking_libraries]
        super().finalize()

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        # Most loops run over a few coordinates, which unrolling and vectorising slow down. Long ones use `simd`.
        options = binding.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _Step(_Kernel):
    def finalize(self) -> None:
        self._finalized, self.parts = True, self._linking_libraries
        code = self._get_module_for_linking()
        # Numba still looks up the function's environment, so that alone is loaded.
        rest = self._codegen._create_empty_module(self.name)
        for variable in code.global_variables:
            if "NumbaEnv" in variable.name:
                pointer = ir.GlobalVariable(rest, ir.IntType(8).as_pointer(), variable.name)
                pointer.linkage, pointer.initializer = "common", pointer.value_type(None)
        self._final_module = binding.parse_assembly(str(rest))
        self._finalize_final_module()


class KernelCompiler(compiler.Compiler):
    """Compiles a function that Python calls."""

    library: type[_Kernel] = _Kernel

    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        if library is None and all(hasattr(codegen.JITCodeLibrary, hook) for hook in _HOOKS):
            library = self.library(target.codegen(), "kernel")
            library.enable_object_caching()
        super().__init__(typing, target, library, *rest)

    def define_pipelines(self) -> list[Any]:
        (passes,) = super().define_pipelines()
        passes.passes = [(_OWN.get(one, one), why) for one, why in passes.passes if one.__name__ not in _NEEDLESS]
        return [passes]


class StepCompiler(KernelCompiler):
    """Compiles a function that only kernels call."""

    library = _Step


def load_lightly(kernel: Any) -> None:
    """Before it reads a cached kernel, Numba imports all that it could compile, which takes a third of a second."""
    cache = getattr(kernel, "_cache", None)
    if cache is not None and hasattr(cache, "_load_overload"):
        cache.load_overload = cache._load_overload
