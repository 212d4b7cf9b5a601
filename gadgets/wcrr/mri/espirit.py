"""ESPIRiT (Uecker et al., Magn Reson Med 71:990, 2014).

Written by hand because it needs only a Gram matrix and one small kernel per coil pair; library versions
transform every singular vector to the image's size, and take most of a reconstruction's time.
"""

import math

import torch
from torch import Tensor

from wcrr.mri.fourier import crop_or_pad, to_image
from wcrr.mri.kspace import Shape

POWER_ITERATIONS = 12
SIGNAL_SHARE = 0.5


def espirit(acs: Tensor, kernel: Shape, threshold: float, noise_std: float, grid: Shape) -> tuple[Tensor, Tensor]:
    """The maps, (coil, *grid), and their eigenvalues, (*grid), from the centre of k-space, (coil, z, y, x).

    Power iteration keeps the phase of its start. Started from the low-resolution coil images, the maps take up the
    image's own phase, and have none of the vortices that a reference coil has where it is blind.
    """
    peak = float(acs.abs().max())
    acs = acs / peak
    operator = _voxel_operators(_signal_space(acs, kernel, threshold, noise_std / peak), kernel, grid)
    maps = low_resolution(acs, grid).movedim(0, -1).unsqueeze(-1)
    for _ in range(POWER_ITERATIONS):
        maps = operator @ maps
        eigenvalue = torch.view_as_real(maps).square().sum((-3, -2, -1)).sqrt()
        maps /= eigenvalue.clamp_min(1e-30)[..., None, None]
    return maps.squeeze(-1).movedim(-1, 0), eigenvalue


def low_resolution(acs: Tensor, grid: Shape) -> Tensor:
    """Coil images, (coil, *grid), through a Hann window."""
    z, y, x = (torch.cos(math.pi * (torch.arange(n) - n // 2) / (n + 2)).square().to(acs) for n in acs.shape[1:])
    return to_image(crop_or_pad(acs * z[:, None, None] * y[:, None] * x, grid))


def _signal_space(acs: Tensor, kernel: Shape, threshold: float, noise_std: float) -> Tensor:
    """(coil * tap, vector): the singular vectors above `threshold` of the strongest, and above the noise."""
    windows, taps = acs, math.prod(kernel)
    for axis, size in enumerate(kernel, 1):
        windows = windows.unfold(axis, size, 1)
    rows = windows.movedim(0, 3).reshape(-1, len(acs) * taps)
    power, vectors = torch.linalg.eigh(rows.T @ rows.conj())
    noise = noise_std * (math.sqrt(rows.shape[0]) + math.sqrt(rows.shape[1]))
    count = int((power > max(threshold**2 * float(power[-1]), noise**2)).sum())
    # With no null space left, every direction would pass for a coil map.
    most = taps + round(SIGNAL_SHARE * (len(power) - taps))
    return vectors[:, -max(1, min(count, most)) :]


def _voxel_operators(space: Tensor, kernel: Shape, grid: Shape) -> Tensor:
    """(z, y, x, coil, coil): the projection onto `space`, averaged over its places, in the image domain."""
    taps = math.prod(kernel)
    coils = len(space) // taps
    projection = (space @ space.mH).view(coils, taps, coils, taps).permute(1, 3, 0, 2).reshape(taps * taps, -1)
    lags = [2 * size - 1 for size in kernel]
    tap = torch.cartesian_prod(*(torch.arange(size, device=space.device) for size in kernel))
    place = (tap[:, 0] * lags[1] + tap[:, 1]) * lags[2] + tap[:, 2]
    lag = (place[:, None] - place + math.prod(lags) // 2).flatten()
    operator = projection.new_zeros(math.prod(lags), coils * coils).index_add_(0, lag, projection / taps)
    operator = operator.view(*lags, -1)
    for count, size in zip(reversed(lags), reversed(grid), strict=True):
        turns = torch.outer(torch.arange(size) - size // 2, torch.arange(count) - count // 2) / size
        operator = torch.tensordot(torch.exp(2j * math.pi * turns).to(operator), operator, ([1], [2]))
    return operator.reshape(*grid, coils, coils)
