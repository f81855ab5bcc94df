"""The results dataset. It is derived from the records, so it can be made again at any time."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from cyclicdist.core.inference.calibration import CALIBRATION
from cyclicdist.storage.folder import Folder, Location
from cyclicdist.storage.formats import format_mark
from cyclicdist.study import records
from cyclicdist.study.manifest import Manifest, read_manifest
from cyclicdist.study.records import Cell, Record
from cyclicdist.study.settings import COORDINATES, OPTIONAL_DIMENSIONS, Setting

RESULTS = "results.zarr"

MEASURES = {
    "error": "squared Frobenius norm of the estimate less the truth",
    "precision": "share of the estimated edges that are true",
    "recall": "share of the true edges that are estimated",
    "aupr": "area under the precision–recall curve of the ranked edges",
    "theta_error": "squared Frobenius error of the precision matrices, averaged over the experiments",
    "excess_likelihood": "expected loss of the estimate less the truth's, averaged over the experiments",
    "lam": "chosen penalty",
    "radius": "radius of loc's ball",
    "lam_at_end": "1 if the chosen penalty lies at an end of the range searched",
    "iterations": "solver iterations",
    "converged": "1 if the solver converged",
    "seconds": "time taken to fit, tuning and any first step included, compiling left out",
}
BOUND = "known_support_bound"
OTHERS = {
    "status": "done, failed, pending, or absent where there is no such cell",
    "reason": "why the cell failed",
    "version": "version of cyclicdist that computed the cell",
    BOUND: "Cramér–Rao bound on the error when the support is known",
    "k": "most targets in an experiment of the bounded design",
    "missing": "experiments left out of the design",
}


def open_results(folder: Location) -> xr.Dataset:
    """The results so far, in memory, of a finished, interrupted or running study. Writes nothing."""
    opened = Folder(folder)
    return build_results(read_manifest(opened), latest_records(opened).values())


def latest_records(folder: Folder) -> dict[Cell, Record]:
    latest: dict[Cell, Record] = {}
    for record in map(records.parse, records.lines(folder)):
        if record.supersedes(latest.get(record.cell)):
            latest[record.cell] = record
    return latest


def build_results(manifest: Manifest, found: Iterable[Record]) -> xr.Dataset:
    """A cube that holds the latest spec's cells, and every cell that has a record."""
    settings = {setting.key: setting for setting in (*manifest.settings, *manifest.earlier)}
    stored = [record for record in found if record.cell.setting in settings]
    axes = _setting_axes(manifest.spec, list(settings.values()))
    places = {key: tuple(axes[dim].index(getattr(s, dim)) for dim in axes) for key, s in settings.items()}
    estimators = manifest.estimators + sorted({r.cell.estimator for r in stored} - set(manifest.estimators))
    repetitions = max([manifest.spec["repetitions"], *(record.cell.rep + 1 for record in stored)])
    coords: dict[str, list[Any]] = axes | {"estimator": estimators, "rep": list(range(repetitions))}

    def blank(dims: Iterable[str], value: Any = np.nan) -> tuple[list[str], np.ndarray]:
        shape = [len(coords[dim]) for dim in dims]
        return list(dims), np.full(shape, value, dtype=object if isinstance(value, str) else float)

    measures = MEASURES | (CALIBRATION if manifest.meaning["inference"] else {})
    variables = {name: blank(coords) for name in measures}
    variables |= {
        "status": blank(coords, "absent"),
        "reason": blank(coords, ""),
        "version": blank(coords, ""),
    }
    variables |= {BOUND: blank([*axes, "rep"]), "k": blank(axes), "missing": blank(axes)}
    arrays = {name: array for name, (_, array) in variables.items()}

    for key, setting in settings.items():
        arrays["k"][places[key]], arrays["missing"][places[key]] = setting.k or np.nan, setting.missing
    for setting in manifest.settings:
        arrays["status"][places[setting.key]][: len(manifest.estimators), : manifest.spec["repetitions"]] = (
            "pending"
        )
    oldest = manifest.versions["cyclicdist"].partition(", ")[0]  # only the first release wrote no version
    for record in stored:
        place, rep = places[record.cell.setting], record.cell.rep
        at = (*place, estimators.index(record.cell.estimator), rep)
        arrays["status"][at], arrays["reason"][at] = record.status, record.reason
        arrays["version"][at] = record.version or oldest
        for name in measures.keys() & record.values.keys():
            arrays[name][at] = record.values[name]
        if BOUND in record.values:
            arrays[BOUND][(*place, rep)] = record.values[BOUND]

    meanings = measures | OTHERS
    provenance = {"spec": json.dumps(manifest.spec), "versions": json.dumps(manifest.versions)}
    return xr.Dataset(
        {name: (*variable, {"long_name": meanings[name]}) for name, variable in variables.items()},
        {dim: np.array(v, dtype=object if isinstance(v[0], str) else None) for dim, v in coords.items()},
        format_mark("results") | provenance,
    )


def _setting_axes(spec: dict[str, Any], settings: list[Setting]) -> dict[str, list[Any]]:
    """Numbers are sorted, and names keep the spec's order."""
    axes = {}
    for dim in COORDINATES:
        values = list(dict.fromkeys(getattr(setting, dim) for setting in settings))
        if dim not in OPTIONAL_DIMENSIONS or isinstance(spec.get(dim), list) or len(values) > 1:
            axes[dim] = values if isinstance(values[0], str) else sorted(values)
    return axes
