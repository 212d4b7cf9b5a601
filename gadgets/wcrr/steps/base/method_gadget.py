"""The base of the gadgets that make the final image by iterations."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from wcrr.chain.gadget import setting
from wcrr.data.scan import SUSPECT, Metadata, Scan
from wcrr.evaluation.fit import summarise_fit
from wcrr.evaluation.misfit import Residual
from wcrr.methods.problem import DENSITY_CAP, Problem
from wcrr.methods.stopping import StoppingRule
from wcrr.methods.strength import Strength
from wcrr.operators.nufft.mri_nufft import check_back_end
from wcrr.solvers.common import Solution
from wcrr.steps.base.scan_gadget import FALLBACK, ScanGadget
from wcrr.utils.memory import trim_heap
from wcrr.utils.progress import stage

log = logging.getLogger(__name__)

TOLERANCE = "Stop when iterations change the image by less than this share."
"""The help for a property whose default differs between the methods."""


@dataclass(kw_only=True)
class MethodGadget(ScanGadget):
    """A gadget that solves the inverse problem of a scan. Subclasses choose the strength and make the iterates."""

    method: ClassVar[str]
    """Its name in logs, attributes and reports."""

    strength: float = setting(1.0, "Above 1 the image is smoother, below 1 sharper and noisier.")
    density_cap: float = setting(
        DENSITY_CAP, "Crowded k-space counts for at most this many typical cells; 0 is no cap."
    )
    skip_air: bool = setting(True, "Leave the air around the object at zero, which saves time and memory.")
    time_limit: float = setting(0.0, "Seconds after which the image so far is sent, and marked; 0 is none.")
    nufft: str | None = setting(None, "A back end of mri-nufft, such as finufft; auto is the node's own NUFFT.")
    callback: Callable[[Tensor, Scan], object] | None = None
    """Sees each iterate, (z, y, x) at the scale of the orthonormal NUFFT, and stops the method by returning true."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("strength")
        self.require(self.time_limit >= 0, "time_limit", "0 or more")
        self.require(self.density_cap == 0 or self.density_cap >= 1, "density_cap", "0, or 1 or more")
        if self.nufft is not None:
            self.nufft = self.nufft.lower()
            check_back_end(self.nufft, self._device)

    def require_positive(self, *fields: str) -> None:
        """Refuse these properties unless they are above 0, or auto."""
        for field in fields:
            self.require((value := getattr(self, field)) is None or value > 0, field, "above 0")

    def chosen_strength(self, problem: Problem) -> Strength:
        """Return the strength that the properties give, with the automatic values where they are silent."""
        raise NotImplementedError

    def iterate(self, problem: Problem, strength: Strength, stopping: StoppingRule) -> Solution:
        """Run the method's solver on `problem` until `stopping` ends it."""
        raise NotImplementedError

    def stopping(self) -> tuple[float, int]:
        """Return the tolerance and the limit on the iterations."""
        raise NotImplementedError

    def metadata(self) -> Metadata:
        """Return what the image says beside its method, its strength and its iterations."""
        return {}

    def may_repeat(self, solution: Solution) -> bool:
        """Return whether to solve again, with weights that allow for it, if `solution` shows an error of the model."""
        return False

    def problem(self, scan: Scan) -> Problem:
        """Return the scan's inverse problem, or refuse a scan that the method cannot take."""
        self.maps_of(scan)
        return Problem(replace(scan, nufft=self._back_end(scan)), self.density_cap, self.skip_air)

    @torch.no_grad()
    def solve(
        self,
        problem: Problem,
        strength: Strength,
        deadline: float = math.inf,
        callback: Callable[[Tensor], object] | None = None,
    ) -> Solution:
        """Return the solution, whose point is the image, (z, y, x). `callback` sees each iterate in that form."""
        watch = None if callback is None else lambda point: callback(problem.image(point))
        found = self.iterate(problem, strength, StoppingRule(self.method, *self.stopping(), deadline, watch))
        return replace(found, point=problem.image(found.point))

    def process_scan(self, scan: Scan) -> Iterator[object]:
        """Yield the final image."""
        deadline, callback = time.monotonic() + (self.time_limit or math.inf), self.callback
        with stage(self.method):
            problem = self.problem(scan)
            # The problem has what it needs of these, without the air.
            scan = replace(scan, calibration=replace(scan.calibration, maps=None), initial_image=None)
            trim_heap()
            strength = self.chosen_strength(problem)
            log.info("%s with %s.", self.method, ", ".join(map(str, [*self.metadata().values(), strength])))

            def residual_of(found: Solution) -> Residual:
                return Residual.of(problem.predicted(found.point), scan.kspace, scan.shape)

            def attempt(earlier: int) -> tuple[Solution, Residual]:
                found = self.solve(problem, strength, deadline, callback and (lambda image: callback(image, scan)))
                log.info("%s ended (%s) after %d iterations.", self.method, found.ending, found.iterations)
                return replace(found, iterations=earlier + found.iterations), residual_of(found)

            solution, residual = attempt(0)
            if self.may_repeat(solution) and (gains := residual.shot_gains()) is not None:
                scan = scan.marked("shot_gain", f"{float(gains.min()):.2f} to {float(gains.max()):.2f}")
                log.info("The signal changes from shot to shot, by factors of %s.", scan.metadata["shot_gain"])
                problem.follow(gains)
                # The first image has absorbed part of the gains, so its residual would pass for an error of the model.
                solution, residual = attempt(solution.iterations)
            if self.may_repeat(solution) and problem.allow_for(residual.power, residual.predicted_power):
                log.info("The misfit is %.3g, so the samples count less where the model fails.", residual.misfit)
                solution, residual = attempt(solution.iterations)
        if doubt := residual.doubt(problem.shot_gains):
            log.warning("The image is suspect: %s.", doubt)
            scan = scan.marked(SUSPECT, doubt)
            # Poses of zero say that the head lay still, for which a poor fit cannot vouch.
            if scan.findings.poses is not None and not scan.findings.poses.any():
                scan = scan.found(poses=None)
        if solution.ending == "time limit":
            scan = scan.marked("unfinished", f"stopped by the time limit of {self.time_limit:g} s")
        if back_end := self._back_end(scan):
            scan = scan.marked("nufft", back_end)
        metadata: Metadata = {"method": self.method, **self.metadata(), **strength.by_property()}
        metadata |= {"iterations": solution.iterations, "misfit": float(f"{residual.misfit:.3g}")}
        yield scan.found(fit=summarise_fit(residual)).volume(solution.point, metadata)

    def _back_end(self, scan: Scan) -> str | None:
        """Once a GPU has failed, a back end that computes there would fail again."""
        return None if FALLBACK in scan.metadata else self.nufft


@dataclass(kw_only=True)
class VariationalGadget(MethodGadget):
    """A method that minimises the data term plus lambda times a regulariser."""

    lambda_: float | None = setting(None, "The regulariser's weight, before `strength`; auto follows the scan.")
    tolerance: float = setting(2e-3, TOLERANCE)
    iterations: int = setting(100, "Stop after this many iterations at the latest.")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("lambda_", "iterations")
        self.require(self.tolerance >= 0, "tolerance", "0 or more")

    def chosen_lambda(self, automatic: float) -> float:
        """Return the property lambda, or else the `automatic` value, times the property strength."""
        return self.strength * (self.lambda_ or automatic)

    def stopping(self) -> tuple[float, int]:
        """Return the properties tolerance and iterations."""
        return self.tolerance, self.iterations
