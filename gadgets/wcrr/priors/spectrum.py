"""The filters in the frequency domain."""

import torch
from torch import Tensor
from torch.nn.functional import conv_transpose3d

from wcrr.priors.ridges import Layers


def compose(layers: Layers) -> Tensor:
    """The whole cascade as one cross-correlation, (filter, 2, n, n, n) with n = 2 layers + 1."""
    filters = layers[-1]
    for layer in reversed(layers[:-1]):
        filters = conv_transpose3d(filters, layer)
    return filters


def spectral_norm(layers: Layers, grid: int = 96) -> Tensor:
    """The norm of W: the root of the largest eigenvalue of its 2 x 2 symbol, over grid^3 frequencies."""
    real, imaginary = torch.fft.rfftn(compose(layers), s=(grid,) * 3).unbind(1)
    first, second = ((part.conj() * part).real.sum(0) for part in (real, imaginary))
    cross = (real.conj() * imaginary).sum(0)
    spread = torch.stack([(first - second) / 2, cross.real, cross.imag]).norm(dim=0)
    return ((first + second) / 2 + spread).max().sqrt()


def power_spectrum(layers: Layers, factors: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The sum over filters of factors[j] |W_j(k)|^2, for the real and for the imaginary part of an image.

    Returns (2, z, y, x // 2 + 1), at the frequencies of an `rfftn` of `shape`.
    """
    filters = compose(layers)
    lags = 2 * filters.shape[-1] - 1
    power = torch.fft.fftn(filters, s=(lags,) * 3).abs().square()
    # A few lags of autocorrelation give the spectrum on any grid, with no FFT of the image's size.
    spectrum = torch.fft.ifftn(torch.einsum("j,jczyx->czyx", factors, power), dim=(1, 2, 3))
    lag = torch.fft.fftfreq(lags, 1 / lags, device=filters.device)
    for frequencies in (torch.fft.fftfreq(shape[0]), torch.fft.fftfreq(shape[1]), torch.fft.rfftfreq(shape[2])):
        waves = torch.exp(-2j * torch.pi * torch.outer(lag, frequencies.to(lag)))
        spectrum = torch.tensordot(spectrum, waves, ([1], [0]))
    return spectrum.real.clamp_min(0)
