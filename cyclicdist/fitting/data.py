"""A user's samples or statistics, as the data of an estimator."""

from collections.abc import Callable, Sequence
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import xarray as xr

from cyclicdist.core.arrays import Bools, Ints
from cyclicdist.core.estimation.data import SEVERAL_GUIDES, Data
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.model.moments import MOST_WITH_COVARIANCE, Moments
from cyclicdist.core.registry import FOLDS
from cyclicdist.core.resources import require_memory
from cyclicdist.core.screen.library import Library
from cyclicdist.core.screen.measure import given_shifts, measure_shifts
from cyclicdist.core.screen.shifts import SampleVariance, Shifts
from cyclicdist.core.shards import LocalShards
from cyclicdist.errors import InputError
from cyclicdist.fitting.checks import check_interventions, check_statistics
from cyclicdist.fitting.distributed import DaskShards, as_tasks
from cyclicdist.samples.statistics import (
    REPLICATE_LABELS,
    design_labels,
    has_unmeasured_target,
    measured_only,
    to_moments,
    unmeasured_targets,
    variable_labels,
)
from cyclicdist.samples.store import SampleStore
from cyclicdist.samples.summarize import needs_regression, pooled_moments, row_arrays, summarize
from cyclicdist.wording import when

if TYPE_CHECKING:
    from distributed import Client

FitInput = xr.Dataset | str | PathLike[str]

T = TypeVar("T")

_WORKING_MATRICES = 60  # (p, p) arrays that a tuned likelihood fit holds at its peak
# Among more sets of targets each changes the covariance too little to matter, so all are pooled.
_MOST_TARGET_SETS, _MOST_COVARIANCES = 24, 30_000_000
_UNFIT_FOR_LIKELIHOOD = {
    "further_experiments": SEVERAL_GUIDES,
    "row_size": "The rows are averages, which show no covariance between cells.",
    "keep_missing": "Some values are missing, which the likelihood cannot use.",
    "shift": "A table of responses holds no covariances.",
    "variances": "These statistics are too wide to hold covariances.",
}


