"""`responses`: what each intervention did to each variable."""

from typing import Any
from warnings import warn

import numpy as np
import pandas as pd
import xarray as xr

from cyclicdist.core.screen.covariance_equations import leak
from cyclicdist.core.screen.responses import Responses, guide_checks
from cyclicdist.errors import InputError
from cyclicdist.fitting.data import FitInput, UserData
from cyclicdist.fitting.variables import fit_dataset, stored_responses
from cyclicdist.samples.statistics import DIRECTIONS, design_labels
from cyclicdist.wording import listing

_COLUMNS = {"shift": "response", "standard_error": "response_error", "q_value": "response_q_value"}
RESPONSE_FDR = 0.1  # at which a response counts as clear, in the notes and on the page
_UNREPLICATED = (
    "There are no replicates, and too few targets to estimate the variance between experiments, "
    "so a batch effect would pass for a response."
)
_BATCHES = (
    "The targets fall into sets that differ in most variables, as batches do, and there are no replicates. "
    "The errors allow for that, so few responses can be shown. If the batches are known, name them as "
    "covariates."
)
_ODD_CONTROLS = (
    "The controls differ from most experiments in many variables. That was removed from every shift as a "
    "batch effect, so a response that most targets share is not shown."
)


def responses(samples: FitInput) -> pd.DataFrame:
    """What each intervention did to the mean of each variable, by any path.

    This needs no model of the network, and covers targets that were not measured. Shifts are from the
    controls, or if there are none from the median experiment. They come from a regression on the guides, so
    a row may carry any number. Their errors allow for the variance between replicates, and for
    off-target hits.

    Parameters
    ----------
    samples : xarray.Dataset or path
        Samples from `read` or `simulate`, a sample store, statistics from `summarize`, a table from
        `from_responses`, or a fit.

    Returns
    -------
    pandas.DataFrame
        A row for each target and variable, the most certain first. The columns are `target` (several are
        joined by "+"), `variable`, `shift` and `standard_error` in the data's units, and `q_value`, the
        least false discovery rate at which the shift counts as real. Targets' own shifts are tested apart
        from the rest. A target that guides move both ways has rows for each: "MYC (up)" and "MYC (down)".

    Examples
    --------
    >>> import cyclicdist as cd
    >>> design = cd.make_design("single", p=2, guides=3, controls=6)
    >>> screen = cd.simulate([[0, 0], [0.8, 0]], design, n=6000, seed=0, scenario="screen")
    >>> table = cd.responses(screen).query("q_value < 0.01")
    >>> sorted(zip(table["target"], table["variable"]))
    [('0', 0), ('0', 1), ('1', 1)]
    """
    if isinstance(samples, xr.Dataset) and "B" in samples:
        return response_table(stored_responses(samples))
    data = UserData(samples)
    if data.library.controls.all():
        raise InputError("The data has no interventions, so there is nothing to respond to.")
    for warning in _batch_warnings(data):
        warn(warning, stacklevel=2)
    found = response_dataset(data, data.responses)
    del data  # whose tables are as large as the one to come
    return response_table(found)


