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
