"""What a solver returns."""

from dataclasses import dataclass
from typing import Any

from cyclicdist.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """A stationary point at one λ."""

    B: Floats
    objective: float
    iterations: int
    converged: bool
    state: Any = None  # what else the solver needs to start warm at the next λ


def most_iterations(p: int) -> int:
    """Small problems can afford the many steps that an ill-conditioned one takes."""
    return max(1500, min(5_000_000 // p**2, 20_000))
