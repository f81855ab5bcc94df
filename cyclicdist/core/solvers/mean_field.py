"""`adaptive`: minimise L(B) + pen(B), where the penalty is the one that a sparse prior implies.

Give each pair (B_ij, B_ji) the distribution prior × exp(ηᵀb − bᵀPb/2), with P the curvature of κL along it.
The mean-field free energy is then κL(B) + Σ (ηᵀB − BᵀPB/2 − log Z(η)), where B is the mean. The second term
is the penalty: steep at zero like ℓ1, and nearly flat for clear effects. κ = n/2E gives the posterior itself.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.model.knowledge import Knowledge
from cyclicdist.core.solution import Solution
from cyclicdist.core.solvers.pace import Pace, most_iterations
from cyclicdist.core.solvers.pair_prior import PairPrior, Posterior, fit_prior, posterior
from cyclicdist.core.solvers.pairs import Pairs, all_pairs, block_product
from cyclicdist.core.solvers.quasi_newton import Curvature

_WORTH_FITTING = 0.01  # pairs less likely than this to hold an edge stay at zero, which saves most of them
_WORTH_REPORTING = 0.15  # entries less likely than this are returned as zero, so that B is sparse
_LEAST_SIZE = 0.3  # and so are those within this many standard errors of zero
_ACCURACY, _PRIOR_ACCURACY = 1e-3, 0.03  # in standard errors: of an estimate, and of one that fits the prior
_PRIOR_ROUNDS = 3  # of fitting the prior to the latest estimate
_SCREENING_ROUNDS = 4  # of adding the pairs that have become likely
_SETTLED_STEPS, _SETTLED_GAIN = 50, 1e-6  # so many steps that gain so little log-likelihood are convergence


class Beliefs(NamedTuple):
    """The posterior's means, probabilities of an edge, and ∂mean/∂observation. All are dense and (p, p)."""

    B: Floats
    inclusion: Floats
    degrees_of_freedom: Floats


class _Point(NamedTuple):
    natural: Floats  # (pairs, 2): η/κ
    posterior: Posterior
    B: Floats
    value: float
    gradient: Floats  # of L
    residual: Floats  # (pairs, 2): PB/κ − ∇L − η/κ, which is zero at the minimum


def fit_mean_field(loss: Likelihood, knowledge: Knowledge, pilot: Floats) -> "MeanField":
    """The solver, with its prior fitted by turns with the estimate, beginning from `pilot`."""
    solver = _fitted_at(loss, knowledge, pilot, (pilot != 0) * 1.0, None)
    for _ in range(_PRIOR_ROUNDS - 1):
        solution = solver.solve(1.0, solver.start, _PRIOR_ACCURACY)
        solver = _fitted_at(
            loss, knowledge, solution.state.B, solution.state.degrees_of_freedom, solver.prior
        )
        if not solution.converged:
            break
    return solver


def _fitted_at(
    loss: Likelihood, knowledge: Knowledge, B: Floats, degrees_of_freedom: Floats, prior: PairPrior | None
) -> "MeanField":
    # Residuals understate the noise by what the fitted parameters absorb.
    by_row = degrees_of_freedom.sum(axis=1)
    absorbed = loss.noise_variances(B) * by_row / np.maximum(loss.row_samples - 1 - by_row, 1)
    corrected = loss.with_added_variance(absorbed)
    pairs = all_pairs(corrected, knowledge, B, degrees_of_freedom)
    eta = loss.kappa * pairs.observations(B, corrected(B)[1])
    return MeanField(loss, absorbed, pairs, fit_prior(eta, loss.kappa * pairs.hessian, pairs.known, prior), B)


@dataclass(frozen=True, eq=False)
class MeanField:
    loss: Likelihood
    absorbed: Floats  # (p,) noise variance that the fitted parameters hide
    pairs: Pairs
    prior: PairPrior
    start: Floats

    def solve(self, temperature: float, start: Floats, accuracy: float = _ACCURACY) -> Solution:
        """The estimate, were the noise `temperature` times its size. One gives the posterior mean."""
        loss = self.loss.with_added_variance(self.absorbed * min(1, temperature**2))
        kappa = self.loss.kappa / temperature**2
        # A required edge's prior widens with the noise, so that it stays flat.
        pairs = self.pairs._replace(known=self.pairs.known * max(1, temperature**2))
        B, gradient = start, loss(start)[1]
        working, iterations = np.zeros(len(pairs.entries), dtype=bool), 0
        for round_ in range(_SCREENING_ROUNDS):
            observed = pairs.observations(B, gradient)
            screened = posterior(self.prior, kappa * observed, kappa * pairs.hessian, pairs.known)
            chance = screened.inclusion.sum(axis=1)
            if round_ and not (chance[~working] > _WORTH_REPORTING).any():
                break
            working |= chance > _WORTH_FITTING
            energy = _FreeEnergy(loss, kappa, pairs.select(working), self.prior)
            # Moving all pairs at once overshoots if they are correlated, so standing still is tried too.
            guesses = observed[working], energy.pairs.observations(B, np.zeros_like(B))
            best = min(map(energy.at, guesses), key=lambda guess: guess.value)
            point, steps, converged = energy.descend(best, accuracy)
            B, gradient, iterations = point.B, point.gradient, iterations + steps
            if not converged:
                break

        left_out = np.isnan(pairs.known[~working]).all(axis=1).sum()
        objective = point.value - left_out * np.log(self.prior.chances[0, 0]) / kappa
        reported, beliefs = energy.summary(point)
        return Solution(reported, objective, iterations, converged, beliefs)


