"""Seeded random choices."""

import hashlib
import math
from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


class Draws:
    """A stream that depends on its key alone, so that a run is the same however it is interrupted or threaded."""

    def __init__(self, *key: int | str) -> None:
        self.generator = torch.Generator().manual_seed(int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:7]))

    def uniform(self, low: float = 0.0, high: float = 1.0) -> float:
        return low + (high - low) * float(torch.rand((), generator=self.generator))

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def chance(self, probability: float) -> bool:
        return self.uniform() < probability

    def choice(self, options: Sequence[T], weights: Sequence[float] | None = None) -> T:
        odds = torch.ones(len(options)) if weights is None else torch.tensor(weights, dtype=torch.float32)
        return options[int(torch.multinomial(odds, 1, generator=self.generator))]

    def axis_order(self) -> list[int]:
        return torch.randperm(3, generator=self.generator).tolist()

    def noise(self, *shape: int) -> Tensor:
        """Complex Gaussian, with a complex standard deviation of 1."""
        return torch.randn(shape, dtype=torch.complex64, generator=self.generator)