class UserData(Data):
    """Samples, statistics or a table of responses. Samples are reduced only when statistics are asked for.

    `screen`, `shifts` and `library` cover every experiment. A likelihood would take one with an unmeasured
    target for a control, so `moments`, `intervened` and `counts` cover only those that are `measured`.
    """

    def __init__(self, source: FitInput, folded: bool = False, client: "Client | None" = None) -> None:
        if isinstance(source, str | PathLike):
            source = SampleStore(source).open()
        if not isinstance(source, xr.Dataset):
            raise InputError("Expected statistics from summarize or from_covariances, or samples from read.")
        self.has_moments, self._is_table = "cov" in source, "shift" in source
        if not (self.has_moments or self._is_table or "variances" in source):
            row_arrays(source)  # refuses anything but samples
        elif "experiment" not in source.dims:
            raise InputError("The statistics have lost their experiment dimension: select with a list.")
        self.source, self.client, self._folded = source, client, folded
        self.raw_counts = bool(source.attrs.get("raw_counts"))
        self.candidates = source.attrs.get("candidates")
        self.labels: np.ndarray = variable_labels(source["variable"].values, source.sizes["variable"])
        self.measured: Bools = ~has_unmeasured_target(source)  # (E,): whether all its targets are variables
        obstacles = {key for key in ("shift", "variances") if key in source}
        obstacles |= set() if obstacles or self.has_moments else needs_regression(source)
        self.unfit_for_likelihood = " ".join(_UNFIT_FOR_LIKELIHOOD[key] for key in sorted(obstacles))
        unmeasured, targets = unmeasured_targets(source)
        self.nodes: list[Any] = [*self.labels.tolist(), *unmeasured]
        self.library = Library(targets, len(self.labels))

    @cached_property
    def screen(self) -> Moments | None:  # type: ignore[override]
        if self._is_table:
            return None
        E, p = self.library.intervened.shape
        small = (
            self.library.groups.max() < _MOST_TARGET_SETS
            and E * p * p <= _MOST_COVARIANCES
            and p <= MOST_WITH_COVARIANCE
        )
        at_hand = self.has_moments or ("_reduced" in vars(self) and self.measured.all())
        if self.unfit_for_likelihood or not (small or at_hand):
            return pooled_moments(self.source, self.client)
        if self.measured.all():
            return self.moments
        return to_moments(self.source if self.has_moments else summarize(self.source), False, self.client)[0]

    @cached_property
    def shifts(self) -> Shifts:
        if self.screen is None:
            shifts, errors = (
                self.source[key].transpose("experiment", ...).values for key in ("shift", "standard_error")
            )
            return given_shifts(shifts, errors, self.library)
        if not self.screen.counts.any():
            raise InputError("There are no samples: the selection is empty.")
        labels, attrs = design_labels(self.source), self.source.attrs
        known = {k: attrs[k] for k in ("slopes", "log_counts", "depth_scale", "replicated") if k in attrs}
        if all(key in labels for key in REPLICATE_LABELS):
            known["samples"] = SampleVariance(*(labels[key] for key in REPLICATE_LABELS))
        return measure_shifts(self.screen, self.library, labels.get("adjustment_variance"), **known)

    @cached_property
    def statistics(self) -> xr.Dataset:
        """Of the experiments that a likelihood describes: those with no unmeasured target."""
        if self._is_table or "variances" in self.source:
            raise InputError(f"{self.unfit_for_likelihood} Use the estimator auto or robust.")
        if self.has_moments:
            return measured_only(self.source)
        return summarize(measured_only(self.source), folds=FOLDS if self._folded else None)

    @cached_property
    def _reduced(self) -> tuple[Moments, list[Moments]]:
        statistics = self.statistics
        require_memory(8 * _WORKING_MATRICES * self.p**2, f"A fit of {self.p} variables")
        return to_moments(statistics, self._folded, self.client)

    @property
    def moments(self) -> Moments:
        return self._reduced[0]

    @cached_property
    def folds(self) -> Sequence[Moments]:  # type: ignore[override]
        return self._reduced[1]

    @cached_property
    def intervened(self) -> Bools:  # type: ignore[override]
        return self.library.intervened[self.measured]

    @cached_property
    def counts(self) -> Ints:  # type: ignore[override]
        counts = np.zeros(len(self.measured), np.int64) if self.screen is None else self.screen.counts
        return counts[self.measured]

    def notes(self, with_moments: bool) -> list[str]:
        """What the reader had to tell, after what became of the rows that `moments` cannot hold."""
        screen, notes = self.screen, []
        if screen is not None and with_moments and self.moments.n < screen.n:
            kinds = when("further_experiments" in self.source.variables, "several guides")
            kinds += when(not self.measured.all(), "a target that is not a variable")
            notes.append(
                f"The network rests on {self.moments.n:,} of the {screen.n:,} rows. "
                f"Those with {' or '.join(kinds)} are left out: only robust can use them."
            )
        elif screen is not None and self.unfit_for_likelihood and screen.each.multiplets:
            notes.append(
                "Rows with several guides show less of each one's effect, as if "
                f"{screen.each.multiplets:.0%} of them were doublets. The shifts are corrected for that."
            )
        attrs = self.source.attrs
        return [*notes, *(note for note in attrs.get("notes", ()) if note not in attrs.get("row_counts", ()))]

    def map_tasks(self, task: Callable[[Any, int], T], shared: Any, count: int) -> Sequence[T]:
        return as_tasks(self.client, task, shared, count)

    def check_variation(self) -> None:
        check_interventions(self.library)
        if (screen := self.screen) is not None:
            self.shared("checked", lambda: check_statistics(screen, self.labels.tolist()))

    def _likelihood(self, model: type[Likelihood]) -> Likelihood:
        moments = self.moments
        if model.standardises:
            check_interventions(self.library, needs_measured=True)
            self.shared("checked", lambda: check_statistics(moments, self.labels.tolist()))
        return model(moments, DaskShards(self.client, moments) if self.client else LocalShards(moments))
