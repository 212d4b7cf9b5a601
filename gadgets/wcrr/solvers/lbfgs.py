"""Preconditioned L-BFGS (Nocedal and Wright, chapter 7). Torch's own has no preconditioner and owns the loop."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from wcrr.solvers.common import LinearMap, Objective, dot, unchanged

SUFFICIENT_DECREASE = 1e-4
LINE_SEARCH_STEPS = 6


class _Secant(NamedTuple):
    step: Tensor
    change: Tensor
    """Of the gradient."""
    smoothed_change: Tensor
    """The same, preconditioned. Keeping it leaves one call of the preconditioner per iteration."""
    bend: float
    """step . change"""


def lbfgs(
    objective: Objective, start: Tensor, precondition: LinearMap = unchanged, first_step: float = 1.0, memory: int = 5
) -> Iterator[Tensor]:
    """Yield the iterates, until no step lowers the value. `precondition` approximates the inverse Hessian."""
    point = start
    value, gradient = objective(point)
    smoothed = precondition(gradient)
    history: deque[_Secant] = deque(maxlen=memory)
    while True:
        step = _direction(gradient, smoothed, history) if history else -first_step * smoothed
        for _ in range(LINE_SEARCH_STEPS):
            slope = dot(gradient, step)
            if not slope < 0:
                return
            candidate = point + step
            new_value, new_gradient = objective(candidate)
            if new_value <= value + SUFFICIENT_DECREASE * slope:
                break
            # The minimum of the parabola through what is known.
            step *= min(0.5, max(0.02, -slope / (2 * (new_value - value - slope))))
        else:
            return
        yield candidate

        new_smoothed, change = precondition(new_gradient), new_gradient - gradient
        if (bend := dot(step, change)) > 0:
            history.append(_Secant(step, change, new_smoothed - smoothed, bend))
        point, value, gradient, smoothed = candidate, new_value, new_gradient, new_smoothed


def _direction(gradient: Tensor, smoothed: Tensor, history: Sequence[_Secant]) -> Tensor:
    """The two-loop recursion."""
    rest, direction, shares = -gradient, -smoothed, []
    for secant in reversed(history):
        shares.append(dot(secant.step, rest) / secant.bend)
        rest.sub_(secant.change, alpha=shares[-1])
        direction.sub_(secant.smoothed_change, alpha=shares[-1])
    direction *= history[-1].bend / dot(history[-1].change, history[-1].smoothed_change)
    for secant, share in zip(history, reversed(shares), strict=True):
        direction.add_(secant.step, alpha=share - dot(secant.change, direction) / secant.bend)
    return direction
