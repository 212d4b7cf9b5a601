"""Smooth fields from a coarse grid to a fine one."""

import torch
from torch import Tensor

from wcrr.mri.kspace import Shape


def voxel_places(shape: Shape, counts: Shape) -> list[Tensor]:
    """Per axis, `counts` even steps from the first voxel of `shape` to its last, in fields of view from the centre."""
    return [(torch.linspace(0, size - 1, count) - size // 2) / size for size, count in zip(shape, counts, strict=True)]


def upsample(field: Tensor, shape: Shape) -> Tensor:
    """From (z, y, x) at the `voxel_places` of `shape` to all of its voxels, by cubic interpolation."""
    for size in reversed(shape):
        field = torch.tensordot(_lagrange(field.shape[-1], size).to(field), field, ([1], [2]))
    return field


def _lagrange(coarse: int, fine: int) -> Tensor:
    """(fine, coarse): the weights of the polynomial through the four nearest points. Torch has no tricubic."""
    order, position = min(4, coarse), torch.linspace(0, coarse - 1, fine)
    first = (position.floor() - 1).clamp(0, coarse - order)
    weights = torch.ones(fine, order)
    for point in range(order):
        for other in set(range(order)) - {point}:
            weights[:, point] *= (position - first - other) / (point - other)
    return torch.zeros(fine, coarse).scatter_(1, first.long()[:, None] + torch.arange(order), weights)
