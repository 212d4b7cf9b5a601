"""The learnable parameters, and the constraints that make weights of them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor, nn

from wcrr.errors import WcrrError
from wcrr.priors.wcrr.adaptation import Adaptation
from wcrr.priors.wcrr.regulariser import QUARTER_TURNS
from wcrr.priors.wcrr.spectrum import spectral_norm
from wcrr.priors.wcrr.weights import Weights
from wcrr.priors.wcrr.weights_file import load_weights
from wcrr.training.draws import Draws
from wcrr.training.narrowing import narrowed
from wcrr.training.recipe import Recipe

TYPICAL_NOISE, TYPICAL_COVERAGE = 0.012, 0.2
CONVOLUTIONS = 2
"""Of an adaptation."""
NETWORK_PACE = 1.5
"""An adaptation starts from nothing, and so learns this many times as fast as the filters."""


def noise_levels(recipe: Recipe) -> Tensor:
    """Return the noise levels at the splines' knots, (knot,), evenly spaced in the logarithm of the recipe's range."""
    lowest, highest = recipe.sigma_range
    return torch.linspace(math.log(lowest), math.log(highest), recipe.knots).exp()


def first_weights(recipe: Recipe) -> Weights:
    """Return WCRR's weights before training: the recipe's `start` or random ones, with an adaptation if it asks."""
    generator = Draws(recipe.seed, "start").generator
    weights = load_weights(recipe.start) if recipe.start else _random_weights(recipe, generator)
    if recipe.kept_filters:
        weights = _pruned(weights, list(recipe.kept_filters))
    if recipe.hidden_widths:
        weights = replace(weights, layers=narrowed(weights.layers, recipe.hidden_widths, generator))
    if recipe.adaptation_width and not weights.adaptation:
        responses = len(QUARTER_TURNS) * len(weights.gamma)
        weights = replace(weights, adaptation=_random_adaptation(responses, recipe.adaptation_width, generator))
    return weights


def _random_weights(recipe: Recipe, generator: torch.Generator) -> Weights:
    filters = recipe.widths[-1]
    layers = [torch.randn(out, into, 3, 3, 3, generator=generator) for into, out in pairwise([2, *recipe.widths])]
    splines = torch.tensor([0, math.log(4)])[:, None].expand(recipe.knots, 2, filters)
    # Lambda grows with the root of the noise, and sigma is the noise.
    rule = torch.tensor([[math.log(recipe.typical_lambda / math.sqrt(TYPICAL_NOISE)), 0.5, 0], [0, 1, 0]])
    return Weights(layers, noise_levels(recipe), splines, torch.full((filters,), 0.8), rule)


def _pruned(weights: Weights, kept: list[int]) -> Weights:
    if weights.adaptation or len(kept) % 2 or max(kept) >= len(weights.gamma):
        raise WcrrError(
            f"kept_filters is {kept}, but must be an even number of filters from 0 to {len(weights.gamma) - 1}, "
            "of weights without an adaptation."
        )
    layers = [*weights.layers[:-1], weights.layers[-1][kept]]
    return replace(weights, layers=layers, splines=weights.splines[..., kept], gamma=weights.gamma[kept])


def _random_adaptation(responses: int, width: int, generator: torch.Generator) -> Adaptation:
    """Its last layer is 0, so that all weights start at 1."""
    *shapes, last = Adaptation.shapes(responses, width, CONVOLUTIONS)
    layers = [torch.randn(shape, generator=generator) * _usual_size(shape) for shape in shapes] + [torch.zeros(last)]
    return Adaptation(layers, [torch.zeros(len(layer)) for layer in layers])


def _usual_size(shape: Sequence[int]) -> float:
    """Of an entry of a layer that keeps the size of its input."""
    return math.prod(shape[1:]) ** -0.5


class Trainable(nn.Module):
    """This module holds WCRR's weights as a step away from `start`, in parameters that are all of order 1.

    One learning rate therefore serves them all.
    """

    def __init__(self, start: Weights, largest_beta: float = math.inf, largest_gamma: float = 1.0) -> None:
        super().__init__()
        self._largest_log_beta = ((largest_beta - 1) * start.knots / TYPICAL_NOISE).log1p()[:, None]
        alpha_sigma, log_beta = start.splines.unbind(1)
        # From far beyond the limit, beta starts where the limit still leaves it a gradient.
        margin = torch.where(log_beta < self._largest_log_beta + 0.05, 1e-3, 0.05)
        # This undoes the soft limit of `forward`, so that training begins at `start` if that is within the limit.
        log_beta = log_beta.minimum(self._largest_log_beta - margin)
        splines = torch.stack([alpha_sigma, log_beta - (-(log_beta - self._largest_log_beta).exp()).log1p()], 1)
        self.start, self._largest_gamma = replace(start, splines=splines), largest_gamma
        knots, filters = len(start.knots), len(start.gamma)
        self.layers = nn.ParameterList(layer / layer.std() for layer in start.layers)
        # A parabola in log sigma learns from every noise level at once; the knots then add what is left.
        self.shared_trend = nn.Parameter(start.splines.new_zeros(3, 2, 1))
        self.trend = nn.Parameter(start.splines.new_zeros(3, 2, filters))
        self.wiggle = nn.Parameter(start.splines.new_zeros(knots, 2, filters))
        self.concavity = nn.Parameter((start.gamma / largest_gamma).logit(0.01))
        # Only how the strength follows the sampling is learned. The splines already follow the noise, and a free
        # lambda would grow: the implicit gradient sees the gain of a concave potential, but not its false minima.
        self.by_coverage = nn.Parameter(start.strength_rule.new_zeros(2, 1))
        layers, biases = (start.adaptation.layers, start.adaptation.biases) if start.adaptation else ((), ())
        # A convolution is held as a matrix whose sides are both short enough for the optimiser's eigenbasis.
        matrices = (layer.reshape(len(layer) * (3 if layer.ndim > 2 else 1), -1) for layer in layers)
        sizes = (NETWORK_PACE * _usual_size(layer.shape) for layer in layers)
        self.adaptation_layers = nn.ParameterList(matrix / size for matrix, size in zip(matrices, sizes, strict=True))
        self.adaptation_biases = nn.ParameterList(bias.clone() for bias in biases)

    def forward(self, norm_grid: int = 24) -> Weights:
        """Return the weights, with autograd. The filters' spectral norm is 1 on `norm_grid` frequencies per axis."""
        start, layers = self.start, list(self.layers)
        layers[0] = layers[0] - layers[0].mean((2, 3, 4), keepdim=True)
        layers = [layer / layer.norm() for layer in layers]
        layers[-1] = layers[-1] / spectral_norm(layers, norm_grid)

        position = (start.knots.log() - start.knots.log().mean()) / 2
        powers = torch.stack([torch.ones_like(position), position, position**2 / 3], 1)
        splines = start.splines + torch.tensordot(powers, self.shared_trend + self.trend / 2, 1) + self.wiggle / 10
        # A hard limit would leave no gradient for the way back. With beta at least 1, no potential falls below zero.
        log_beta = -torch.logaddexp(-splines[:, 1], -self._largest_log_beta)
        splines = torch.stack([splines[:, 0], log_beta.clamp(min=0)], 1)
        rule = start.strength_rule + self.by_coverage / 2 * splines.new_tensor([-math.log(TYPICAL_COVERAGE), 0, 1])
        gamma = self._largest_gamma * self.concavity.sigmoid()
        return Weights(layers, start.knots, splines, gamma, rule, self._adaptation())

    def _adaptation(self) -> Adaptation | None:
        if not self.start.adaptation:
            return None
        pairs = zip(self.adaptation_layers, self.start.adaptation.layers, strict=True)
        layers = [matrix.view_as(like) * NETWORK_PACE * _usual_size(like.shape) for matrix, like in pairs]
        return Adaptation(layers, list(self.adaptation_biases))
