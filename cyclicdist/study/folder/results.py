"""The results dataset. It is derived from the records, so it can be made again at any time."""

import json
import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from cyclicdist.core.estimation.calibration import CALIBRATION
from cyclicdist.core.registry import ESTIMATORS
from cyclicdist.storage.folder import Folder, Location
from cyclicdist.storage.formats import format_mark
from cyclicdist.storage.zarr_files import block_files
from cyclicdist.study.folder.catalogue import Catalogue
from cyclicdist.study.folder.ledger import CellState, Ledger
from cyclicdist.study.folder.manifest import Manifest, read_manifest
from cyclicdist.study.folder.records import BOUND, METRIC
from cyclicdist.study.spec.settings import COORDINATES, OPTIONAL_DIMENSIONS, Setting
from cyclicdist.study.spec.stopping import relative_standard_errors
from cyclicdist.wording import counted

RESULTS = "results.zarr"
BLOCK_CELLS = 500_000  # the most of the cube that is in memory at once, unless one repetition has more
SETTINGS_NAMED = 10

MEASURES = {
    "error": "squared Frobenius norm of the estimate less the truth",
    "precision": "share of the estimated edges that are true",
    "recall": "share of the true edges that are estimated",
    "aupr": "area under the precision–recall curve of the ranked edges",
    "shd": "structural Hamming distance: the edges to add, remove or reverse",
    "theta_error": "squared Frobenius error of the precision matrices, averaged over the experiments",
    "excess_likelihood": "expected loss of the estimate less the truth's, averaged over the experiments",
    "lam": "chosen penalty",
    "radius": "radius of loc's ball",
    "lam_at_end": "1 if the chosen penalty lies at an end of the range searched",
    "iterations": "solver iterations",
    "converged": "1 if the solver converged",
    "seconds": "time taken to fit, tuning and any first step included, compiling left out",
}
OTHERS = {
    "status": "done, failed, pending, or absent where there is no such cell",
    "reason": "why the cell failed, and then the traceback",
    "warnings": "those of the estimator and the metrics, a line for each",
    "version": "version of cyclicdist that computed the cell",
    BOUND: "Cramér–Rao bound on the error when the support is known",
    "k": "most targets in an experiment of the bounded design",
    "missing": "experiments left out of the design",
    "relative_standard_error": "relative standard error of the mean error, for the least precise estimator",
}
TUNED_ON_TRUTH = "tuned_on_truth"
# A caller's metric may not be called by one of these. It may replace `shd`, which has several definitions.
NAMES_TAKEN = {*MEASURES, *OTHERS, *CALIBRATION, *COORDINATES, "estimator", "rep", TUNED_ON_TRUTH} - {"shd"}
_TEXTS = {"status": "absent", "reason": "", "warnings": "", "version": ""}  # and their blanks


def open_results(folder: Location) -> xr.Dataset:
    """The results so far, in memory, of a finished, interrupted or running study. Writes nothing."""
    opened = Folder(folder)
    return Results(read_manifest(opened), Catalogue(opened)).whole


