"""A Numba pipeline for functions that only ever get inlined.

Numba optimises every function and makes machine code for it, then does both again in each caller,
and in each caller's caller. Leaving it all to the outermost one compiles several times faster.
"""

from typing import Any

from numba.core import codegen, compiler


class _WithoutMachineCode:
    """Stands in for the code generator, which would write to the function's loaded image."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, name: str, environment: Any) -> None:
        """Only code that calls into Python reads its environment, and this code does not."""


class _SourceLibrary(codegen.CPUCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class InlineOnlyCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        generator = _WithoutMachineCode(self.state.targetctx.codegen())
        self.state.library = _SourceLibrary(generator, function.__qualname__)
        return super().compile_extra(function)
