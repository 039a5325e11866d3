"""Numba pipelines for library code, which take less time over equally fast machine code.

Numba optimises every function and makes machine code for it, then does both again in each caller,
and in each caller's caller. Leaving it all to the outermost one compiles several times faster.
"""

import gc
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler, typed_passes, untyped_passes

# For what library code never has: `with`, closures, `literally` and Numba's own inlining.
_NEEDLESS_PASSES = (
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    untyped_passes.MakeFunctionToJitFunction,
    untyped_passes.InlineInlinables,
    untyped_passes.FindLiterallyCalls,
    untyped_passes.LiteralUnroll,
    typed_passes.InlineOverloads,
)


class _WithoutMachineCode:
    """Stands in for the code generator, which would write to the function's loaded image."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, name: str, environment: Any) -> None:
        """Only code that calls into Python reads its environment, and this code does not."""


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Just enough to make it small, since each caller gets a copy."""
        module.data_layout = self._codegen._data_layout
        self._run(module, "sroa", "simplify_cfg", "dead_code_elimination")

    def _optimize_final_module(self) -> None:
        self._run(
            self._final_module,
            "always_inliner",
            "global_dead_code_eliminate",
            "sroa",
            "instruction_combine",
            "refprune",
        )
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)

    def _run(self, module: Any, *names: str) -> None:
        passes = binding.create_new_module_pass_manager()
        for name in names:
            getattr(passes, f"add_{name}_pass")()
        passes.run(module, self._codegen._pass_builder())


class _SourceLibrary(_Library):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class LibraryCompiler(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        # It is slow to import, and a warm cache never needs it.
        from mpomdp_envs.compiled.lowering import ShortLowering

        (pipeline,) = super().define_pipelines()
        needless = set(_NEEDLESS_PASSES)
        if not self.state.flags.nrt:
            needless.add(typed_passes.IRLegalization)  # It says when to release references.
        if "lanes" not in self.state.func_id.code.co_names:
            needless.add(typed_passes.NopythonRewrites)  # Only the check of its loops applies.
        pipeline.passes = [
            (ShortLowering if step is typed_passes.NativeLowering else step, label)
            for step, label in pipeline.passes
            if step not in needless
        ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self._new_library(
            self.state.targetctx.codegen(), function.__qualname__
        )
        collects = gc.isenabled()
        gc.disable()  # The compiler makes millions of objects, and frees few.
        try:
            return super().compile_extra(function)
        finally:
            if collects:
                gc.enable()

    def _new_library(self, generator: Any, name: str) -> Any:
        library = _Library(generator, name)
        library.enable_object_caching()
        return library


class InlineOnlyCompiler(LibraryCompiler):
    """For functions that only ever get inlined."""

    def _new_library(self, generator: Any, name: str) -> Any:
        return _SourceLibrary(_WithoutMachineCode(generator), name)