class Results:
    """A cube that holds the latest spec's cells, and every cell that has a record."""

    def __init__(self, manifest: Manifest, catalogue: Catalogue) -> None:
        self.manifest, self.catalogue = manifest, catalogue
        self.ledger = ledger = Ledger(manifest, catalogue)
        self.wanted = np.array([ledger.wanted(number) for number in range(len(ledger.settings))])
        self.reps = range(max(self.wanted.max(), ledger.recorded))
        self.axes = _setting_axes(manifest.spec, ledger.settings)
        numbers = {dim: {value: at for at, value in enumerate(axis)} for dim, axis in self.axes.items()}
        indices = [[numbers[dim][getattr(setting, dim)] for setting in ledger.settings] for dim in self.axes]
        self._shape = tuple(map(len, self.axes.values()))
        self._places = np.ravel_multi_index(indices, self._shape)  # of each setting, in the flattened axes
        size = max(1, BLOCK_CELLS // (math.prod(self._shape) * len(ledger.estimators)))
        self._blocks = [self.reps[start : start + size] for start in self.reps[::size]]
        self.is_large = len(self._blocks) > 1

    @cached_property
    def whole(self) -> xr.Dataset:
        return self._dataset(self.reps)

    def excerpt(self) -> xr.Dataset:
        """All the results, or if they are large, the first few repetitions."""
        first = self._blocks[0]
        return self._dataset(first[: -(-len(first) // 5)]) if self.is_large else self.whole

    def write(self) -> None:
        """Replace results.zarr, a block of repetitions at a time."""
        blocks = map(self._dataset, self._blocks) if self.is_large else [self.whole]
        self.catalogue.folder.replace(RESULTS, block_files(blocks, "rep"))

    def counts(self) -> tuple[int, int, int]:
        """The cells that are done, failed and pending."""
        states = self.ledger.states[:, :, : len(self.reps)]
        done, failed = (np.count_nonzero(states == state) for state in (CellState.DONE, CellState.FAILED))
        return int(done), int(failed), int(np.count_nonzero(self._pending(self.reps)))

    def failures(self) -> Iterator[tuple[int, int, int, str]]:
        """Each cell that has only failed, as the ledger numbers it, with its latest reason."""
        for reps in self._blocks:
            if (failed := self.ledger.states[:, :, reps.start : reps.stop] == CellState.FAILED).any():
                reasons = self._cells(reps, {})["reason"][self._places]
                yield from ((s, e, reps[r], reasons[s, e, r]) for s, e, r in np.argwhere(failed).tolist())

    def largest_relative_errors(self) -> np.ndarray:
        """(settings,): the largest relative standard error among the latest spec's estimators."""
        found = np.full(len(self.wanted), np.nan)
        for number in np.flatnonzero(self.wanted).tolist():
            errors = self.ledger.errors(number, self.wanted[number])
            found[number] = np.fmax.reduce(relative_standard_errors(errors))  # NaN only if all are
        return found

    def shortfall(self) -> str | None:
        """The settings that have had all their repetitions, and lack the spec's relative standard error."""
        if (target := self.ledger.target) is None:
            return None
        most = self.manifest.spec["repetitions"]
        short = [
            f"{self.describe(number)}: {reached:.2g}"
            for number, reached in enumerate(self.largest_relative_errors())
            if reached > target and self.wanted[number] == most and self.ledger.asked(number).all()
        ]
        if not short:
            return None
        head = (
            f"{most} repetitions were not enough for a relative standard error of {target:g} in "
            f"{counted(len(short), 'setting')}. Raise repetitions and run again to go on. They reached:"
        )
        more = [f"and {len(short) - SETTINGS_NAMED} more"] if len(short) > SETTINGS_NAMED else []
        return "\n  ".join([head, *short[:SETTINGS_NAMED], *more])

    def describe(self, setting: int) -> str:
        return ", ".join(f"{dim} = {getattr(self.ledger.settings[setting], dim)}" for dim in self.axes)

    def _pending(self, reps: range) -> np.ndarray:
        """(settings, estimators, reps)."""
        pending = self.ledger.states[:, :, reps.start : reps.stop] == CellState.MISSING
        pending[:, len(self.manifest.estimators) :] = False
        pending &= np.arange(reps.start, reps.stop, dtype=np.int32) < self.wanted[:, None, None]
        return pending

    def _dataset(self, reps: range) -> xr.Dataset:
        ledger, manifest = self.ledger, self.manifest
        measures = MEASURES | (CALIBRATION if manifest.meaning["inference"] else {})
        metrics = manifest.fingerprints.get("metrics", {})
        arrays = self._cells(
            reps, {name: name for name in measures} | {name: METRIC + name for name in metrics}
        )
        measures |= {name: f"the metric {name}" for name in metrics}
        by_setting = {"k": [s.k or np.nan for s in ledger.settings]}
        by_setting["missing"] = [s.missing for s in ledger.settings]
        if ledger.target is not None:
            by_setting["relative_standard_error"] = self.largest_relative_errors().tolist()
        for name, values in by_setting.items():
            arrays[name] = np.full(math.prod(self._shape), np.nan)
            arrays[name][self._places] = values

        more_dims, meanings = {1: [], 2: ["rep"], 3: ["estimator", "rep"]}, measures | OTHERS
        variables = {
            name: (
                [*self.axes, *more_dims[array.ndim]],
                array.reshape(*self._shape, *array.shape[1:]),
                {"long_name": meanings[name]},
            )
            for name, array in arrays.items()
        }
        axes = self.axes | {"estimator": ledger.estimators}
        coords = {
            dim: np.array(v, dtype=object if isinstance(v[0], str) else None) for dim, v in axes.items()
        }
        provenance = {"spec": json.dumps(manifest.spec), "versions": json.dumps(manifest.versions)}
        coords["rep"] = np.arange(reps.start, reps.stop)
        by_estimator = {name: ("estimator", values) for name, values in self._parameters(variables).items()}
        return xr.Dataset(variables, coords | by_estimator, format_mark("results") | provenance)

    def _parameters(self, variables: Iterable[str]) -> dict[str, np.ndarray]:
        """The coordinates along `estimator`. One that lacks a parameter has NaN, or for text, none."""
        variants, fixed = list(map(self.manifest.variant, self.ledger.estimators)), self.manifest.meaning
        found = {
            TUNED_ON_TRUTH: np.array([variant.is_tuned_on_truth(fixed["tuning"]) for variant in variants])
        }
        for key in dict.fromkeys(key for variant in variants for key in variant.parameters):
            usual = fixed[key] if key in ("tuning", "noise") else None
            values = [v.parameters.get(key, usual if v.name in ESTIMATORS else None) for v in variants]
            name = f"estimator_{key}" if key in NAMES_TAKEN or key in variables else key
            if all(isinstance(value, int | float | None) for value in values):
                found[name] = np.array(values, float)
            else:
                found[name] = np.array(["" if value is None else str(value) for value in values], object)
        return found

    def _cells(self, reps: range, measures: dict[str, str]) -> dict[str, np.ndarray]:
        """The variables from records, where `measures` give their names. The settings make one axis."""
        shape = math.prod(self._shape), len(self.ledger.estimators), len(reps)
        arrays = {name: np.full(shape, np.nan) for name in measures}
        for name, blank in _TEXTS.items():
            arrays[name] = np.empty(shape, object)
            arrays[name].fill(blank)  # unlike np.full, with one string for them all
        arrays[BOUND] = np.full((shape[0], len(reps)), np.nan)
        pending, *cell = np.nonzero(self._pending(reps))
        arrays["status"][self._places[pending], *cell] = np.array("pending", object)

        oldest = self.manifest.versions["cyclicdist"].partition(", ")[0]  # the first release wrote no version
        newest = np.full(shape, -np.inf)
        for _, table in self.catalogue.tables(reps):
            rows, setting, estimator, state = self.ledger.locate(table)
            rep = table.rep[rows]
            # Of a cell's records, those in the state that it ended in count, and of these the last saved.
            kept = (reps.start <= rep) & (rep < reps.stop)
            kept &= state == self.ledger.states[setting, estimator, rep]
            rows, places, rep = rows[kept], self._places[setting[kept]], rep[kept] - reps.start
            cells = np.ravel_multi_index((places, estimator[kept], rep), shape)
            np.maximum.at(newest.reshape(-1), cells, table.saved[rows])
            kept = table.saved[rows] == newest.flat[cells]
            rows, cells, places, rep = rows[kept], cells[kept], places[kept], rep[kept]
            for name, stored in measures.items():
                arrays[name].reshape(-1)[cells] = table.column(stored)[rows]
            texts = [(one.status, one.reason, one.warnings, one.version or oldest) for one in table.labels]
            for name, column in zip(_TEXTS, np.array(texts, object).reshape(-1, len(_TEXTS)).T, strict=True):
                arrays[name].reshape(-1)[cells] = column[table.label[rows]]
            bounds = table.column(BOUND)[rows]
            known = ~np.isnan(bounds)
            arrays[BOUND][places[known], rep[known]] = bounds[known]
        return arrays


def _setting_axes(spec: dict[str, Any], settings: list[Setting]) -> dict[str, list[Any]]:
    """Numbers are sorted, and names keep the spec's order."""
    axes = {}
    for dim in COORDINATES:
        values = list(dict.fromkeys(getattr(setting, dim) for setting in settings))
        given = spec.get(dim, spec.get("network") if dim == "graph" else None)
        if dim not in OPTIONAL_DIMENSIONS or isinstance(given, list) or len(values) > 1:
            axes[dim] = values if isinstance(values[0], str) else sorted(values)
    return axes
