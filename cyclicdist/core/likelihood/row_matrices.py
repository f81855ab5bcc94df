"""A (p, p) matrix for each variable i: Σ_e w_e C_e, over the experiments that leave i alone.

With covariances for the C_e these are the likelihood's S_i, and with the R_eᵀR_e of LLC's equations they are
its G_i. Either objective is a sum of quadratic forms, each in row i of I − B.
"""

from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.jit import kernel, subkernel
from cyclicdist.core.shards import Shard

_STORED_UP_TO = 128  # the largest p for which all p³ numbers of the S_i are kept


class RowMatrices(NamedTuple):
    """Matrix i is from_total[i]·total + Σ_t coefficients[i, t]·(term t), and is never formed whole.

    The terms are the `matrices`, and then the outer product of each of the `vectors` with itself.
    """

    total: Floats  # (p, p)
    from_total: Bools  # (p,)
    matrices: Floats  # (m, p, p)
    vectors: Floats  # (r, p)
    coefficients: Floats  # (p, m + r)
    starts: Ints  # (p + 1,): where each row's part of `used` begins
    used: Ints  # the terms whose coefficients are not zero, row by row

    def apply(self, M: Floats) -> Floats:
        """(p, p): row i is matrix i times row i of M."""
        product = np.zeros(M.shape)
        if len(M) <= _STORED_UP_TO or np.count_nonzero(M) <= 0.1 * M.size:
            _apply(self, M, product)
            return product
        of_matrices, of_vectors = np.hsplit(self.coefficients, [len(self.matrices)])
        product[self.from_total] = M[self.from_total] @ self.total
        for matrix, coefficients in zip(self.matrices, of_matrices.T, strict=True):
            rows = np.flatnonzero(coefficients)
            product[rows] += (coefficients[rows, None] * M[rows]) @ matrix
        return product + (M @ self.vectors.T * of_vectors) @ self.vectors

    def columns(self, i: int | Ints, j: Ints) -> Floats:
        """(len(j), p): column j[a] of matrix i, or of matrix i[a], as row a."""
        columns = np.zeros((len(j), len(self.total)))
        _columns(self, np.full(len(j), i), j.copy(), columns)
        return columns

    def diagonals(self) -> Floats:
        """(p, p): row i is the diagonal of matrix i."""
        terms = np.vstack([np.einsum("tjj->tj", self.matrices), self.vectors**2])
        return np.outer(self.from_total, self.total.diagonal()) + self.coefficients @ terms


def covariance_sums(shard: Shard) -> RowMatrices:
    """The shard's part of the S_i, without the means."""
    weights, cov, (E, p) = shard.weights, shard.cov, shard.intervened.shape
    if p <= _STORED_UP_TO:
        stack = (((~shard.intervened).T * weights) @ cov.reshape(E, -1)).reshape(p, p, p)
        return _indexed(np.zeros((p, p)), np.zeros(p, dtype=bool), stack, np.empty((0, p)), np.eye(p))
    from_total, coefficients = _signed_terms(weights, shard.intervened)
    return _indexed(np.tensordot(weights, cov, 1), from_total, cov, np.empty((0, p)), coefficients)


def gram_sums(equations: list[Floats], weights: Floats, intervened: Bools, intercept: bool) -> RowMatrices:
    """The G_i. With `intercept`, the last equation of each experiment is its mean, and those are centred."""
    p, sizes = intervened.shape[1], np.array([len(rows) for rows in equations])
    rows, experiment = np.concatenate(equations), np.repeat(np.arange(len(sizes)), sizes)
    many = sizes > max(2, p // 16)  # for these R_eᵀR_e is worth storing
    products = np.empty((many.sum(), p, p))
    for product, e in zip(products, np.flatnonzero(many), strict=True):
        np.dot(equations[e].T, equations[e], out=product)
    from_total, signed = _signed_terms(weights, intervened)
    vectors = rows[~many[experiment]]
    coefficients = np.hstack([signed[:, many], signed[:, experiment[~many[experiment]]]])
    if intercept:
        alone = (~intervened).T * weights
        vectors = np.vstack([vectors, alone @ rows[sizes.cumsum() - 1]])
        coefficients = np.hstack([coefficients, np.diag(-1 / np.maximum(alone.sum(axis=1), 1e-300))])
    return _indexed((weights[experiment] * rows.T) @ rows, from_total, products, vectors, coefficients)


def _signed_terms(weights: Floats, intervened: Bools) -> tuple[Bools, Floats]:
    """The shortest way to sum over the experiments that leave each variable alone.

    Returns (p,), whether to begin from the total over all experiments, and (p, E) weights to add to that.
    """
    from_total = 2 * intervened.sum(axis=0) + 1 < len(intervened)
    return from_total, np.where(from_total[:, None], -1.0 * intervened.T, ~intervened.T) * weights


def _indexed(
    total: Floats, from_total: Bools, matrices: Floats, vectors: Floats, weights: Floats
) -> RowMatrices:
    rows, used = np.nonzero(weights)
    starts = np.searchsorted(rows, np.arange(len(total) + 1))
    return RowMatrices(
        total, from_total, matrices, vectors, np.ascontiguousarray(weights), starts, used.copy()
    )


@subkernel
def add_column(sums: RowMatrices, i: int, j: int, factor: float, out: Floats) -> None:
    """Add `factor` times column j of matrix i to `out`."""
    total, from_total, matrices, vectors, coefficients, starts, used = sums
    if from_total[i]:
        for k in range(len(out)):
            out[k] += factor * total[j, k]
    for position in range(starts[i], starts[i + 1]):
        t = used[position]
        weight, r = factor * coefficients[i, t], t - len(matrices)
        if r < 0:
            for k in range(len(out)):
                out[k] += weight * matrices[t, j, k]
        else:
            weight *= vectors[r, j]
            for k in range(len(out)):
                out[k] += weight * vectors[r, k]


@kernel
def _apply(sums: RowMatrices, M: Floats, product: Floats) -> None:
    # Columns outermost, so that row j of each term is read from memory once.
    for j in range(len(M)):
        for i in range(len(M)):
            if M[i, j] != 0:
                add_column(sums, i, j, M[i, j], product[i])


@kernel
def _columns(sums: RowMatrices, i: Ints, j: Ints, columns: Floats) -> None:
    for a in range(len(j)):
        add_column(sums, i[a], j[a], 1.0, columns[a])
