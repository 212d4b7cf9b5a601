"""A cheaper cascade of convolutions that makes nearly the same filters."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Generator, Tensor

from wcrr.errors import WcrrError
from wcrr.operators.fourier import frequency_radius
from wcrr.priors.wcrr.regulariser import Layers
from wcrr.priors.wcrr.spectrum import compose

GRID = (12, 12, 12)
"""The frequencies at which the filters are compared."""
KNEE = 0.15
"""In cycles per voxel. Above it an image's spectrum falls, and so does the weight of an error."""
ITERATIONS = 800


def narrowed(layers: Layers, hidden_widths: Sequence[int], generator: Generator) -> Layers:
    """Return the cascade with these widths before its last layer whose filters fit those of `layers` best."""
    if len(hidden_widths) != len(layers) - 1:
        raise WcrrError(f"hidden_widths is {list(hidden_widths)}, but these weights need {len(layers) - 1} numbers.")
    weight = (frequency_radius(GRID) ** 2 + KNEE**2).rsqrt()

    def spectra(cascade: Layers) -> Tensor:
        return torch.view_as_real(torch.fft.fftn(compose(cascade), s=GRID) * weight)

    fitted = [_near_identity(*pair, generator) for pair in pairwise([2, *hidden_widths, len(layers[-1])])]
    optimiser = torch.optim.LBFGS(fitted, max_iter=ITERATIONS, history_size=30, line_search_fn="strong_wolfe")
    target = spectra(layers)

    def with_zero_mean() -> Layers:
        return [fitted[0] - fitted[0].mean((2, 3, 4), keepdim=True), *fitted[1:]]

    def error() -> Tensor:
        optimiser.zero_grad()
        (share := (spectra(with_zero_mean()) - target).square().sum() / target.square().sum()).backward()
        return share.detach()

    optimiser.step(error)
    return [layer.detach() for layer in with_zero_mean()]


def _near_identity(inputs: int, outputs: int, generator: Generator) -> Tensor:
    layer = 0.3 * torch.randn(outputs, inputs, 3, 3, 3, generator=generator) / (27 * inputs) ** 0.5
    layer[range(outputs), torch.arange(outputs) % inputs, 1, 1, 1] += 1
    return layer.requires_grad_()
