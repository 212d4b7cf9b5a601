"""Small round lesions."""

from collections.abc import Sequence

import torch
from torch import Tensor


def spot_profile(shape: Sequence[int], centre: Sequence[float], diameter: float) -> Tensor:
    """(z, y, x): about the share of each voxel that a ball fills. `centre` and `diameter` are in voxels."""
    z, y, x = ((torch.arange(size) - middle) ** 2 for size, middle in zip(shape, centre, strict=True))
    return (diameter / 2 + 0.5 - (z[:, None, None] + y[:, None] + x).sqrt()).clamp(0, 1)
