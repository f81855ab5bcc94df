"""The statistics of a study: one repetition's truth and data, and what is measured of each estimate.

Every seed is hashed from what it draws. Changing a derivation here changes the meaning of stored runs.
"""

import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.bounds import hard_weight, known_support_bound
from cyclicdist.core.estimation.data import Data
from cyclicdist.core.estimation.estimator import make_estimator
from cyclicdist.core.estimation.options import Options
from cyclicdist.core.inference.calibration import calibration
from cyclicdist.core.model.designs import Design
from cyclicdist.core.model.graphs import bad_start, random_graph
from cyclicdist.core.model.moments import Moments
from cyclicdist.core.model.network import Network
from cyclicdist.core.seeds import derive_seed
from cyclicdist.errors import InputError
from cyclicdist.samples.draw import draw_moments
from cyclicdist.storage.folder import Folder
from cyclicdist.study.extensions import FIT_DETAILS, Extensions
from cyclicdist.study.settings import Setting
from cyclicdist.study.spec import Spec

SAMPLES = "samples"


@dataclass(frozen=True)
class Context:
    """What all the repetitions of a run share."""

    folder: Folder
    spec: Spec
    network: Network | None
    extensions: Extensions


class StorageError(OSError):
    """No cell's fault, so it stops the run."""


def sample_store(setting: Setting, rep: int) -> str:
    return f"{SAMPLES}/{setting.key}-r{rep}.zarr"


class Repetition:
    """Making one draws the truth and the data, which all its estimators then share."""

    def __init__(self, context: Context, setting: Setting, design: Design, rep: int) -> None:
        self.context, self.spec = context, context.spec
        self.setting, self.design, self.rep = setting, design, rep
        self.values: dict[str, float] = {}
        self.truth = self._draw_truth()
        started = time.perf_counter()
        self.moments, self.folds = self._draw_stored() if self.spec.samples == "zarr" else self._draw(None)
        self.values["sampling_seconds"] = time.perf_counter() - started
        with suppress(MemoryError):  # the bound needs edges² numbers, and the fits do not need the bound
            bound = known_support_bound(self.truth, design.intervened, self.moments.counts)
            self.values["known_support_bound"] = float(bound)

    @cached_property
    def data(self) -> Data:
        """Shared, so that `loc` finds its first step already made by `init`."""
        return Data(self.moments, self.folds, self.truth)

    def forget_fits(self) -> None:
        """After a fit that failed, and may have left the shared data half updated."""
        self.__dict__.pop("data", None)

    def fit(self, estimator: str) -> tuple[Floats, dict[str, float]]:
        """The estimate, and the values to record."""
        extensions, started = self.context.extensions, time.perf_counter()
        if estimator in extensions.estimators:
            B, values = extensions.estimate(estimator, self.moments, self.folds)
            support = B != 0
        else:
            options = Options(self.spec.noise, self.spec.solver, self.spec.tuning, start=self._start())
            estimate = make_estimator(estimator, self.data, options).estimate()
            B, support = estimate.B, estimate.support
            values = {name: getattr(estimate, name) for name in FIT_DETAILS}
        values["seconds"] = time.perf_counter() - started
        if not np.isfinite(B).all():
            raise FloatingPointError("the estimate is not finite")
        if self.spec.inference and estimator not in extensions.estimators:
            values |= calibration(estimate, self.truth)
        values |= _accuracy(B, support, self.truth) | self.values
        return B, {name: float(value) for name, value in values.items()}

    def _draw_truth(self) -> Floats:
        s, network, extensions = self.setting, self.context.network, self.context.extensions
        # Leaving out n, the design, η and the scenario pairs the cells that differ only in them.
        seed = derive_seed(self.spec.seed, "graph", s.graph, s.p, s.d, self.rep)
        if network is not None:
            return network.draw(s.eta, seed)
        if s.graph in extensions.graphs:
            return extensions.graph(s.graph, s.p, s.d, s.eta, seed)
        B = random_graph(s.graph, s.p, s.d, s.eta, seed)
        if s.graph == "hard":
            return np.sign(B) * min(hard_weight(s.p, s.d, s.n, self.design), np.abs(B).max())
        return B

    def _draw(self, store: str | None) -> tuple[Moments, list[Moments]]:
        spec, s = self.spec, self.setting
        seed = derive_seed(
            spec.seed, "samples", s.graph, s.p, s.d, s.eta, s.scenario, s.targets, s.n, self.rep
        )
        folds = spec.folds if spec.tuning == "cv" else None
        return draw_moments(
            self.truth,
            self.design,
            s.n,
            seed,
            mode=spec.samples,
            scenario=s.scenario,
            folds=folds,
            store=store,
        )

    def _draw_stored(self) -> tuple[Moments, list[Moments]]:
        folder, store = self.context.folder, sample_store(self.setting, self.rep)
        try:
            try:
                drawn = self._draw(folder.locate(store))
            except InputError:  # damaged past mending, but it is ours and follows from the seed
                folder.remove([store])
                drawn = self._draw(folder.locate(store))
            self.values["sample_bytes"] = folder.sizes(store).total()  # so that a later run notices damage
        except OSError as error:
            raise StorageError(*error.args) from error
        return drawn

    def _start(self) -> Floats | None:
        p = self.setting.p
        return (
            bad_start(p, derive_seed(self.spec.seed, "start", p, self.rep))
            if self.spec.start == "random"
            else None
        )


def _accuracy(B: Floats, support: Bools, truth: Floats) -> dict[str, float]:
    hits = np.count_nonzero(support & (truth != 0))
    return {
        "error": float(np.sum((B - truth) ** 2)),
        "precision": hits / np.count_nonzero(support) if support.any() else np.nan,
        "recall": hits / np.count_nonzero(truth) if truth.any() else np.nan,
    }
