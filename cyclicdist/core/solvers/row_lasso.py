"""`llc`: for each row, minimise m_iᵀ G_i m_i + λ‖b_i‖₁ by coordinate descent, where m_i = e_i − b_i.

G_i = Σ w_e R_eᵀR_e over the experiments that leave i alone. Its columns are formed only when they are used.
"""

import math
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.jit import kernel
from cyclicdist.core.likelihood.scatter import signed_terms
from cyclicdist.core.shards import Shard

_TOLERANCE = 1e-8
_MAX_SWEEPS = 5000
_NEWTON_EVERY = 25  # sweeps, which crawl if causes are collinear
_ROWS_AT_ONCE = 64  # compiled code cannot be interrupted, so each call must be short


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
    diagonals: Floats  # (p, p): row i is the diagonal of G_i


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
    squares = np.array([(block**2).sum(axis=0) for block in equations])
    return Grams(
        (np.repeat(weights, sizes) * rows.T) @ rows,
        from_total,
        np.ascontiguousarray(coefficients),
        offsets,
        rows,
        np.r_[0, np.cumsum(sizes)],
        products,
        np.where(many, np.cumsum(many) - 1, -1),
        ((~intervened).T * weights) @ squares - offsets**2,
    )


def solve_rows(grams: Grams, shard: Shard, lam: Floats, start: Floats) -> tuple[Floats, Floats, Ints]:
    """The shard's rows of B, each one's m_iᵀ G_i m_i, and its sweeps, negated if it did not converge.

    `lam` is (p, p).
    """
    B, thresholds, first, p = start[shard.rows].copy(), lam / 2, shard.rows.start, len(start)
    misfit, sweeps = np.empty(len(B)), np.empty(len(B), dtype=np.int64)
    scratch = np.empty((p, p)), np.empty(p), np.empty(p, dtype=bool)

    def sweep(begin: int, end: int) -> None:
        part = slice(begin, end)
        _sweep_rows(grams, first + begin, thresholds, B[part], misfit[part], sweeps[part], *scratch)

    for begin in range(0, len(B), _ROWS_AT_ONCE):
        sweep(begin, begin + _ROWS_AT_ONCE)
    for row in np.flatnonzero(sweeps < 0).tolist():
        done = 0
        while sweeps[row] < 0 and (done := done + _NEWTON_EVERY) < _MAX_SWEEPS:
            _newton_step(grams, first + row, thresholds[first + row], B[row])
            sweep(row, row + 1)
        sweeps[row] = done + sweeps[row] if sweeps[row] > 0 else -done
    return B, misfit, sweeps


def _newton_step(grams: Grams, i: int, thresholds: Floats, b: Floats) -> None:
    """Move row i towards the minimum with its present signs, until one of them changes."""
    active = np.flatnonzero(b)
    columns, weights = gram_columns(grams, i, active), b[active]
    block = columns[:, active]
    pull = columns[:, i] - block @ weights - thresholds[active] * np.sign(weights)
    direction = np.linalg.solve(block + np.diag(1e-10 * block.diagonal()), pull)
    crossing = np.flatnonzero(weights * (weights + direction) < 0)
    lengths = -weights[crossing] / direction[crossing]
    b[active] += lengths.min(initial=1) * direction
    if len(crossing):
        b[active[crossing[lengths.argmin()]]] = 0


def gram_columns(grams: Grams, i: int, wanted: Ints) -> Floats:
    """(len(wanted), p): those columns of G_i, as rows."""
    columns = np.empty((len(wanted), len(grams.total)))
    _form_columns(grams, i, np.ascontiguousarray(wanted), columns)
    return columns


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
def _form_columns(grams: Grams, i: int, wanted: Ints, columns: Floats) -> None:
    for a in range(len(wanted)):
        _form_column(grams, i, wanted[a], columns[a])


@kernel
def _form_column(grams: Grams, i: int, j: int, column: Floats) -> None:
    total, from_total, coefficients, offsets, rows, starts, products, product_of, _ = grams
    p, share, offset = len(column), 1.0 if from_total[i] else 0.0, offsets[i, j]
    for k in range(p):
        column[k] = share * total[j, k] - offset * offsets[i, k]
    for e in range(len(product_of)):
        coefficient, place = coefficients[i, e], product_of[e]
        if coefficient == 0:
            continue
        if place >= 0:
            for k in range(p):
                column[k] += coefficient * products[place, j, k]
        else:
            for r in range(starts[e], starts[e + 1]):
                factor = coefficient * rows[r, j]
                for k in range(p):
                    column[k] += factor * rows[r, k]


@kernel
def _sweep_rows(
    grams: Grams,
    first: int,
    thresholds: Floats,
    B: Floats,
    misfit: Floats,
    sweeps: Ints,
    columns: Floats,
    pull: Floats,
    formed: Bools,
) -> None:
    """Coordinate descent on the rows in B, which begin at row `first`. `pull` is G_i m_i."""
    p = len(pull)
    for row in range(len(B)):
        i, b = first + row, B[row]
        _form_column(grams, i, i, pull)
        for j in range(p):
            formed[j] = b[j] != 0
            if formed[j]:
                _form_column(grams, i, j, columns[j])
                weight = b[j]
                for k in range(p):
                    pull[k] -= weight * columns[j, k]

        sweeps[row] = -1
        for sweep in range(_NEWTON_EVERY):
            moved = False
            for j in range(p):
                threshold = thresholds[i, j]
                if j == i or (b[j] == 0 and abs(pull[j]) <= threshold):
                    continue
                if not formed[j]:
                    _form_column(grams, i, j, columns[j])
                    formed[j] = True
                curvature, new = columns[j, j], 0.0
                wish = pull[j] + curvature * b[j]
                if curvature > 1e-14 and abs(wish) > threshold:
                    new = (wish - math.copysign(threshold, wish)) / curvature
                move, b[j] = new - b[j], new
                moved |= abs(move) >= _TOLERANCE
                for k in range(p):
                    pull[k] -= move * columns[j, k]
            if not moved:
                sweeps[row] = sweep + 1
                break
        misfit[row] = pull[i]
        for j in range(p):
            misfit[row] -= pull[j] * b[j]
