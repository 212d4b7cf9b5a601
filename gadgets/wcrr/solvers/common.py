"""What the solvers share. Complex tensors count as real vectors of twice the length."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

Objective = Callable[[Tensor], tuple[float, Tensor]]
"""A point to the value and the gradient there."""

LinearMap = Callable[[Tensor], Tensor]


def dot(a: Tensor, b: Tensor) -> float:
    return float(torch.dot(_as_real(a), _as_real(b)))


def _as_real(vector: Tensor) -> Tensor:
    return (torch.view_as_real(vector.resolve_conj()) if vector.is_complex() else vector).reshape(-1)


def unchanged(vector: Tensor) -> Tensor:
    return vector


def relative_change(point: Tensor, previous: Tensor) -> float:
    change, size = point - previous, dot(previous, previous)
    return math.sqrt(dot(change, change) / size) if size else math.inf


@dataclass(frozen=True)
class Solution:
    point: Tensor
    iterations: int
    converged: bool


def settle(iterates: Iterable[Tensor], start: Tensor, tolerance: float, limit: int, patience: int = 1) -> Solution:
    """Follow `iterates` until the relative change is below `tolerance` `patience` times in a row, or to `limit`."""
    previous, count, calm = start, 0, 0
    for count, point in enumerate(iterates, 1):
        calm = calm + 1 if relative_change(point, previous) < tolerance else 0
        if calm >= patience or count >= limit:
            return Solution(point, count, calm >= patience)
        previous = point
    return Solution(previous, count, True)
