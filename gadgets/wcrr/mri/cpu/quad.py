"""Four complex numbers in one vector register, as a numba type with +, - and a real factor."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from wcrr.compilation import emit_broadcast, emit_prefetch

COILS = 4
_FLOATS = 2 * COILS
_VECTOR, _LANES = ir.VectorType(ir.FloatType(), _FLOATS), ir.VectorType(ir.IntType(32), _FLOATS)
_FAST = ("fast",)


class _QuadType(types.Type):
    pass


_QUAD = _QuadType("Quad")


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index])


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """Quad number `index` of a contiguous complex64 array. Nothing checks the bounds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return _QUAD(array, types.int64), generate


@intrinsic
def store(typing_context: Any, array: Any, index: Any, quad: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)

    return types.void(array, types.int64, _QUAD), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        emit_prefetch(builder, _address(context, builder, array, *values))

    return types.void(array, types.int64), generate


@intrinsic
def zero(typing_context: Any) -> Any:
    return _QUAD(), lambda context, builder, signature, values: _VECTOR(None)


@intrinsic
def times_i(typing_context: Any, quad: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        swapped = builder.shuffle_vector(values[0], values[0], _LANES([lane ^ 1 for lane in range(_FLOATS)]))
        return builder.fmul(swapped, _VECTOR([-1.0, 1.0] * COILS), flags=_FAST)

    return _QUAD(_QUAD), generate


@intrinsic
def _add(typing_context: Any, left: Any, right: Any) -> Any:
    return _QUAD(_QUAD, _QUAD), lambda context, builder, signature, values: builder.fadd(*values, flags=_FAST)


@intrinsic
def _subtract(typing_context: Any, left: Any, right: Any) -> Any:
    return _QUAD(_QUAD, _QUAD), lambda context, builder, signature, values: builder.fsub(*values, flags=_FAST)


@intrinsic
def _scale(typing_context: Any, quad: Any, factor: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fmul(values[0], emit_broadcast(builder, values[1], _FLOATS), flags=_FAST)

    return _QUAD(_QUAD, types.float32), generate


def _bind(symbol: Any, implementation: Any) -> None:
    @overload(symbol)
    def choose(left: Any, right: Any) -> Any:
        def apply(left: Any, right: Any) -> Any:
            return implementation(left, right)

        return apply if left == _QUAD else None


_bind(operator.add, _add)
_bind(operator.sub, _subtract)
_bind(operator.mul, _scale)
