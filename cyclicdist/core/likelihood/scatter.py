"""Products with S_i = Σ w_e C_e, summed over the experiments that leave variable i alone.

The trace term of the likelihood is Σ_i m_iᵀ S_i m_i, where m_i is row i of I − B.
"""

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.jit import kernel

_STORED_UP_TO = 128  # the largest p for which all p³ numbers of the S_i are kept


class RowScatter:
    """Holds S_i as a short signed sum: its own experiments, or the total less the others."""

    _stack: Floats
    _total: Floats
    _coefficient_matrix: Floats

    def __init__(self, weights: Floats, cov: Floats, intervened: Bools) -> None:
        E, p = intervened.shape
        if p <= _STORED_UP_TO:
            alone = (~intervened).T * weights
            self._stack = (alone @ cov.reshape(E, -1)).reshape(p, p, p)
            self._total, self._from_total = np.zeros((p, p)), np.zeros(p, dtype=bool)
            self._coefficient_matrix = np.eye(p)
        else:
            self._stack, self._total = cov, np.tensordot(weights, cov, 1)
            self._from_total, self._coefficient_matrix = signed_terms(weights, intervened)
        rows, terms = np.nonzero(self._coefficient_matrix)
        self._terms, self._coefficients = np.ascontiguousarray(terms), self._coefficient_matrix[rows, terms]
        self._starts = np.searchsorted(rows, np.arange(p + 1))

    def apply(self, M: Floats) -> Floats:
        """(p, p): row i is S_i m_i."""
        p = len(M)
        if p > _STORED_UP_TO and np.count_nonzero(M) > 0.1 * p * p:
            return self._apply_by_experiment(M)
        return _apply(
            M, self._stack, self._total, self._from_total, self._starts, self._terms, self._coefficients
        )

    def _apply_by_experiment(self, M: Floats) -> Floats:
        product = np.zeros_like(M)
        product[self._from_total] = M[self._from_total] @ self._total
        for matrix, coefficients in zip(self._stack, self._coefficient_matrix.T, strict=True):
            rows = np.flatnonzero(coefficients)
            product[rows] += (coefficients[rows, None] * M[rows]) @ matrix
        return product

    def columns(self, chosen: Bools) -> Floats:
        """(m, p): column j of S_i for each chosen (i, j), in the order of `np.nonzero`."""
        i, j = (np.ascontiguousarray(index) for index in np.nonzero(chosen))
        return _columns(
            i, j, self._stack, self._total, self._from_total, self._starts, self._terms, self._coefficients
        )


def signed_terms(weights: Floats, intervened: Bools) -> tuple[Bools, Floats]:
    """The shortest way to sum over the experiments that leave each variable alone.

    Returns (p,), whether to begin from the total over all experiments, and (p, E) weights to add to that.
    """
    from_total = 2 * intervened.sum(axis=0) + 1 < len(intervened)
    return from_total, np.where(from_total[:, None], -1.0 * intervened.T, ~intervened.T) * weights


@kernel
def _apply(
    M: Floats,
    stack: Floats,
    total: Floats,
    from_total: Bools,
    starts: Ints,
    terms: Ints,
    coefficients: Floats,
) -> Floats:
    p = len(M)
    product = np.zeros((p, p))
    # Columns outermost, so that row j of each matrix in the stack is read from memory once.
    for j in range(p):
        for i in range(p):
            entry = M[i, j]
            if entry == 0:
                continue
            if from_total[i]:
                for k in range(p):
                    product[i, k] += entry * total[j, k]
            for t in range(starts[i], starts[i + 1]):
                factor, source = entry * coefficients[t], stack[terms[t], j]
                for k in range(p):
                    product[i, k] += factor * source[k]
    return product


@kernel
def _columns(
    i: Ints,
    j: Ints,
    stack: Floats,
    total: Floats,
    from_total: Bools,
    starts: Ints,
    terms: Ints,
    coefficients: Floats,
) -> Floats:
    columns = np.zeros((len(i), len(total)))
    for a in range(len(i)):
        if from_total[i[a]]:
            columns[a] = total[j[a]]
        for t in range(starts[i[a]], starts[i[a] + 1]):
            for k in range(len(total)):
                columns[a, k] += coefficients[t] * stack[terms[t], j[a], k]
    return columns
