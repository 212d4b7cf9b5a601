"""Coil compression by principal components (Buehrer et al., Magn Reson Med 57:1131, 2007)."""

import torch
from torch import Tensor

LOST_SIGNAL = 0.002
"""The share of the signal's energy that the automatic choice may drop."""
FEWEST, MOST = 8, 16
"""Virtual coils of the automatic choice. With fewer, unfolding suffers; with more, only the time grows."""


def compression_matrix(samples: Tensor, noise_std: float, coils: int | None = None) -> Tensor:
    """(virtual coil, coil), with orthonormal rows, so that white noise stays as it is. samples: (coil, sample)."""
    peak = float(torch.view_as_real(samples).abs().max())
    scaled = samples / peak
    energy, vectors = torch.linalg.eigh((scaled @ scaled.mH).to(torch.complex128))
    if coils is None:
        signal = (energy - samples.shape[1] * (noise_std / peak) ** 2).clamp(min=0)
        needed = int((signal.cumsum(0) > LOST_SIGNAL * signal.sum()).sum())
        alive = int((energy > 1e-9 * energy[-1]).sum())
        coils = min(max(needed, FEWEST), MOST, alive)
    return vectors.flip(1)[:, :coils].mH.to(samples).resolve_conj()
