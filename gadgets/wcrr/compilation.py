"""How the CPU kernels are compiled."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit
from numba.core import cgutils


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """On first use, for this CPU, without the GIL. The result is kept on disk if any cache folder is writable."""
    options: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)


def emit_broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    """For intrinsics: a vector with `scalar` in every lane."""
    first = builder.insert_element(ir.VectorType(scalar.type, lanes)(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes)(None))


def emit_prefetch(builder: Any, pointer: Any) -> None:
    """For intrinsics: ask for the cache line at `pointer`, which may lie anywhere."""
    byte, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [byte, flag, flag, flag])
    prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(prefetch, [builder.bitcast(pointer, byte), flag(0), flag(3), flag(1)])
