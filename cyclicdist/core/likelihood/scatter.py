"""Products with S_i = Σ w_e C_e, summed over the experiments that leave variable i alone.

The trace term of the likelihood is Σ_i m_iᵀ S_i m_i, where m_i is row i of I − B.
"""

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.jit import kernel

_STORED_UP_TO = 128  # the largest p for which all p³ numbers of the S_i are kept


def row_scatter(weights: Floats, cov: Floats, intervened: Bools) -> "RowScatter":
    return (StoredScatter if cov.shape[1] <= _STORED_UP_TO else SummedScatter)(weights, cov, intervened)


class StoredScatter:
    """Holds every S_i."""

    def __init__(self, weights: Floats, cov: Floats, intervened: Bools) -> None:
        E, p = intervened.shape
        self._stack = (((~intervened).T * weights) @ cov.reshape(E, -1)).reshape(p, p, p)

    def apply(self, M: Floats) -> Floats:
        """(p, p): row i is S_i m_i."""
        product = np.zeros(M.shape)
        _apply_stored(M, self._stack, product)
        return product

    def columns(self, chosen: Bools) -> Floats:
        """(m, p): column j of S_i for each chosen (i, j), in the order of `np.nonzero`."""
        return self._stack[chosen]


class SummedScatter:
    """Holds S_i as a short signed sum: the experiments that leave i alone, or the total less the others."""

    def __init__(self, weights: Floats, cov: Floats, intervened: Bools) -> None:
        self._cov, self._total = cov, np.tensordot(weights, cov, 1)
        self._from_total, self._coefficients = signed_terms(weights, intervened)
        rows, terms = np.nonzero(self._coefficients)
        starts = np.searchsorted(rows, np.arange(len(self._total) + 1))
        self._terms = starts, np.ascontiguousarray(terms), self._coefficients[rows, terms]

    def apply(self, M: Floats) -> Floats:
        product = np.zeros(M.shape)
        if np.count_nonzero(M) <= 0.1 * M.size:
            _apply_summed(M, self._cov, self._total, self._from_total, *self._terms, product)
            return product
        product[self._from_total] = M[self._from_total] @ self._total
        for matrix, coefficients in zip(self._cov, self._coefficients.T, strict=True):
            rows = np.flatnonzero(coefficients)
            product[rows] += (coefficients[rows, None] * M[rows]) @ matrix
        return product

    def columns(self, chosen: Bools) -> Floats:
        columns = np.empty((np.count_nonzero(chosen), len(chosen)))
        starts, terms, coefficients = self._terms
        for i, end in enumerate(np.cumsum(chosen.sum(axis=1))):
            j, mine = np.flatnonzero(chosen[i]), slice(starts[i], starts[i + 1])
            summed = np.tensordot(coefficients[mine], self._cov[np.ix_(terms[mine], j)], 1)
            columns[end - len(j) : end] = summed + self._from_total[i] * self._total[j]
        return columns


RowScatter = StoredScatter | SummedScatter


def signed_terms(weights: Floats, intervened: Bools) -> tuple[Bools, Floats]:
    """The shortest way to sum over the experiments that leave each variable alone.

    Returns (p,), whether to begin from the total over all experiments, and (p, E) weights to add to that.
    """
    from_total = 2 * intervened.sum(axis=0) + 1 < len(intervened)
    return from_total, np.where(from_total[:, None], -1.0 * intervened.T, ~intervened.T) * weights


@kernel
def _apply_stored(M: Floats, stack: Floats, product: Floats) -> None:
    p = len(M)
    for i in range(p):
        for j in range(p):
            entry = M[i, j]
            if entry != 0:
                for k in range(p):
                    product[i, k] += entry * stack[i, j, k]


@kernel
def _apply_summed(
    M: Floats,
    cov: Floats,
    total: Floats,
    from_total: Bools,
    starts: Ints,
    terms: Ints,
    coefficients: Floats,
    product: Floats,
) -> None:
    p = len(M)
    # Columns outermost, so that row j of each covariance is read from memory once.
    for j in range(p):
        for i in range(p):
            entry = M[i, j]
            if entry == 0:
                continue
            if from_total[i]:
                for k in range(p):
                    product[i, k] += entry * total[j, k]
            for t in range(starts[i], starts[i + 1]):
                factor, source = entry * coefficients[t], cov[terms[t], j]
                for k in range(p):
                    product[i, k] += factor * source[k]
