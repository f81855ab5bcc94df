"""Fitting estimators to one repetition's data, and measuring each estimate against the truth."""

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cyclicdist.core.estimation.calibration import calibration
from cyclicdist.core.estimation.data import Data
from cyclicdist.core.estimation.estimator import Estimate, make_estimator
from cyclicdist.core.model.graphs import bad_start
from cyclicdist.core.registry import ESTIMATORS
from cyclicdist.core.seeds import derive_seed, small_seed
from cyclicdist.samples.draw import lazy_samples
from cyclicdist.samples.statistics import VARIABLES, statistics_dataset
from cyclicdist.study.folder.records import DETAIL
from cyclicdist.study.own.diagnostics import Explained
from cyclicdist.study.spec.extensions import PAIR, as_estimate, as_number
from cyclicdist.study.spec.keys import Spec
from cyclicdist.study.spec.settings import Context, Setting
from cyclicdist.study.spec.variants import Variant
from cyclicdist.study.worker.drawing import SMALL, Drawn
from cyclicdist.study.worker.measures import Matrices
from cyclicdist.study.worker.stopwatch import Stopwatch

FIT_DETAILS = ("lam", "radius", "lam_at_end", "iterations", "converged", "seconds")


class _Solved(NamedTuple):
    data: Data  # holds on to the likelihood, for an estimator that goes on from the estimate
    estimate: Estimate
    seconds: float


def first_step(variant: Variant, spec: Spec) -> Variant:
    """The estimator whose estimate this one goes on from, or else itself."""
    if variant.name != "loc":
        return variant
    name = "init" if ESTIMATORS["init"].supports(spec.options(variant).noise) else "llc"
    return Variant(name, {key: value for key, value in variant.parameters.items() if key != "lam"})


class Repetition:
    """Estimators share the data and a first step, and nothing else, so none is timed at another's expense."""

    def __init__(self, context: Context, setting: Setting, rep: int, data: Drawn | str = "") -> None:
        """In place of the `data` there may be the reason why there are none."""
        self.context, self.extensions, self.spec = context, context.extensions, context.spec
        self.setting, self.rep, self.data = setting, rep, data
        self.drawing_seconds = 0.0 if isinstance(data, str) else data.values["sampling_seconds"]
        self._first_steps: dict[str, _Solved] = {}
        self._stats: _Statistics | None = None

    @property
    def drawn(self) -> Drawn:
        if isinstance(self.data, str):
            raise Explained(self.data)
        return self.data

    def forget_fits(self) -> None:
        """After a fit that failed, and may have left a shared first step half updated."""
        self._first_steps, self._stats = {}, None

    def fit(self, estimator: str) -> tuple[Matrices, dict[str, float]]:
        """What the estimator with this label gives, and the values to record but for the measures."""
        drawn, variant = self.drawn, self.spec.variants[estimator]
        matrices, details = (self._fit_ours if variant.name in ESTIMATORS else self._fit_own)(variant)
        return {"truth": drawn.truth} | matrices, details | drawn.values

    def metric(self, name: str, estimator: str, values: dict[str, float], matrices: Matrices) -> float:
        """It sees only what a record keeps, so that it is the same whenever it is added."""

        def supply(what: str) -> Any:
            if what == "fit":
                return _fit_dataset(values, matrices).assign_coords(estimator=estimator)
            return matrices[what].astype(float) if what in ("truth", "B") else self.given(what)

        return as_number(self.extensions.own("metrics", name)(supply))

    def given(self, what: str) -> xr.Dataset:
        """`stats` or `samples`, as they were drawn, whatever the repetition's other cells did to theirs."""
        if what == "samples":
            return self._samples.copy(deep=True)
        if self._stats is None or not self._stats.is_intact():  # a new one costs more than a small fit
            self._stats = _Statistics(self.drawn)
        return self._stats.dataset

    @cached_property
    def _samples(self) -> xr.Dataset:
        return lazy_samples(self.drawn.source.sampler, self.drawn.source.chunk, None)

    def _fit_own(self, variant: Variant) -> tuple[Matrices, dict[str, float]]:
        def supply(what: str) -> Any:
            if what == "seed":
                return small_seed(self.spec.seed, "estimator", self.setting.key, self.rep, variant.label)
            return self.given(what)

        watch = Stopwatch()
        fit = self.extensions.own("estimators", variant.name, variant)(supply)
        matrices, numbers = as_estimate(fit, variant.name, self.setting.p)
        details = {key if key in FIT_DETAILS else DETAIL + key: x for key, x in numbers.items()}
        return matrices, details | {"seconds": watch.seconds}

    def _fit_ours(self, variant: Variant) -> tuple[Matrices, dict[str, float]]:
        """The time includes the first step's, whether it was made just now or for an earlier cell."""
        first, kept = first_step(variant, self.spec), self._first_steps
        solved = kept.get(first.label) or self._solve(first, None)
        if any(first_step(other, self.spec) == first != other for other in self.spec.variants.values()):
            kept[first.label] = solved
        _, estimate, seconds = solved if variant == first else self._solve(variant, solved)
        if not np.isfinite(estimate.B).all():
            raise FloatingPointError("the estimate is not finite")
        values = {name: float(getattr(estimate, name)) for name in FIT_DETAILS[:-1]} | {"seconds": seconds}
        if self.spec.inference:
            values |= calibration(estimate, self.drawn.truth)
        matrices: Matrices = {"B": estimate.B}
        if estimate.inclusion is not None:
            matrices["inclusion"] = estimate.inclusion
        if (estimate.support != (estimate.B != 0)).any():
            matrices["support"] = estimate.support.astype(float)
        return matrices, values

    def _solve(self, variant: Variant, first: _Solved | None) -> _Solved:
        drawn, options = self.drawn, self.spec.options(variant)
        data = first.data if first else Data(drawn.moments, drawn.folds, drawn.truth)
        if self.spec.start == "random" and "start" in ESTIMATORS[variant.name].takes:
            seed = derive_seed(self.spec.seed, "start", self.setting.p, self.rep)
            options = replace(options, start=bad_start(self.setting.p, seed))
        if first:
            options = replace(options, centre=first.estimate.B, centre_lam=first.estimate.lam)
        method = make_estimator(variant.name, data, options)
        watch = Stopwatch()
        estimate = method.estimate()
        return _Solved(data, estimate, watch.seconds + (first.seconds if first else 0))


