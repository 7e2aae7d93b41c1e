"""Generates machine code once for each kernel, which halves the wait at the first start.

Left alone, Numba optimises every subroutine and emits its machine code, and does so again within
each of its callers. Only the kernel's copy ever runs.
"""

from contextlib import nullcontext
from types import SimpleNamespace
from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from ded_stream.compiled.signatures import remembered_signatures


class _SubroutineLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Holds code for kernels to link. Nothing in it can be called."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        # LLVM can then drop the subroutines' unused arguments and their checks for errors.
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
                function.name += ".private"  # Other Numba code must not link to the altered copy.
        super()._optimize_final_module()


class _Compiler(Compiler):  # type: ignore[misc]
    library_class: type[Any]

    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = self.library_class(codegen, function.__qualname__)
        self.state.library.enable_object_caching()
        # An operation that allocates is compiled in another way, and must not be mixed up.
        with nullcontext() if self.state.flags.nrt else remembered_signatures():
            return super().compile_extra(function)


class SubroutineCompiler(_Compiler):
    library_class = _SubroutineLibrary


class KernelCompiler(_Compiler):
    library_class = _KernelLibrary
