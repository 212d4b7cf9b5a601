"""The innermost loop of a convolution, as explicit vector instructions for numba.

Written by hand because torch's conv3d reaches a few percent of the CPU's peak on 2 to 8 channels, and
numba's own vectoriser does not keep a block of sums in registers.
"""

from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from wcrr.compilation import emit_broadcast, emit_prefetch


def _vector_layout() -> tuple[int, int]:
    """Floats per vector, and the vectors per output channel that fit in the registers beside their inputs."""
    features = config.CPU_FEATURES if config.CPU_FEATURES is not None else binding.get_host_cpu_features().flatten()
    if "+avx512f" in features:
        return 16, 5
    return (8, 3) if "+avx" in features else (4, 3)


LANES, VECTORS = _vector_layout()
BLOCK = LANES * VECTORS
"""Voxels that one call of `correlate_block` computes."""


@intrinsic(prefer_literal=True)
def correlate_block(typing_context: Any, outputs: Any, *arguments: Any) -> Any:
    """correlate_block(outputs, memory, offsets, count, position, weights, first_weight, mask, target, stride)

    For o < outputs (a constant) and p in position .. position + BLOCK, with all arrays flat:
    memory[target + o * stride + p] = mask[p] * sum over t < count of
        weights[first_weight + t * outputs + o] * memory[offsets[t] + p].
    Tap t also prefetches memory[offsets[count + t] + position]. Nothing checks the bounds.
    """
    if not isinstance(outputs, types.IntegerLiteral):
        return None
    channels = range(outputs.literal_value)
    packed = types.StarArgTuple.from_types(arguments)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        memory, offsets, count, position, weights, first_weight, mask, target, stride = (
            context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            for kind, value in zip(packed, cgutils.unpack_tuple(builder, values[1]), strict=True)
        )
        vector = ir.VectorType(ir.FloatType(), LANES)
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{LANES}f32"
        )

        def block_at(array: Any, start: Any) -> list[Any]:
            first = builder.gep(array, [builder.add(start, position)])
            return [
                builder.bitcast(builder.gep(first, [position.type(v * LANES)]), vector.as_pointer())
                for v in range(VECTORS)
            ]

        sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in range(VECTORS)] for _ in channels]
        with cgutils.for_range(builder, count) as loop:
            offset = builder.load(builder.gep(offsets, [loop.index]))
            inputs = [builder.load(pointer, align=4) for pointer in block_at(memory, offset)]
            ahead = builder.load(builder.gep(offsets, [builder.add(loop.index, count)]))
            emit_prefetch(builder, block_at(memory, ahead)[0])
            row = builder.gep(weights, [builder.add(first_weight, builder.mul(loop.index, count.type(len(channels))))])
            for channel in channels:
                weight = emit_broadcast(builder, builder.load(builder.gep(row, [count.type(channel)])), LANES)
                for total, value in zip(sums[channel], inputs, strict=True):
                    builder.store(builder.call(fused, [weight, value, builder.load(total)]), total)

        keep = [builder.load(pointer, align=4) for pointer in block_at(mask, position.type(0))]
        for channel in channels:
            start = builder.add(target, builder.mul(stride, stride.type(channel)))
            for pointer, total, factor in zip(block_at(memory, start), sums[channel], keep, strict=True):
                builder.store(builder.fmul(builder.load(total), factor), pointer, align=4)

    return types.void(outputs, packed), generate
