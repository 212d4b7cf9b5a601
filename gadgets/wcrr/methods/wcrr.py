"""Variational reconstruction with the weakly convex ridge regulariser (Wache et al., arXiv 2603.27158)."""

import math
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from wcrr.methods.energy import Energy
from wcrr.methods.preconditioner import preconditioner
from wcrr.methods.strength import LEVEL, automatic_strength, signal_level
from wcrr.mri.air import find_object
from wcrr.mri.data_term import DataTerm, Expansion
from wcrr.mri.encoding import plan_encoding, plan_rough_encoding
from wcrr.mri.kspace import KSpace
from wcrr.mri.sampling import Sampling
from wcrr.mri.support import Support
from wcrr.priors.fast import fastest
from wcrr.priors.ridges import Ridges
from wcrr.priors.weights import Weights
from wcrr.progress import progress
from wcrr.solvers.common import Solution, relative_change, settle
from wcrr.solvers.lbfgs import lbfgs
from wcrr.solvers.nmapg import nmapg

DENSITY_CAP = 8.0
"""A crowded cell of k-space counts for at most this many typical ones.

Beyond that, more samples say nothing new about the image. They only slow the solver and magnify errors of the maps.
"""

CONVEX_FACTOR, CONVEX_TOLERANCE = 10.0, 1e-2
"""How much more convex the first energy is, and the relative change at which the true one takes over."""
RESTART_STEP = 0.25
"""L-BFGS restarts with this share of a step. By then flat regions are stiff, and a whole one overshoots."""
PATIENCE = {"nmapg": 1, "lbfgs": 3}
"""Small steps in a row that end the iteration. The paper asks for one, but L-BFGS moves in bursts."""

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
        self._gain, self._weights, self._maps = LEVEL / level, weights.to(start.device), maps
        sampling = Sampling.of(kspace.trajectory, (depth, rows, columns))
        self.automatic = Strength(*map(float, automatic_strength(self._weights, noise_std * self._gain, sampling)))

        voxel_noise = noise_std / math.sqrt(sampling.coverage * sampling.depth)
        self._support = find_object(start, level, voxel_noise) if skip_air else Support.whole(start.shape, start.device)
        self._start = self._support.pack(start) * self._gain
        self._trajectory, self._density = kspace.trajectory, sampling.capped(density_cap)
        encoding = plan_encoding(kspace.trajectory, maps, self._support)
        self._data = DataTerm(encoding, kspace.samples, sampling.weights(density_cap), gain=self._gain)

    @torch.no_grad()
    def solve(
        self, strength: Strength, solver: Solver, tolerance: float, iterations: int, deadline: float = math.inf
    ) -> Solution:
        """The solution's point is the image, (z, y, x), in the unit of `start`. deadline: a `time.monotonic`."""
        ridges = self._weights.at(strength.sigma)
        if solver == "nmapg":
            iterates = nmapg(Energy(self._data, fastest(ridges, self._support), strength.lambda_).evaluate, self._start)
        else:
            iterates = self._graduated(ridges, strength.lambda_)
        with closing(iterates):
            shown = progress(iterates, "WCRR", iterations)
            found = settle(shown, self._start, tolerance, iterations, PATIENCE[solver], deadline)
        return replace(found, point=self._support.unpack(found.point / self._gain))

    def _graduated(self, ridges: Ridges, lambda_: float) -> Generator[Tensor, None, None]:
        """L-BFGS, at first on a more convex energy: the true one would take large artefacts of the start for edges."""
        gentle, gentle_lambda = ridges.more_convex(CONVEX_FACTOR), lambda_ / CONVEX_FACTOR
        precondition = preconditioner(self._density, gentle, gentle_lambda, self._support)
        rough = plan_rough_encoding(self._trajectory, self._maps, self._support) or self._data.encoding

        def descend(start: Tensor, ridges: Ridges, lambda_: float, first_step: float) -> Iterator[Tensor]:
            fidelity = Expansion(self._data, start, rough)
            energy = Energy(fidelity, fastest(ridges, self._support), lambda_)
            return lbfgs(energy.evaluate, start, precondition, first_step)

        point = previous = self._start
        for point in descend(previous, gentle, gentle_lambda, 1.0):
            yield point
            if relative_change(point, previous) < CONVEX_TOLERANCE:
                break
            previous = point
        yield from descend(point, ridges, lambda_, RESTART_STEP)
