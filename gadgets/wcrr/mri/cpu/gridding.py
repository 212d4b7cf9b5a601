"""Kaiser-Bessel interpolation between a periodic grid of quads and the samples (Beatty et al., IEEE TMI 24:799)."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wcrr.compilation import compiled
from wcrr.mri.cpu.fft import Quads
from wcrr.mri.cpu.quad import load, prefetch, store, zero
from wcrr.mri.kspace import Shape

WIDTH, OVERSAMPLING = 6, 1.25
"""Together they give a relative error of about 1e-3."""
TILE, AHEAD = 4, 16
"""Grid steps: the side of a tile in z and y, and how far along x its rows are prefetched."""
TABLE = 4096
"""Kernel values per grid step."""


class Stencils(NamedTuple):
    """The grid points around each sample. Samples are sorted by tile, so that neighbours share the cache."""

    corners: NDArray[np.int32]
    """(sample, 3): the lowest grid point along z, y and x."""
    offsets: NDArray[np.int16]
    """(sample, 3): rows of `weights`."""
    weights: NDArray[np.float32]
    """(3, TABLE + 1, WIDTH)."""


def plan_stencils(trajectory: Tensor, shape: Shape, grid: Shape) -> tuple[Stencils, Tensor, list[Tensor]]:
    """The stencils; the order of the samples in them; and per axis, the factor on the image that undoes the kernel."""
    size = torch.tensor(grid)
    lowest = trajectory.double() * size - WIDTH / 2
    corners = lowest.ceil()
    offsets = ((corners - lowest) * TABLE).round().short()
    corners = corners.long() % size
    order = ((corners[:, 0] // TILE * grid[1] + corners[:, 1] // TILE) * grid[2] + corners[:, 2]).argsort()

    distance = torch.arange(TABLE + 1).double()[:, None] / TABLE + torch.arange(WIDTH) - WIDTH / 2
    weights, corrections = [], []
    for voxels, length in zip(shape, grid, strict=True):
        beta = math.pi * math.sqrt((WIDTH * (1 - voxels / length / 2)) ** 2 - 0.8)
        peak = math.sinh(beta) * WIDTH / beta
        weights.append(torch.i0(beta * (1 - (2 * distance / WIDTH) ** 2).clamp(min=0).sqrt()) / peak)
        root = (beta**2 - (math.pi * WIDTH * (torch.arange(voxels).double() - voxels // 2) / length) ** 2).sqrt()
        corrections.append((peak * root / (WIDTH * root.sinh()) / math.sqrt(voxels)).float())
    stencils = Stencils(corners[order].int().numpy(), offsets[order].numpy(), torch.stack(weights).float().numpy())
    return stencils, order, corrections


@compiled
def _wrapped(index: int, length: int) -> int:
    return index - length if index >= length else index


@compiled
def interpolate(first: int, last: int, grid: Quads, stencils: Stencils, samples: Quads) -> None:
    """Read the samples first .. last - 1 off `grid`, (z, y, x, COILS)."""
    depth, rows, columns, _ = grid.shape
    corners, offsets, weights = stencils
    for sample in range(first, last):
        z0, y0, x0 = corners[sample, 0], corners[sample, 1], corners[sample, 2]
        oz, oy, ox = np.uint16(offsets[sample, 0]), np.uint16(offsets[sample, 1]), np.uint16(offsets[sample, 2])
        total = zero()
        for i in range(WIDTH):
            plane = zero()
            for j in range(WIDTH):
                row = (_wrapped(z0 + i, depth) * rows + _wrapped(y0 + j, rows)) * columns
                prefetch(grid, row + x0 + AHEAD)
                line = zero()
                for k in range(WIDTH):
                    line = line + load(grid, row + _wrapped(x0 + k, columns)) * weights[2, ox, k]
                plane = plane + line * weights[1, oy, j]
            total = total + plane * weights[0, oz, i]
        store(samples, sample, total)


@compiled
def spread(first: int, last: int, grid: Quads, stencils: Stencils, samples: Quads) -> None:
    """The transpose of `interpolate`, for the planes first .. last - 1 alone, so that threads never collide."""
    depth, rows, columns, _ = grid.shape
    corners, offsets, weights = stencils
    for index in range(first * rows * columns, last * rows * columns):
        store(grid, index, zero())
    for sample in range(len(corners)):
        z0, y0, x0 = corners[sample, 0], corners[sample, 1], corners[sample, 2]
        oz, oy, ox = np.uint16(offsets[sample, 0]), np.uint16(offsets[sample, 1]), np.uint16(offsets[sample, 2])
        along_x = (
            weights[2, ox, 0],
            weights[2, ox, 1],
            weights[2, ox, 2],
            weights[2, ox, 3],
            weights[2, ox, 4],
            weights[2, ox, 5],
        )  # A tuple stays in registers, although the stores below might alias the table.
        for i in range(WIDTH):
            z = _wrapped(z0 + i, depth)
            if first <= z < last:
                plane = load(samples, sample) * weights[0, oz, i]
                for j in range(WIDTH):
                    row, line = (z * rows + _wrapped(y0 + j, rows)) * columns, plane * weights[1, oy, j]
                    prefetch(grid, row + x0 + AHEAD)
                    for k in range(WIDTH):
                        index = row + _wrapped(x0 + k, columns)
                        store(grid, index, load(grid, index) + line * along_x[k])
