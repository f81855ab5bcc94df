"""The slopes of covariates, by weighted least squares in y = A·shifts + level + Z·slopes + noise.

A (rows, E) marks each row's experiments, and D = [A | 1 | Z]. The slopes are learned beside a term for each
experiment. A combination of covariates that hardly varies beside those is learned beside a term for each set
of targets instead. So nothing is ever learned from a difference between targets.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.readers.arithmetic import add_products, dense, times_rows
from cyclicdist.readers.labels.experiments import indicators
from cyclicdist.readers.rows import Rows
from cyclicdist.readers.selection import Selection

_WITHIN_SHARE = 0.05  # of its variance, which a combination of covariates needs beside the experiments
_ROUNDING = 1e-9
_KNOTS = np.arange(-2.0, 3.0)  # of the spline, in standard deviations of the log depth
_ROWS_FOR_SPLINE = 50  # beyond one for each experiment


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """D, for any rows."""

    members: sparse.csr_array  # (sets of guides, E)
    levels: Sequence[int]  # of each covariate, and 0 for one of numbers
    log_depth: tuple[float, float] | None = None  # its mean and standard deviation

    @classmethod
    def of(cls, selection: Selection, members: sparse.csr_array) -> "ModelMatrix":
        """With the covariates, and for counts a spline in log depth, if there are rows enough to learn it."""
        spare = selection.n - len(selection.assignment.sources)
        if "depth" not in selection.facts or spare < _ROWS_FOR_SPLINE:
            return cls(members, selection.levels)
        logs = np.log(selection.facts["depth"][selection.kept], dtype=float)
        return cls(members, selection.levels, (logs.mean(), max(logs.std(), 0.01)))

    @property
    def width(self) -> int:
        return self.members.shape[1] + 1 + sum(m or 1 for m in self.levels) + 4 * bool(self.log_depth)

    def covariates(self, rows: Rows) -> sparse.csr_array:
        """Z: a column for each level or number, and four for a natural cubic spline in log depth."""
        facts, parts = rows.facts, list[Any]([np.empty((len(rows.sets), 0))])
        parts += [indicators(facts[k], m) if m else facts[k][:, None] for k, m in enumerate(self.levels)]
        if self.log_depth:
            t = (np.log(facts["depth"].astype(float))[:, None] - self.log_depth[0]) / self.log_depth[1]
            cubes = np.maximum(t - _KNOTS, 0) ** 3
            steps = (cubes[:, :-1] - cubes[:, -1:]) / (_KNOTS[-1] - _KNOTS[:-1])
            parts += [t, steps[:, :-1] - steps[:, -1:]]
        return sparse.hstack([sparse.csr_array(part) for part in parts], format="csr")

    def rooted(self, rows: Rows) -> sparse.csr_array:
        """√W D. It needs no values."""
        parts = self.members[rows.sets], sparse.csr_array(np.ones((len(rows.sets), 1))), self.covariates(rows)
        return times_rows(sparse.hstack(parts, format="csr"), np.sqrt(rows.weights))

    def tally(self, products: Floats, rows: Rows, values: Any) -> sparse.csr_array:
        """Adds DᵀW values to `products`, and gives DᵀWD."""
        rooted = self.rooted(rows)
        add_products(products, times_rows(rooted, np.sqrt(rows.weights)), values)
        return sparse.csr_array(rooted.T @ rooted)


@dataclass(frozen=True, eq=False)
class SlopeFit:
    """All that follows from the design. The slopes are `estimator` · DᵀWy."""

    estimator: Floats  # (k, columns of D)
    within: Floats  # (k, columns of D): gives ZᵀWy with the experiments projected out
    centre: Floats  # (k,): the mean of Z
    variance: Floats  # (groups,): what the slopes' errors add to a shift's variance, in unit rows' variances
    inflation: Floats  # (groups,): that, over the shift's sampling variance
    confounded: Bools  # (groups,): whether the shift cannot be told from the covariates at all
    ranks: list[int]  # how many slopes were learned beside the experiments, and beside the sets of targets


def fit_slopes(gram: Any, groups: Ints, has_controls: bool) -> SlopeFit:
    """From DᵀWD, dense or sparse. `groups` (E,) numbers the sets of targets, and any controls are 0."""
    E, G = len(groups), int(groups.max()) + 1
    mm, mz, zz = gram[: E + 1, : E + 1], dense(gram[: E + 1, E + 1 :]), dense(gram[E + 1 :, E + 1 :])
    centre, scale = mz[E] / mm[E, E], np.sqrt(np.maximum(zz.diagonal(), 1e-12))
    # In this basis the covariates are uncorrelated, each with a sum of squares of 1.
    values, vectors = np.linalg.eigh((zz - np.outer(mz[E], centre)) / np.outer(scale, scale))
    basis = vectors[:, values > _ROUNDING] / np.sqrt(values[values > _ROUNDING]) / scale[:, None]

    merging = indicators(np.append(groups, G))
    merging = merging if sparse.issparse(gram) else merging.toarray()
    merged = merging.T @ mm @ merging
    by_group = _solve(merged, merging.T @ mz, scale)  # Z regressed on the groups
    estimator, roots, projections = np.zeros((len(zz), gram.shape[0])), [], []
    for fitted, least in ((_solve(mm, mz, scale), _WITHIN_SHARE), (merging @ by_group, 1e-7)):
        projections.append(np.hstack([-fitted.T, np.eye(len(zz))]))
        left = zz - mz.T @ fitted
        shares, vectors = np.linalg.eigh(basis.T @ left @ basis)
        roots.append(basis @ vectors[:, shares > least] / np.sqrt(shares[shares > least]))
        estimator += roots[-1] @ (roots[-1].T @ (projections[-1] - left @ estimator))
        basis = basis @ vectors[:, shares <= least]

    sizes = np.maximum(merged.diagonal()[:G], 1e-300)
    reference = 0 if has_controls else int(sizes.argmax())
    contrasts, sampling = by_group[:G] - by_group[reference], 1 / sizes + 1 / sizes[reference]
    variance = ((contrasts @ np.hstack(roots)) ** 2).sum(axis=1)
    confounded = ((contrasts @ basis) ** 2).sum(axis=1) > 1e-6 * sampling
    ranks = [root.shape[1] for root in roots]
    return SlopeFit(estimator, projections[0], centre, variance, variance / sampling, confounded, ranks)


def _solve(gram: Any, right: Floats, scale: Floats) -> Floats:
    """A solution of gram · x = right, by conjugate gradients on all the columns at once.

    The gram is singular, and too large to factor in a big library. With one guide a row it takes two steps.
    """
    diagonal, size = gram.diagonal()[:, None], right.size
    roots = np.sqrt(np.divide(1, diagonal, out=np.zeros(diagonal.shape), where=diagonal > 0))

    def product(x: Floats) -> Floats:
        return roots * (gram @ (roots * x.reshape(right.shape)))

    system = LinearOperator((size, size), product, dtype=float)
    limits = {"rtol": 0, "atol": 3e-12 * np.sqrt(len(scale)), "maxiter": 2 * len(right) + 20}
    return cg(system, (roots * right / scale).ravel(), **limits)[0].reshape(right.shape) * roots * scale
