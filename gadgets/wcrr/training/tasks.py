"""The inner problems of training: denoising a patch, and reconstructing it from a small multi-coil scan."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from wcrr.data.kspace import KSpace, Shape
from wcrr.data.sampling import Sampling
from wcrr.data.scan import Scan
from wcrr.data.support import Support
from wcrr.methods.cost_function import CostFunction, Distance
from wcrr.methods.data_term import DataTerm
from wcrr.methods.preconditioner import blurred, preconditioner, split_preconditioner
from wcrr.methods.problem import DENSITY_CAP, Problem
from wcrr.methods.stages import StagedLbfgs, adaptive_stages, block_weights
from wcrr.methods.strength import LEVEL, Strength, automatic_strength, cell_noise
from wcrr.operators.forward_model import forward_model
from wcrr.operators.fourier import frequency_radius
from wcrr.priors.wcrr.fast import fastest
from wcrr.priors.wcrr.regulariser import RidgeRegulariser
from wcrr.priors.wcrr.weights import Weights
from wcrr.simulation import trajectories
from wcrr.simulation.coils import coil_maps
from wcrr.solvers.common import LinearMap, run_until_converged, unchanged
from wcrr.solvers.lbfgs import lbfgs
from wcrr.solvers.nmapg import nmapg
from wcrr.training.appearance import random_spots
from wcrr.training.draws import Draws
from wcrr.training.losses import image_loss, lost_contrast, with_floor
from wcrr.training.recipe import Phase

UNADAPTED_SHARE = 0.12
"""Of the reconstructions. They keep the potentials good by themselves, as the first image needs them."""


@dataclass(frozen=True)
class Descent:
    """A descent is the last cost function of a task, about to be minimised. Its first two fields have autograd."""

    regulariser: RidgeRegulariser
    lambda_: Tensor
    cost: CostFunction
    start: Tensor
    iterates: Iterator[Tensor]
    precondition: LinearMap = unchanged


@dataclass(frozen=True)
class Denoising(Distance):
    """The paper's task. It is its own data term, whose `start` is the noisy patch."""

    truth: Tensor
    sigma: float

    @classmethod
    def draw(cls, truth: Tensor, knots: Tensor, draws: Draws) -> Self:
        """Return a noisy patch with its truth."""
        sigma = draws.choice(knots.tolist())
        return cls(truth + math.sqrt(2) * sigma * draws.noise(*truth.shape).to(truth), truth, sigma)

    def loss(self, image: Tensor, phase: Phase) -> Tensor:
        """Return the phase's loss of `image`."""
        return image_loss(image, self.truth, phase.loss)

    def descent(self, weights: Weights) -> Descent:
        """Return the descent by nmAPG, with a lambda of 1."""
        regulariser = weights.at(self.sigma)
        cost = CostFunction(self, fastest(regulariser, self.truth.shape), 1.0)
        return Descent(regulariser, weights.knots.new_ones(()), cost, self.start, nmapg(cost.evaluate, self.start))


@dataclass(frozen=True)
class Reconstruction(DataTerm):
    """A scan whose samples are averaged in each cell of the grid, so that an FFT can stand in for the NUFFT."""

    truth: Tensor
    spots: Tensor
    """(z, y, x): the part of the truth's magnitude that small, faint lesions make."""
    start: Tensor
    sampling: Sampling
    noise_std: float
    """As the node would have measured it."""
    early_iterations: tuple[int, ...]
    """Of each stage before the last. They vary, so that an adaptation learns to read unfinished images."""
    strength: float
    """The factor on lambda in the last of those stages. It varies, so that the image takes a user's choice well."""

    @classmethod
    def draw(cls, patch: Tensor, draws: Draws) -> Self:
        """Return a simulated scan of a patch with its truth."""
        (depth, rows, columns), coils, noise_std = patch.shape, _draw_coils(draws), _draw_noise(draws)
        shape = depth, rows, columns
        spots = random_spots(shape, (1.5, 3), (0.08, 0.3), draws).to(patch.device)
        truth = patch * (1 + spots)
        sampling = Sampling.of(_draw_trajectory(shape, coils, draws).to(truth.device), shape)
        filled = sampling.counts > 0
        cells = filled.nonzero() / torch.tensor(shape, device=truth.device)
        maps = coil_maps(shape, coils, draws.generator).to(truth)
        noise = noise_std * draws.noise(coils, len(cells)).to(truth) / sampling.counts[filled].sqrt()
        operator = forward_model(_scan_of_noise(noise, noise_std, cells, maps)).exact
        samples = operator.forward(truth) + noise
        if draws.chance(0.2):
            # An error of the model, which grows with the signal as those of maps and trajectories do.
            samples *= 1 + draws.uniform(0, 0.03) * draws.noise(*samples.shape).to(truth)
        density = blurred(filled.float(), shape)
        if draws.chance(0.3):
            start = operator.adjoint(samples / density[filled])
        else:
            start = _draw_start(truth, noise_std, draws)
        early = () if draws.chance(UNADAPTED_SHARE) else (draws.choice((1, 2)), draws.choice((2, 3, 3, 4, 6)))
        weights, measured = sampling.capped(DENSITY_CAP)[filled], noise_std * draws.log_uniform(0.85, 1.18)
        strength = draws.log_uniform(0.5, 2) if draws.chance(0.25) else 1.0
        return cls(operator, samples, weights, truth, patch.abs() * spots, start, sampling, measured, early, strength)

    def loss(self, image: Tensor, phase: Phase) -> Tensor:
        """Return the phase's loss of `image`, with a term for the contrast that the spots have lost."""
        loss, lost = image_loss(image, self.truth, phase.loss, margin=1), lost_contrast(image, self.truth, self.spots)
        return (with_floor(loss) if phase.loss == "psnr" else loss) + phase.spot_weight * lost

    def descent(self, weights: Weights) -> Descent:
        """Return the descent by L-BFGS at the automatic strength, after the early stages that an adaptation needs."""
        support, point = Support.whole(self.truth.shape, self.truth.device), self.start
        noise = cell_noise(self.noise_std, self.sampling)
        lambda_, sigma = automatic_strength(weights, noise, min(support.shape) == 1)
        automatic = Strength(float(lambda_.detach()), float(sigma.detach()))
        density, regulariser = self.sampling.capped(DENSITY_CAP), weights.at(sigma)
        with torch.no_grad():
            suited = split_preconditioner if weights.adaptation else preconditioner
            precondition = suited(density, regulariser, automatic.lambda_, support)
        if weights.adaptation and self.early_iterations:
            with torch.no_grad():
                solver, stages = StagedLbfgs(support), adaptive_stages(weights, automatic, noise, density, support)
                for stage, count in zip(stages, self.early_iterations, strict=False):
                    point = run_until_converged(solver.iterates(stage, self, point), point, 0, count).point
            adapted = block_weights(weights, automatic.sigma, noise, point, support)
            regulariser, lambda_ = replace(regulariser, block_weights=adapted), lambda_ * self.strength
        cost = CostFunction(self, fastest(regulariser, support), float(lambda_.detach()))
        return Descent(regulariser, lambda_, cost, point, lbfgs(cost.evaluate, point, precondition), precondition)


