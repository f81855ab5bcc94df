"""A noise model's linear equations, gathered for each row of B."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cyclicdist.core.arrays import Ints
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.solvers.row_lasso import make_grams


def llc_grams(loss: Likelihood, keep: Callable[..., Any]) -> Any:
    """The Gram matrices of the equations, built by `keep(function, *args)`: here, or on every shard."""
    rows, intercept = loss.equations()
    return keep(make_grams, rows, loss.moments.weights, loss.moments.intervened, intercept)


def equation_counts(loss: Likelihood) -> Ints:
    """(p,) equations for each row of B, less the one that an intercept uses up."""
    rows, intercept = loss.equations()
    return np.array([len(block) for block in rows]) @ ~loss.moments.intervened - int(intercept)
