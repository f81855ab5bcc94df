"""LLC's linear equations. Each experiment gives rows R_e with R_e m_i ≈ 0 for every i that it leaves alone.

Here m_i is row i of I − B. The equations hold under confounding.
"""

from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.model.moments import Moments


class Equations(NamedTuple):
    rows: list[Floats]  # R_e for each experiment
    intercept: bool  # whether the last row of each is its mean, which holds only up to an intercept


def paper_equations(moments: Moments) -> Equations:
    """R_e is the rows J_e of J_e + Σ̂^e U_e."""
    equations = []
    for mean, cov, targets in zip(moments.means, moments.cov, moments.intervened, strict=True):
        rows = cov[targets] + np.outer(mean[targets], mean)
        rows[:, targets] = np.eye(len(rows))
        equations.append(rows)
    return Equations(equations, intercept=False)


def two_stage_equations(moments: Moments, origin: Floats, scale: Floats) -> Equations:
    """Those of two-stage least squares. The instruments are the targets, and the experiment's indicator.

    In standardised variables, R_e is the covariances with the whitened interventions, and then the means.
    """
    equations = []
    for mean, cov, targets in zip(moments.means, moments.cov, moments.intervened, strict=True):
        varying = targets & (cov.diagonal() > 1e-16 * scale**2)
        spread = np.sqrt(cov.diagonal()[varying])
        rows = cov[varying] / spread[:, None]
        values, vectors = np.linalg.eigh(rows[:, varying] / spread)
        kept = values > 1e-10
        whitened = (vectors[:, kept] / np.sqrt(values[kept])).T @ rows
        equations.append(np.vstack([whitened, mean - origin]) / scale)
    return Equations(equations, intercept=True)