class _Statistics:
    """A copy of a repetition's moments, as `summarize` would give them."""

    def __init__(self, drawn: Drawn) -> None:
        keys = ("counts", "means", "cov")
        arrays = {key: getattr(drawn.moments, key).copy() for key in (*keys, "intervened")}
        if drawn.folds:
            arrays |= {f"fold_{key}": np.array([getattr(fold, key) for fold in drawn.folds]) for key in keys}
        self.dataset = _labelled(tuple((key, array.shape) for key, array in arrays.items())).copy(data=arrays)
        self._parts = list(self.dataset.variables.values())  # held, so that their ids stay theirs
        self._as_made = self._state() if arrays["cov"].size < SMALL else None

    def is_intact(self) -> bool:
        """Large ones are as soon copied as compared."""
        return self._as_made is not None and not self.dataset.attrs and self._state() == self._as_made

    def _state(self) -> list[object]:
        found = self.dataset.variables.items()
        return [(key, id(part), key in VARIABLES and part.data.tobytes()) for key, part in found]


@lru_cache(maxsize=16)
def _labelled(shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> xr.Dataset:
    """Statistics with no values. Labelling takes xarray longer than a small fit, and copying does not."""
    return statistics_dataset(None, **{key: np.broadcast_to(False, shape) for key, shape in shapes})


def _fit_dataset(values: dict[str, float], matrices: Matrices) -> xr.Dataset:
    by_pair = {name: (PAIR, matrix.astype(float)) for name, matrix in matrices.items() if name != "truth"}
    support = {"support": (PAIR, matrices.get("support", matrices["B"]) != 0)}
    details = {
        key.removeprefix(DETAIL): x
        for key, x in values.items()
        if key in FIT_DETAILS or key.startswith(DETAIL)
    }
    return xr.Dataset({**by_pair, **support, **details}, dict.fromkeys(PAIR, np.arange(len(matrices["B"]))))
