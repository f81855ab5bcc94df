"""`llc`: for each row, minimise m_iᵀ G_i m_i + λ‖b_i‖₁ by coordinate descent, where m_i = e_i − b_i.

G_i = Σ w_e R_eᵀR_e over the experiments that leave i alone. Its columns are formed only when they are used.
"""

import math

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.jit import kernel, subkernel
from cyclicdist.core.likelihood.row_matrices import RowMatrices, add_column
from cyclicdist.core.shards import Shard

_TOLERANCE = 1e-8
_MAX_SWEEPS = 5000
_NEWTON_EVERY = 25  # sweeps, which crawl if causes are collinear
_ROWS_AT_ONCE = 64  # compiled code cannot be interrupted, so each call must be short


def solve_rows(grams: RowMatrices, shard: Shard, lam: Floats, start: Floats) -> tuple[Floats, Floats, Ints]:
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


def _newton_step(grams: RowMatrices, i: int, thresholds: Floats, b: Floats) -> None:
    """Move row i towards the minimum with its present signs, until one of them changes."""
    active = np.flatnonzero(b)
    columns, weights = grams.columns(i, active), b[active]
    block = columns[:, active]
    pull = columns[:, i] - block @ weights - thresholds[active] * np.sign(weights)
    direction = np.linalg.solve(block + np.diag(1e-10 * block.diagonal()), pull)
    crossing = np.flatnonzero(weights * (weights + direction) < 0)
    lengths = -weights[crossing] / direction[crossing]
    b[active] += lengths.min(initial=1) * direction
    if len(crossing):
        b[active[crossing[lengths.argmin()]]] = 0


@subkernel
def _form_column(grams: RowMatrices, i: int, j: int, column: Floats) -> None:
    for k in range(len(column)):
        column[k] = 0.0
    add_column(grams, i, j, 1.0, column)


@kernel
def _sweep_rows(
    grams: RowMatrices,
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
