"""Low-rank changes to a Cholesky factor, in O(kp²)."""

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.jit import kernel


@kernel
def modify(R: Floats, rows: Floats, sign: float) -> bool:
    """Turn the upper factor `R` of RᵀR into that of RᵀR + sign·rowsᵀrows, in place.

    A `sign` of 1 updates, and −1 downdates. False means that the result is not positive definite.
    """
    for row in rows:
        x = row.copy()
        for i in range(len(x)):
            if x[i] == 0:
                continue
            pivot = R[i, i] ** 2 + sign * x[i] ** 2
            if not pivot > 0:
                return False
            cosine, sine = np.sqrt(pivot) / R[i, i], x[i] / R[i, i]
            R[i, i] *= cosine
            secant, rest_of_R, rest_of_x = 1 / cosine, R[i, i + 1 :], x[i + 1 :]
            for j in range(len(rest_of_x)):
                rest_of_R[j] = (rest_of_R[j] + sign * sine * rest_of_x[j]) * secant
                rest_of_x[j] = cosine * rest_of_x[j] - sine * rest_of_R[j]
    return True
