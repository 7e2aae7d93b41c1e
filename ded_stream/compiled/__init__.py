"""How hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from ded_stream.compiled.cache import enable_cache
from ded_stream.compiled.linking import KernelCompiler, SubroutineCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough to vectorise sums. NaN and infinity keep their meaning.
_REORDER = {"contract", "reassoc", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    """Compile a loop that Python calls. It releases the GIL, and may not allocate arrays."""
    return _cached(_compile(function, KernelCompiler, _nrt=False, fastmath=_REORDER))


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return _compile_for_kernels(function, forceinline=False)  # Or it inherits its caller's.


def inlined(function: Function) -> Function:
    """Compile a small function into the body of each kernel that calls it."""
    return _compile_for_kernels(function, forceinline=True)


def allocating_kernel(function: Function) -> Function:
    """Compile a loop that makes its own arrays, at the price of reference counting."""
    return _cached(_compile(function, KernelCompiler))


def _compile_for_kernels(function: Function, **options: Any) -> Function:
    options |= {"_nrt": False, "fastmath": _REORDER, "no_cpython_wrapper": True}
    return _compile(function, SubroutineCompiler, **options)


def _compile(function: Function, compiler: type, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(pipeline_class=compiler, **options)(function))


def _cached(compiled: Function) -> Function:
    if not numba.config.DISABLE_JIT:
        enable_cache(compiled)
    return compiled
