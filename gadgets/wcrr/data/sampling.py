"""How densely a trajectory fills the cells of the Cartesian grid."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor

from wcrr.data.kspace import Shape

SHELL_RADII = (0.2, 0.35, 0.5)
"""In cycles per voxel: where one shell of k-space ends and the next begins."""
SHELLS = len(SHELL_RADII) + 1


@dataclass(frozen=True)
class Sampling:
    """The cells of the Cartesian grid that a trajectory's samples fall into."""

    cell: Tensor
    """(sample,) int64: the nearest grid point, as a flat index in the order of an FFT."""
    counts: Tensor
    """(z, y, x) float32: the samples in each cell, in the order of an FFT."""

    @classmethod
    def of(cls, trajectory: Tensor, shape: Shape) -> Self:
        """Return the sampling of `trajectory`, (sample, 3) in cycles per voxel, on the grid `shape`."""
        size = torch.tensor(shape, device=trajectory.device)
        # The offset sends the half steps of an oversampled readout all one way, whatever their rounding errors.
        steps = (trajectory * size + 0.51).floor().long() % size
        cell = (steps[:, 0] * shape[1] + steps[:, 1]) * shape[2] + steps[:, 2]
        return cls(cell, torch.bincount(cell, minlength=math.prod(shape)).view(shape).float())

    @property
    def coverage(self) -> float:
        """The share of the cells that hold a sample."""
        return float(self.counts.count_nonzero()) / self.counts.numel()

    @property
    def shell_coverage(self) -> tuple[float, ...]:
        """The same share in each shell of k-space, from the middle outwards."""
        z, y, x = (torch.fft.fftfreq(size, device=self.counts.device) ** 2 for size in self.counts.shape)
        squared, filled = z[:, None, None] + y[:, None] + x, self.counts > 0
        balls = (squared < radius**2 for radius in (0, *SHELL_RADII, 1))
        shells = (outer ^ inner for inner, outer in pairwise(balls))
        return tuple(int((filled & shell).count_nonzero()) / max(1, int(shell.count_nonzero())) for shell in shells)

    @property
    def samples_per_cell(self) -> float:
        """The samples in a typical cell that holds any: their geometric mean."""
        return float(self.counts[self.counts > 0].log().mean().exp())

    def capped(self, cap: float) -> Tensor:
        """Return `counts`, but no more than `cap` times the typical count. A cap of 0 is none."""
        return self.counts.clamp_max(cap * self.samples_per_cell) if cap else self.counts

    def weights(self, cap: float) -> Tensor:
        """Return a weight of at most 1 per sample, (sample,), such that each cell's add up to `capped(cap)`."""
        return self.capped(cap).flatten()[self.cell] / self.counts.flatten()[self.cell]
