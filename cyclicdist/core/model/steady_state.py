"""What a fitted model says an experiment will show."""

from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.model.moments import system


class SteadyState(NamedTuple):
    mean: Floats
    cov: Floats
    response: Floats  # (I − U_e B)⁻¹


def steady_state(
    B: Floats, intercepts: Floats, noise_cov: Floats, targets: Bools, set_mean: Floats, set_cov: Floats
) -> SteadyState:
    """The distribution of X when X[targets] is given the mean `set_mean` and the covariance `set_cov`."""
    inputs_mean, inputs_cov = intercepts.copy(), noise_cov * np.outer(~targets, ~targets)
    inputs_mean[targets], inputs_cov[np.ix_(targets, targets)] = set_mean, set_cov
    response = np.linalg.inv(system(B, targets))
    return SteadyState(response @ inputs_mean, response @ inputs_cov @ response.T, response)
