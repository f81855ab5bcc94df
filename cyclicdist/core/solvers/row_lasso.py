"""`llc`: for each row, minimise m_iᵀ G_i m_i + λ‖b_i‖₁ by coordinate descent, where m_i = e_i − b_i.

G_i = Σ w_e R_eᵀR_e over the experiments that leave i alone. Its columns are formed only when they are used.
"""

from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.jit import kernel
from cyclicdist.core.likelihood.scatter import signed_terms
from cyclicdist.core.shards import Shard

_TOLERANCE = 1e-8
_MAX_SWEEPS = 5000
_NEWTON_EVERY = 25


class Grams(NamedTuple):
    """Every G_i: from_total[i]·total + Σ_e coefficients[i, e]·R_eᵀR_e − offsets[i]·offsets[i]ᵀ."""

    total: Floats
    from_total: Bools
    coefficients: Floats
    offsets: Floats  # what fitting an intercept removes
    rows: Floats  # the R_e, stacked
    starts: Ints  # where each begins
    products: Floats  # R_eᵀR_e, for the experiments with many equations only
    product_of: Ints  # each experiment's place in `products`, or −1


def make_grams(equations: list[Floats], weights: Floats, intervened: Bools, intercept: bool) -> Grams:
    """With `intercept`, the last equation of each experiment is its mean."""
    p = intervened.shape[1]
    sizes = np.array([len(rows) for rows in equations])
    rows, many = np.vstack(equations), sizes > max(2, p // 16)
    products = np.empty((many.sum(), p, p))
    for product, e in zip(products, np.flatnonzero(many), strict=True):
        np.dot(equations[e].T, equations[e], out=product)
    offsets = np.zeros((p, p))
    if intercept:
        alone = (~intervened).T * weights
        row_weights = np.maximum(alone.sum(axis=1, keepdims=True), 1e-300)
        offsets = alone @ np.array([rows[-1] for rows in equations]) / np.sqrt(row_weights)
    from_total, coefficients = signed_terms(weights, intervened)
    return Grams(
        (np.repeat(weights, sizes) * rows.T) @ rows,
        from_total,
        np.ascontiguousarray(coefficients),
        offsets,
        rows,
        np.r_[0, np.cumsum(sizes)],
        products,
        np.where(many, np.cumsum(many) - 1, -1),
    )


def solve_rows(grams: Grams, shard: Shard, lam: Floats, start: Floats) -> tuple[Floats, Floats, Ints]:
    """The shard's rows of B, each one's m_iᵀ G_i m_i, and its sweeps, negated if it did not converge.

    `lam` is (p, p).
    """
    B = start[shard.rows].copy()
    return B, *_solve_rows(grams, shard.rows.start, lam, B)


def misfits(grams: Grams, B: Floats) -> Floats:
    """(p,) m_iᵀ G_i m_i."""
    M = np.eye(len(B)) - B
    squares = np.cumsum(np.c_[np.zeros(len(B)), (M @ grams.rows.T) ** 2], axis=1)
    by_experiment = np.diff(squares[:, grams.starts])
    return (
        grams.from_total * np.einsum("ij,ij->i", M @ grams.total, M)
        + np.einsum("ie,ie->i", grams.coefficients, by_experiment)
        - np.einsum("ij,ij->i", grams.offsets, M) ** 2
    )


@kernel
def gram_diagonal(grams: Grams, i: int) -> Floats:
    diagonal = grams.from_total[i] * np.diag(grams.total) - grams.offsets[i] ** 2
    for e in np.flatnonzero(grams.coefficients[i]):
        if grams.product_of[e] >= 0:
            diagonal += grams.coefficients[i, e] * np.diag(grams.products[grams.product_of[e]])
        else:
            for r in range(grams.starts[e], grams.starts[e + 1]):
                diagonal += grams.coefficients[i, e] * grams.rows[r] ** 2
    return diagonal


@kernel
def gram_columns(grams: Grams, i: int, wanted: Ints) -> Floats:
    columns = np.empty((len(wanted), len(grams.total)))
    for a, j in enumerate(wanted):
        _column(grams, i, np.flatnonzero(grams.coefficients[i]), j, columns[a])
    return columns


@kernel
def _add(target: Floats, factor: float, source: Floats) -> None:
    for k in range(len(target)):
        target[k] += factor * source[k]


@kernel
def _column(grams: Grams, i: int, terms: Ints, j: int, column: Floats) -> None:
    column[:] = 0
    if grams.from_total[i]:
        _add(column, 1.0, grams.total[j])
    if grams.offsets[i, j] != 0:
        _add(column, -grams.offsets[i, j], grams.offsets[i])
    for e in terms:
        if grams.product_of[e] >= 0:
            _add(column, grams.coefficients[i, e], grams.products[grams.product_of[e], j])
        else:
            for r in range(grams.starts[e], grams.starts[e + 1]):
                _add(column, grams.coefficients[i, e] * grams.rows[r, j], grams.rows[r])


@kernel
def _solve_rows(grams: Grams, first: int, lam: Floats, B: Floats) -> tuple[Floats, Ints]:
    p = B.shape[1]
    misfit, sweeps = np.empty(len(B)), np.empty(len(B), dtype=np.int64)
    columns = np.empty((p, p))
    for row in range(len(B)):
        misfit[row], sweeps[row] = _solve_row(grams, first + row, lam[first + row] / 2, B[row], columns)
    return misfit, sweeps


@kernel
def _solve_row(grams: Grams, i: int, threshold: Floats, b: Floats, columns: Floats) -> tuple[float, int]:
    p, terms = len(b), np.flatnonzero(grams.coefficients[i])
    pull = np.empty(p)  # G_i m_i
    _column(grams, i, terms, i, pull)
    formed = b != 0
    for j in range(p):
        if formed[j]:
            _column(grams, i, terms, j, columns[j])
            _add(pull, -b[j], columns[j])

    for sweep in range(1, _MAX_SWEEPS + 1):
        largest = 0.0
        for j in range(p):
            if j == i or (b[j] == 0 and abs(pull[j]) <= threshold[j]):
                continue
            if not formed[j]:
                _column(grams, i, terms, j, columns[j])
                formed[j] = True
            curvature = columns[j, j]
            wish = pull[j] + curvature * b[j]
            new = np.sign(wish) * max(abs(wish) - threshold[j], 0.0) / curvature if curvature > 1e-14 else 0.0
            if new != b[j]:
                _add(pull, b[j] - new, columns[j])
                largest = max(largest, abs(new - b[j]))
                b[j] = new
        if largest < _TOLERANCE:
            return pull[i] - pull @ b, sweep
        if sweep % _NEWTON_EVERY == 0:
            _newton_step(threshold, b, columns, pull)
    return pull[i] - pull @ b, -_MAX_SWEEPS


@kernel
def _newton_step(threshold: Floats, b: Floats, columns: Floats, pull: Floats) -> None:
    """Head for the minimum with these signs, until one changes. Sweeps crawl if causes are collinear."""
    active = np.flatnonzero(b)
    block = np.empty((len(active), len(active)))
    for a in range(len(active)):
        block[a] = columns[active[a]][active]
        block[a, a] *= 1 + 1e-10
    direction = np.linalg.solve(block, pull[active] - threshold[active] * np.sign(b[active]))
    length, stopped_by = 1.0, -1
    for a in range(len(active)):
        if b[active[a]] * (b[active[a]] + length * direction[a]) < 0:
            length, stopped_by = -b[active[a]] / direction[a], a
    for a in range(len(active)):
        move = -b[active[a]] if a == stopped_by else length * direction[a]
        b[active[a]] += move
        _add(pull, -move, columns[active[a]])
