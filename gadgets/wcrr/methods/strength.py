"""The automatic strength: lambda and sigma from the noise, the signal's level and the sampling."""

import math

import torch
from torch import Tensor

from wcrr.mri.sampling import Sampling
from wcrr.priors.weights import Weights

LEVEL = 0.6
"""The regulariser sees images scaled to this signal level."""

NOISE_RANGE = (1e-3, 1.0)
"""Below it, the errors of the model outweigh the noise. Above it there is no signal."""


def signal_level(image: Tensor) -> float:
    """The 99th percentile of the object's magnitude, however little of the field of view it fills."""
    magnitude = image.abs().flatten()
    bright = magnitude[magnitude >= 0.1 * _percentile(magnitude, 99.9)]
    return _percentile(bright, 99) or float(magnitude.max())


def automatic_strength(weights: Weights, noise_std: float, sampling: Sampling) -> tuple[Tensor, Tensor]:
    """Lambda and sigma. noise_std: the complex standard deviation of one sample, with the image at LEVEL.

    Sending every shot twice halves the noise's variance and doubles the data term, so the rule works on the noise
    of a typical k-space cell, and lambda grows with the samples in that cell.
    """
    noise = min(max(noise_std / math.sqrt(2 * sampling.depth), NOISE_RANGE[0]), NOISE_RANGE[1])
    conditions = weights.strength_rule.new_tensor([1, math.log(noise), math.log(sampling.coverage)])
    lambda_, sigma = torch.exp(weights.strength_rule @ conditions)
    return lambda_ * sampling.depth, sigma


def _percentile(values: Tensor, percent: float) -> float:
    # torch.quantile refuses more than 16 million values.
    return float(values.topk(max(1, round(len(values) * (1 - percent / 100))), sorted=False).values.min())
