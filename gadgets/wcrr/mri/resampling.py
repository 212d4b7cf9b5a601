"""Smooth fields from a coarse grid to a fine one over the same field of view."""

import torch
from torch import Tensor

from wcrr.mri.kspace import Shape


def upsample(field: Tensor, shape: Shape) -> Tensor:
    """(z, y, x) to `shape`, by periodic cubic interpolation, with the origin kept at N // 2."""
    for size in reversed(shape):
        field = torch.tensordot(_cubic(field.shape[-1], size).to(field), field, ([1], [2]))
    return field


def _cubic(coarse: int, fine: int) -> Tensor:
    """(fine, coarse): Catmull-Rom weights."""
    position = (torch.arange(fine) - fine // 2) * coarse / fine + coarse // 2
    neighbours = position.floor()[:, None] + torch.arange(-1, 3)
    d = (neighbours - position[:, None]).abs()
    weights = torch.where(d < 1, 1 - 2.5 * d**2 + 1.5 * d**3, 2 - 4 * d + 2.5 * d**2 - 0.5 * d**3)
    return torch.zeros(fine, coarse).scatter_add_(1, neighbours.long() % coarse, weights)