def response_table(found: xr.Dataset, most: int | None = None) -> pd.DataFrame:
    """The `most` certain rows of `responses`, from matrices that are (intervention, variable)."""
    values = {column: found[name].values.ravel() for column, name in _COLUMNS.items()}
    order = _largest_first(np.abs(values["shift"] / values["standard_error"], dtype=np.float32))[:most]
    # A transcriptome gives millions of rows, so each column is made once, in its final order.
    targets, variables = (pd.Series(found[dim].values).array for dim in ("intervention", "variable"))
    names = {
        "target": targets.take(order // len(variables)),
        "variable": variables.take(order % len(variables)),
    }
    return pd.DataFrame(names | {column: cells[order] for column, cells in values.items()}, copy=False)


def _largest_first(sizes: np.ndarray) -> np.ndarray:
    """A stable order, with NaN last. Sorting each size's bits above its position is ten times as quick."""
    ranks = np.where(np.isnan(sizes), 0, sizes.view(np.int32) + 1)
    return np.sort(np.arange(len(sizes)) - (ranks.astype(np.int64) << 32)) & 0xFFFFFFFF


def response_dataset(data: UserData, found: Responses) -> xr.Dataset:
    """The variables of a fit that tell what the interventions did, and whether they worked."""
    values: dict[str, Any] = {
        "response": found.shifts,
        "response_error": found.standard_errors,
        "response_q_value": found.q_values,
        "response_is_own": data.library.intervened[found.experiments],
        "spread": data.shifts.scale,
    }
    for name, known in guide_checks(data.shifts)._asdict().items():
        values[name] = known[data.measured]
    if len(others := np.flatnonzero(~data.measured)):  # the fit's own experiments leave these out
        guides = data.source.coords.get("guide", data.source["experiment"])
        values |= {
            "unmeasured_guide": np.array([*map(str, guides.values[others])], object),
            "unmeasured_target": _target_names(data, others),
            "unmeasured_counts": 0 * others if data.screen is None else data.screen.counts[others],
            "unmeasured_disagreement": data.shifts.agreement.disagreement[others],
        }
    named = _with_directions(data, found.experiments)
    return fit_dataset(data.labels, values).assign_coords(intervention=named)


def precision_values(data: UserData, experiments: np.ndarray) -> dict[str, np.ndarray]:
    """The variables of a fit that `compare` needs beside the responses of these `experiments`."""
    shifts, names = data.shifts, design_labels(data.source).get("guide")
    replicates, values = shifts.replicates, {"response_degrees": np.minimum(shifts.error_degrees, 1e6)}
    if names is None:
        return values
    groups, sizes = replicates.groups, replicates.sizes
    gaps = replicates.strengths / (replicates.sum(replicates.strengths) / sizes)[groups] - 1
    # The variance between a target's guides is pooled, with one guide's worth of a prior of 0.5².
    variance = (gaps**2 @ shifts.acts + 0.25) / ((1 - 1 / sizes[groups]) @ shifts.acts + 1)
    guides = (
        pd.Series(names, dtype=str).sort_values().groupby(pd.Series(groups)).agg(",".join).to_numpy(object)
    )
    at = groups[experiments]
    return values | {"response_guides": guides[at], "strength_error": np.sqrt(variance / sizes[at])}


def doubts_about_interventions(data: UserData, found: xr.Dataset) -> tuple[list[str], list[str]]:
    """Warnings of odd controls and of targets that act without moving, and milder cautions.

    `found` is the `response_dataset`.
    """
    shifts = data.shifts
    intervened = shifts.library.intervened

    def named(experiments: np.ndarray) -> str:
        return listing([str(name) for name in data.labels[intervened[experiments].any(axis=0)]], 12)

    warnings, cautions = _batch_warnings(data), []
    moves = (found["response_is_own"] & (found["response_q_value"] <= RESPONSE_FDR)).values.any(axis=0)
    seen = intervened @ moves  # (E,): whether one of its targets has a clear response of its own
    if (unseen := shifts.acts_unseen & ~seen).any():
        warnings.append(
            f"These targets do not move, though they shift other variables: {named(unseen)}. "
            "Their weights are uncertain, and their signs assume that they were perturbed in the same "
            "direction as the other targets, or else inhibited."
        )
    idle = intervened.any(axis=1) & ~seen & ~(intervened @ intervened[unseen].any(axis=0))
    # The paper's interventions leave every mean at zero by design.
    if idle.any() and (shifts.moved.any() or unseen.any() or not _may_be_cut(data)):
        cautions.append(f"These targets do not move under their own intervention: {named(idle)}.")
    if shifts.assumes_no_variance_between and (seen.any() or shifts.acts.any()):
        cautions.append(_UNREPLICATED)
    return warnings, cautions


def _batch_warnings(data: UserData) -> list[str]:
    return [_BATCHES] * data.shifts.has_batches + [_ODD_CONTROLS] * data.shifts.controls_differ


def _may_be_cut(data: UserData) -> bool:
    """Whether the covariances allow that the interventions cut their targets from their causes."""
    if data.screen is None or data.covariance_equations is None or not data.shifts.has_spread:
        return False
    found = leak(data.shifts, data.screen, data.covariance_equations)
    return found is None or not found.is_plain


def _target_names(data: UserData, experiments: np.ndarray) -> np.ndarray:
    """From the design, since the reader's labels would outlive a selection of the variables."""
    nodes = np.array(data.nodes, dtype=object)
    return np.array(["+".join(map(str, nodes[row])) for row in data.library.targets[experiments]], object)


def _with_directions(data: UserData, experiments: np.ndarray) -> np.ndarray:
    names, groups = _target_names(data, experiments), data.library.groups[experiments]
    for k in np.flatnonzero(np.bincount(groups)[groups] > 1):
        guides = data.shifts.replicates.groups == data.shifts.replicates.groups[experiments[k]]
        names[k] += DIRECTIONS[int(data.shifts.own_shifts[guides].sum() > 0)]
    return names
