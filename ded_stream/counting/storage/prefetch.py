"""A hint to the processor, which Numba lacks. A large array's counts are slow to reach."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start fetching `array[index]`, to be written soon. It cannot fail, and changes nothing."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_writing, keep_close, is_data = map(cgutils.int32_t, (1, 3, 1))
        builder.call(hint, [address, for_writing, keep_close, is_data])

    return types.void(array, index), generate


prefetch: Any = intrinsic(_prefetch)
