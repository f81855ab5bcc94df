"""Choosing the variables of a wide screen, in a way that does not make discoveries of its own.

Among 20,000 genes that do not respond, the 200 with the largest shifts all look as if they did, and a fit
to those alone would join them with edges. So a gene is chosen for its shift only if that is beyond chance
among all the genes and targets. The other places go by the mean level, which is independent of the shifts.

A shift here is that of all the rows that carry a target. Another guide in those rows can only add to it if
the gene does respond, to that one.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import stdtrit

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.screen.moderation import moderate
from cyclicdist.readers.arithmetic import add_products, dense, times_rows
from cyclicdist.readers.rows import Rows, scaled
from cyclicdist.readers.selection import Selection
from cyclicdist.readers.transforms.regression import ModelMatrix, fit_slopes
from cyclicdist.wording import counted

FAMILY_ERROR = 0.05  # the chance that any gene is chosen for a shift that is only noise
_MANY = 20  # scores, whose median shows how far they spread without any response
_NORMAL_MEDIAN = 0.6745  # of |z|


def choose_top(selection: Selection, top: int) -> Selection:
    """The targets and `top` more columns. One pass."""
    assignment, options, p = selection.assignment, selection.options, len(selection.names)
    targeted = np.asarray(assignment.intervened.any(axis=0))
    model = ModelMatrix.of(selection, assignment.group_members)
    G, fill = model.members.shape[1], selection.summary.mean if selection.summary.missing.any() else None

    def tally(rows: Rows, products: Floats, squares: Floats) -> sparse.csr_array:
        """DᵀWy, each group's weighted sum of squares, and DᵀWD."""
        if fill is not None:  # a column's mean shrinks its shifts and their errors alike
            raw, usual = dense(rows.values), fill * rows.facts.get("depth", np.ones(1))[:, None]
            rows = replace(rows, values=np.where(np.isfinite(raw), raw, usual))
        values, members = scaled(options, rows), times_rows(model.members[rows.sets], rows.weights)
        add_products(squares, members, values, squared=True)
        return model.tally(products, rows, values)

    products, squares, gram = selection.sum(tally, [(model.width, p), (G, p)], "Choosing variables")
    score = _scores(selection, gram, products, squares) if G > 1 else np.zeros(p)
    kept, note = top_columns(targeted, score, -products[G], top, "the highest mean levels")
    return selection.with_attributes(candidates=p).with_columns(kept, note)


def top_columns(targeted: Bools, score: Floats, rank: Floats, top: int, reason: str) -> tuple[Bools, str]:
    """The `targeted` columns and `top` more, by `score` and then by `rank`, and a note with its `reason`."""
    order = np.lexsort((rank, -score))
    further = order[~targeted[order]][:top]
    responding = int(np.count_nonzero(score[further]))
    return targeted | np.isin(np.arange(len(score)), further), (
        f"Of {len(score):,} variables, kept {counted(int(targeted.sum()), 'target')}, {responding:,} that "
        f"respond beyond chance, and {len(further) - responding:,} more with {reason}."
    )


def _scores(selection: Selection, gram: sparse.csr_array, products: Floats, squares: Floats) -> Floats:
    """(p,): each column's largest shift in standard errors, or 0 unless that is beyond chance."""
    (G, p), has_controls = squares.shape, selection.assignment.has_controls
    fit, sizes = fit_slopes(gram, np.arange(G), has_controls), gram.diagonal()[:G, None]
    rows = selection.assignment.group_members.T @ selection.labels.set_rows(selection.kept)
    slopes, freedom = fit.estimator @ products, float(selection.n - G - sum(fit.ranks))
    if freedom < 1:
        return np.zeros(p)
    squares -= products[:G] ** 2 / sizes
    total = np.maximum(np.maximum(squares, 0, out=squares).sum(axis=0), 1e-300)
    explained = (slopes * (fit.within @ products)).sum(axis=0) * rows.sum() / selection.n
    unexplained, pooled = np.clip(1 - explained / total, 1e-6, 1), total / (rows.sum() - G - sum(fit.ranks))
    if freedom < 2 * _MANY and p >= 5 * _MANY:
        pooled, degrees = moderate(pooled * unexplained * (total > 1e-300), np.full(p, freedom), products[G])
        pooled, freedom = np.maximum(pooled, 1e-300) / unexplained, degrees[0]
    # A rare gene's few counts are far from normal. Its variance rises with its mean, so that the larger of
    # the group's own variance and the pooled one is safe on both sides.
    variance = np.maximum(squares / np.maximum(rows - 1, 1)[:, None], pooled, out=squares)
    variance /= sizes
    variance += fit.variance[:, None] * pooled
    shifts = (products[:G] - gram[:G, G + 1 :] @ slopes) / sizes
    if has_controls:
        shifts -= shifts[0]
        variance += variance[0]
    else:
        shifts -= np.median(shifts, axis=0)
        variance += 2 * pooled / sizes.sum()
    z = (np.abs(shifts) / np.sqrt(variance * unexplained))[int(has_controls) :]
    z[fit.confounded[int(has_controls) :]] = 0
    # Between-replicate variance widens all the scores of a target, or of a gene.
    lively = total > np.median(total) / 2
    if lively.sum() >= 5 * _MANY:
        z /= np.maximum(np.median(z[:, lively], axis=1, keepdims=True) / _NORMAL_MEDIAN, 1)
    if len(z) >= _MANY:
        z /= np.maximum(np.median(z, axis=0) / _NORMAL_MEDIAN, 1)
    score = z.max(axis=0)
    return np.where(score < -stdtrit(freedom, FAMILY_ERROR / (2 * G * p)), 0, score)
