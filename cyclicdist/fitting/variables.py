"""What a fit holds: each variable's name, dimensions and meaning."""

from typing import Any

import numpy as np
import xarray as xr

from cyclicdist.core.arrays import Ints
from cyclicdist.errors import InputError

_EDGE = ("effect", "cause")
_RESPONSE = ("intervention", "variable")
_UNMEASURED = ("unmeasured_experiment",)
_VARIABLE_AXES = (*_EDGE, "variable", "variable2")

VARIABLES = {
    "B": (_EDGE, "direct effect of the cause on the effect"),
    "support": (_EDGE, "whether the estimate has this edge"),
    "lam": ((), "weight of the penalty"),
    "radius": ((), "radius of loc's ball"),
    "objective": ((), "value of the penalised objective"),
    "iterations": ((), "iterations at this λ"),
    "converged": ((), "whether the solver met its tolerance"),
    # The rest come with `fit`, and not with `fit_path`.
    "standard_error": (_EDGE, "standard error of the weight, were the edge present"),
    "lower": (_EDGE, "lower end of the 95% interval"),
    "upper": (_EDGE, "upper end of the 95% interval"),
    "q_value": (_EDGE, "least false discovery rate at which the edge is listed"),
    "inclusion": (_EDGE, "posterior probability of an edge (adaptive and robust)"),
    "undetermined": (_EDGE, "whether the design alone leaves the entry undetermined"),
    "forbidden": (_EDGE, "whether the entry was held at zero (when any edge was forbidden or required)"),
    "required": (_EDGE, "whether the entry went unpenalised (when any edge was forbidden or required)"),
    "intercept": (("variable",), "mean of the noise"),
    "noise_variance": (("variable",), "variance of the noise"),
    "noise_covariance": (
        ("variable", "variable2"),
        "covariance of the residuals, NaN where the design cannot tell",
    ),
    "independence_p_value": ((), "p-value of the test for independent noise"),
    "spectral_radius": ((), "largest modulus of an eigenvalue of B"),
    "stable": ((), "whether x ← Bx + Z settles, which is when the spectral radius is below 1"),
    "lam_at_end": ((), "whether the best λ lay at an end of those tried"),
    "score": (("lam_tried",), "tuning score, of which less is better (when λ was tuned)"),
    "radius_score": (("radius_tried",), "tuning score (when loc's radius was tuned)"),
    "intervened": (("experiment", "variable"), "whether the experiment sets the variable"),
    "counts": (("experiment",), "number of samples"),
    "moved": (("variable",), "whether any experiment moved the variable; if not, its effects are unknown"),
    "passes_on": (("variable",), "probability that a target's value is its activity, and passes changes on"),
    "spread": (("variable",), "standard deviation within the experiments that leave the variable alone"),
    "response": (_RESPONSE, "shift of the mean, by any path"),
    "response_error": (_RESPONSE, "standard error of the shift"),
    "response_q_value": (_RESPONSE, "least false discovery rate at which the shift counts as real"),
    "response_is_own": (_RESPONSE, "whether the variable is a target of the intervention"),
    "response_degrees": (("variable",), "degrees of freedom of the median shift's standard error"),
    "response_guides": (("intervention",), "the guides that the shifts are the mean of, joined by commas"),
    "strength_error": (("intervention",), "relative standard error of those guides' mean strength"),
    "response_by_links": (_RESPONSE, "the part of the shift that the links explain"),
    "reach": (
        ("intervention", "intervention2"),
        "share of the first one's perturbation that the second brings about",
    ),
    "pathway_cause": (("pathway",), "the target, or a group of targets that act alike, joined by |"),
    "pathway_effect": (("pathway",), "the variable, target or group"),
    "pathway_kind": (("pathway",), "whether the cause acts through the effect, or moves its value"),
    "pathway_sign": (("pathway",), "1 or -1, or 0 if it depends on the member of a group"),
    "pathway_q_value": (("pathway",), "least false discovery rate at which the link is listed"),
    "pathway_probability": (("pathway",), "posterior probability of the link"),
    "way_variable": (("way",), "a variable that a link may pass through"),
    "way_pathway": (("way",), "the position of that link"),
    "way_probability": (("way",), "probability that it passes through the variable"),
    "check_mock_targets": ((), "targets that were made of half of the controls"),
    "check_mock_responses": ((), "their responses, as clear as those that the screen lists at a rate of 0.1"),
    "check_mock_links": ((), "their links at that rate"),
    "check_targets": ((), "real targets, to compare with"),
    "check_responses": ((), "their responses, among the variables that were checked"),
    "check_links": ((), "their links, likewise"),
    "check_half_links": ((), "links that the two halves of the data list"),
    "check_recurring_links": ((), "those that are more likely than not in the other half"),
    "check_reversed_links": ((), "those whose response has the opposite sign in the other half"),
    "check_error": ((), "squared error of one half's predictions for the other, over that of no change"),
    "check_error_of_mean": ((), "the same for the mean response of all the targets"),
    "own_shift": (("experiment",), "shift of the experiment's one target, in its standard deviations"),
    "own_shift_error": (("experiment",), "standard error of that shift"),
    "disagreement": (("experiment",), "gap to the experiments with the same targets; sampling alone gives 1"),
    "unmeasured_guide": (_UNMEASURED, "the guide, or the experiment, whose target is not a variable"),
    "unmeasured_target": (_UNMEASURED, "its targets, joined by +"),
    "unmeasured_counts": (_UNMEASURED, "its number of samples"),
    "unmeasured_disagreement": (_UNMEASURED, "its disagreement"),
}


