"""Instrumental-variable intervals for each row of B, which stay valid under confounding.

A refit of the selected causes alone is overconfident, since the lasso may have picked a cause for its noise,
or in the place of one like it. So the causes that it left out join the refit too, held by a Gaussian prior of
the size of a typical entry of B. With strong instruments the prior hardly counts, nor does the selection.

Many weak instruments bias two-stage least squares towards plain regression. The refit is therefore by
limited-information maximum likelihood, which takes the instruments' share of the noise out of G_i.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.inference import caveats
from cyclicdist.core.inference.uncertainty import Refit
from cyclicdist.core.likelihood.instruments import two_stage_equations
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.likelihood.row_matrices import RowMatrices, gram_sums
from cyclicdist.core.model.knowledge import Knowledge

_MOST_RIVALS = 64  # causes that join a row's refit without being selected, which bounds its cost
_MOST_COLUMN_ENTRIES = 20_000_000  # of the S_i that are held at once: 160 MB
_WEAK = 10.0  # an instrument with a smaller concentration parameter is weak, by Staiger and Stock's rule
_SINGULAR = 1e-9


class _Symmetric(NamedTuple):
    """What is needed of a symmetric (p, p) matrix: m of its columns, as rows, and its diagonal."""

    chosen: Floats  # (m, p)
    diagonal: Floats  # (p,)


def two_stage_refit(loss: Likelihood, B: Floats, knowledge: Knowledge) -> Refit:
    moments, p, allowed = loss.moments, len(B), knowledge.allowed
    # Whatever the noise model: the paper's equations have a further error, which grows with the weights.
    equations = two_stage_equations(moments, loss.origin, loss.scale)
    grams = gram_sums(equations.rows, moments.weights, moments.intervened, equations.intercept)
    diagonals = grams.diagonals()
    selected, noise = (B != 0) | knowledge.required, loss.residuals(B).mean_squares
    # 1/n, the least sampling variance, keeps the prior open when nothing is selected.
    prior_variance = (B**2).sum() / max(allowed.sum(), 1) + 1 / moments.n
    ridges = np.where(selected, 0.0, noise[:, None] / (2 * loss.kappa * prior_variance))
    joined = selected | np.array([_rivals(grams, diagonals[i], i, selected[i], allowed[i]) for i in range(p)])

    centre, variance, strength = np.zeros((3, p, p))
    for rows in np.array_split(np.arange(p), 1 + joined.sum() * p // _MOST_COLUMN_ENTRIES):
        chosen = (joined | np.eye(p, dtype=bool)) & np.isin(np.arange(p), rows)[:, None]
        for i, j, scatter in loss.scatter_columns(chosen):
            G, S = _Symmetric(grams.columns(i, j), diagonals[i]), _Symmetric(scatter, loss.diagonals[i])
            centre[i], variance[i], strength[i] = _refit_row(i, j, G, S, ridges[i], loss.row_samples[i])

    # With hardly more equations than chosen causes, and too few for all, other choices would fit as well.
    needed = np.minimum(allowed.sum(axis=1), 3 * (selected.sum(axis=1) + 1))
    variance[loss.equation_counts() < needed] = np.nan
    weak = allowed & np.isfinite(variance) & (strength < _WEAK)
    refit = np.where(selected & np.isfinite(variance) & ~weak, centre, B)
    cautions = caveats.weak_instruments(weak, selected)
    return Refit(refit, selected, centre, variance * noise[:, None] / 2, cautions=cautions)


def _rivals(grams: RowMatrices, diagonal: Floats, i: int, selected: Bools, allowed: Bools) -> Bools:
    """(p,): the possible causes of i that its equations least tell from i itself and its selected causes."""
    rivals = allowed & ~selected
    if rivals.sum() > _MOST_RIVALS:
        j, diagonal = np.r_[i, np.flatnonzero(selected)], np.maximum(diagonal, 1e-100)
        likeness = (grams.columns(i, j) ** 2 / np.outer(diagonal[j], diagonal)).sum(axis=0)
        rivals[np.argsort(-np.where(rivals, likeness, -1), kind="stable")[_MOST_RIVALS:]] = False
    return rivals


def _refit_row(
    i: int, chosen: Ints, G: _Symmetric, S: _Symmetric, ridge: Floats, samples: float
) -> tuple[Floats, Floats, Floats]:
    """(p,) each entry's estimate, its variance for noise of unit size, and the strength of its instruments.

    Each is as if that entry alone had no prior. `chosen` is i and the causes in the refit.
    """
    is_cause = chosen != i
    j = chosen[is_cause]
    floor = _SINGULAR * (G.diagonal + 1e-3 * S.diagonal)
    prior = np.diag(np.where(is_cause, (ridge + floor)[chosen], 0))
    scatter = S.chosen[:, chosen] + np.diag(_SINGULAR * (S.diagonal[chosen] + S.diagonal[i]))
    least_ratio = eigvalsh(G.chosen[:, chosen] + prior, scatter, subset_by_index=[0, 0])[0]
    k = max(least_ratio - 1 / max(samples, 1), 0)  # Fuller's correction, which tames the estimate's tails
    H, prior = G.chosen - k * S.chosen, prior[np.ix_(is_cause, is_cause)]
    inverse = np.linalg.inv(H[np.ix_(is_cause, j)] + prior)

    # Column a of `others` regresses variable a on the causes in the refit, leaving out a itself.
    others = inverse @ H[is_cause]
    others[:, j] = np.eye(len(j)) - inverse / inverse.diagonal()

    def left(matrix: _Symmetric) -> Floats:
        """(p,) the quadratic form at what the other causes leave of each variable."""
        columns = matrix.chosen[is_cause]
        return matrix.diagonal - np.einsum("ca,ca->a", others, 2 * columns - columns[:, j] @ others)

    explained, spread = left(G), left(S)
    with_prior = explained + prior.diagonal() @ others**2
    known = (with_prior > 100 * floor) & ((curvature := with_prior - k * spread) > 0)
    curvature = np.where(known, curvature, np.nan)
    target = H[~is_cause][0]
    centre = (target - target[j] @ others) / curvature
    return centre, with_prior / curvature**2, samples * curvature**2 / (with_prior * spread)
