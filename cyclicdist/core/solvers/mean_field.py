"""`adaptive`: minimise L(B) + pen(B), where the penalty is the one that a sparse prior implies.

Give each pair (B_ij, B_ji) the distribution prior × exp(ηᵀb − bᵀPb/2), with P the curvature of κL along it.
The mean-field free energy is then κL(B) + Σ (ηᵀB − BᵀPB/2 − log Z(η)), where B is the mean. The second term
is the penalty: steep at zero like ℓ1, and nearly flat for clear effects. κ = n/2E gives the posterior itself.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.likelihood.curvature import pair_metric, unexplained_share
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.solution import Solution, most_iterations
from cyclicdist.core.solvers.pair_prior import Posterior, fit_prior, posterior
from cyclicdist.core.solvers.quasi_newton import Curvature

_WORTH_FITTING = 0.01  # pairs less likely than this to hold an edge stay at zero
_WORTH_REPORTING = 0.15  # entries less likely than this are returned as zero
_LEAST_SIZE = 0.3  # and so are those within this many standard errors of it
_STALLED_STEPS = 50
_PRIOR_ROUNDS, _SCREENING_ROUNDS = 3, 4


class Beliefs(NamedTuple):
    """The unrounded solution."""

    B: Floats
    inclusion: Floats  # (p, p)
    freedom: Floats  # (p, p) effective parameters


class _Point(NamedTuple):
    natural: Floats  # η/κ
    posterior: Posterior
    B: Floats
    value: float
    gradient: Floats  # of L
    residual: Floats  # how far `natural` is from its target


class MeanField:
    """The solver, with its prior fitted at the calibrated `kappa`, starting from a rough estimate."""

    def __init__(self, loss: Likelihood, kappa: float, rough: Floats) -> None:
        self._p, self._unpadded, self._calibrated = len(rough), loss, kappa
        i, j = np.triu_indices(self._p, 1)
        self._entries = np.c_[i * self._p + j, j * self._p + i]
        self.start, freedom, prior = rough, rough != 0, None
        for remaining in reversed(range(_PRIOR_ROUNDS)):
            # Residuals understate the noise by what the fitted parameters absorb.
            fitted = freedom.sum(axis=1)
            self._absorbed = (
                loss.noise_variances(self.start) * fitted / np.maximum(loss.row_samples - 1 - fitted, 1)
            )
            self._loss = loss.padded(self._absorbed)
            # Correlated causes can make up for each other. Ignoring that would leave a pair overconfident.
            share = unexplained_share(loss, np.where(freedom > 0.02, np.minimum(freedom, 0.98), 0.0))
            own, tie = pair_metric(self._loss, self.start, secant=True, share=share)
            self._hessian = np.c_[own.ravel()[self._entries], tie[i, j]]
            self._own = pair_metric(self._loss, self.start).own
            self._excess = np.maximum(self._own - own, 0).ravel()[self._entries]
            eta = kappa * self._targets(self.start, self._loss(self.start)[1], slice(None))
            self._prior = prior = fit_prior(eta, kappa * self._hessian, prior)
            if remaining:
                self.start, _, freedom = self.solve(kappa, self.start, accuracy=0.03).state

    def solve(self, kappa: float, start: Floats, accuracy: float = 1e-3) -> Solution:
        """`accuracy` is asked of every pair's observation, in its own standard errors."""
        self._loss = self._unpadded.padded(self._absorbed * min(1, self._calibrated / kappa))
        B, gradient = start, self._loss(start)[1]
        working = np.zeros(len(self._entries), dtype=bool)
        iterations = 0
        for round_ in range(_SCREENING_ROUNDS):
            targets = self._targets(B, gradient, slice(None))
            chance = posterior(self._prior, kappa * targets, kappa * self._hessian).inclusion.sum(axis=1)
            if round_ and not (chance[~working] > _WORTH_REPORTING).any():
                break
            working |= chance > _WORTH_FITTING
            pairs = np.flatnonzero(working)
            # Moving every pair to its target at once overshoots if they are correlated, so standing still is
            # tried too.
            guesses = targets[pairs], self._targets(B, np.zeros_like(B), pairs)
            point = min((self._at(kappa, pairs, natural) for natural in guesses), key=lambda at: at.value)
            point, steps, converged = self._descend(kappa, pairs, point, accuracy)
            B, gradient, iterations = point.B, point.gradient, iterations + steps
            if not converged:
                break

        objective = point.value - (~working).sum() * np.log(self._prior.chances[0, 0]) / kappa
        inclusion = self._matrix(point.posterior.inclusion, pairs)
        products = kappa * point.posterior.covariances * self._hessian[pairs]
        beliefs = Beliefs(B, inclusion, self._matrix(np.maximum(products[:, :2] + products[:, 2:], 0), pairs))
        # Where the data are weak the prior alone would make every entry likely enough, however tiny.
        visible = kappa * self._own * B**2 > _LEAST_SIZE**2
        reported = np.where((inclusion > _WORTH_REPORTING) & visible, B, 0.0)
        return Solution(reported, objective, iterations, converged, beliefs)

    def _descend(self, kappa: float, pairs: Ints, point: _Point, accuracy: float) -> tuple[_Point, int, bool]:
        """L-BFGS in the means, with the posterior covariance as its first guess at the inverse Hessian.

        The means cannot be set directly, so every vector carries the change in η that brings it about.
        """
        tolerance = np.maximum(accuracy * np.sqrt(self._hessian[pairs, :2] / kappa), 1e-7)
        excess, nothing = self._excess[pairs], np.zeros((len(pairs), 2))

        def precondition(gradient: Floats) -> Floats:
            covariances = kappa * point.posterior.covariances
            # A pair that moves alone meets more curvature than P, which counts on the others making way.
            change = gradient[0] / (1 + (covariances[:, :2] * excess).max(axis=1, keepdims=True))
            return np.array([_times(covariances, change), change])

        curvature, most = Curvature(precondition, size=10), most_iterations(self._p)
        recent: deque[float] = deque(maxlen=_STALLED_STEPS)
        for iteration in range(most):
            recent.append(point.value)
            # With nearly collinear variables rounding keeps the residual up, long after the value is settled.
            settled = len(recent) == _STALLED_STEPS and self._calibrated * (recent[0] - recent[-1]) < 1e-6
            if settled or (np.abs(point.residual) <= tolerance).all():
                return point, iteration, True
            gradient = np.array([-point.residual, nothing])
            ceiling = point.value + 1e-13 * abs(point.value)
            trials = (
                self._at(kappa, pairs, point.natural + change) for change in _changes(curvature, gradient)
            )
            new = next((trial for trial in trials if trial.value <= ceiling), None)
            if new is None:
                return point, iteration, False
            move = np.array([new.posterior.means - point.posterior.means, new.natural - point.natural])
            change, point = np.array([point.residual - new.residual, nothing]), new
            curvature.learn(move, change)
        return point, most, False

    def _at(self, kappa: float, pairs: Ints, natural: Floats) -> _Point:
        hessian = self._hessian[pairs]
        fitted = posterior(self._prior, kappa * natural, kappa * hessian)
        B = self._matrix(fitted.means, pairs)
        value, gradient = self._loss(B)
        penalty = (
            np.vdot(fitted.means, natural - _times(hessian, fitted.means) / 2) - fitted.log_evidence / kappa
        )
        return _Point(
            natural, fitted, B, value + penalty, gradient, self._targets(B, gradient, pairs) - natural
        )

    def _targets(self, B: Floats, gradient: Floats, pairs: Ints | slice) -> Floats:
        """η/κ for each pair's likelihood, with all the other pairs held at B."""
        entries = self._entries[pairs]
        return _times(self._hessian[pairs], B.ravel()[entries]) - gradient.ravel()[entries]

    def _matrix(self, values: Floats, pairs: Ints) -> Floats:
        matrix = np.zeros(self._p * self._p)
        matrix[self._entries[pairs]] = values
        return matrix.reshape(self._p, self._p)


def _times(hessian: Floats, values: Floats) -> Floats:
    return hessian[:, :2] * values + hessian[:, 2:] * values[:, ::-1]


def _changes(curvature: Curvature, gradient: Floats) -> Iterator[Floats]:
    """Ever more cautious changes in η: along the quasi-Newton direction, then along the natural gradient."""
    direction = curvature.descent(gradient)[1]
    yield from (direction * length for length in 0.25 ** np.arange(4))
    curvature.forget()
    direction = curvature.descent(gradient)[1]
    yield from (direction * length for length in 0.25 ** np.arange(20))
