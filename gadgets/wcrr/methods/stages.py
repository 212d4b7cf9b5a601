"""The cost functions that WCRR minimises in turn, in a reconstruction and in training."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from wcrr.data.support import Support
from wcrr.methods.cost_function import CostFunction, Fidelity
from wcrr.methods.preconditioner import preconditioner, split_preconditioner
from wcrr.methods.strength import CellNoise, Strength, automatic_strength, follow_image
from wcrr.priors.wcrr.fast import fastest
from wcrr.priors.wcrr.regulariser import RidgeRegulariser
from wcrr.priors.wcrr.weights import Weights
from wcrr.solvers.common import LinearMap, unchanged
from wcrr.solvers.lbfgs import History, lbfgs

ROUNDING = 3.0
"""How much rounder a plain potential's kink is at first. A sharp one makes flat regions stiff, and all steps short."""

CONVEXITY = 10.0
"""How much more convex the first cost function is. The true one would take large artefacts of the start for edges."""

CONVEX_TOLERANCE, ROUNDED_TOLERANCE, FIRST_IMAGE_TOLERANCE = 3e-2, 1.5e-3, 5e-3

PATIENCE = 2
"""Small steps in a row that end a stage: L-BFGS moves in bursts."""

USUAL_FINAL_COUNT = 20
"""A final stage that needs more iterations is creeping, and its steps are short while the minimum is still far."""


@dataclass(frozen=True)
class Stage:
    """A stage minimises the data term plus `lambda_` times a regulariser."""

    name: str
    regulariser: Callable[[Tensor], RidgeRegulariser]
    """From the packed image so far to the regulariser."""
    lambda_: float
    tolerance: float | None = None
    """The relative step that ends it. The last stage has None, and takes the user's."""
    patience: int = 1
    preconditioner: Callable[[], LinearMap] | None = None
    """Makes the stage's own when it begins, so that only one takes memory. None keeps that of the stage before."""
    share: float = 1.0
    """The most that it may take of the limit on the iterations."""
    usual_count: float = math.inf
    """Beyond so many iterations of its own, its tolerance shrinks in proportion."""


class StagedLbfgs:
    """L-BFGS on one stage after another. Its history lasts as long as its preconditioner."""

    def __init__(self, support: Support) -> None:
        self._support = support
        self._history: History | None = None
        self._precondition: LinearMap = unchanged

    def iterates(self, stage: Stage, fidelity: Fidelity, start: Tensor, unchecked: float = 0.0) -> Iterator[Tensor]:
        """Return the iterates of `stage` from the packed image `start`. `unchecked` is as for `lbfgs`."""
        if stage.preconditioner:
            self._precondition, self._history = stage.preconditioner(), History(start)
        cost = CostFunction(fidelity, fastest(stage.regulariser(start), self._support), stage.lambda_)
        return lbfgs(cost.evaluate, start, self._precondition, self._history, unchecked)


def plain_stages(weights: Weights, strength: Strength, density: Tensor, support: Support) -> list[Stage]:
    """Return two easier stages and then the true one, for weights without an adaptation.

    density: (z, y, x) in the order of an FFT, the data term's weight in each cell of k-space.
    """
    true, lambda_ = weights.at(strength.sigma), strength.lambda_
    rounded = replace(true, beta=1 + (true.beta - 1) / ROUNDING)
    return [
        _convex_stage(rounded, lambda_, partial(preconditioner, density, rounded, lambda_, support)),
        Stage("rounded", lambda _: rounded, lambda_, ROUNDED_TOLERANCE, PATIENCE),
        Stage("final", lambda _: true, lambda_, patience=PATIENCE),
    ]


def adaptive_stages(
    weights: Weights, strength: Strength, noise: CellNoise, density: Tensor, support: Support
) -> list[Stage]:
    """Return the stages that make a first image, and then the one whose potentials suit that image.

    Only the last has the `strength` that was asked for. The others have the automatic one, for which the network was
    trained, so that too low a strength cannot pass noise off as edges. `density` is as for `plain_stages`.
    """
    with torch.no_grad():
        lambda_, sigma = map(float, automatic_strength(weights, noise, min(support.shape) == 1))
        first, final = weights.at(sigma), weights.at(strength.sigma)

    def adapted(image: Tensor) -> RidgeRegulariser:
        found = block_weights(weights, sigma, noise, image, support)
        return replace(final, block_weights=follow_image(found, image, support))

    for_first = partial(split_preconditioner, density, first, lambda_, support)
    is_automatic = strength == Strength(lambda_, sigma)
    for_final = None if is_automatic else partial(split_preconditioner, density, final, strength.lambda_, support)
    return [
        replace(_convex_stage(first, lambda_, for_first), share=1 / 4),
        Stage("unadapted", lambda _: first, lambda_, FIRST_IMAGE_TOLERANCE, share=1 / 2),
        Stage("final", adapted, strength.lambda_, None, PATIENCE, for_final, usual_count=USUAL_FINAL_COUNT),
    ]


def block_weights(weights: Weights, sigma: float, noise: CellNoise, image: Tensor, support: Support) -> Tensor:
    """Return the block weights that suit a packed first `image`, for `weights` with an adaptation.

    sigma: the automatic one.
    """
    assert weights.adaptation
    with torch.no_grad():
        regulariser = weights.at(sigma)
        activity = fastest(regulariser, support).activity(image)
    return weights.adaptation.block_weights(activity, image, support, regulariser.alpha, sigma, noise.shell_coverage)


def _convex_stage(regulariser: RidgeRegulariser, lambda_: float, make: Callable[[], LinearMap]) -> Stage:
    convex = regulariser.more_convex(CONVEXITY)
    return Stage("convex", lambda _: convex, lambda_ / CONVEXITY, CONVEX_TOLERANCE, preconditioner=make)
