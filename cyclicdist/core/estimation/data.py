"""One data set, as estimators see it."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.model.moments import Moments
from cyclicdist.core.registry import NOISES
from cyclicdist.core.screen.covariance_equations import CovarianceEquations, covariance_equations
from cyclicdist.core.screen.library import Library
from cyclicdist.core.screen.measure import measure_shifts
from cyclicdist.core.screen.responses import Responses, responses
from cyclicdist.core.screen.shifts import Shifts
from cyclicdist.core.shards import LocalShards
from cyclicdist.errors import InputError

SEVERAL_GUIDES = "Some rows carry several guides, which the likelihood cannot use."

T = TypeVar("T")


class Data:
    """The statistics of one data set. Each is made when an estimator first asks for it, and then shared.

    This class holds moments that are in memory. `fitting.data` has one that reduces samples on demand.
    """

    has_moments = True  # whether each experiment's covariance is there without more work
    raw_counts = False  # whether the values look like counts that were not transformed
    candidates: int | None = None  # the number of variables that these were picked from

    def __init__(self, moments: Moments, folds: Sequence[Moments] = (), truth: Floats | None = None) -> None:
        """Tuning by "cv" needs `folds`, and tuning by "oracle" needs `truth`."""
        self._moments, self.folds, self._truth = moments, folds, truth
        self.intervened: Bools = moments.intervened  # (E, p): whether each experiment sets each variable
        self.counts: Ints = moments.counts  # (E,): the number of rows in each experiment of `moments`
        # For `robust`: the moments of all the experiments, perhaps pooled. None for a table of responses.
        self.screen: Moments | None = moments
        # A sentence on why the samples give no covariance for each experiment, or "" if they do.
        self.unfit_for_likelihood = "" if moments.pooled is None else SEVERAL_GUIDES

    @property
    def moments(self) -> Moments:
        """For a likelihood: (E, p, p) covariances, of the experiments whose targets are all measured."""
        if self.unfit_for_likelihood:
            raise InputError(f"{self.unfit_for_likelihood} Use the estimator auto or robust.")
        return self._moments

    @property
    def truth(self) -> Floats:
        assert self._truth is not None
        return self._truth

    @property
    def p(self) -> int:
        return self.intervened.shape[1]

    @cached_property
    def shifts(self) -> Shifts:
        """Each experiment's means less the baseline, (E, p), with their errors."""
        return measure_shifts(self._moments, Library(self.intervened, self.p))

    @cached_property
    def responses(self) -> Responses:
        return responses(self.shifts, self.candidates)

    @cached_property
    def covariance_equations(self) -> CovarianceEquations | None:
        screen = self.screen
        return covariance_equations(self.shifts, screen) if screen and screen.has_covariance else None

    def check_variation(self) -> None:
        """Refuse no interventions, and constant or collinear variables. Simulated data are not checked."""

    def map_tasks(self, task: Callable[[Any, int], T], shared: Any, count: int) -> Sequence[T]:
        """`task(shared, k)` for each k below `count`."""
        return [task(shared, k) for k in range(count)]

    def likelihood(self, noise: str) -> Likelihood:
        """L(B) under the noise model of that name."""
        return self.shared(("likelihood", noise), lambda: self._likelihood(NOISES[noise]))

    def shared(self, key: Hashable, make: Callable[[], T]) -> T:
        """The result of `make`, which runs once for all the estimators that ask under this key."""
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]

    def _likelihood(self, model: type[Likelihood]) -> Likelihood:
        return model(self.moments, LocalShards(self.moments))

    @cached_property
    def _shared(self) -> dict[Hashable, Any]:
        return {}


class NarrowedData(Data):
    """Part of a screen, whose shifts and errors are those of the whole. It serves no likelihood."""

    has_moments = False

    def __init__(self, shifts: Shifts) -> None:
        self.screen, self.shifts = None, shifts
        self.intervened, self.counts = shifts.library.intervened, np.zeros(len(shifts.values), np.int64)
