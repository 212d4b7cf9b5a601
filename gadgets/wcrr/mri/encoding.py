"""The multi-coil encoding A x = F(S_c x)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from wcrr.mri.cpu.encoding import CpuEncoding
from wcrr.mri.nufft import Nufft, on_grid, plan_nufft

BATCH_VOXELS = 2**21
"""Coils go through the NUFFT together up to this many voxels: small images save calls, large ones save memory."""


@dataclass(frozen=True)
class Encoding:
    nufft: Nufft
    maps: Tensor
    """(coil, z, y, x) complex64."""

    def forward(self, image: Tensor) -> Tensor:
        """(z, y, x) to (coil, sample)."""
        return torch.cat([self.nufft.forward(self.maps[coils] * image) for coils in self._batches()])

    def adjoint(self, samples: Tensor) -> Tensor:
        """(coil, sample) to (z, y, x)."""
        # Summing S conj(u) and conjugating once spares a conjugated copy of each map.
        total = torch.zeros_like(self.maps[0])
        for coils in self._batches():
            images = self.nufft.adjoint(samples[coils]).conj_physical_()
            for sensitivity, image in zip(self.maps[coils], images, strict=True):
                total.addcmul_(sensitivity, image)
        return total.conj_physical_()

    def _batches(self) -> Iterator[slice]:
        size = max(1, BATCH_VOXELS // math.prod(self.nufft.shape))
        return (slice(first, first + size) for first in range(0, len(self.maps), size))


def plan_encoding(trajectory: Tensor, maps: Tensor) -> Encoding | CpuEncoding:
    """The fastest encoding for `trajectory`, (sample, 3) in cycles per voxel, and `maps`, (coil, z, y, x)."""
    coils, depth, rows, columns = maps.shape
    shape = depth, rows, columns
    if maps.device.type == "cpu" and coils > 1 and min(shape) > 1 and not on_grid(trajectory, shape).all():
        return CpuEncoding(trajectory, maps)
    return Encoding(plan_nufft(trajectory, shape), maps)
