"""What a scientist needs beside B: uncertainty, the noise, stability, and reasons for doubt."""

import warnings
from typing import Any

import numpy as np

from cyclicdist.core.arrays import Bools
from cyclicdist.core.estimation.problem import Estimate
from cyclicdist.core.inference.confounding import WARNING_LEVEL, independence_p_value, noise_covariance
from cyclicdist.core.inference.uncertainty import edge_uncertainty
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.model.designs import undetermined_entries
from cyclicdist.core.solvers.equations import equation_counts


def describe(loss: Likelihood, estimate: Estimate, estimator: str) -> tuple[dict[str, Any], list[str]]:
    """The values named in `variables.VARIABLES`, and the fit's warnings. The gravest are also raised."""
    moments, B = loss.moments, estimate.B
    uncertainty = edge_uncertainty(loss, B, estimator)._asdict()
    refit = uncertainty.pop("refit")
    intercept, noise_variance = loss.noise(B)
    spectral_radius = float(np.abs(np.linalg.eigvals(B / loss.units)).max())
    values: dict[str, Any] = uncertainty | {
        "undetermined": _undetermined(loss, estimator),
        "intercept": intercept,
        "noise_variance": noise_variance,
        "noise_covariance": noise_covariance(loss, B),
        "independence_p_value": independence_p_value(loss, refit),
        "spectral_radius": spectral_radius,
        "stable": spectral_radius < 1,
        "lam_at_end": estimate.lam_at_end,
        "intervened": moments.intervened.copy(),
        "counts": moments.counts,
    }
    if estimate.inclusion is not None:
        values["inclusion"] = estimate.inclusion
    for name, scores in (("score", estimate.scores), ("radius_score", estimate.radius_scores)):
        if scores:
            values[name] = [scores[tried] for tried in sorted(scores)]

    grave = _contradictions(estimate, estimator, values["independence_p_value"])
    for sentence in grave:
        warnings.warn(sentence, stacklevel=3)
    return values, grave + _cautions(loss, estimate, values)


def _undetermined(loss: Likelihood, estimator: str) -> Bools:
    moments = loss.moments
    undetermined = undetermined_entries(moments.intervened[moments.counts > 0])
    if estimator == "llc" and loss.free:
        # Targets that are knocked out together give llc one equation between them, and not one each.
        undetermined |= (equation_counts(loss) < moments.p - 1)[:, None] & ~np.eye(moments.p, dtype=bool)
    return undetermined


def _contradictions(estimate: Estimate, estimator: str, p_value: float) -> list[str]:
    found = []
    if not estimate.converged:
        found.append(f"The solver did not converge in {estimate.iterations} iterations. Try a larger lam.")
    if p_value < WARNING_LEVEL and estimator != "llc":
        # adaptive has started from llc's estimate as well.
        local = "" if estimator == "adaptive" else " A local optimum is another cause: compare with adaptive."
        found.append(
            f"The residuals contradict independent noise (p ≤ {max(p_value, 1e-12):.0e}), which points to "
            "hidden confounders or imperfect interventions. Edges may be spurious, and intervals too narrow. "
            "The estimator llc, with free noise, stays consistent under hidden confounders." + local
        )
    return found


def _cautions(loss: Likelihood, estimate: Estimate, values: dict[str, Any]) -> list[str]:
    moments, found = loss.moments, []
    if rows := int(values["undetermined"].any(axis=1).sum()):
        found.append(
            f"The design leaves the causes of {rows} of the {moments.p} variables undetermined. "
            "Their edges, and above all their directions, rest on the assumption of sparsity."
        )
    interventions = moments.counts[moments.intervened.any(axis=1)].sum()
    if moments.n < 10 * moments.p or interventions < 5 * moments.p:
        found.append(
            f"There are only {moments.n} samples for {moments.p} variables, {interventions} of them from "
            "interventions. Such data can show only the strongest effects, and seldom their direction. "
            "Intervals may be too narrow, and false discoveries more than their q-values say."
        )
    if not values["stable"]:
        found.append(
            f"The fitted system is not stable (spectral radius {values['spectral_radius']:.2f}), so it would "
            "not settle at the predicted steady states."
        )
    if not estimate.support.any():
        found.append("No edge stands out from the noise.")
    elif estimate.lam_at_end:
        found.append("The best λ lies at an end of the range that was searched.")
    if not loss.free:
        variances = values["noise_covariance"].diagonal()
        margin = 0.25 + 8 / np.sqrt(np.maximum(loss.row_samples, 1))
        if (np.abs(variances - 1) > margin).any():
            found.append(
                'The residuals do not have unit variance: noise="free" would suit these data better.'
            )
    return found
