"""The contract of a tuning rule."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from cyclicdist.core.solution import Solution

if TYPE_CHECKING:
    from cyclicdist.core.estimation.penalised import PenalisedEstimator

Candidates = Callable[[Any, float], Sequence[Solution]]
"""Gives an estimator's rival solutions at one λ."""


class Choice(NamedTuple):
    lam: float
    solution: Solution
    scores: dict[float, float]  # of each λ that was tried; less is better
    floor: float = 0.0  # a λ below which there was no reason to look

    @property
    def at_end(self) -> bool:
        """Whether a better λ may lie outside the range that was tried."""
        return len(self.scores) > 1 and self.lam in {min(self.scores), max(self.scores)} - {self.floor}


class TuningRule(ABC):
    needs_folds = False

    @abstractmethod
    def choose_lam(self, estimator: "PenalisedEstimator") -> Choice: ...

    def radius(self, estimator: "PenalisedEstimator") -> float | None:
        """The radius of a ball around the estimator's start. A rule that prescribes none must `compare`."""
        return None

    def compare(
        self, estimator: "PenalisedEstimator", lam: float, solutions: Sequence[Solution], make: Candidates
    ) -> list[float]:
        """A score for each of the `solutions`, which are `make(estimator, lam)`."""
        raise NotImplementedError
