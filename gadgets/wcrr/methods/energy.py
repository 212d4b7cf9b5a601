"""The energy that WCRR minimises, data term + lambda R, with its Hessian and a preconditioner for it."""

from typing import Protocol

import torch
from torch import Tensor

from wcrr.priors.fast import fastest
from wcrr.priors.ridges import QUARTER_TURNS, Ridges
from wcrr.priors.spectrum import power_spectrum
from wcrr.solvers.common import LinearMap

STIFF_SHARE = 0.2
"""About this share of the filters' responses lie in the steep middle of the potential."""

DENSITY_FLOOR = 0.02


class Fidelity(Protocol):
    """A quadratic data term."""

    def evaluate(self, image: Tensor) -> tuple[float, Tensor]: ...

    def normal(self, image: Tensor) -> Tensor: ...


class Energy:
    def __init__(self, fidelity: Fidelity, ridges: Ridges, lambda_: float, shape: tuple[int, ...]) -> None:
        self._fidelity, self._ridges, self._lambda = fidelity, ridges, lambda_
        self._regulariser = fastest(ridges, shape)

    def evaluate(self, image: Tensor) -> tuple[float, Tensor]:
        """The value and the gradient at `image`, (z, y, x) complex."""
        misfit, gradient = self._fidelity.evaluate(image)
        penalty, pull = self._regulariser.evaluate(image)
        return misfit + self._lambda * penalty, gradient.add_(pull, alpha=self._lambda)

    def hessian(self, image: Tensor) -> LinearMap:
        bend = self._regulariser.hessian(image)
        return lambda direction: self._fidelity.normal(direction).add_(bend(direction), alpha=self._lambda)

    def preconditioner(self, density: Tensor) -> LinearMap:
        """The inverse of a circulant model of the Hessian, one for the real and one for the imaginary part.

        density: (z, y, x) in the order of an FFT, the data term's weight in each cell of k-space.
        """
        shape, axes = tuple(density.shape), (0, 1, 2)
        floor = DENSITY_FLOOR * density.mean()
        # A real image sees k and -k alike, and the coil maps blur k-space by about one cell.
        density = (density + density.flip(axes).roll((1, 1, 1), axes)) / 2
        for axis in axes:
            density = density / 2 + (density.roll(1, axis) + density.roll(-1, axis)) / 4
        diagonal = density[..., : shape[2] // 2 + 1] + floor
        stiffness = self._lambda * STIFF_SHARE * self._ridges.beta / len(QUARTER_TURNS)
        for layers in self._ridges.turned_layers(shape):
            diagonal = diagonal + power_spectrum(layers, stiffness, shape)
        inverse = 1 / diagonal

        def precondition(image: Tensor) -> Tensor:
            spectra = torch.fft.rfftn(torch.stack([image.real, image.imag]), s=shape)
            return torch.complex(*torch.fft.irfftn(spectra.mul_(inverse), s=shape))

        return precondition