Task = Denoising | Reconstruction


def draw_problem(truth: Tensor, draws: Draws) -> Problem:
    """Return a scan like those of `Reconstruction`, but with the true NUFFT, as the gadgets would pose it."""
    size, coils, noise_std = len(truth), _draw_coils(draws), _draw_noise(draws)
    trajectory = _draw_trajectory((size, size, size), coils, draws).to(truth.device)
    maps = coil_maps((size, size, size), coils, draws.generator).to(truth)
    scan = _scan_of_noise(noise_std * draws.noise(coils, len(trajectory)).to(truth), noise_std, trajectory, maps)
    scan.kspace.samples.add_(forward_model(scan).exact.forward(truth))
    return Problem(replace(scan, initial_image=_draw_start(truth, noise_std, draws)), skip_air=False)


def _scan_of_noise(noise: Tensor, noise_std: float, trajectory: Tensor, maps: Tensor) -> Scan:
    kspace = KSpace(noise, trajectory, trajectory.new_zeros(len(trajectory), dtype=torch.int64), noise_std=noise_std)
    return Scan.of(kspace, (maps.shape[1], maps.shape[2], maps.shape[3]), maps=maps)


def _draw_coils(draws: Draws) -> int:
    return draws.choice((1, 2, 4, 6, 8, 12, 16, 32), (0.6, 0.2, 1.2, 1, 3, 4.5, 0.8, 0.15))


def _draw_noise(draws: Draws) -> float:
    """The product of two draws favours the middle of the range, 0.003 to 0.3 of the signal's level."""
    return LEVEL * 0.03 * draws.log_uniform(0.3, 3.5) * draws.log_uniform(0.33, 3.0)


def _draw_start(truth: Tensor, noise_std: float, draws: Draws) -> Tensor:
    """As GRAPPA does, the start has the middle of k-space right, up to amplified noise, and lacks the rest."""
    middle, noise_std = (
        frequency_radius(truth.shape) < draws.uniform(0.25, 0.5),
        noise_std * draws.log_uniform(0.7, 2.5),
    )
    return torch.fft.ifftn(torch.fft.fftn(truth + noise_std * draws.noise(*truth.shape).to(truth)) * middle.to(truth))


def _draw_trajectory(shape: Shape, coils: int, draws: Draws) -> Tensor:
    """(sample, 3) for a cube or a square, in any orientation. A lattice is no sparser than the coils can unfold."""
    if shape[0] == 1:
        return _draw_in_plane(shape, coils, draws).flatten(0, 1)[:, draws.choice(([0, 1, 2], [0, 2, 1]))]
    kind = draws.choice(("radial", "spiral", "golf", "caipi"), (2, 2, 4 * (coils > 1), 2))
    if kind == "radial":
        shots = trajectories.radial(shape, draws.log_uniform(1, 8))
    elif kind == "spiral":
        shots = trajectories.stack_of_spirals(shape, draws.log_uniform(4, 14))
    elif kind == "golf":
        shots = trajectories.golf(shape, draws.uniform(6, 12), acs=False)
    else:
        factors = [factor for factor in (1, 3, 4, 6, 6, 8) if factor <= max(1, 0.75 * coils)]
        shots = trajectories.caipirinha(shape, draws.choice(factors), acs=False)
    trajectory = shots.flatten(0, 1)
    if kind in ("golf", "caipi") and draws.chance(0.5):
        # An ACS that takes the share of k-space that it does in a real scan.
        full = trajectories.caipirinha(shape, 1).flatten(0, 1)
        trajectory = torch.cat([trajectory, full[(full[:, :2].abs() < 0.1).all(1) & (full[:, 2].abs() < 0.35)]])
    return trajectory[:, draws.axis_order()]


def _draw_in_plane(shape: Shape, coils: int, draws: Draws) -> Tensor:
    kind = draws.choice(("radial", "spiral", "lines"))
    if kind == "radial":
        return trajectories.radial(shape, draws.log_uniform(0.7, 4))
    if kind == "spiral":
        return trajectories.stack_of_spirals(shape, draws.log_uniform(3, 12))
    return trajectories.caipirinha(shape, draws.choice([n for n in (1, 2, 3, 3, 4) if n <= max(1, coils / 2)]))
