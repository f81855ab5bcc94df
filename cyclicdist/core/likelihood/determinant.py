"""Σ_e w_e log|det(I − U_e B)| and its gradient.

With M = I − B and A = M⁻¹, det(I − U_e B) = det M[U_e, U_e] = det M · det A[J_e, J_e]. The first form suits
large experiments. The second serves all the small ones with one inverse.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.jit import kernel

Indices = NDArray[np.uint64]

_LAPACK_FROM = 112  # the block size from which LAPACK beats the compiled elimination
_LARGEST_SAFE_INVERSE = 1e4  # beyond this the second form loses too many digits


class LogDeterminant:
    def __init__(self, weights: Floats, intervened: Bools) -> None:
        weights, intervened = merge_repeats(weights, intervened)
        p = intervened.shape[1]
        targets = intervened.sum(axis=1, dtype=float)
        saving = (p - targets) ** 3 - targets**3
        small = (saving > 0) & (saving[saving > 0].sum() > 2 * p**3)
        self._whole = _Blocks(np.ones(1), np.ones((1, p), dtype=bool))
        self._large = _Blocks(weights[~small], ~intervened[~small])
        self._small = _Blocks(weights[small], intervened[small])
        self._small_directly = _Blocks(weights[small], ~intervened[small])
        self._small_weight = weights[small].sum()

    def __call__(self, M: Floats) -> tuple[float, Floats]:
        """The value at M = I − B, and the transpose of its gradient in M. A singular block gives −∞."""
        value, inverses = self._large.invert(M)
        if not self._small_weight:
            return value, inverses
        whole, A = self._whole.invert(M)
        if np.isfinite(whole) and np.abs(A).max() < _LARGEST_SAFE_INVERSE:
            blocks, K = self._small.invert(A)
            inverses += self._small_weight * A - A @ K @ A
            return value + self._small_weight * whole + blocks, inverses
        small_value, small_inverses = self._small_directly.invert(M)
        return value + small_value, inverses + small_inverses


def merge_repeats(weights: Floats, intervened: Bools) -> tuple[Floats, Bools]:
    """One experiment for each set of targets, carrying the weight of all its repeats."""
    merged: dict[bytes, float] = {}
    for weight, targets in zip(weights, intervened, strict=True):
        if weight > 0:
            merged[targets.tobytes()] = merged.get(targets.tobytes(), 0.0) + weight
    masks = np.frombuffer(b"".join(merged), dtype=bool).reshape(-1, intervened.shape[1])
    return np.array(list(merged.values())), masks.copy()


class _Blocks:
    """Weighted principal blocks of a matrix, each given by a row of `members`."""

    def __init__(self, weights: Floats, members: Bools) -> None:
        sizes = members.sum(axis=1)
        big = sizes >= _LAPACK_FROM
        self._big = [(w, np.flatnonzero(row)) for w, row in zip(weights[big], members[big], strict=True)]
        self._weights, self._ends = weights[~big], np.cumsum(sizes[~big])
        self._members = np.nonzero(members[~big])[1].astype(np.uint64)  # unsigned indices need no checks
        self._largest = int(sizes[~big].max(initial=0))

    def invert(self, matrix: Floats) -> tuple[float, Floats]:
        """The weighted sums of the blocks' log|det|, and of their inverses put back in place."""
        inverses, size = np.zeros(matrix.shape), self._largest
        scratch = np.empty((size, size)), np.empty(size), np.empty(size, dtype=np.uint64)
        value = _invert_blocks(matrix, self._members, self._ends, self._weights, inverses, *scratch)
        for weight, members in self._big:
            block = np.empty((len(members), len(members)))
            _gather(matrix, members, block)
            # LAPACK is column-major: it inverts the transpose in place, with no copy.
            factors, pivots, singular = lapack.dgetrf(block.T, overwrite_a=True)
            if singular:
                return -np.inf, inverses
            value += weight * np.log(np.abs(factors.diagonal())).sum()
            inverse = lapack.dgetri(factors, pivots, lwork=64 * len(members), overwrite_lu=True)[0]
            _add_back(inverses, members, weight, inverse.T)
        return value, inverses


@kernel
def _gather(matrix: Floats, members: Ints, block: Floats) -> None:
    for a in range(len(members)):
        row = matrix[members[a]]
        for b in range(len(members)):
            block[a, b] = row[np.uint64(members[b])]


@kernel
def _add_back(matrix: Floats, members: Ints, weight: float, block: Floats) -> None:
    for a in range(len(members)):
        row = matrix[members[a]]
        for b in range(len(members)):
            row[np.uint64(members[b])] += weight * block[a, b]


@kernel
def _invert_blocks(
    matrix: Floats,
    members: Indices,
    ends: Ints,
    weights: Floats,
    inverses: Floats,
    block: Floats,
    pivot_row: Floats,
    order: Indices,
) -> float:
    """Gauss–Jordan elimination with row pivoting on each block, skipping the zeros of a sparse one."""
    value, begin = 0.0, 0
    for e in range(len(ends)):
        chosen, size, begin = members[begin : ends[e]], ends[e] - begin, ends[e]
        for i in range(size):
            order[i] = chosen[i]
            for j in range(size):
                block[i, j] = matrix[chosen[i], chosen[j]]
        for k in range(size):
            best, pivot = k, block[k, k]
            for i in range(k + 1, size):
                if abs(block[i, k]) > abs(pivot):
                    best, pivot = i, block[i, k]
            if pivot == 0:
                return -np.inf
            value += weights[e] * math.log(abs(pivot))
            order[k], order[best] = order[best], order[k]
            block[best, k], reciprocal = 1.0, 1 / pivot
            for j in range(size):
                pivot_row[j] = block[best, j] * reciprocal
                block[best, j] = block[k, j]
            for i in range(size):
                factor = block[i, k]
                if factor != 0:
                    for j in range(size):
                        block[i, j] = (0.0 if j == k else block[i, j]) - factor * pivot_row[j]
            for j in range(size):
                block[k, j] = pivot_row[j]
        # Swapping a matrix's rows swaps the columns of its inverse.
        weight = weights[e]
        for i in range(size):
            for j in range(size):
                inverses[chosen[i], order[j]] += weight * block[i, j]
    return value
