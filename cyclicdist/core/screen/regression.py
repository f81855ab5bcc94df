"""Weighted least squares of rows of B on the profiles, with each row's intercept taken out."""

import numpy as np
from scipy import sparse

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.screen.equations import Equations, Residuals
from cyclicdist.core.screen.moments import is_sparse

_MEDIAN_SQUARE = 0.455  # of a standard normal
_ENOUGH_PROFILES = 20  # for most of them to be expected to fit


class Regressors:
    """(p, profiles). In a large screen a target moves few variables, so products are then taken sparsely."""

    def __init__(self, profiles: Floats) -> None:
        self.dense = profiles
        self.matrix = sparse.csr_array(profiles) if is_sparse(profiles) else profiles
        self.squares = self.matrix * self.matrix


class Regression:
    """About the current B, whose `residuals` these are."""

    def __init__(
        self, equations: Equations, residuals: Residuals, regressors: Regressors, misfit: Floats | float = 0.0
    ) -> None:
        """`misfit` (rows, profiles) is added to the variances of the residuals."""
        self._regressors, self._targets = regressors, equations.targets
        kept = 1 / (1 + residuals.precisions * misfit)
        self.values, self.precisions = residuals.values, residuals.precisions * kept
        self._links = residuals.links * kept
        shown = residuals.links / np.maximum(residuals.precisions, 1e-300)
        self._total = np.maximum(residuals.offset_precision + (self._links * shown).sum(axis=1), 1e-300)
        self._offset = (residuals.offset + (self._links * self.values).sum(axis=1)) / self._total

    def one_at_a_time(self) -> tuple[Floats, Floats]:
        """(rows, p): each entry's gradient and information, with the rest of its row held fixed."""
        links = self._links @ self._regressors.matrix.T
        gradient = self.gradient_without(self.values) - links * self._offset[:, None]
        information = self.precisions @ self._regressors.squares.T - links**2 / self._total[:, None]
        return gradient, np.maximum(information, 0)

    def gradient_without(self, fitted: Floats) -> Floats:
        """(rows, p): what the gradient would gain, were `fitted` (rows, profiles) left unexplained."""
        return (self.precisions * fitted) @ self._regressors.matrix.T

    def jointly(self, row: int, effect: int, causes: Ints, feedback: Floats) -> tuple[Floats, Floats]:
        """The information matrix and the gradient for some `causes` of one row."""
        regressors, own = self._regressors.dense[causes], self._regressors.dense[effect]
        # What reaches a cause through the effect itself is no evidence that it is a cause.
        moving = np.flatnonzero(own)
        regressors[:, moving] -= np.outer(feedback, own[moving]) * ~self._targets[moving, causes[:, None]]
        used = np.flatnonzero(regressors.any(axis=0))
        regressors = regressors[:, used]
        weighted, links = regressors * self.precisions[row, used], regressors @ self._links[row, used]
        information = weighted @ regressors.T - np.outer(links, links / self._total[row])
        return information, weighted @ self.values[row, used] - links * self._offset[row]


def allow_for_overdispersion(residuals: Residuals) -> Residuals:
    """Believe a row's residuals over its stated noise, if most of them are plainly larger.

    This keeps a row that has gone astray from explaining its own error with ever more causes.
    """
    count = (residuals.precisions > 0).sum(axis=1)
    if count.max(initial=0) < _ENOUGH_PROFILES:
        return residuals
    squares = np.sort(residuals.values**2 * residuals.precisions, axis=1)
    median = squares[np.arange(len(count)), -1 - count // 2]
    kept = 1 / np.maximum(median / _MEDIAN_SQUARE / (1 + 3 / np.sqrt(count + 1)), 1)
    return residuals._replace(
        precisions=residuals.precisions * kept[:, None],
        links=residuals.links * kept[:, None],
        offset=residuals.offset * kept,
        offset_precision=residuals.offset_precision * kept,
    )
