"""Variational reconstruction with the weakly convex ridge regulariser (Wache et al., arXiv 2603.27158)."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from wcrr.data.support import Support
from wcrr.methods.cost_function import CostFunction, Distance
from wcrr.methods.preconditioner import preconditioner
from wcrr.methods.problem import Problem
from wcrr.methods.stages import PATIENCE, StagedLbfgs, adaptive_stages, plain_stages
from wcrr.methods.stopping import StoppingRule
from wcrr.methods.strength import Strength
from wcrr.priors.wcrr.fast import fastest
from wcrr.priors.wcrr.regulariser import RidgeRegulariser
from wcrr.priors.wcrr.weights import Weights
from wcrr.solvers.common import Solution, relative_change, run_until_converged
from wcrr.solvers.lbfgs import lbfgs
from wcrr.solvers.nmapg import nmapg

Solver = Literal["lbfgs", "nmapg"]

TRUST_RADIUS = 0.08
"""Once the image has changed by this share, the next stage takes the exact gradient of the data term again."""


def solve_wcrr(
    problem: Problem, weights: Weights, strength: Strength, solver: Solver, stopping: StoppingRule
) -> Solution:
    """Minimise the data term plus lambda times the regulariser, by L-BFGS in stages or by the paper's nmAPG.

    The rule's tolerance ends the last stage, and its limits hold for all stages together.
    """
    centre = point = problem.initial_image
    if solver == "nmapg" and not weights.adaptation:
        return stopping.run(_by_nmapg(problem, weights.at(strength.sigma), strength.lambda_, point), point)
    if weights.adaptation:
        stages = adaptive_stages(weights, strength, problem.noise, problem.density, problem.support)
    else:
        stages = plain_stages(weights, strength, problem.density, problem.support)
    fidelity, staged, count = problem.quadratic_model(centre), StagedLbfgs(problem.support), 0
    for stage in stages:
        if count >= stopping.limit or (count and time.monotonic() > stopping.deadline):
            return Solution(point, count, "iteration limit" if count >= stopping.limit else "time limit")
        if relative_change(point, centre) > TRUST_RADIUS:
            fidelity, centre = problem.quadratic_model(point), point
        tolerance = stage.tolerance or stopping.tolerance
        if solver == "nmapg" and stage is stages[-1]:
            iterates = _by_nmapg(problem, stage.regulariser(point), stage.lambda_, point)
        else:
            # A step that ends the stage is too short to do harm, so its cost function is not evaluated.
            iterates = staged.iterates(stage, fidelity, point, unchecked=tolerance)
        limit = min(stopping.limit - count, max(1, int(stage.share * stopping.limit)))
        rule = replace(stopping, name=f"{stopping.name}, {stage.name} stage", tolerance=tolerance, limit=limit)
        found = rule.run(iterates, point, stage.patience, stage.usual_count)
        point, count = found.point, count + found.iterations
        if found.ending in ("time limit", "callback"):
            break
        # The next stage's block weights need the room.
        del iterates
    return Solution(point, count, found.ending)


def proximal_point(image: Tensor, regulariser: RidgeRegulariser, lambda_: float) -> Tensor:
    """Return the x that minimises |x - image|^2 / 2 plus lambda times `regulariser`. Both are (z, y, x)."""
    cost = CostFunction(Distance(image), fastest(regulariser, image.shape), lambda_)
    precondition = preconditioner(
        torch.ones_like(image.real), regulariser, lambda_, Support.whole(image.shape, image.device)
    )
    return run_until_converged(lbfgs(cost.evaluate, image, precondition), image, 1e-5, 200, PATIENCE).point


def _by_nmapg(problem: Problem, regulariser: RidgeRegulariser, lambda_: float, start: Tensor) -> Iterator[Tensor]:
    return nmapg(CostFunction(problem.data, fastest(regulariser, problem.support), lambda_).evaluate, start)
