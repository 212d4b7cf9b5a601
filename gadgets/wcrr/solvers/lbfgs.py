"""Preconditioned L-BFGS (Nocedal and Wright, chapter 7). Torch's own has no preconditioner and owns the loop."""

from collections import deque
from collections.abc import Iterator

from torch import Tensor

from wcrr.solvers.common import LinearMap, Objective, dot, unchanged

SUFFICIENT_DECREASE = 1e-4
LINE_SEARCH_STEPS = 6


def lbfgs(
    objective: Objective, start: Tensor, precondition: LinearMap = unchanged, memory: int = 5
) -> Iterator[Tensor]:
    """Yield the iterates, until no step lowers the value. `precondition` approximates the inverse Hessian."""
    point = start
    value, gradient = objective(point)
    history: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=memory)
    scale = 1.0
    while True:
        direction, shares = -gradient, []
        for step, change, bend in reversed(history):
            shares.append(dot(step, direction) / bend)
            direction.sub_(change, alpha=shares[-1])
        direction = precondition(direction).mul_(scale)
        for (step, change, bend), share in zip(history, reversed(shares), strict=True):
            direction.add_(step, alpha=share - dot(change, direction) / bend)

        for _ in range(LINE_SEARCH_STEPS):
            slope = dot(gradient, direction)
            if not slope < 0:
                return
            candidate = point + direction
            new_value, new_gradient = objective(candidate)
            if new_value <= value + SUFFICIENT_DECREASE * slope:
                break
            # The minimum of the parabola through what is known.
            direction *= min(0.5, max(0.02, -slope / (2 * (new_value - value - slope))))
        else:
            return

        change = new_gradient - gradient
        bend = dot(direction, change)
        if bend > 0:
            history.append((direction, change, bend))
            scale = bend / dot(change, precondition(change))
        point, value, gradient = candidate, new_value, new_gradient
        yield point
