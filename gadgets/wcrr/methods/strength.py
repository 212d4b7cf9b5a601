"""The automatic strength: lambda and sigma from the noise, the signal's level and the sampling."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from wcrr.data.sampling import SHELLS, Sampling
from wcrr.data.support import Support
from wcrr.priors.wcrr.adaptation import TISSUE
from wcrr.priors.wcrr.regulariser import block_means
from wcrr.priors.wcrr.weights import Weights

LEVEL = 0.6
"""The regulariser sees images scaled to this signal level."""

NOISE_RANGE = (1e-3, 1.0)
"""Below it, the errors of the model outweigh the noise. Above it there is no signal."""

MOST_MISFIT = 1.3
"""A residual of more than this many times the noise shows an error of the model."""
KNEE = 10.0
"""Beyond this many times the noise's, only the root of a variance counts, or the prior would flatten the contrast."""
SHELLS_PER_OCTAVE = 3

SLICE_FACTOR = 2.0
"""In one slice, the filters that look across slices see nothing. This lambda was best on slices of training heads."""

USUAL_WEIGHT, USUAL_WEIGHT_OF_SLICE, IMAGE_FACTORS = 1.9, 2.1, (0.8, 2.0)
"""Of `follow_image`. They were fitted to the best strengths of sharp and smoothed training heads."""
AIR = 0.07 * LEVEL
"""A darker block is taken for air."""


@dataclass(frozen=True)
class Strength:
    """A prior's weight and noise level, for an orthonormal NUFFT and an image that is scaled to LEVEL.

    Each is 0 for a method that does not have it.
    """

    lambda_: float = 0.0
    sigma: float = 0.0

    def __str__(self) -> str:
        return ", ".join(f"{name} {value:.4g}" for name, value in self.by_property().items())

    def by_property(self) -> dict[str, float]:
        """Return the values that the method has, under the names of their properties."""
        return {name.removesuffix("_"): value for name, value in vars(self).items() if value}


@dataclass(frozen=True)
class CellNoise:
    """The noise in a typical cell of k-space, which every rule for a strength goes by.

    Sending every shot twice halves the noise's variance and doubles the data term, so the rules work on the noise
    of a typical k-space cell, and lambda grows with the samples in that cell.
    """

    std: float
    """In the real or the imaginary part, with the image at LEVEL."""
    samples_per_cell: float
    coverage: float
    """The share of the cells that hold a sample."""
    shell_coverage: tuple[float, ...] = (1.0,) * SHELLS
    """The same in each shell of k-space."""


def cell_noise(noise_std: float, sampling: Sampling) -> CellNoise:
    """Return the noise of a cell from the complex standard deviation of one sample, with the image at LEVEL."""
    samples_per_cell = sampling.samples_per_cell
    return CellNoise(
        min(max(noise_std / math.sqrt(2 * samples_per_cell), NOISE_RANGE[0]), NOISE_RANGE[1]),
        samples_per_cell,
        sampling.coverage,
        sampling.shell_coverage,
    )


def signal_level(image: Tensor) -> float:
    """Return the 99th percentile of the object's magnitude, however little of the field of view it fills."""
    magnitude = image.abs().flatten()
    bright = magnitude[magnitude >= 0.1 * _percentile(magnitude, 99.9)]
    return _percentile(bright, 99) or float(magnitude.max())


def automatic_strength(
    weights: Weights, noise: CellNoise, is_slice: bool = False, cartesian: bool = False
) -> tuple[Tensor, Tensor]:
    """Return WCRR's lambda and sigma for a volume or a slice, by the rule that its weights were trained under."""
    conditions = weights.strength_rule.new_tensor([1, math.log(noise.std), math.log(noise.coverage)])
    lambda_, sigma = torch.exp(weights.strength_rule @ conditions)
    # Without an adaptation, the factor did not help a slice of Cartesian lines.
    is_stronger = is_slice and (weights.adaptation or not cartesian)
    return lambda_ * noise.samples_per_cell * (SLICE_FACTOR if is_stronger else 1), sigma


def follow_image(block_weights: Tensor, image: Tensor, support: Support) -> Tensor:
    """Scale `block_weights`, (z, y, x, rotation, filter), in place: up for a smooth packed `image`, and else down.

    Training puts sharp spots into smooth heads too, so the network alone smooths those less than is best.
    """
    brightness, is_slice = block_means(support.unpack(image.abs())[None])[0], min(support.shape) == 1
    tissue = brightness > TISSUE
    mean = (block_weights.mean((3, 4)) * tissue).sum() / tissue.sum().clamp_min(1)
    if is_slice:
        # The object needs a slice's larger lambda. In the air it would only wipe out the noise, and faint signal too.
        block_weights.clamp_max_(torch.where(brightness < AIR, 1 / SLICE_FACTOR, math.inf)[..., None, None])
    usual = USUAL_WEIGHT_OF_SLICE if is_slice else USUAL_WEIGHT
    return block_weights.mul_((mean / usual).clamp(*IMAGE_FACTORS))


def error_variance(residual: Tensor, signal: Tensor, radius: Tensor, weights: Tensor) -> Tensor | None:
    """Return each sample's variance, of the noise and the model's error together, or None if the noise explains all.

    All are (sample,). `residual`, `signal` and the result are powers over that of the noise. radius: in grid steps
    from k = 0. weights: the data term's. The error outweighs the noise where the signal is strong, so each shell of
    k-space has a variance of its own. One larger lambda for all would blur the fine detail too.
    """
    total, total_signal, count = (float((it * weights).double().sum()) for it in (residual, signal, 1))
    if not (total > MOST_MISFIT**2 * count and total_signal > 0):
        return None
    shell = radius.log1p().mul_(SHELLS_PER_OCTAVE / math.log(2)).long()
    seen, strong = (
        shell.bincount(it * weights) / shell.bincount(weights).clamp_min(1e-30) for it in (residual, signal)
    )
    # Where the samples are sparse the image absorbs the error. It is then taken as the same share of the signal.
    variance = torch.maximum(seen, 1 + (total - count) / total_signal * strong)
    return torch.minimum(variance, (KNEE * variance).sqrt()).to(weights)[shell]


def _percentile(values: Tensor, percent: float) -> float:
    # torch.quantile refuses more than 16 million values.
    return float(values.topk(max(1, round(len(values) * (1 - percent / 100))), sorted=False).values.min())
