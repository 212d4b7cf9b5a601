"""One scan as every iterative method sees it: scaled, weighted, and without the air."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from wcrr.calibration.grappa.reconstruction import compensated_adjoint
from wcrr.calibration.mask import object_mask
from wcrr.data.sampling import Sampling
from wcrr.data.scan import Scan
from wcrr.data.support import Support
from wcrr.methods.data_term import DataTerm, QuadraticModel
from wcrr.methods.strength import LEVEL, cell_noise, error_variance, signal_level
from wcrr.operators.forward_model import forward_model
from wcrr.solvers.power import power_iteration

DENSITY_CAP = 8.0
"""A crowded cell of k-space counts for at most this many typical ones.

Beyond that, more samples say nothing new about the image. They only slow the solver and magnify errors of the maps.
"""

ESTIMATED_NOISE_SHARE = 0.8
"""An estimated noise level may be 25% too high. The strength goes by the low end, since smoothing hides detail."""


class Problem:
    """The inverse problem of a scan that has coil maps, in the scale and on the voxels that the priors work with.

    A point is an image that is scaled to LEVEL and packed by `support`. Without an initial image in the scan, the
    solvers start from the density-compensated adjoint.
    """

    def __init__(self, scan: Scan, density_cap: float = DENSITY_CAP, skip_air: bool = True) -> None:
        kspace, image = scan.kspace, compensated_adjoint(scan) if scan.initial_image is None else scan.initial_image
        level = signal_level(image) or LEVEL
        self._gain = LEVEL / level
        sampling = Sampling.of(kspace.trajectory, scan.shape)
        self._trust = ESTIMATED_NOISE_SHARE if kspace.noise_is_estimated else 1.0
        self.noise = cell_noise(scan.noise_std * self._trust * self._gain, sampling)
        voxel_noise = scan.noise_std / math.sqrt(self.noise.coverage * self.noise.samples_per_cell)
        self.support = object_mask(image, level, voxel_noise) if skip_air else Support.whole(scan.shape, image.device)
        self.initial_image = self.support.pack(image) * self._gain
        self.density = sampling.capped(density_cap)
        """(z, y, x) in the order of an FFT: the data term's weight in each cell of k-space."""
        self.trajectory, self.model = kspace.trajectory, forward_model(scan, self.support)
        weights = sampling.weights(density_cap) * (1 if kspace.weights is None else kspace.weights)
        self.data = DataTerm(self.model.exact, kspace.samples, weights, gain=self._gain)
        self.shot_gains: Tensor | None = None
        """(sample,): those that the model follows."""

    def follow(self, shot_gains: Tensor) -> None:
        """Let the model multiply each sample by a real gain, (sample,)."""
        self.shot_gains = shot_gains
        self._reweight(replace(self.data, samples=self.data.samples / shot_gains), shot_gains**2)

    def allow_for(self, residual_power: Tensor, signal_power: Tensor) -> bool:
        """Trust the samples less where an image has missed them by more than the noise, and return whether it has.

        Both are (sample,) in the unit of the data: the power of that image's residual, and of what it predicts.
        """
        noise = 2 * self.noise.samples_per_cell * (self.noise.std / (self._trust * self._gain)) ** 2
        radius = (self.trajectory * self.trajectory.new_tensor(self.support.shape)).norm(dim=1)
        variance = error_variance(residual_power / noise, signal_power / noise, radius, self.data.weights)
        if variance is None:
            return False
        self._reweight(self.data, 1 / variance)
        return True

    def _reweight(self, data: DataTerm, factors: Tensor) -> None:
        self.data = replace(data, weights=data.weights * factors)
        cells = Sampling.of(self.trajectory, self.support.shape).cell
        self.density = cells.bincount(self.data.weights, self.density.numel()).view_as(self.density).to(self.density)
        vars(self).pop("lipschitz", None)

    def quadratic_model(self, centre: Tensor) -> QuadraticModel:
        """Return the data term's fast model around the point `centre`."""
        return QuadraticModel(self.data, self.model.approximate, centre)

    @cached_property
    def lipschitz(self) -> float:
        """The Lipschitz constant of the data term's gradient, with a margin for the error of the estimate."""
        return 1.1 * self.hessian_norm(self.data.weights, iterations=10)

    def hessian_norm(self, weights: Tensor, iterations: int) -> float:
        """Estimate from below the norm of the data term's Hessian with other `weights`, (sample,)."""
        noise = torch.randn(self.initial_image.shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
        # The image brings the low frequencies, which are sampled most densely, and the noise all the others.
        guess = self.initial_image + 0.1 * LEVEL * noise.to(self.initial_image.device)
        return power_iteration(self.model.approximate.normal(weights), guess, iterations)[0] or 1.0

    def predicted(self, image: Tensor) -> Tensor:
        """Return the samples, (coil, sample), that an image predicts. It is at the scale that `image` gives."""
        samples = self.data.operator.forward(self.support.pack(image))
        return samples if self.shot_gains is None else samples.mul_(self.shot_gains)

    def point(self, image: Tensor) -> Tensor:
        """Return the point of an image, (z, y, x) at the scale of the orthonormal NUFFT."""
        return self.support.pack(image) * self._gain

    def image(self, point: Tensor) -> Tensor:
        """Return the image of a point, (z, y, x) at the scale of the orthonormal NUFFT."""
        return self.support.unpack(point / self._gain)
