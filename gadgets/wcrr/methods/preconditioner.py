"""The inverse of a circulant model of the cost function's Hessian."""

import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from wcrr.data.support import Support
from wcrr.operators.fourier import AXES, fft_in_place
from wcrr.priors.wcrr.regulariser import RidgeRegulariser
from wcrr.priors.wcrr.spectrum import power_spectrum
from wcrr.solvers.common import LinearMap

STIFF_SHARE = 0.35
"""About this share of the filters' responses lie in the steep middle of the potential."""

REAL_SHARE, IMAGINARY_SHARE = 0.3, 1.6
"""The same for each part of an image. The imaginary one has hardly an edge, and an adaptation raises its weights."""

DENSITY_FLOOR = 0.02


def preconditioner(density: Tensor, regulariser: RidgeRegulariser, lambda_: float, support: Support) -> LinearMap:
    """Return an approximate inverse of the Hessian of the data term plus lambda times `regulariser`.

    density: (z, y, x) in the order of an FFT, the data term's weight in each cell of k-space.
    """
    grid = _fft_grid(support)
    stiffness = power_spectrum(list(regulariser.turned_layers(support.shape)), regulariser.beta, grid.shape)
    return _inverse(density, stiffness.mul_(lambda_ * STIFF_SHARE), grid)


def split_preconditioner(density: Tensor, regulariser: RidgeRegulariser, lambda_: float, support: Support) -> LinearMap:
    """Return a `preconditioner` that knows how much stiffer the prior is in the imaginary part than in the real one.

    That couples each frequency k to -k, so it inverts a 2 x 2 matrix for each such pair.
    """
    grid, cascades = _fft_grid(support), list(regulariser.turned_layers(support.shape))
    real, imaginary = (
        power_spectrum([[first[:, [part]], *rest] for first, *rest in cascades], factor * regulariser.beta, grid.shape)
        for part, factor in enumerate((lambda_ * REAL_SHARE / 2, lambda_ * IMAGINARY_SHARE / 2))
    )
    diagonal = _data_spectrum(density, grid).add_(real).add_(imaginary)
    opposite, coupling = _at_minus_k(diagonal), imaginary.sub_(real)
    # The FFTs have no scale of their own.
    determinant = diagonal.mul_(opposite).sub_(coupling**2).mul_(diagonal.numel())
    of_itself, of_opposite = opposite.div_(determinant)[..., None], coupling.div_(determinant)[..., None]

    def precondition(image: Tensor) -> Tensor:
        spectrum = _spectrum(image, grid)
        mirrored = torch.view_as_real(_at_minus_k(spectrum).conj_physical_())
        torch.view_as_real(spectrum).mul_(of_itself).addcmul_(mirrored, of_opposite)
        return grid.pack(fft_in_place(spectrum, AXES, inverse=True)).view(image.shape)

    return precondition


def tikhonov_preconditioner(density: Tensor, weight: float, support: Support) -> LinearMap:
    """Return an approximate inverse of the Hessian of the data term plus weight / 2 |x|^2."""
    return _inverse(density, weight, _fft_grid(support))


def _fft_grid(support: Support) -> Support:
    depth, rows, columns = (next_fast_len(side.stop - side.start, real=True) for side in support.box)
    return support.moved_to((depth, rows, columns))


def _at_minus_k(spectrum: Tensor) -> Tensor:
    z, y, x = (-torch.arange(size, device=spectrum.device) % size for size in spectrum.shape)
    return spectrum[z[:, None, None], y[:, None], x]


def _inverse(density: Tensor, stiffness: Tensor | float, grid: Support) -> LinearMap:
    inverse = _data_spectrum(density, grid).add_(stiffness).mul_(math.prod(grid.shape)).reciprocal_()[..., None]

    def precondition(image: Tensor) -> Tensor:
        torch.view_as_real(spectrum := _spectrum(image, grid)).mul_(inverse)
        return grid.pack(fft_in_place(spectrum, AXES, inverse=True)).view(image.shape)

    return precondition


def _spectrum(image: Tensor, grid: Support) -> Tensor:
    return fft_in_place(grid.unpack(image.clone() if grid.is_whole else image), AXES)


def _data_spectrum(density: Tensor, grid: Support) -> Tensor:
    return blurred(density, grid.shape).add_(DENSITY_FLOOR * density.mean())


def blurred(density: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return `density` blurred by about one cell, as the coil maps blur k-space, on the grid of an FFT of `shape`."""
    for axis, length in enumerate(shape):
        cells = density.shape[axis]
        nearest = (torch.fft.fftfreq(length, device=density.device) * cells).round().long()
        below, here, above = (density.index_select(axis, (nearest + shift) % cells) for shift in (-1, 0, 1))
        density = here.lerp_(below.lerp_(above, 0.5), 0.5)
    return density
