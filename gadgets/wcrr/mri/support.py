"""The voxels that a reconstruction works on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wcrr.mri.kspace import Shape

Rows = NDArray[np.int64]
"""(z, y, 3): each row's first x, its last x + 1, and the offset at which its voxel x is packed[offset + x]."""


@dataclass(frozen=True)
class Support:
    """One stretch of each row along x. A packed image holds those voxels alone, in order, and is 0 elsewhere."""

    shape: Shape
    rows: Rows
    mask: Tensor | None
    """(z, y, x) bool, or None for every voxel. An image that is not packed then serves as well."""

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> Self:
        depth, rows, columns = shape
        return cls((depth, rows, columns), _rows(np.zeros((depth, rows)), np.full((depth, rows), columns)), None)

    @classmethod
    def around(cls, voxels: Tensor) -> Self:
        """From the first to the last of each row's `voxels`, (z, y, x) bool. Without any, it is whole."""
        depth, rows, columns = voxels.shape
        used = voxels.any(2)
        starts, ends = voxels.byte().argmax(2) * used, (columns - voxels.flip(2).byte().argmax(2)) * used
        if int((ends - starts).sum()) in (0, voxels.numel()):
            return cls.whole(voxels.shape)
        x = torch.arange(columns, device=voxels.device)
        mask = (starts[..., None] <= x) & (x < ends[..., None])
        return cls((depth, rows, columns), _rows(starts.numpy(force=True), ends.numpy(force=True)), mask)

    @cached_property
    def size(self) -> int:
        return int((self.rows[..., 1] - self.rows[..., 0]).sum())

    @cached_property
    def box(self) -> tuple[slice, slice, slice]:
        """The smallest block that holds it."""
        z, y = np.nonzero(self.rows[..., 1])
        starts, ends, _ = self.rows[z, y].T
        return slice(z.min(), z.max() + 1), slice(y.min(), y.max() + 1), slice(starts.min(), ends.max())

    def pack(self, image: Tensor) -> Tensor:
        """(z, y, x) to (voxel,)."""
        return image if self.mask is None else image[self.mask]

    def unpack(self, packed: Tensor) -> Tensor:
        """(voxel,) to (z, y, x)."""
        if self.mask is None:
            return packed.reshape(self.shape)
        return packed.new_zeros(self.shape).masked_scatter_(self.mask, packed)


def _rows(starts: np.ndarray, ends: np.ndarray) -> Rows:
    offsets = (ends - starts).cumsum().reshape(ends.shape) - ends
    return np.stack([starts, ends, offsets], -1).astype(np.int64)
