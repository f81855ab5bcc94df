"""What an intervention is expected to do: what the links explain, plus its own shrunk residual."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.network.layers import LinkNetwork
from cyclicdist.core.network.shrinkage import Shrinkage
from cyclicdist.core.screen.shifts import Shifts


class Expectation(NamedTuple):
    """A row for each of the responses' interventions."""

    shifts: Floats  # (interventions, p), in the data's units
    reach: Floats  # square: the share of the row's perturbation that the column brings about


def explained_responses(network: LinkNetwork, shifts: Shifts, experiments: Ints) -> Expectation:
    """The links' posterior mean, times the activities under the mean guide of each of the `experiments`."""
    replicates, profiles, causes, count = (
        shifts.replicates,
        network.profiles,
        network.causes,
        len(experiments),
    )
    # A profile leans on the strong guides, and a response is the mean of all.
    weights, groups = (
        1 / np.median(shifts.variances[:, :: 1 + profiles.p // 1000], axis=1),
        replicates.groups[experiments],
    )
    total, first, second = (replicates.sum(weights * replicates.strengths**k)[groups] for k in range(3))
    activities = np.array([cause.activity.means[:count] for cause in causes], np.float32).reshape(-1, count)
    activities *= first**2 / (total * second)
    explained = sparse.csr_array(activities.T) @ (network.posterior.chances * network.posterior.weights)
    reach = np.eye(count, dtype=np.float32)
    for cause, activity in zip(causes, activities, strict=True):
        own = cause.is_group & profiles.targets[:count, cause.members].any(axis=1) & (activity != 0)
        reach[own] = activity / activity[own, None]
    for row in explained:
        row[:] = profiles.count_scale.inverse(row) * shifts.scale
    return Expectation(explained, reach)


def expected_shifts(observed: Floats, errors: Floats, explained: Floats, own: Bools) -> tuple[Floats, Floats]:
    """Posterior means and their errors. Each row's residuals are shrunk as far as they look like noise.

    The arrays are (interventions, p). A target's `own` shift is left as it was `observed`.
    """
    scores = np.nan_to_num((observed - explained) / errors)
    shrinkage = Shrinkage(scores, ~own & np.isfinite(observed + errors))
    variables = np.arange(scores.shape[1])
    means, variances = np.stack(
        [shrinkage.moments(np.full_like(variables, t), variables) for t in range(len(scores))], 1
    )
    # What is explained was learned from these shifts, among others, so it is at least as well known.
    doubts = np.hypot(np.sqrt(variances) * errors, np.minimum(np.abs(explained), errors))
    return np.where(own, observed, explained + np.nan_to_num(means * errors)), np.where(own, errors, doubts)


def doses(reach: Floats) -> Floats:
    """How much of each intervention's response they have together, if each perturbation is made only once.

    A target adds only the part that the others do not bring about: dose = max(0, 1 − reach · the others'
    doses), by projected Gauss–Seidel steps.
    """
    found = np.zeros(len(reach))
    for _ in range(200):
        for k, row in enumerate(reach):
            found[k] = max(found[k] + 1 - row @ found, 0)
    return found
