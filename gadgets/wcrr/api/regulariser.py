"""The learned regulariser on a caller's arrays."""

import math
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from wcrr.api.arguments import AnyArray, Array, Axes, as_tensor, described, finite_array, like
from wcrr.data.support import Support
from wcrr.errors import WcrrError
from wcrr.methods.cost_function import CostFunction, Distance
from wcrr.methods.stages import block_weights
from wcrr.methods.strength import LEVEL, CellNoise, automatic_strength, signal_level
from wcrr.methods.wcrr import proximal_point
from wcrr.priors.wcrr.fast import fastest
from wcrr.priors.wcrr.regulariser import RidgeRegulariser
from wcrr.priors.wcrr.weights_file import DEFAULT_WEIGHTS, load_weights
from wcrr.solvers.common import run_until_converged
from wcrr.solvers.minres import minres

USUAL_SNR = 25.0
"""The signal's level over sigma, where the caller gives no level."""


class Regulariser:
    """The weakly convex ridge regulariser R (Wache et al., arXiv 2603.27158), for complex images with three axes.

    R is scaled so that the minimum of |x - y|^2 / 2 + R(x) is the denoised y. On tensors it works with autograd.

    sigma: the complex standard deviation of the noise, in the unit of the image.
    level: the 99th percentile of the object's magnitude, in the same unit. It selects the shape of the potentials.
    voxel_weights: the shape of the image, 0 or more. They multiply the penalty at each voxel.
    first_image: an estimate of the image, whose edges and textures the potentials then spare. Autograd ignores it.
    weights: a file from `wcrr train`, or one of the paper's checkpoints.
    """

    def __init__(
        self,
        sigma: float,
        *,
        level: float | None = None,
        voxel_weights: AnyArray | None = None,
        first_image: AnyArray | None = None,
        weights: str | Path | None = None,
    ) -> None:
        sigma = _positive(sigma, "sigma")
        self._gain = LEVEL / (USUAL_SNR * sigma if level is None else _positive(level, "level"))
        self._weights = load_weights(Path(weights or DEFAULT_WEIGHTS))
        self._noise = noise = CellNoise(sigma * self._gain / math.sqrt(2), samples_per_cell=1, coverage=1)
        self._lambda, self._sigma = map(float, automatic_strength(self._weights, noise))
        self._voxel_weights = None if voxel_weights is None else finite_array(voxel_weights, "voxel_weights").detach()
        if (given := self._voxel_weights) is not None and bool((given.imag != 0).any() | (given.real < 0).any()):
            raise WcrrError("voxel_weights has negative or complex values, but numbers of 0 or more are expected.")
        self._block_weights, self._shape = None, None if given is None else given.shape
        if first_image is not None:
            self._block_weights = self._adapted_to(first := finite_array(first_image, "first_image", self._shape))
            self._shape = first.shape

    def value(self, image: AnyArray) -> Tensor | float:
        """Return R(image): a float, or for a tensor, a tensor with no axes."""
        point, regulariser, _ = self._prepared(image)
        value = (
            regulariser.value(point) if point.requires_grad else fastest(regulariser, point.shape).evaluate(point)[0]
        )
        value = torch.as_tensor(value, dtype=torch.float64, device=point.device) * (self._lambda / self._gain**2)
        return value if isinstance(image, Tensor) else float(value)

    def gradient(self, image: Array) -> Array:
        """Return the derivative of R by the real part of the image, plus i times that by the imaginary part."""
        point, regulariser, axes = self._prepared(image)
        gradient = (regulariser if point.requires_grad else fastest(regulariser, point.shape)).evaluate(point)[1]
        return like(axes.outwards(gradient) * (self._lambda / self._gain), image)

    def prox(self, image: Array, step: float = 1.0) -> Array:
        """Return the proximal point: the x that minimises |x - image|^2 / 2 + step R(x)."""
        point, regulariser, axes = self._prepared(image)
        result = _Proximal.apply(point, regulariser, self._lambda * _positive(step, "step"))
        return like(axes.outwards(result) / self._gain, image)

    def _prepared(self, image: object) -> tuple[Tensor, RidgeRegulariser, Axes]:
        given, values = self._voxel_weights, finite_array(image, "image", self._shape)
        if values.ndim != 3 or not values.numel():
            found = described(as_tensor(image, "image"))
            raise WcrrError(f"image is {found}, but three axes are expected. For one slice, pass image[..., None].")
        axes, regulariser = Axes(values.shape), self._weights.to(values.device).at(self._sigma)
        if given is not None:
            regulariser = replace(regulariser, voxel_weights=axes.inwards(given.real).to(values.device))
        if self._block_weights is not None:
            regulariser = replace(regulariser, block_weights=self._block_weights.to(values.device))
        return axes.inwards(values) * self._gain, regulariser, axes

    @torch.no_grad()
    def _adapted_to(self, image: Tensor) -> Tensor | None:
        if not self._weights.adaptation:
            return None
        point = self._prepared(image.detach())[0]
        weights, support = self._weights.to(point.device), Support.whole(point.shape, point.device)
        return block_weights(weights, self._sigma, self._noise, point, support)


def denoise(image: Array, sigma: float, *, weights: str | Path | None = None) -> Array:
    """Return a complex image with three axes, without its white noise of complex standard deviation `sigma`."""
    values = finite_array(image, "image").detach()
    level = signal_level(values) if values.any() else None
    first = Regulariser(sigma, level=level, weights=weights).prox(values)
    return Regulariser(sigma, level=level, first_image=first, weights=weights).prox(image)


def _positive(number: object, name: str) -> float:
    value = number.item() if isinstance(number, Tensor) and number.numel() == 1 else number
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise WcrrError(f"{name} is {number!r}, but a number above 0 is expected.")
    return float(value)


class _Proximal(torch.autograd.Function):
    """The proximal map. By the implicit function theorem, its derivative is the inverse of the Hessian."""

    @staticmethod
    def forward(context: Any, image: Tensor, regulariser: RidgeRegulariser, lambda_: float) -> Tensor:
        context.cost = CostFunction(Distance(image.detach()), fastest(regulariser, image.shape), lambda_)
        context.save_for_backward(point := proximal_point(image.detach(), regulariser, lambda_).clone())
        return point

    @staticmethod
    def backward(context: Any, change: Tensor) -> tuple[Tensor, None, None]:
        iterates = minres(context.cost.hessian(context.saved_tensors[0].detach()), change.resolve_conj())
        return run_until_converged(iterates, torch.zeros_like(change), 1e-4, 200, patience=2).point, None, None
