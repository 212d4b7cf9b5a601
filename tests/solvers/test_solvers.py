import math
from itertools import islice

import pytest
import torch

from numerics import relative_error
from wcrr.solvers.common import dot, run_until_converged
from wcrr.solvers.lbfgs import lbfgs
from wcrr.solvers.minres import minres
from wcrr.solvers.nmapg import nmapg


def hermitian(eigenvalues):
    basis = torch.linalg.qr(torch.randn(len(eigenvalues), len(eigenvalues), dtype=torch.complex128)).Q
    return basis * eigenvalues @ basis.mH


def quadratic(matrix, target):
    return lambda x: (dot(x, matrix @ x) / 2 - dot(x, target), matrix @ x - target)


def rosenbrock(point):
    x, y = point
    return float((1 - x) ** 2 + 10 * (y - x**2) ** 2), torch.stack([2 * (x - 1) - 40 * x * (y - x**2), 20 * (y - x**2)])


@pytest.mark.parametrize("solver", [nmapg, lbfgs])
def test_minimisers_solve_a_complex_quadratic(solver):
    matrix, target = hermitian(torch.linspace(0.5, 30, 21)), torch.randn(21, dtype=torch.complex128)
    start = torch.ones_like(target)
    solution = run_until_converged(solver(quadratic(matrix, target), start), start, 1e-8, 500)
    assert solution.ending == "converged"
    assert relative_error(solution.point, torch.linalg.solve(matrix, target)) < 1e-5


@pytest.mark.parametrize("solver", [nmapg, lbfgs])
def test_minimisers_cross_a_valley_that_is_not_convex(solver):
    start = torch.tensor([-1.2, 1.0], dtype=torch.float64)
    assert run_until_converged(solver(rosenbrock, start), start, 1e-9, 2000).point.tolist() == pytest.approx(
        [1, 1], abs=1e-4
    )


def test_an_exact_preconditioner_makes_lbfgs_one_step():
    matrix, target = hermitian(torch.logspace(0, 4, 9)), torch.randn(9, dtype=torch.complex128)
    first = next(lbfgs(quadratic(matrix, target), torch.zeros_like(target), lambda g: torch.linalg.solve(matrix, g)))
    assert relative_error(matrix @ first, target) < 1e-9


@pytest.mark.parametrize("scaling", [torch.ones(15), torch.linspace(0.5, 2, 15)])
def test_minres_solves_an_indefinite_system(scaling):
    matrix, target = hermitian(torch.linspace(-3.1, 5, 15)), torch.randn(15, dtype=torch.complex128)
    *_, solution = islice(minres(matrix.matmul, target, scaling.mul), 40)
    assert relative_error(matrix @ solution, target) < 1e-8


def test_solvers_stop_at_a_minimum():
    zero = torch.zeros(3)
    assert list(lbfgs(quadratic(torch.eye(3), zero), zero)) == []
    assert list(minres(torch.eye(3).matmul, zero)) == []


def test_settle_reports_the_limit():
    solution = run_until_converged((torch.tensor([2.0**n]) for n in range(1, 99)), torch.ones(1), 1e-3, 7)
    assert (solution.iterations, solution.ending, float(solution.point)) == (7, "iteration limit", 128)


def test_settle_keeps_the_first_iterate_when_the_time_is_up():
    solution = run_until_converged(
        (torch.tensor([2.0**n]) for n in range(1, 99)), torch.ones(1), 1e-3, 7, deadline=-math.inf
    )
    assert (solution.ending, float(solution.point)) == ("time limit", 2)


@pytest.mark.parametrize(("usual_count", "iterations"), [(100, 10), (10, 10), (5, 19)])
def test_a_descent_that_takes_longer_than_usual_must_get_calmer_before_it_ends(usual_count, iterations):
    # Step n changes the point by 1 / n^2, which first falls below 0.0108 at n = 10, and below 0.054 / n at n = 19.
    points = torch.cumprod(1 + 1 / torch.arange(1, 50, dtype=torch.float64) ** 2, 0)[:, None]
    found = run_until_converged(points, torch.ones(1, dtype=torch.float64), 0.0108, 100, usual_count=usual_count)
    assert (found.iterations, found.ending) == (iterations, "converged")
