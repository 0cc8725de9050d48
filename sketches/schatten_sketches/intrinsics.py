"""A prefetch instruction for compiled loops, since numba has none. In plain Python it does nothing."""

from functools import cache
from typing import Any

import numpy as np

from schatten_sketches.arrays import Array

AHEAD = 16  # items by which a loop's prefetches lead it


def prefetch(array: Array, place: int | np.uint64) -> None:
    """Begin to load an item of a contiguous array into the cache, without waiting. A place outside it is harmless."""


@cache
def register() -> None:
    """Tell numba how to compile `prefetch`."""
    from llvmlite import ir
    from numba import types
    from numba.extending import lower_builtin, type_callable

    type_callable(prefetch)(lambda context: lambda array, place: types.none)

    @lower_builtin(prefetch, types.Array, types.Integer)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        place = context.cast(builder, arguments[1], signature.args[1], types.intp)
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        address = builder.bitcast(builder.gep(array.data, [place]), pointer)
        to_read, into_every_level, as_data = flag(0), flag(3), flag(1)
        takes = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        intrinsic = builder.module.declare_intrinsic("llvm.prefetch", [pointer], takes)
        builder.call(intrinsic, [address, to_read, into_every_level, as_data])
        return context.get_dummy_value()
