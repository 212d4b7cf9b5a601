"""Preconditioned MINRES (Paige and Saunders, 1975), for symmetric systems that need not be definite."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from wcrr.solvers.common import LinearMap, dot, unchanged


def minres(matrix: LinearMap, target: Tensor, precondition: LinearMap = unchanged) -> Iterator[Tensor]:
    """Yield ever better x for matrix(x) = target, starting from zero. `precondition` must be positive definite."""
    solution = direction = previous_direction = previous_basis = torch.zeros_like(target)
    basis, smoothed = target, precondition(target)
    residual = length = math.sqrt(max(dot(basis, smoothed), 0))
    floor = torch.finfo(target.dtype).eps * residual
    cosine, sine, previous_cosine, previous_sine = 1.0, 0.0, 1.0, 0.0
    while abs(residual) > floor and length > 0:
        # One Lanczos step gives a column of the tridiagonal matrix: length, diagonal, next_length.
        basis, vector = basis / length, smoothed / length
        product = matrix(vector)
        diagonal = dot(vector, product)
        previous_basis, basis = basis, product - diagonal * basis - length * previous_basis
        smoothed = precondition(basis)
        next_length = math.sqrt(max(dot(basis, smoothed), 0))

        # The last two Givens rotations act on that column, and a new one clears its lowest entry.
        far, lifted = previous_sine * length, previous_cosine * length
        near, pivot = cosine * lifted + sine * diagonal, cosine * diagonal - sine * lifted
        radius = math.hypot(pivot, next_length)
        if radius == 0:
            return
        previous_cosine, previous_sine, cosine, sine = cosine, sine, pivot / radius, next_length / radius

        previous_direction, direction = direction, (vector - near * direction - far * previous_direction) / radius
        solution = solution + cosine * residual * direction
        residual, length = -sine * residual, next_length
        yield solution
