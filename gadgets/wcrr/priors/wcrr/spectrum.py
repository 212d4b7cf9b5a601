"""The filters in the frequency domain."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import conv_transpose3d, pad

from wcrr.priors.wcrr.regulariser import Layers

SLAB = 8
"""So many planes hold an image that clings to a face of the volume."""
BATCH = 128
"""The matrices of so many frequencies fit into the cache."""


def compose(layers: Layers) -> Tensor:
    """Return the whole cascade as one cross-correlation, (filter, 2, n, n, n) with n = 2 layers + 1."""
    filters = layers[-1]
    for layer in reversed(layers[:-1]):
        filters = conv_transpose3d(filters, layer)
    return filters


def spectral_norm(layers: Layers, grid: int = 96) -> Tensor:
    """Return the norm of W, inside a volume and at its faces, from `grid` frequencies along each axis.

    Each layer pads with zeros. At a face, terms that cancel elsewhere are therefore missing, and W can be larger.
    """
    # A frequency costs far more at the faces, so they get half as many.
    return torch.maximum(_inner_norm(layers, grid), _slab_norm(layers, grid // 2))


def _inner_norm(layers: Layers, grid: int) -> Tensor:
    """The root of the largest eigenvalue of the cascade's 2 x 2 symbol."""
    real, imaginary = torch.fft.rfftn(compose(layers), s=(grid,) * 3).unbind(1)
    first, second = ((part.conj() * part).real.sum(0) for part in (real, imaginary))
    cross = (real.conj() * imaginary).sum(0)
    spread = torch.stack([(first - second) / 2, cross.real, cross.imag]).norm(dim=0)
    return ((first + second) / 2 + spread).max().sqrt()


def _slab_norm(layers: Layers, grid: int) -> Tensor:
    """The norm on SLAB planes along any axis. Each frequency of the other two axes gives a small matrix."""
    turned = (torch.stack([layer.movedim(axis, 2) for axis in (2, 3, 4)], 3) for layer in layers)
    symbols = [torch.fft.rfft2(layer, s=(grid, grid)).flatten(3) for layer in turned]
    with torch.no_grad():
        batches = map(_slab_matrices, zip(*(symbol.split(BATCH, -1) for symbol in symbols), strict=True))
        largest = torch.cat([torch.linalg.eigvalsh(it.mH @ it)[:, -1] for it in batches]).argmax()
    return torch.linalg.matrix_norm(_slab_matrices([symbol[..., largest, None] for symbol in symbols])[0], 2)


def _slab_matrices(symbols: Sequence[Tensor]) -> Tensor:
    """From each layer's (output, input, tap, frequency) to the cascade's (frequency, filter x plane, part x plane)."""
    response = torch.eye(2 * SLAB).to(symbols[0]).view(1, 2, SLAB, -1)
    for symbol in symbols:
        response = torch.einsum("oitf,fipbt->fopb", symbol, pad(response, (0, 0, 1, 1)).unfold(2, 3, 1))
    return response.flatten(1, 2)


def power_spectrum(cascades: list[Layers], factors: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return the sum over filters of factors[j] |W_j(k)|^2, averaged over `cascades` and both parts of an image.

    Returns (z, y, x), at the frequencies of an FFT of `shape`.
    """
    filters = torch.cat([compose(layers) for layers in cascades], 1)
    lags = 2 * filters.shape[-1] - 1
    power = torch.fft.fftn(filters, s=(lags,) * 3).abs().square().mean(1)
    # A few lags of autocorrelation give the spectrum on any grid, with no FFT of the image's size.
    spectrum = torch.fft.ifftn(torch.tensordot(factors, power, 1))
    lag = torch.fft.fftfreq(lags, 1 / lags, device=filters.device)
    for length in shape:
        waves = torch.exp(-2j * torch.pi * torch.outer(lag, torch.fft.fftfreq(length, device=lag.device)))
        spectrum = torch.tensordot(spectrum, waves, ([0], [0]))
    return spectrum.real.clamp_min(0)
