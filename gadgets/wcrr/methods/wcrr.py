"""Variational reconstruction with the weakly convex ridge regulariser (Wache et al., arXiv 2603.27158)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from wcrr.methods.energy import Energy
from wcrr.methods.strength import LEVEL, automatic_strength, signal_level
from wcrr.mri.data_term import DataTerm
from wcrr.mri.encoding import plan_encoding
from wcrr.mri.kspace import KSpace
from wcrr.mri.sampling import Sampling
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
    """One scan, ready to be solved at any strength. maps: (coil, z, y, x). start: (z, y, x)."""

    def __init__(self, kspace: KSpace, maps: Tensor, start: Tensor, weights: Weights, density_cap: float) -> None:
        depth, rows, columns = start.shape
        self._gain = LEVEL / (signal_level(start) or LEVEL)
        self._start, self._weights, self._density_cap = start, weights.to(start.device), density_cap
        self._sampling = Sampling.of(kspace.trajectory, (depth, rows, columns))
        encoding = plan_encoding(kspace.trajectory, maps)
        self._data = DataTerm(encoding, kspace.samples * self._gain, self._sampling.weights(density_cap))

    def automatic_strength(self, noise_std: float) -> Strength:
        """noise_std: the complex standard deviation of one sample, in the data's unit."""
        lambda_, sigma = automatic_strength(self._weights, noise_std * self._gain, self._sampling)
        return Strength(float(lambda_), float(sigma))

    @torch.no_grad()
    def solve(self, strength: Strength, solver: Solver, tolerance: float, iterations: int) -> Solution:
        """The solution's point is the image, (z, y, x), in the unit of `start`."""
        start = self._start * self._gain
        ridges = self._weights.at(strength.sigma)
        if solver == "nmapg":
            iterates = nmapg(Energy(self._data, ridges, strength.lambda_, start.shape).evaluate, start)
        else:
            iterates = self._graduated(ridges, strength.lambda_, start)
        found = settle(progress(iterates, "WCRR", iterations), start, tolerance, iterations, PATIENCE[solver])
        return Solution(found.point / self._gain, found.iterations, found.converged)

    def _graduated(self, ridges: Ridges, lambda_: float, point: Tensor) -> Iterator[Tensor]:
        """L-BFGS, at first on a more convex energy: the true one would take large artefacts of the start for edges."""
        gentle = Energy(self._data, ridges.more_convex(CONVEX_FACTOR), lambda_ / CONVEX_FACTOR, point.shape)
        precondition = gentle.preconditioner(self._sampling.capped(self._density_cap))
        previous = point
        for point in lbfgs(gentle.evaluate, previous, precondition):
            yield point
            if relative_change(point, previous) < CONVEX_TOLERANCE:
                break
            previous = point
        energy = Energy(self._data, ridges, lambda_, point.shape)
        yield from lbfgs(energy.evaluate, point, precondition, RESTART_STEP)
