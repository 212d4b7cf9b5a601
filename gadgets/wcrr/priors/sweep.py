"""The CPU kernel: filters, potential and transposed filters, fused into one sweep through the planes of a slab.

Each stage of the cascade keeps only its last three planes, so the features never leave the cache. A plane is
flattened, with one zero between its rows and a margin of zeros around it: every tap is then a fixed offset.
"""

import numpy as np
from numpy.typing import NDArray

from wcrr.compilation import compiled
from wcrr.priors.simd import BLOCK, LANES, correlate_block

Floats = NDArray[np.float32]
Integers = NDArray[np.int64]

GRADIENT, GRADIENT_AND_CURVATURE, HESSIAN = range(3)
"""What a sweep does at the potential: apply its slope; also store its curvature; or apply the stored curvature."""

TAPS = 27
GROUP = 4
"""Output channels computed together. Widths that are no multiple of it go in pairs."""


@compiled
def plane_length(rows: int, columns: int) -> int:
    """Floats in a flattened plane, without its margins."""
    return -(-rows * (columns + 1) // BLOCK) * BLOCK


@compiled
def _locate_taps(offsets: Integers, ring: int, inputs: int, z: int, stride: int, pitch: int) -> None:
    """Fill `offsets` with where each tap of plane z reads, and then with what it prefetches."""
    for tap in range(inputs * TAPS):
        plane = ring + ((z + tap // 9 % 3 - 1) % 3 * inputs + tap // TAPS) * stride
        offsets[tap] = plane + (tap // 3 % 3 - 1) * pitch + tap % 3 - 1
        # The hardware cannot follow so many streams; on wide images this doubles the speed.
        offsets[inputs * TAPS + tap] = plane + pitch + BLOCK + tap % 9 * LANES


@compiled
def _correlate(
    memory: Floats,
    offsets: Integers,
    inputs: int,
    weights: Floats,
    first_weight: int,
    outputs: int,
    mask: Floats,
    target: int,
    stride: int,
) -> None:
    count = inputs * TAPS
    for position in range(0, len(mask), BLOCK):
        if outputs % GROUP == 0:
            for o in range(0, outputs, GROUP):
                weight, start = first_weight + o * count, target + o * stride
                correlate_block(GROUP, memory, offsets, count, position, weights, weight, mask, start, stride)
        else:
            for o in range(0, outputs, 2):
                weight, start = first_weight + o * count, target + o * stride
                correlate_block(2, memory, offsets, count, position, weights, weight, mask, start, stride)


@compiled
def _apply_slope(feature: Floats, beta: np.float32, gamma: np.float32) -> np.float32:
    """Replace u by phi'(u), and return the sum of phi(u), for phi = Huber(beta) - gamma Huber(1)."""
    one, half_gamma, half_over_beta = np.float32(1), np.float32(gamma / 2), np.float32(0.5 / beta)
    total = np.float32(0)
    for i in range(len(feature)):
        u = feature[i]
        steep, gentle = min(max(beta * u, -one), one), min(max(u, -one), one)
        slope = steep - gamma * gentle
        total += slope * u - half_over_beta * steep * steep + half_gamma * gentle * gentle
        feature[i] = slope
    return total


@compiled
def _store_curvature(feature: Floats, beta: np.float32, gamma: np.float32, curvature: Floats) -> None:
    one, zero = np.float32(1), np.float32(0)
    for i in range(len(feature)):
        size = abs(feature[i])
        curvature[i] = (beta if beta * size < one else zero) - (gamma if size < one else zero)


@compiled
def _multiply(feature: Floats, factor: Floats) -> None:
    for i in range(len(feature)):
        feature[i] *= factor[i]


@compiled
def sweep(
    first: int,
    last: int,
    image: Floats,
    weights: Floats,
    widths: Integers,
    beta: Floats,
    gamma: Floats,
    mode: int,
    curvature: Floats,
    result: Floats,
) -> NDArray[np.float64]:
    """Add the cascade's output to the planes first .. last - 1 of `result`; return their sum of phi per filter.

    image, result: (z, y, x, 2). weights: (rotation, flat), the stages in turn as (group, input, tap, output).
    widths: the channels of the image, of each layer, and of each transposed layer; all even.
    curvature: (rotation, z, filter, plane_length), unused in the mode GRADIENT.
    """
    depth, rows, columns, _ = image.shape
    stages = len(widths) - 1
    pitch, length = columns + 1, plane_length(rows, columns)
    margin = -(-(pitch + 1) // LANES) * LANES
    stride = (length + 2 * margin) // LANES * LANES | LANES  # An odd number of vectors spreads over the cache's sets.
    ring = margin + 3 * stride * (np.cumsum(widths) - widths)

    unaligned = np.zeros(3 * stride * widths.sum() + LANES, np.float32)
    memory = unaligned[-(np.int64(unaligned.ctypes.data) // 4) % LANES :]
    mask = np.zeros(length, np.float32)
    for y in range(rows):
        mask[y * pitch : y * pitch + columns] = 1
    offsets = np.empty(2 * TAPS * widths.max(), np.int64)
    totals = np.zeros(len(beta))

    for rotation in range(len(weights)):
        for front in range(first - stages, last + stages):
            first_weight = 0
            for stage in range(stages + 1):
                z, reach = front - stage, stages - stage
                outputs, inputs = widths[stage], widths[stage - 1] if stage else 0
                target = ring[stage] + z % 3 * outputs * stride
                if z < first - reach:
                    break
                if not 0 <= z < depth:
                    memory[target : target + outputs * stride - margin] = 0
                elif stage == 0:
                    for y in range(rows):
                        for x in range(columns):
                            memory[target + y * pitch + x] = image[z, y, x, 0]
                            memory[target + stride + y * pitch + x] = image[z, y, x, 1]
                else:
                    _locate_taps(offsets, ring[stage - 1], inputs, z, stride, pitch)
                    _correlate(memory, offsets, inputs, weights[rotation], first_weight, outputs, mask, target, stride)
                    if stage == stages // 2:
                        for j in range(outputs):
                            feature = memory[target + j * stride : target + j * stride + length]
                            if mode == HESSIAN:
                                _multiply(feature, curvature[rotation, z, j])
                                continue
                            if mode == GRADIENT_AND_CURVATURE:
                                _store_curvature(feature, beta[j], gamma[j], curvature[rotation, z, j])
                            total = _apply_slope(feature, beta[j], gamma[j])
                            totals[j] += total if first <= z < last else 0.0
                    if stage == stages:
                        for y in range(rows):
                            for x in range(columns):
                                result[z, y, x, 0] += memory[target + y * pitch + x]
                                result[z, y, x, 1] += memory[target + stride + y * pitch + x]
                first_weight += inputs * TAPS * outputs
    return totals
