"""The search for the best lambda and sigma, on a geometric grid."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from wcrr.methods.wcrr import Strength

STEP = math.sqrt(2)
REACH = 8
"""Steps from the start, in either direction."""


@dataclass(frozen=True)
class Trial:
    strength: Strength
    score: float
    """In dB; higher is better."""


def climb(score: Callable[[Strength], float], start: Strength) -> Iterator[Trial]:
    """Try `start` and its eight neighbours, and extend the grid around the best until that has all of its own."""
    scores: dict[tuple[int, int], float] = {}
    best = (0, 0)
    while untried := [place for place in _around(best) if place not in scores]:
        for place in untried:
            strength = Strength(start.lambda_ * STEP ** place[0], start.sigma * STEP ** place[1])
            scores[place] = score(strength)
            yield Trial(strength, scores[place])
        best = max(scores, key=scores.__getitem__)


def _around(place: tuple[int, int]) -> list[tuple[int, int]]:
    places = [(place[0] + i, place[1] + j) for i, j in itertools.product((0, -1, 1), repeat=2)]
    return [(i, j) for i, j in places if max(abs(i), abs(j)) <= REACH]
