"""`adaptive`: minimise L(B) + pen(B), where the penalty is the one that a sparse prior implies.

Give each pair (B_ij, B_ji) the distribution prior × exp(ηᵀb − bᵀPb/2), with P the curvature of κL along it.
The mean-field free energy is then κL(B) + Σ (ηᵀB − BᵀPB/2 − log Z(η)), where B is the mean. Its second term is
the penalty: steep at zero like ℓ1, and nearly flat for clear effects. κ = n/2E gives the posterior itself.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.solution import Solution
from cyclicdist.core.solvers.pair_prior import Posterior, Prior, fit_prior, posterior

_WORTH_FITTING = 0.01  # pairs less likely than this to hold an edge stay at zero
_WORTH_REPORTING = 0.15  # entries less likely than this are returned as zero
_PRIOR_ROUNDS, _SCREENING_ROUNDS, _MAX_ITERATIONS = 3, 4, 1000


class Beliefs(NamedTuple):
    """The unrounded solution."""

    B: Floats
    inclusion: Floats  # (p, p)
    freedom: Floats  # (p, p) effective parameters


class MeanField:
    """The solver, with its prior fitted at the calibrated `kappa`, starting from a rough estimate."""

    def __init__(self, loss: Likelihood, kappa: float, rough: Floats) -> None:
        self._loss, self._p = loss, len(rough)
        i, j = np.triu_indices(self._p, 1)
        self._entries = np.c_[i * self._p + j, j * self._p + i]
        self.start, freedom, prior = rough, rough != 0, None
        for remaining in reversed(range(_PRIOR_ROUNDS)):
            # Left out, the freedom of correlated causes to make up for each other leaves a pair overconfident.
            share = loss.unexplained(np.where(freedom > 0.02, np.minimum(freedom, 0.98), 0.0))
            own, tie = loss.metric(self.start, secant=True, share=share)
            self._hessian = np.c_[own.ravel()[self._entries], tie[i, j]]
            eta = kappa * self._targets(self.start, loss(self.start)[1], slice(None))
            self._prior = prior = fit_prior(eta, kappa * self._hessian, prior)
            if remaining:
                self.start, _, freedom = self.solve(kappa, self.start, tolerance=0.05 / np.sqrt(kappa)).state

    def solve(self, kappa: float, start: Floats, tolerance: float) -> Solution:
        B, gradient = start, self._loss(start)[1]
        working = np.zeros(len(self._entries), dtype=bool)
        iterations = 0
        for round_ in range(_SCREENING_ROUNDS):
            targets = self._targets(B, gradient, slice(None))
            chance = posterior(self._prior, kappa * targets, kappa * self._hessian).inclusion.sum(axis=1)
            if round_ and not (chance[~working] > _WORTH_REPORTING).any():
                break
            working |= chance > _WORTH_FITTING
            fitted, B, gradient, objective, steps, converged = self._descend(
                kappa, working, targets[working], tolerance
            )
            iterations += steps
        objective -= (~working).sum() * np.log(self._prior.chances[0, 0]) / kappa
        inclusion = self._matrix(fitted.inclusion, working)
        beliefs = Beliefs(B, inclusion, self._matrix(fitted.freedom, working))
        return Solution(
            np.where(inclusion > _WORTH_REPORTING, B, 0.0), objective, iterations, converged, beliefs
        )

    def _descend(
        self, kappa: float, working: Bools, natural: Floats, tolerance: float
    ) -> tuple[Posterior, Floats, Floats, float, int, bool]:
        """Natural-gradient descent on η/κ, with Barzilai–Borwein lengths and a non-monotone line search."""
        pairs = np.flatnonzero(working)
        hessian = self._hessian[pairs]

        def at(natural: Floats) -> tuple[Posterior, Floats, Floats, float, Floats]:
            fitted = posterior(self._prior, kappa * natural, kappa * hessian)
            B = self._matrix(fitted.means, pairs)
            value, gradient = self._loss(B)
            value += (
                np.vdot(fitted.means, natural - _times(hessian, fitted.means) / 2)
                - fitted.log_evidence / kappa
            )
            return fitted, B, gradient, value, self._targets(B, gradient, pairs) - natural

        fitted, B, gradient, value, residual = at(natural)
        recent, step = deque([value], maxlen=8), 1.0
        for iteration in range(_MAX_ITERATIONS):
            if np.abs(residual).max(initial=0) <= tolerance:
                return fitted, B, gradient, value, iteration, True
            while not (new := at(natural + step * residual))[3] <= max(recent) + 1e-13 * abs(value):
                step /= 3
                if step < 1e-12:
                    return fitted, B, gradient, value, iteration, False
            move, natural = new[0].means - fitted.means, natural + step * residual
            curvature = np.vdot(move, residual - new[4])
            step = min(step * np.vdot(move, residual) / curvature, 2.0) if curvature > 0 else 1.0
            fitted, B, gradient, value, residual = new
            recent.append(value)
        return fitted, B, gradient, value, _MAX_ITERATIONS, False

    def _targets(self, B: Floats, gradient: Floats, pairs: np.ndarray | slice) -> Floats:
        """η/κ for each pair's likelihood, with all the other pairs held at B."""
        entries = self._entries[pairs]
        return _times(self._hessian[pairs], B.ravel()[entries]) - gradient.ravel()[entries]

    def _matrix(self, values: Floats, pairs: np.ndarray) -> Floats:
        matrix = np.zeros(self._p * self._p)
        matrix[self._entries[pairs]] = values
        return matrix.reshape(self._p, self._p)


def _times(hessian: Floats, values: Floats) -> Floats:
    return hessian[:, :2] * values + hessian[:, 2:] * values[:, ::-1]
