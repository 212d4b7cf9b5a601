"""The default solver: L-BFGS on two easier energies, and then on the true one."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from wcrr.methods.energy import Energy
from wcrr.methods.preconditioner import preconditioner
from wcrr.mri.data_term import Expansion
from wcrr.mri.support import Support
from wcrr.priors.fast import fastest
from wcrr.priors.ridges import Ridges
from wcrr.progress import progress
from wcrr.solvers.common import Solution, relative_change, settle
from wcrr.solvers.lbfgs import History, lbfgs

ROUNDING = 3.0
"""How much rounder the potential's kink is at first. A sharp one makes flat regions stiff, and all steps short."""

CONVEXITY = 10.0
"""How much more convex the first energy is. The true one would take large artefacts of the start for edges."""

CONVEX_TOLERANCE, ROUNDED_TOLERANCE = 3e-2, 1.5e-3

PATIENCE = 2
"""Small steps in a row that end a stage: L-BFGS moves in bursts."""

REACH = 0.08
"""Once the image has changed by this share, the next stage takes the exact gradient of the data term again."""


@dataclass(frozen=True)
class Continuation:
    expand: Callable[[Tensor], Expansion]
    """The data term around an image."""
    density: Tensor
    """As for `preconditioner`."""
    support: Support

    def solve(
        self, start: Tensor, ridges: Ridges, lambda_: float, tolerance: float, limit: int, deadline: float
    ) -> Solution:
        """As for `settle`. `tolerance` ends the last stage; `limit` and `deadline` hold for all together."""
        rounded = replace(ridges, beta=1 + (ridges.beta - 1) / ROUNDING)
        stages = [
            ("convex", rounded.more_convex(CONVEXITY), lambda_ / CONVEXITY, CONVEX_TOLERANCE, 1),
            ("rounded", rounded, lambda_, ROUNDED_TOLERANCE, PATIENCE),
            ("final", ridges, lambda_, tolerance, PATIENCE),
        ]
        precondition, history = preconditioner(self.density, rounded, lambda_, self.support), History(start)
        fidelity, centre, point, count = self.expand(start), start, start, 0
        for name, prior, weight, small, patience in stages:
            if count >= limit or (count and time.monotonic() > deadline):
                return Solution(point, count, "iteration limit" if count >= limit else "time limit")
            if relative_change(point, centre) > REACH:
                fidelity, centre = self.expand(point), point
            energy = Energy(fidelity, fastest(prior, self.support), weight)
            iterates = progress(lbfgs(energy.evaluate, point, precondition, history), f"WCRR, {name} stage")
            found = settle(iterates, point, small, limit - count, patience, deadline)
            point, count = found.point, count + found.iterations
            if found.ending != "converged":
                break
        return Solution(point, count, found.ending)
