"""The power iteration."""

import math

from torch import Tensor

from wcrr.solvers.common import LinearMap, dot


def largest_eigenvalue(matrix: LinearMap, start: Tensor, iterations: int) -> float:
    """Of a positive semidefinite map. The estimate is from below."""
    vector, length = start, math.sqrt(dot(start, start))
    for _ in range(iterations):
        if not length:
            break
        vector = matrix(vector / length)
        length = math.sqrt(dot(vector, vector))
    return length
