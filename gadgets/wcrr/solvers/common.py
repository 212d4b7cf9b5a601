"""What the solvers share. Complex tensors count as real vectors of twice the length."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

Objective = Callable[[Tensor], tuple[float, Tensor]]
"""A point to the value and the gradient there."""

Gradient = Callable[[Tensor], Tensor]

LinearMap = Callable[[Tensor], Tensor]


def dot(a: Tensor, b: Tensor) -> float:
    """Return the real inner product of two tensors."""
    return float(torch.dot(as_real(a), as_real(b)))


def as_real(vector: Tensor) -> Tensor:
    """Return a flat, real view of a tensor."""
    return (torch.view_as_real(vector.resolve_conj()) if vector.is_complex() else vector).reshape(-1)


def unchanged(vector: Tensor) -> Tensor:
    """Return `vector`: the identity, as a preconditioner."""
    return vector


def relative_change(point: Tensor, previous: Tensor) -> float:
    """Return the norm of point - previous over that of previous."""
    change, size = point - previous, dot(previous, previous)
    return math.sqrt(dot(change, change) / size) if size else math.inf


@dataclass(frozen=True)
class Solution:
    """The point at which a solver stopped, after how many iterations, and why."""

    point: Tensor
    iterations: int
    ending: Literal["converged", "iteration limit", "time limit", "callback"]


def run_until_converged(
    iterates: Iterable[Tensor],
    start: Tensor,
    tolerance: float,
    limit: int,
    patience: int = 1,
    deadline: float = math.inf,
    callback: Callable[[Tensor], object] | None = None,
    usual_count: float = math.inf,
) -> Solution:
    """Follow `iterates` until the relative change is below `tolerance` `patience` times in a row, or to `limit`.

    Beyond `usual_count` iterations, the tolerance shrinks in proportion. It also stops if one more as slow as the last
    would pass `deadline`, a `time.monotonic`, or if `callback` is true of an iterate.
    """
    previous, count, calm, began = start, 0, 0, time.monotonic()
    for count, point in enumerate(iterates, 1):
        if callback and callback(point):
            return Solution(point, count, "callback")
        calm = calm + 1 if relative_change(point, previous) < tolerance * min(1, usual_count / count) else 0
        if calm >= patience or count >= limit:
            return Solution(point, count, "converged" if calm >= patience else "iteration limit")
        if 2 * (now := time.monotonic()) - began > deadline:
            return Solution(point, count, "time limit")
        previous, began = point, now
    return Solution(previous, count, "converged")
