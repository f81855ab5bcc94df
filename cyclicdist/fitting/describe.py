"""An estimate and its data, as the dataset that `fit` returns."""

from contextlib import suppress
from dataclasses import replace
from typing import Any
from warnings import warn

import numpy as np
import xarray as xr

from cyclicdist.core.arrays import Floats
from cyclicdist.core.estimation.estimator import Estimate
from cyclicdist.core.estimators.robust import Robust
from cyclicdist.core.estimators.self_check import SelfCheck
from cyclicdist.core.network.prediction import explained_responses
from cyclicdist.fitting.data import UserData
from cyclicdist.fitting.pathways import pathway_values
from cyclicdist.fitting.responses import doubts_about_interventions, precision_values, response_dataset
from cyclicdist.fitting.suggest import way_values
from cyclicdist.fitting.variables import VARIABLES, fit_dataset
from cyclicdist.fitting.verdict import verdict
from cyclicdist.storage.formats import format_mark

SOLVER_VALUES = ("B", "support", "lam", "radius", "objective", "iterations", "converged")
"""What each point of a path holds."""

_ALL_EIGENVALUES_UP_TO = 600


def describe(estimate: Estimate, data: UserData) -> xr.Dataset:
    """The fit, with its responses, its checks on itself, and its warnings. The gravest are also raised."""
    description = estimate.describe()
    estimate = replace(estimate, description=description)
    found = data.responses
    shifts, checked = response_dataset(data, found), SelfCheck(estimate)
    values = _network_values(estimate) | precision_values(data, found.experiments)
    values |= _link_values(estimate, data, found.experiments)
    values |= {f"check_{name}": figure for name, figure in checked.figures.items()}
    fit = fit_dataset(data.labels, values, among=estimate.variables).merge(shifts)
    for name, labels in data.source.coords.items():
        if labels.dims == ("experiment",):  # Zarr stores text without a warning only as objects
            kind = object if labels.dtype.kind in "UT" else labels.dtype
            fit.coords[name] = "experiment", labels.values[data.measured].astype(kind), labels.attrs
    for dim, scores in (("lam_tried", estimate.scores), ("radius_tried", estimate.radius_scores)):
        if scores:
            fit.coords[dim] = sorted(scores)
    for outcome, finding in estimate.checks:
        fit.attrs.setdefault(f"checks_{outcome}", []).append(finding)
    fit.attrs |= {"halves": checked.halves, "unchecked": checked.unchecked}

    grave, mild = doubts_about_interventions(data, shifts)
    grave = [*description.warnings, *grave]
    if (judged := verdict(fit)).outcome == "failed":
        grave.insert(0, f"{judged.headline} {judged.checks[0].finding}")
    for sentence in grave:
        warn(sentence, stacklevel=3)
    notes = _cautions(estimate, float(fit["spectral_radius"])) + data.notes(estimate.estimator.needs_moments)
    *kept, controls = data.source.attrs.get("row_counts", [""])
    options = estimate.estimator.options
    return fit.assign_attrs(
        provenance(estimate),
        tuning=options.tuning if options.lam is None else "given",
        rows=0 if data.screen is None else data.screen.each.total or data.screen.n,
        experiments=len(data.measured),
        controls=controls,
        warnings=[*grave, *notes, *mild, *description.cautions, *kept],
    )


def provenance(estimate: Estimate) -> dict[str, Any]:
    name, options = estimate.estimator.name, estimate.estimator.options
    made_by = {"estimator": name, "noise": options.noise, "solver": options.solver}
    return format_mark("fit") | made_by | ({"reason": estimate.reason} if estimate.reason else {})


def _network_values(estimate: Estimate) -> dict[str, Any]:
    """Those of VARIABLES that the estimate and its description hold."""
    description, estimator = estimate.describe(), estimate.estimator
    fields, spectral_radius = vars(estimate) | vars(description), _spectral_radius(estimate.B)
    values = {name: value for name, value in fields.items() if name in VARIABLES and value is not None}
    values |= {
        "spectral_radius": spectral_radius,
        "stable": spectral_radius < 1,
        "intervened": estimator.data.intervened.copy(),
        "counts": estimator.data.counts,
        **description.extra,
    }
    if estimator.options.knowledge is not None:
        among = (...,) if estimate.variables is None else np.ix_(estimate.variables, estimate.variables)
        values |= {name: mask[among] for name, mask in estimator.options.knowledge._asdict().items()}
    for name, scores in (("score", estimate.scores), ("radius_score", estimate.radius_scores)):
        if scores:
            values[name] = [scores[tried] for tried in sorted(scores)]
    return values


def _link_values(estimate: Estimate, data: UserData, experiments: np.ndarray) -> dict[str, Any]:
    """The links, what they explain of the responses of these `experiments`, and the ways they may take."""
    if not isinstance(method := estimate.estimator, Robust):
        return {}
    explained, reach = explained_responses(method.network, data.shifts, experiments)
    values = pathway_values(method.network.links, data.nodes) | way_values(method.network, data.labels)
    return values | {"response_by_links": explained, "reach": reach}


def _spectral_radius(B: Floats) -> float:
    """All the eigenvalues of a large matrix would take longer than its fit."""
    if len(B) > _ALL_EIGENVALUES_UP_TO and np.count_nonzero(B) > B.size / 4:
        from scipy.sparse.linalg import ArpackError, eigs

        with suppress(ArpackError):
            return float(np.abs(eigs(B, 4, v0=np.ones(len(B)), ncv=60, tol=1e-4, maxiter=30)[0]).max())
    return float(np.abs(np.linalg.eigvals(B)).max())


def _cautions(estimate: Estimate, spectral_radius: float) -> list[str]:
    """Those that apply to any estimator."""
    if not estimate.support.any():
        description = estimate.describe()
        return [] if description.links or description.warnings else ["The data support no edge."]
    if spectral_radius >= 1:
        return [
            f"The fitted system is not stable (spectral radius {spectral_radius:.2f}), so it would "
            "not settle at the predicted steady states."
        ]
    return []
