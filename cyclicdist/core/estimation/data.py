"""One data set, as estimators see it."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.model.moments import Moments
from cyclicdist.core.registry import NOISES
from cyclicdist.core.screen.covariance_equations import CovarianceEquations, covariance_equations
from cyclicdist.core.screen.moments import ScreenMoments
from cyclicdist.core.screen.shifts import Shifts
from cyclicdist.core.shards import LocalShards, Shards

if TYPE_CHECKING:
    from cyclicdist.core.screen.equations import Equations
    from cyclicdist.core.screen.network import BlockMap

T = TypeVar("T")
FoldTask = Callable[[Sequence[Moments], int], Floats]


class Data:
    """The statistics of one data set. Each is made when an estimator first asks for it, and then shared.

    This class holds moments that are in memory. `fitting.data` has one that reduces samples on demand.
    """

    has_moments = True  # whether each experiment's covariance is there without more work
    raw_counts = False

    def __init__(self, moments: Moments, folds: Sequence[Moments] = (), truth: Floats | None = None) -> None:
        """Tuning by "cv" needs `folds`, and tuning by "oracle" needs `truth`."""
        self._given, self._truth = (moments, folds), truth

    @property
    def moments(self) -> Moments:
        return self._given[0]

    @property
    def folds(self) -> Sequence[Moments]:
        return self._given[1]

    @property
    def truth(self) -> Floats:
        assert self._truth is not None
        return self._truth

    @property
    def intervened(self) -> Bools:
        """(E, p)."""
        return self.moments.intervened

    @property
    def counts(self) -> Ints:
        """(E,)."""
        return self.moments.counts

    @property
    def p(self) -> int:
        return self.intervened.shape[1]

    @cached_property
    def screen(self) -> ScreenMoments:
        """The compact statistics, which are all that `robust` needs."""
        return ScreenMoments.from_moments(self.moments)

    @cached_property
    def shifts(self) -> Shifts:
        return Shifts(self.screen)

    @cached_property
    def covariance_equations(self) -> CovarianceEquations:
        return covariance_equations(self.shifts)

    def check_variation(self) -> None:
        """Refuse data from which nothing can be learned under free noise. A study's own need no check."""

    def block_map(self, equations: "Equations") -> "AbstractContextManager[BlockMap | None]":
        """A way to update blocks of rows side by side. None is one after another."""
        return nullcontext()

    def likelihood(self, noise: str) -> Likelihood:
        """L(B) under the noise model of that name."""
        return self.shared(("likelihood", noise), lambda: self._likelihood(NOISES[noise]))

    def shared(self, key: Hashable, make: Callable[[], T]) -> T:
        """The result of `make`, which runs once for all the estimators that ask under this key."""
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]

    def on_each_fold(self, task: FoldTask) -> Sequence[Floats]:
        """`task(folds, k)` for each fold k."""
        return [task(self.folds, k) for k in range(len(self.folds))]

    def _likelihood(self, model: type[Likelihood]) -> Likelihood:
        return model(self.moments, self._shards())

    def _shards(self) -> Shards:
        return LocalShards(self.moments)

    @cached_property
    def _shared(self) -> dict[Hashable, Any]:
        return {}
