"""`Encoding` for the CPU.

Written by hand because the libraries take one coil at a time. Four coils share every index, weight and twiddle,
the maps are applied while a plane is in the cache, and one grid serves all iterations: several times faster.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.fft import next_fast_len
from torch import Tensor

from wcrr.compilation import compiled
from wcrr.hardware import even_shares, in_parallel
from wcrr.mri.cpu.fft import Pass, Quads, plan_passes, transform
from wcrr.mri.cpu.gridding import OVERSAMPLING, WIDTH, interpolate, plan_stencils, spread
from wcrr.mri.cpu.quad import COILS

Images = Samples = NDArray[np.complex64]


class CpuEncoding:
    """trajectory: (sample, 3) in cycles per voxel. maps: (coil, z, y, x) complex64."""

    def __init__(self, trajectory: Tensor, maps: Tensor) -> None:
        _, depth, rows, columns = maps.shape
        self._shape, self._maps = (depth, rows, columns), np.ascontiguousarray(maps.numpy(force=True), np.complex64)
        self._groups = [slice(first, first + COILS) for first in range(0, len(maps), COILS)]
        z, y, x = (next_fast_len(max(WIDTH, math.ceil(OVERSAMPLING * n)), real=True) for n in self._shape)
        self._grid = _aligned_quads(z * y * x).reshape(z, y, x, COILS)
        self._out, self._back = zip(*map(plan_passes, self._shape, (z, y, x)), strict=True)
        self._stencils, order, (along_z, along_y, along_x) = plan_stencils(trajectory, self._shape, (z, y, x))
        self._correction = (along_z[:, None, None] * along_y[:, None] * along_x).numpy()
        self._rank = torch.empty_like(order).scatter_(0, order, torch.arange(len(order))).numpy()
        self._sorted = _aligned_quads(len(order))
        self._sample_shares = even_shares(len(order))
        self._spread_shares = even_shares(np.bincount((self._stencils.corners[:, 0] + WIDTH // 2) % z, minlength=z) + 1)

    def forward(self, image: Tensor) -> Tensor:
        """(z, y, x) to (coil, sample)."""
        source = np.ascontiguousarray(image.numpy(force=True).reshape(self._shape) * self._correction, np.complex64)
        samples = np.empty((len(self._maps), len(self._rank)), np.complex64)
        for coils in self._groups:
            in_parallel(_fill_planes, even_shares(len(source)), self._grid, source, self._maps[coils], *self._out[1:])
            in_parallel(_transform_along_z, even_shares(self._grid.shape[1]), self._grid, self._out[0])
            in_parallel(interpolate, self._sample_shares, self._grid, self._stencils, self._sorted)
            in_parallel(_unsort, self._sample_shares, self._sorted, self._rank, samples[coils])
        return torch.from_numpy(samples)

    def adjoint(self, samples: Tensor) -> Tensor:
        """(coil, sample) to (z, y, x): the transpose, between two conjugations."""
        source = np.ascontiguousarray(samples.numpy(force=True), np.complex64).reshape(len(self._maps), len(self._rank))
        total = np.zeros(self._shape, np.complex64)
        for coils in self._groups:
            in_parallel(_sort_conjugates, self._sample_shares, source[coils], self._rank, self._sorted)
            in_parallel(spread, self._spread_shares, self._grid, self._stencils, self._sorted)
            in_parallel(_transform_along_z, even_shares(self._grid.shape[1]), self._grid, self._back[0])
            in_parallel(_drain_planes, even_shares(len(total)), self._grid, total, self._maps[coils], *self._back[1:])
        total *= self._correction
        return torch.from_numpy(total).conj_physical_()


def _aligned_quads(count: int) -> Quads:
    """(count, COILS) zeros, none of which straddles a cache line."""
    spare = np.zeros((count + 2) * COILS, np.complex64)
    return spare[-(spare.ctypes.data // spare.itemsize) % (2 * COILS) :][: count * COILS].reshape(count, COILS)


@compiled
def _unsort(first: int, last: int, quads: Quads, rank: NDArray[np.int64], samples: Samples) -> None:
    for sample in range(first, last):
        for coil in range(len(samples)):
            samples[coil, sample] = quads[rank[sample], coil]


@compiled
def _sort_conjugates(first: int, last: int, samples: Samples, rank: NDArray[np.int64], quads: Quads) -> None:
    for sample in range(first, last):
        for coil in range(COILS):
            quads[rank[sample], coil] = samples[coil, sample].conjugate() if coil < len(samples) else np.complex64(0)


@compiled
def _fill_planes(first: int, last: int, grid: Quads, image: Images, maps: Images, along_y: Pass, along_x: Pass) -> None:
    _, rows, columns, _ = grid.shape
    for z in range(first, last):
        for y in range(image.shape[1]):
            for coil in range(COILS):
                for x in range(image.shape[2]):
                    grid[z, y, x, coil] = maps[coil, z, y, x] * image[z, y, x] if coil < len(maps) else np.complex64(0)
        transform(grid, z * rows * columns, 1, image.shape[1], columns, along_x)
        transform(grid, z * rows * columns, columns, columns, 1, along_y)


@compiled
def _drain_planes(
    first: int, last: int, grid: Quads, total: Images, maps: Images, along_y: Pass, along_x: Pass
) -> None:
    _, rows, columns, _ = grid.shape
    for z in range(first, last):
        transform(grid, z * rows * columns, columns, columns, 1, along_y)
        transform(grid, z * rows * columns, 1, total.shape[1], columns, along_x)
        for y in range(total.shape[1]):
            row, result = grid[z, y], total[z, y]
            for coil in range(len(maps)):
                sensitivity = maps[coil, z, y]
                for x in range(len(result)):
                    result[x] += sensitivity[x] * row[x, coil]


@compiled
def _transform_along_z(first: int, last: int, grid: Quads, along_z: Pass) -> None:
    _, rows, columns, _ = grid.shape
    transform(grid, first * columns, rows * columns, (last - first) * columns, 1, along_z)