@dataclass(frozen=True, eq=False)
class _FreeEnergy:
    """The objective over some of the pairs, with the others at zero."""

    loss: Likelihood
    kappa: float
    pairs: Pairs
    prior: PairPrior

    def at(self, natural: Floats) -> _Point:
        pairs = self.pairs
        fitted = posterior(self.prior, self.kappa * natural, self.kappa * pairs.hessian, pairs.known)
        B = pairs.matrix(fitted.means)
        value, gradient = self.loss(B)
        penalty = (
            np.vdot(fitted.means, natural - pairs.times(fitted.means) / 2) - fitted.log_evidence / self.kappa
        )
        residual = np.where(pairs.known == 0, 0.0, pairs.observations(B, gradient) - natural)
        return _Point(natural, fitted, B, value + penalty, gradient, residual)

    def descend(self, point: _Point, accuracy: float) -> tuple[_Point, int, bool]:
        """L-BFGS in the means, with the posterior covariance as its first guess at the inverse Hessian.

        The means cannot be set directly, so every vector carries the change in η that brings it about.
        """
        curvatures = self.pairs.hessian[:, :2]
        tolerance = np.maximum(accuracy * np.sqrt(curvatures / self.kappa), 1e-7)
        excess, nothing = np.maximum(self.pairs.diagonal - curvatures, 0), np.zeros_like(curvatures)

        def precondition(gradient: Floats) -> Floats:
            covariances = self.kappa * point.posterior.covariances
            # A pair that moves alone meets more curvature than P, which counts on the others making way.
            change = gradient[0] / (1 + (covariances[:, :2] * excess).max(axis=1, keepdims=True))
            return np.array([block_product(covariances, change), change])

        curvature, pace = Curvature(precondition, size=10), Pace(most_iterations(self.pairs.p))
        recent: deque[float] = deque(maxlen=_SETTLED_STEPS)
        for iteration in count():
            recent.append(self.loss.kappa * point.value)
            # With nearly collinear variables rounding keeps the residual up, long after the value is settled.
            gain = recent[0] - recent[-1] if len(recent) == _SETTLED_STEPS else np.inf
            error = min(gain / _SETTLED_GAIN, (np.abs(point.residual) / tolerance).max(initial=0))
            if error <= 1 or pace.hopeless(iteration, error):
                return point, iteration, error <= 1
            gradient = np.array([-point.residual, nothing])
            ceiling = point.value + 1e-13 * abs(point.value)
            trials = (self.at(point.natural + change) for change in _changes(curvature, gradient))
            new = next((trial for trial in trials if trial.value <= ceiling), None)
            if new is None:
                return point, iteration, False
            move = np.array([new.posterior.means - point.posterior.means, new.natural - point.natural])
            change, point = np.array([point.residual - new.residual, nothing]), new
            curvature.learn(move, change)
        raise AssertionError("unreachable")

    def summary(self, point: _Point) -> tuple[Floats, Beliefs]:
        """The (p, p) means with the unlikely and the tiny set to zero, and the posterior before that."""
        pairs, fitted = self.pairs, point.posterior
        # How far each posterior mean follows its own observation.
        products = self.kappa * fitted.covariances * pairs.hessian
        degrees_of_freedom = np.maximum(products[:, :2] + products[:, 2:], 0)
        # Where the data are weak the prior alone would make every entry likely enough, however tiny.
        visible = self.kappa * pairs.diagonal * fitted.means**2 > _LEAST_SIZE**2
        kept = ((fitted.inclusion > _WORTH_REPORTING) & visible) | (pairs.known > 0)
        beliefs = Beliefs(point.B, pairs.matrix(fitted.inclusion), pairs.matrix(degrees_of_freedom))
        return pairs.matrix(np.where(kept, fitted.means, 0.0)), beliefs


def _changes(curvature: Curvature, gradient: Floats) -> Iterator[Floats]:
    """Ever more cautious changes in η: along the quasi-Newton direction, then along the natural gradient."""
    direction = curvature.descent(gradient)[1]
    yield from (direction * length for length in 0.25 ** np.arange(4))
    curvature.forget()
    direction = curvature.descent(gradient)[1]
    yield from (direction * length for length in 0.25 ** np.arange(20))
