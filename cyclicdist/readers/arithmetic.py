"""Arithmetic that treats dense and sparse rows alike.

A block of a transcriptome has millions of entries, so the kernels take them in the type that they have, and
make no copies. Unsigned positions need no test for counting from the end.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.jit import kernel


def dense(values: Any) -> Floats:
    return np.ascontiguousarray(values.toarray() if sparse.issparse(values) else values, np.float64)


def csr_arrays(values: sparse.csr_array) -> tuple[np.ndarray, ...]:
    """Pointers, columns and data, in few enough types that a kernel is seldom compiled again."""
    data = values.data if values.dtype == np.float32 else dense(values.data)
    return values.indptr.astype(np.uint64), values.indices.astype(np.int32, copy=False).view(np.uint32), data


def with_values(values: Any, function: Callable[[Floats], Floats]) -> Any:
    """`function`, which must keep zero at zero, of each value. Sparse values stay sparse."""
    if not sparse.issparse(values):
        return function(dense(values))
    return sparse.csr_array((function(dense(values.data)), values.indices, values.indptr), values.shape)


def times_rows(values: Any, factors: Floats) -> Any:
    if not sparse.issparse(values):
        return values * factors[:, None]
    return with_values(values, lambda data: data * np.repeat(factors, np.diff(values.indptr)))


def take_columns(values: Any, columns: Ints) -> Any:
    """`values[:, columns]`, for distinct columns."""
    if not sparse.issparse(values):
        return values[:, columns]
    places, given = np.full(values.shape[1], -1, np.int32), csr_arrays(values)
    places[columns] = np.arange(len(columns))
    ends = np.zeros_like(values.indptr)
    indices, data = np.empty(values.nnz, np.int32), np.empty_like(given[2])
    _take_columns(given, places, ends, indices, data)
    return sparse.csr_array((data[: ends[-1]], indices[: ends[-1]], ends), (len(ends) - 1, len(columns)))


@kernel
def _take_columns(given: Any, places: Ints, ends: Ints, indices: Ints, kept: Floats) -> None:
    (pointers, columns, data), count = given, np.uint64(0)
    for i in range(len(ends) - 1):
        for m in range(pointers[i], pointers[i + 1]):
            place = places[columns[m]]
            indices[count], kept[count] = place, data[m]
            count += np.uint64(place >= 0)
        ends[i + 1] = count


def row_sums(values: Any, weights: Floats, left_out: sparse.csr_array | None = None) -> Floats:
    """`values @ weights`, without the entries that `left_out` stores."""
    if not sparse.issparse(values):
        return values @ weights - (0 if left_out is None else left_out.multiply(values) @ weights)
    omitted = sparse.csr_array(values.shape) if left_out is None else left_out
    sums = np.empty(values.shape[0])
    _row_sums(csr_arrays(values), weights, weights.copy(), csr_arrays(omitted)[:2], sums)
    return sums


@kernel
def _row_sums(values: Any, weights: Floats, own: Floats, left_out: Any, sums: Floats) -> None:
    (pointers, columns, data), (starts, omitted) = values, left_out
    for i in range(len(sums)):
        for k in range(starts[i], starts[i + 1]):
            own[omitted[k]] = 0
        total = 0.0
        for m in range(pointers[i], pointers[i + 1]):
            total += own[columns[m]] * data[m]
        sums[i] = total
        for k in range(starts[i], starts[i + 1]):
            own[omitted[k]] = weights[omitted[k]]


def add_products(total: Floats, left: sparse.csr_array, values: Any, squared: bool = False) -> None:
    """total += leftᵀ values, or values², in time that does not depend on the size of `total`."""
    if sparse.issparse(values):
        # Rows that add to the same row of `total` come together, so that it stays in the cache.
        order = np.argsort(np.append(left.indices, 0)[left.indptr[:-1]], kind="stable")
        _add_rows(total, csr_arrays(left), csr_arrays(values), order, squared)
    else:
        left = sparse.csr_array(left.T)
        present = np.flatnonzero(np.diff(left.indptr))
        total[present] += left[present] @ (np.square(dense(values)) if squared else values)


@kernel
def _add_rows(total: Floats, left: Any, right: Any, order: Ints, squared: bool) -> None:
    (starts, targets, weights), (pointers, columns, data) = left, right
    for i in order:
        for k in range(starts[i], starts[i + 1]):
            own, weight = total[targets[k]], weights[k]
            for m in range(pointers[i], pointers[i + 1]):
                own[columns[m]] += weight * data[m] * data[m] if squared else weight * data[m]
