"""A pruned mixed-radix FFT along one axis of a grid of quads, by decimation in frequency."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wcrr.compilation import compiled
from wcrr.mri.cpu.quad import COILS, load, store, times_i, zero

Quads = NDArray[np.complex64]
"""(..., COILS), contiguous."""

BATCH = 8
"""Lines transformed together. They share their twiddles, and still fit in the first-level cache."""
RADICES = (4, 2, 3, 5)
SIN_3 = math.sin(2 * math.pi / 3)
COS_5, SIN_5, COS_25, SIN_25 = (f(turn * math.pi / 5) for turn in (2, 4) for f in (math.cos, math.sin))


class Pass(NamedTuple):
    """The FFT of one axis. Entry i of a line goes in at slot `sources[i]`, and comes out of slot `targets[i]`."""

    radices: NDArray[np.int64]
    twiddles: NDArray[np.complex64]
    sources: NDArray[np.int64]
    targets: NDArray[np.int64]


def plan_passes(voxels: int, length: int) -> tuple[Pass, Pass]:
    """From `voxels` centred points to `length` frequencies, and its transpose. `length` has no prime factor above 5."""
    radices, rest = [], length
    for radix in RADICES:
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    # The butterflies work in place, which leaves the results in digit-reversed order.
    slot = np.arange(length).reshape(radices).transpose().flatten()
    image = (np.arange(voxels) - voxels // 2) % length
    shared = np.array(radices), np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)
    return Pass(*shared, image, slot), Pass(*shared, np.arange(length), slot[image])


@compiled
def transform(grid: Quads, first: int, step: int, lines: int, gap: int, plan: Pass) -> None:
    """Transform `lines` lines in place. Entry i of line n is the quad number first + n * gap + i * step."""
    length = len(plan.twiddles)
    work = np.empty((length, BATCH, COILS), np.complex64)
    for line in range(0, lines, BATCH):
        start, count = first + line * gap, min(BATCH, lines - line)
        if len(plan.sources) < length or count < BATCH:
            for index in range(length * BATCH):
                store(work, index, zero())
        for i, slot in enumerate(plan.sources):
            for n in range(count):
                store(work, slot * BATCH + n, load(grid, start + i * step + n * gap))
        _butterflies(work, plan)
        for i, slot in enumerate(plan.targets):
            for n in range(count):
                store(grid, start + i * step + n * gap, load(work, slot * BATCH + n))


@compiled
def _turned(quad: Any, twiddle: np.complex64) -> Any:
    return quad * twiddle.real + times_i(quad) * twiddle.imag


@compiled
def _butterflies(work: Quads, plan: Pass) -> None:
    length = span = len(plan.twiddles)
    for radix in plan.radices:
        blocks, span = length // span, span // radix
        d = span * BATCH
        for j in range(span):
            w1, w2 = plan.twiddles[j * blocks], plan.twiddles[min(2 * j * blocks, length - 1)]
            w3, w4 = w1 * w2, w2 * w2
            for block in range(blocks):
                first = block * radix * d + j * BATCH
                for p in range(first, first + BATCH):
                    a, b = load(work, p), load(work, p + d)
                    if radix == 4:
                        c, e = load(work, p + 2 * d), load(work, p + 3 * d)
                        even, odd, real, imaginary = a + c, b + e, a - c, times_i(b - e)
                        store(work, p, even + odd)
                        store(work, p + d, _turned(real - imaginary, w1))
                        store(work, p + 2 * d, _turned(even - odd, w2))
                        store(work, p + 3 * d, _turned(real + imaginary, w3))
                    elif radix == 2:
                        store(work, p, a + b)
                        store(work, p + d, _turned(a - b, w1))
                    elif radix == 3:
                        c = load(work, p + 2 * d)
                        real, imaginary = a - (b + c) * 0.5, times_i(b - c) * SIN_3
                        store(work, p, a + b + c)
                        store(work, p + d, _turned(real - imaginary, w1))
                        store(work, p + 2 * d, _turned(real + imaginary, w2))
                    else:
                        c, e, f = load(work, p + 2 * d), load(work, p + 3 * d), load(work, p + 4 * d)
                        outer, inner, outer_odd, inner_odd = b + f, c + e, times_i(b - f), times_i(c - e)
                        store(work, p, a + outer + inner)
                        real, imaginary = a + outer * COS_5 + inner * COS_25, outer_odd * SIN_5 + inner_odd * SIN_25
                        store(work, p + d, _turned(real - imaginary, w1))
                        store(work, p + 4 * d, _turned(real + imaginary, w4))
                        real, imaginary = a + outer * COS_25 + inner * COS_5, outer_odd * SIN_25 - inner_odd * SIN_5
                        store(work, p + 2 * d, _turned(real - imaginary, w2))
                        store(work, p + 3 * d, _turned(real + imaginary, w3))
