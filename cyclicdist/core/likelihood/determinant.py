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
from cyclicdist.core.shards import Shard

Indices = NDArray[np.uint64]

_LAPACK_FROM = 600  # the compiled elimination beats LAPACK while a block fits the processor's cache
_LARGEST_SAFE_INVERSE = 1e4  # beyond this the second form loses too many digits


class LogDeterminant:
    def __init__(self, shard: Shard) -> None:
        weights, intervened = merge_repeats(shard.weights, shard.intervened)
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
        self._big = [(w, np.ix_(row, row)) for w, row in zip(weights[big], members[big], strict=True)]
        self._weights, self._ends = weights[~big], np.cumsum(sizes[~big])
        self._members = np.nonzero(members[~big])[1].astype(np.uint64)  # unsigned indices need no checks
        self._largest = int(sizes[~big].max(initial=0))

    def invert(self, matrix: Floats) -> tuple[float, Floats]:
        """The weighted sums of the blocks' log|det|, and of their inverses put back in place."""
        inverses, size = np.zeros(matrix.shape), self._largest
        scratch = np.zeros((size + 9, size)), np.empty(size, dtype=np.uint64)
        value = _invert_blocks(matrix, self._members, self._ends, self._weights, inverses, *scratch)
        for weight, block in self._big:
            # LAPACK is column-major: it inverts the transpose in place, with no further copy.
            factors, pivots, singular = lapack.dgetrf(matrix[block].T, overwrite_a=True)
            if singular:
                return -np.inf, inverses
            value += weight * np.log(np.abs(factors.diagonal())).sum()
            inverse = lapack.dgetri(factors, pivots, lwork=64 * len(pivots), overwrite_lu=True)[0]
            inverses[block] += weight * inverse.T
        return value, inverses


@kernel
def _invert_blocks(
    matrix: Floats,
    members: Indices,
    ends: Ints,
    weights: Floats,
    inverses: Floats,
    scratch: Floats,
    pivot_rows: Indices,
) -> float:
    """Gauss–Jordan elimination with row pivoting on each block.

    Each pivot is an update of rank one. Four are gathered before they are applied, which saves three passes
    over the block, so meanwhile the matrix is block − CᵀR. Rows are put in order only at the end.
    """
    C, R, unused, block = scratch[:4], scratch[4:8], scratch[8], scratch[9:]
    value, begin = 0.0, 0
    for e in range(len(ends)):
        chosen, size, begin, weight = members[begin : ends[e]], ends[e] - begin, ends[e], weights[e]
        for i in range(size):
            unused[i] = 1.0
            for j in range(size):
                block[i, j] = matrix[chosen[i], chosen[j]]
        for k in range(size):
            q, best, largest = k & 3, np.uint64(0), 0.0
            r0, r1, r2 = R[0, k], R[1, k], R[2, k]
            for i in range(size):
                entry = block[i, k] - C[0, i] * r0 - C[1, i] * r1 - C[2, i] * r2
                C[q, i], block[i, k] = entry, 0.0
                if abs(entry) * unused[i] > largest:
                    best, largest = np.uint64(i), abs(entry)
            if largest == 0:
                return -np.inf
            value += weight * math.log(largest)
            reciprocal, C[q, best] = 1 / C[q, best], 0.0
            c0, c1, c2 = C[0, best], C[1, best], C[2, best]
            for j in range(size):
                R[3, j] = (block[best, j] - c0 * R[0, j] - c1 * R[1, j] - c2 * R[2, j]) * reciprocal
            for j in range(size):
                R[q, j], block[best, j] = R[3, j], 0.0
            for s in range(q):
                C[s, best] = R[s, k] = 0.0
            C[q, best], R[q, k], unused[best], pivot_rows[k] = -1.0, reciprocal, 0.0, best
            if q < 3 and k < size - 1:
                continue
            for i in range(size):
                c0, c1, c2, c3 = C[0, i], C[1, i], C[2, i], C[3, i]
                if c0 != 0 or c1 != 0 or c2 != 0 or c3 != 0:
                    C[0, i] = C[1, i] = C[2, i] = C[3, i] = 0.0
                    for j in range(size):
                        block[i, j] -= c0 * R[0, j] + c1 * R[1, j] + c2 * R[2, j] + c3 * R[3, j]
        for i in range(size):
            for j in range(size):
                inverses[chosen[i], chosen[pivot_rows[j]]] += weight * block[pivot_rows[i], j]
    return value
