"""Variational reconstruction with the weakly convex ridge regulariser (Wache et al., arXiv 2603.27158)."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from wcrr.methods.continuation import Continuation
from wcrr.methods.energy import Energy
from wcrr.methods.strength import LEVEL, automatic_strength, signal_level
from wcrr.mri.air import find_object
from wcrr.mri.data_term import DataTerm, Expansion
from wcrr.mri.encoding import plan_both_encodings
from wcrr.mri.kspace import KSpace
from wcrr.mri.sampling import Sampling
from wcrr.mri.support import Support
from wcrr.priors.fast import fastest
from wcrr.priors.weights import Weights
from wcrr.progress import progress
from wcrr.solvers.common import Solution, settle
from wcrr.solvers.nmapg import nmapg

DENSITY_CAP = 8.0
"""A crowded cell of k-space counts for at most this many typical ones.

Beyond that, more samples say nothing new about the image. They only slow the solver and magnify errors of the maps.
"""

Solver = Literal["lbfgs", "nmapg"]


@dataclass(frozen=True)
class Strength:
    """Both hold for an orthonormal NUFFT and an image scaled to LEVEL, so the data's gain does not matter."""

    lambda_: float
    sigma: float


class WcrrProblem:
    """One scan, ready to be solved at any strength.

    maps: (coil, z, y, x). start: (z, y, x). noise_std: the complex standard deviation of one sample.
    """

    def __init__(
        self,
        kspace: KSpace,
        maps: Tensor,
        start: Tensor,
        noise_std: float,
        weights: Weights,
        density_cap: float = DENSITY_CAP,
        skip_air: bool = True,
    ) -> None:
        depth, rows, columns = start.shape
        level = signal_level(start) or LEVEL
        self._gain, self._weights = LEVEL / level, weights.to(start.device)
        sampling = Sampling.of(kspace.trajectory, (depth, rows, columns))
        self.automatic = Strength(*map(float, automatic_strength(self._weights, noise_std * self._gain, sampling)))

        voxel_noise = noise_std / math.sqrt(sampling.coverage * sampling.depth)
        self._support = find_object(start, level, voxel_noise) if skip_air else Support.whole(start.shape, start.device)
        self._start = self._support.pack(start) * self._gain
        self._density = sampling.capped(density_cap)
        # The alias keeps whatever an encoding still needs when the scan lets go of its maps.
        encoding, self._rough = plan_both_encodings(kspace.trajectory, maps.detach(), self._support)
        self._data = DataTerm(encoding, kspace.samples, sampling.weights(density_cap), gain=self._gain)

    @torch.no_grad()
    def solve(
        self, strength: Strength, solver: Solver, tolerance: float, iterations: int, deadline: float = math.inf
    ) -> Solution:
        """The solution's point is the image, (z, y, x), in the unit of `start`. deadline: a `time.monotonic`."""
        ridges = self._weights.at(strength.sigma)
        if solver == "nmapg":
            energy = Energy(self._data, fastest(ridges, self._support), strength.lambda_)
            iterates = progress(nmapg(energy.evaluate, self._start), "WCRR", iterations)
            found = settle(iterates, self._start, tolerance, iterations, deadline=deadline)
        else:
            stages = Continuation(partial(Expansion, self._data, self._rough), self._density, self._support)
            found = stages.solve(self._start, ridges, strength.lambda_, tolerance, iterations, deadline)
        return replace(found, point=self._support.unpack(found.point / self._gain))