def fit_dataset(
    labels: np.ndarray, values: dict[str, Any], along: tuple[str, ...] = (), among: Ints | None = None
) -> xr.Dataset:
    """Label `values`, which are named as in VARIABLES and have the extra dimensions `along` in front.

    The matrices may be `among` only the labels at some positions.
    """
    variables = {
        key: (along + VARIABLES[key][0], value, {"long_name": VARIABLES[key][1]})
        for key, value in values.items()
    }
    used = {dim for dims, _, _ in variables.values() for dim in dims}
    coords = {dim: labels for dim in _VARIABLE_AXES if dim in used}
    if among is None:
        return xr.Dataset(variables, coords)
    return xr.Dataset(variables, coords | dict.fromkeys(_EDGE, labels[among]), {"network_size": len(among)})


def is_refused(fit: xr.Dataset) -> bool:
    """Whether `robust` tested no edge and found no link. Its B then holds total effects, if any."""
    untested = fit.attrs.get("estimator") == "robust" and bool(fit["q_value"].isnull().all())
    return untested and not fit.sizes.get("pathway")


def with_all_variables(fit: xr.Dataset) -> xr.Dataset:
    """`aligned`, except that a fit of wide data keeps the responses of the variables outside its B."""
    cut = aligned(fit)
    return fit.transpose(..., "variable") if fit.sizes.get("variable") != cut.sizes.get("variable") else cut


def stored_responses(fit: xr.Dataset) -> xr.Dataset:
    """The variables of a fit that describe its responses, for all its variables however wide it is."""
    if not isinstance(fit, xr.Dataset) or "B" not in fit:
        raise InputError("Expected a fit, as made by cyclicdist.fit.")
    if "response" not in fit:
        raise InputError("This fit holds no responses: it is a path, or from an early release. Fit again.")
    names = [name for name in fit if str(name).startswith("response") or name == "strength_error"]
    return fit[names].transpose(*_RESPONSE)


def aligned(fit: xr.Dataset, *needed: str) -> xr.Dataset:
    """One fit, with its matrices as (effect, cause) and every axis in the order of the effects.

    A fit of wide data is cut down to the variables of its B.
    """
    if not isinstance(fit, xr.Dataset) or "B" not in fit or set(fit["B"].dims) != set(_EDGE):
        raise InputError("Expected one fit, as made by cyclicdist.fit. From a path, select one λ first.")
    if any(name not in fit for name in needed):
        raise InputError(
            "A path holds no noise model or standard errors: use cyclicdist.fit at the λ you want."
        )
    names, axes = fit["effect"].values, [dim for dim in _VARIABLE_AXES if dim in fit.dims]
    if fit.attrs.get("network_size") == len(names) and np.isin(names, fit["variable"].values).all():
        fit = fit.sel(variable=names)
    if any(set(fit[dim].values) != set(names) for dim in axes):
        raise InputError(
            "This needs a whole fit, and not a selection of its variables. Select from the result."
        )
    shuffled = [dim for dim in axes if not np.array_equal(fit[dim].values, names)]  # selecting copies
    return fit.sel(dict.fromkeys(shuffled, names)).transpose(
        "experiment", "intervention", *axes, ..., missing_dims="ignore"
    )
