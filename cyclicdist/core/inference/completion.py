"""A valid covariance matrix from one with unknown entries, or with entries estimated pair by pair."""

import numpy as np

from cyclicdist.core.arrays import Bools, Floats

_MOST_SWEEPS = 200
_TOLERANCE = 1e-8
_LEAST_EIGENVALUE = 1e-6  # of the correlations


def complete_covariance(partial: Floats) -> Floats:
    """Fill the NaN entries off the diagonal, so that the determinant is greatest (Dempster, 1972).

    Each unknown pair is then independent given the other variables, which assumes the least. If no positive
    definite matrix has the known entries, their correlations are shrunk until one does.

    >>> chain = np.array([[1, 0.5, np.nan], [0.5, 1, 0.8], [np.nan, 0.8, 1]])
    >>> complete_covariance(chain)[0].round(6).tolist()
    [1.0, 0.5, 0.4]
    """
    spread = np.sqrt(np.maximum(partial.diagonal(), 1e-300))
    unknown, matrix = np.isnan(partial), np.nan_to_num(partial / np.outer(spread, spread))
    # A ridge makes the first guess positive definite, and is withdrawn as the filling leaves room.
    ridge = 1.0 + max(-float(np.linalg.eigvalsh(matrix)[0]), 0.0)
    for _ in range(_MOST_SWEEPS):
        np.fill_diagonal(matrix, 1 + ridge)
        before = matrix.copy()
        _fill_rows(matrix, unknown)
        withdrawn = min(ridge, max(np.linalg.eigvalsh(matrix)[0] - _LEAST_EIGENVALUE, 0) / 2)
        if max(withdrawn, np.abs(matrix - before).max()) < _TOLERANCE:
            break
        ridge -= withdrawn
    return matrix / matrix[0, 0] * np.outer(spread, spread)


def _fill_rows(matrix: Floats, unknown: Bools) -> None:
    """Give each row in turn the unknown entries that maximise the determinant."""
    inverse = np.linalg.inv(matrix)
    for i in np.flatnonzero(unknown.any(axis=1)):
        gaps = unknown[i]
        others = inverse - np.outer(inverse[i], inverse[i]) / inverse[i, i]  # the inverse without variable i
        matrix[i, gaps] -= np.linalg.solve(others[np.ix_(gaps, gaps)], others[gaps] @ matrix[i])
        matrix[gaps, i] = matrix[i, gaps]
        residual = -others @ matrix[i]
        residual[i] = 1
        inverse = others + np.outer(residual, residual) / (residual @ matrix[i])
