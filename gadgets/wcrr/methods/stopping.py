"""When an iterative method stops."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from torch import Tensor

from wcrr.solvers.common import Solution, run_until_converged
from wcrr.utils.progress import progress


@dataclass(frozen=True)
class StoppingRule:
    """The conditions that end a method's iterations. `name` labels its progress bar."""

    name: str
    tolerance: float
    """The relative change of the image below which it has converged."""
    limit: int
    """The most iterations."""
    deadline: float = math.inf
    """The `time.monotonic` by which the last iteration should end."""
    callback: Callable[[Tensor], object] | None = None
    """Sees each iterate, and stops the method by returning something true."""

    def run(
        self, iterates: Iterable[Tensor], start: Tensor, patience: int = 1, usual_count: float = math.inf
    ) -> Solution:
        """Take `iterates` until a condition holds. `patience` and `usual_count` are those of `run_until_converged`."""
        iterates = progress(iterates, self.name)
        return run_until_converged(
            iterates, start, self.tolerance, self.limit, patience, self.deadline, self.callback, usual_count
        )
