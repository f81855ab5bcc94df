"""The maximum likelihood on the selected edges and their reverses, so that doubt about a direction shows."""

import numpy as np
from scipy.linalg import lapack

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.inference import caveats
from cyclicdist.core.inference.uncertainty import Refit
from cyclicdist.core.likelihood.curvature import PairMetric, pair_metric, unexplained_share
from cyclicdist.core.likelihood.hessian import expected_hessian
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.model.designs import separations
from cyclicdist.core.model.knowledge import Knowledge
from cyclicdist.core.solvers.quasi_newton import Curvature

_MOST_PAIRS = 3000  # the refit's Hessian is dense: this many pairs take 290 MB
_NOTABLE = 0.25  # the least z² of an entry that is freed
_RIDGE = 1e-7
_SELECTION_ROUNDS = 4  # of freeing the entries that the refit shows to be missing
_MOST_HESSIANS, _STEPS_A_HESSIAN = 12, 30
_NEGLIGIBLE = 5e-6  # a gain in the log-likelihood
_STALE = 0.1  # a Hessian is made again once an entry, or the logarithm of a noise variance, has moved so far


def likelihood_refit(loss: Likelihood, B: Floats, knowledge: Knowledge) -> Refit:
    """An entry that is not freed gets one Newton step, which allows for its row and its reverse."""
    possible = knowledge.allowed & (loss.row_weights > 0)[:, None]
    curvature = pair_metric(loss, B).diagonal
    plain = 4 * np.log(len(B)) + 4  # a z² that no absent edge reaches
    # Entries that plainly belong, though the penalty has kept them out, count too.
    wanted = loss.kappa * loss(B)[1] ** 2 / curvature * possible
    size = np.where(knowledge.required, np.inf, loss.kappa * curvature * B**2 + wanted * (wanted > plain))
    for _ in range(_SELECTION_ROUNDS):
        freed, before = (_largest_pairs(size) | knowledge.required) & possible, loss(B)[0]
        B, freed_inverse, converged = _maximise(loss, np.where(freed, B, 0.0), freed)
        centre, inverse_hessian = _one_step(loss, B, freed, knowledge)
        wanted = np.nan_to_num(loss.kappa * centre**2 / inverse_hessian) * (possible & ~freed)
        # After a real change, entries may stand out that the first estimate hid.
        changed = converged and _beyond_chance(loss.kappa * (before - loss(B)[0]), freed)
        if not changed or wanted.max() <= plain:
            break
        size = size + wanted * (wanted > plain)
    inverse_hessian[freed] = freed_inverse
    if not converged:
        return Refit(B, freed, centre, np.full(B.shape, np.nan), warnings=[caveats.REFIT_FAILED])
    return Refit(B, freed, np.where(freed, B, centre), inverse_hessian)


def better_refit(loss: Likelihood, refit: Refit, start: Floats, knowledge: Knowledge) -> Refit:
    """`refit`, unless one from another `start` beats it by more than all its parameters could by chance."""
    if not np.isfinite(loss(start)[0]):
        return refit
    other = likelihood_refit(loss, start, knowledge)
    if other.warnings or not _beyond_chance(loss.kappa * (loss(refit.B)[0] - loss(other.B)[0]), other.freed):
        return refit
    return other._replace(warnings=[caveats.TRAPPED])


def _beyond_chance(gain: float, freed: Bools) -> bool:
    """Whether a gain in the log-likelihood is more than fitting noise would bring.

    Noise can carry B far along a flat direction, and a Hessian made there would claim more than is known.
    """
    return bool(gain > freed.sum())


def _largest_pairs(size: Floats) -> Bools:
    size, most = np.maximum(size, size.T), 2 * _MOST_PAIRS
    return size > max(np.partition(size.ravel(), -most)[-most] if size.size > most else 0, _NOTABLE)


def _one_step(loss: Likelihood, B: Floats, freed: Bools, knowledge: Knowledge) -> tuple[Floats, Floats]:
    """The estimate and inverse Hessian that each entry outside `freed` would have if its pair were freed."""
    diagonal, coupling = pair_metric(loss, B).holding(knowledge.forbidden)
    share = unexplained_share(loss, freed * (1 - _RIDGE))
    # The coupling shrinks with the curvatures. Left whole, it would overstate a pair's flatness and so its z.
    inverse = PairMetric(diagonal * share, coupling * np.sqrt(share * share.T)).inverse()
    separated = separations(loss.moments.intervened[loss.moments.counts > 0]) > 0
    directed = separated | separated.T | knowledge.forbidden.T
    return -inverse.times(loss(B)[1]), np.where(directed, inverse.diagonal, np.nan)


def _maximise(loss: Likelihood, B: Floats, freed: Bools) -> tuple[Floats, Floats, bool]:
    """The refit, the diagonal of its inverse Hessian on the freed entries, and whether it converged."""
    if not freed.any():
        return B, np.empty(0), True
    for _ in range(_MOST_HESSIANS):
        hessian = expected_hessian(loss, B, freed)
        ridge = _RIDGE * np.maximum(hessian.diagonal(), _RIDGE)
        hessian.flat[:: len(hessian) + 1] += ridge
        factor, failed = lapack.dpotrf(hessian.T, lower=False, overwrite_a=True)
        if failed:
            return B, np.full(freed.sum(), np.nan), True
        before, (B, gain, settled) = B, _score(loss, B, freed, factor)
        variances = np.log(loss.noise_variances(B) / loss.noise_variances(before))
        stale = max(np.abs(B - before).max(), np.abs(variances).max()) > _STALE
        converged = not _beyond_chance(gain, freed) or (settled and not stale)
        if converged:
            break

    inverse_factor = lapack.dtrtri(factor, overwrite_c=True)[0]
    inverse = np.einsum("ab,ab->a", inverse_factor, inverse_factor)
    # Where the ridge is all that bounds an entry, the data do not.
    return B, np.where(inverse * ridge < 1e-3, inverse, np.nan), converged


def _score(loss: Likelihood, B: Floats, freed: Bools, factor: Floats) -> tuple[Floats, float, bool]:
    """Fisher scoring with one Cholesky `factor`, which L-BFGS corrects. Gives the gain, and if it ceased."""
    first = value, gradient = loss(B)
    curvature = Curvature(lambda vector: lapack.dpotrs(factor, vector)[0], size=10)
    for _ in range(_STEPS_A_HESSIAN):
        step = np.zeros_like(B)
        step[freed] = curvature.descent(gradient[freed])
        trials = ((B + length * step, *loss(B + length * step)) for length in 0.25 ** np.arange(8))
        better = next((trial for trial in trials if loss.kappa * (value - trial[1]) > _NEGLIGIBLE), None)
        if better is None:
            break
        curvature.learn((better[0] - B)[freed], (better[2] - gradient)[freed])
        B, value, gradient = better
    return B, loss.kappa * (first[0] - value), better is None
