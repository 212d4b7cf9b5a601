"""The WCRR reconstruction."""

import logging
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from wcrr.chain.gadget import setting
from wcrr.chain.heap import trim_heap
from wcrr.chain.items import Facts, Scan
from wcrr.chain.scan_gadget import ScanGadget, require
from wcrr.errors import WcrrError
from wcrr.methods.wcrr import DENSITY_CAP, Solver, Strength, WcrrProblem
from wcrr.mri.grappa_dcp import compensated_adjoint
from wcrr.priors.weights_file import DEFAULT_WEIGHTS, load_weights
from wcrr.progress import stage
from wcrr.solvers.common import Solution

log = logging.getLogger(__name__)


@dataclass(kw_only=True)
class Wcrr(ScanGadget):
    """Fits the measured samples under the learned regulariser, starting from the GRAPPA + DCp image."""

    strength: float = setting(1.0, "A factor on lambda: above 1 the image is smoother, below 1 sharper and noisier.")
    lambda_: float | None = setting(None, "The regulariser's weight; auto follows the noise, signal and sampling.")
    sigma: float | None = setting(None, "The noise level that the potentials are set for; auto as for lambda.")
    weights: Path = setting(DEFAULT_WEIGHTS, "A file from `wcrr train`, or one of the paper's checkpoints.")
    solver: Solver = setting("lbfgs", "Preconditioned L-BFGS, or the paper's nmAPG.")
    tolerance: float = setting(2e-3, "Stop when iterations change the image by less than this share.")
    iterations: int = setting(100, "Stop after this many iterations at the latest.")
    density_cap: float = setting(
        DENSITY_CAP, "Crowded k-space counts for at most this many typical cells; 0 is no cap."
    )
    skip_air: bool = setting(True, "Leave the air around the object at zero, which saves time and memory.")
    time_limit: float = setting(0.0, "Seconds after which WCRR sends its best image so far, and marks it; 0 is none.")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in [("strength", self.strength), ("lambda", self.lambda_), ("sigma", self.sigma)]:
            require(value is None or value > 0, f"wcrr.{name}", value, "above 0")
        require(self.tolerance >= 0, "wcrr.tolerance", self.tolerance, "0 or more")
        require(self.iterations >= 1, "wcrr.iterations", self.iterations, "1 or more")
        require(self.density_cap == 0 or self.density_cap >= 1, "wcrr.density_cap", self.density_cap, "0, or 1 or more")
        require(self.time_limit >= 0, "wcrr.time_limit", self.time_limit, "0 or more")
        self._weights = load_weights(self.weights)

    def problem(self, scan: Scan) -> WcrrProblem:
        if scan.maps is None:
            raise WcrrError("The wcrr gadget got a scan without coil maps. List the maps gadget before it.")
        start = compensated_adjoint(scan.kspace, scan.maps) if scan.start is None else scan.start
        noise_std = scan.noise_std or 0.0
        return WcrrProblem(scan.kspace, scan.maps, start, noise_std, self._weights, self.density_cap, self.skip_air)

    def chosen_strength(self, problem: WcrrProblem) -> Strength:
        automatic = problem.automatic
        return Strength(self.strength * (self.lambda_ or automatic.lambda_), self.sigma or automatic.sigma)

    def solve(self, problem: WcrrProblem, strength: Strength, deadline: float = math.inf) -> Solution:
        return problem.solve(strength, self.solver, self.tolerance, self.iterations, deadline)

    def process_scan(self, scan: Scan) -> Iterator[object]:
        deadline = time.monotonic() + (self.time_limit or math.inf)
        with stage("WCRR"):
            problem = self.problem(scan)
            scan.release_images()
            trim_heap()
            strength = self.chosen_strength(problem)
            log.info("WCRR with %s, lambda %.4g, sigma %.4g.", self.weights.name, strength.lambda_, strength.sigma)
            solution = self.solve(problem, strength, deadline)
            log.info("WCRR ended (%s) after %d iterations.", solution.ending, solution.iterations)
        facts: Facts = {
            "method": "WCRR",
            "weights": self.weights.name,
            "lambda": strength.lambda_,
            "sigma": strength.sigma,
            "iterations": solution.iterations,
        }
        if solution.ending == "time limit":
            facts["unfinished"] = f"stopped by the time limit of {self.time_limit:g} s"
        yield scan.volume(solution.point, facts)
