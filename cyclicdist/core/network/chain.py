"""One Markov chain over networks."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.model.moments import times
from cyclicdist.core.network.covariance import MEMBER, CovarianceHints
from cyclicdist.core.network.gibbs.nodes import update_nodes
from cyclicdist.core.network.gibbs.state import (
    CURVATURES,
    FREE,
    IN_FULL,
    IN_PART,
    NEGLIGIBLE,
    REQUIRED,
    Conditions,
    Report,
    State,
)
from cyclicdist.core.network.impurity import Impurity
from cyclicdist.core.network.prior import Prior
from cyclicdist.core.network.profiles import Profiles
from cyclicdist.core.screen.replicates import CLEAR

_CANDIDATES = 32  # the causes that compete with a row's present ones, until they are next chosen
# A loop of gain one makes all its members' profiles alike at no cost, and would trap a chain that is forming.
_MOST_GAIN, _MOST_GAIN_AT_FIRST = 0.9, 0.4
_LEAST_GAIN = -9.0
_BATCH = 32  # nodes whose changes to the residuals are made together


class Problem(NamedTuple):
    """What all the chains share. The matrices are (nodes, nodes)."""

    profiles: Profiles
    precision: Floats  # Ω⁻¹
    noise_root: Floats  # R with RRᵀ = Ω
    variances: Floats  # (nodes,): the diagonal of Ω, without the depth's term
    least_variances: Floats  # (nodes,), from `GuideNoise`
    knowledge: np.ndarray  # FREE, FORBIDDEN or REQUIRED
    hints: CovarianceHints


def _plain(fields: Any) -> Any:
    """Arrays that crossed a network may be read-only or unaligned, for which Numba would compile anew."""
    if isinstance(fields, tuple) and hasattr(fields, "_make"):
        return fields._make(map(_plain, fields))
    return np.require(fields, requirements=["C", "A", "W"]) if isinstance(fields, np.ndarray) else fields


def subtract_product(C: Floats, left: Floats, right: Floats) -> None:
    """C −= left · right, with no temporary. C must be C-contiguous."""
    if C.size:
        blas.dgemm(-1.0, right.T, left, 1.0, C.T, trans_b=True, overwrite_c=True)


class OneAtATime(NamedTuple):
    """(effect, cause): each entry's posterior were it added with the rest of its row held."""

    log_odds: Floats
    means: Floats
    variances: Floats


def _first_pushes(data: Profiles, problem: Problem, implied: Floats) -> Floats:
    """(nodes, profiles) M at the start: each target's own value, or the prior's mean where that misleads.

    A push that is `implied` by another target's profile is taken if it is larger.
    """
    precisions = problem.precision.diagonal()[:, None]
    M = np.where(precisions > 0, data.values, data.push_means) * data.own
    unclear = M**2 * data.weights * precisions < CLEAR**2
    unclear |= (not data.pushes_show) & (np.abs(M) < np.abs(data.push_means) / 2)
    # Where pushes show, a profile in which nothing moves is a dud's, or of a design that moves no mean.
    idle = data.pushes_show & ((data.values**2 * data.weights).T <= CLEAR**2 * problem.variances).all(axis=1)
    M = np.where((unclear | (M * data.push_means < 0)) & ~idle & (data.offsets > 0), data.push_means, M)
    return np.where(np.abs(implied) > np.abs(M), implied, M)


class Chain:
    """It starts from the empty graph. `pushes` (nodes, profiles) are those of `implied_pushes`."""

    def __init__(self, problem: Problem, seed: int, pushes: Floats) -> None:
        problem = _plain(problem)
        self.problem, self.rng = problem, np.random.default_rng(seed)
        self.impurity = Impurity(problem.profiles, problem.precision, self.rng.spawn(1)[0])
        self._against_pure = data = self._purified()
        n, T = data.values.shape
        self.targeted, self._measured = data.anchors >= 0, problem.precision.diagonal() > 0
        members = problem.hints.grades == MEMBER
        self._causes = np.flatnonzero((problem.knowledge == FREE).any(axis=0) | members.any(axis=1))
        M = _first_pushes(data, problem, pushes)
        misreadings = (data.values - M) * data.own * self._measured[:, None]
        unseen = ((misreadings**2 * data.weights).max(axis=1) > CLEAR**2 * problem.variances)[
            data.pushed & self._measured
        ]
        share_in_part = np.clip(2 * unseen.sum() / (len(unseen) + 1), 0.1, 0.98)
        # The edges of a variable that nothing moved are drawn from the prior, and can teach it nothing.
        telling = np.isin(range(n), self._causes) & (data.moved | self.targeted)
        hints = problem.hints
        self.prior = Prior(self.targeted, telling, share_in_part, self.rng, hints.trust, hints.reliance)
        self.coldness = 1.0  # the power of the likelihood
        self._graded = np.bincount(
            hints.grades[problem.knowledge == FREE], minlength=self.prior.log_gains.shape[1]
        )
        self._baseline_error, self._misread = self.impurity.error, self.targeted | data.excess.any(axis=1)
        self.state = State(
            np.zeros((n, n)),
            np.eye(n),
            M,
            misreadings,
            problem.precision @ (data.values - M - misreadings),
            np.where(misreadings.any(axis=1) | ~self._measured, IN_PART, IN_FULL),
            np.zeros((n, 2)),
            np.full(n, self.prior.slab_scale),
        )
        self.candidates = np.tile(self._causes[:_CANDIDATES], (n, 1))
        expected = (problem.knowledge == REQUIRED) | members
        width = min(n, 3 * _CANDIDATES + int(expected.sum(axis=1).max()))
        self.report = Report(
            np.full((n, width), -1),
            np.zeros((n, width)),
            np.zeros((n, width)),
            np.zeros((n, width)),
            np.zeros(n),
            np.ones(n),
            np.zeros((n, 3)),
            np.zeros(len(CURVATURES)),
            np.zeros((2 * _BATCH, n)),
            np.zeros((2 * _BATCH, T)),
        )

    @property
    def residuals(self) -> Floats:
        data, state = self.problem.profiles, self.state
        residuals = data.values - state.M
        residuals -= state.misreadings
        subtract_product(residuals, self._baseline_error[:, None], data.offsets[None])
        return residuals

    @property
    def reads_whole(self) -> Bools:
        """(nodes,): whether a node's value shows all of its activity."""
        return self._measured & (self.state.showing != IN_PART)

    def sweep(self) -> None:
        """Draw every node, the baseline's error, and the priors' parameters but the rates."""
        self.report.curvature_fit[:] = 0
        self.update(self.rng.permutation(len(self.targeted)))
        self._update_baseline_error()
        effects, causes = self.edges()
        self.prior.draw_scales(self.state, causes, self.state.B[effects, causes])
        if self.coldness == 1:
            read = self.targeted & self._measured
            self.prior.draw_shown(self.report.shown[read & (self.state.showing == IN_PART)])
            self.prior.draw_showing(
                self.report.showing_fit[self.targeted],
                self._measured[self.targeted],
                self.problem.profiles.pushes_show,
            )
            self.prior.draw_curvature(self.report.curvature_fit)
            self.prior.draw_gains(self.problem.hints.grades[effects, causes], self._graded)

    def edges(self) -> tuple[Ints, Ints]:
        """The present graph's effects and causes."""
        causes = self.report.causes
        effects, slots = np.nonzero((causes >= 0) & (np.take_along_axis(self.state.B, causes, 1) != 0))
        return effects, causes[effects, slots]

    def update(self, nodes: Ints, greedy: bool = False, candidates: Ints | None = None) -> None:
        problem, prior, report = self.problem, self.prior, self.report
        given = Conditions(
            problem.precision,
            problem.variances,
            problem.least_variances,
            self._misread,
            problem.knowledge,
            problem.hints.grades,
            prior.log_gains,
            self.candidates if candidates is None else candidates,
            *prior.pseudocounts,
            prior.showing,
            np.array([(1, 0), (1, 0), prior.shown], float),
            prior.slab_scale,
            prior.curvature,
            # Where pushes do not show, a loop fits as well as its reverse, whose gain is the reciprocal.
            _LEAST_GAIN if problem.profiles.pushes_show else -1.0,
            _MOST_GAIN if self.coldness == 1 else _MOST_GAIN_AT_FIRST,
            self.coldness,
            greedy,
        )
        for start in range(0, len(nodes), _BATCH):
            seed = int(self.rng.random() * 2**32)
            k = update_nodes(
                nodes[start : start + _BATCH], seed, self._against_pure, self.state, given, report
            )
            subtract_product(self.state.Q, report.directions[:k].T, report.changes[:k])

    def save(self, acting: Ints | slice) -> list[np.ndarray]:
        """A copy of the state. Of B and A it has only the columns of the `acting` nodes."""
        B, A, *rest = *self.state, self.report.causes, self._baseline_error, self.impurity.shares
        return [part.copy() for part in (B[:, acting], A[:, acting], *rest)]

    def restore(self, acting: Ints | slice, saved: list[np.ndarray]) -> None:
        B, A, *rest = *self.state, self.report.causes, self._baseline_error, self.impurity.shares
        B[:, acting], A[:, acting] = saved[:2]
        for part, copy in zip(rest, saved[2:], strict=True):
            part[:] = copy
        self._against_pure = self._purified()

    def invert(self) -> None:
        """Recompute A. Its updates leave out slight paths, and a rescaling magnifies that error."""
        B, A = self.state.B, self.state.A
        acting = np.flatnonzero(self.state.degrees.any(axis=1))
        A[:] = np.eye(len(A))
        A[:, acting] += times(B[:, acting], np.linalg.inv(np.eye(len(acting)) - B[np.ix_(acting, acting)]))

    def choose_candidates(self) -> None:
        B = self.state.B
        if len(self._causes) <= _CANDIDATES:
            return
        added, alone = (found.log_odds for found in self.one_at_a_time(self._causes))
        # Most are the causes that would add most. The others could stand in for those that are in.
        first = np.argpartition(-added, _CANDIDATES * 5 // 8)[:, : _CANDIDATES * 5 // 8]
        np.put_along_axis(alone, first, np.inf, 1)
        alone[B[:, self._causes] != 0] = np.inf
        self.candidates = self._causes[np.argpartition(-alone, _CANDIDATES)[:, :_CANDIDATES]]

    def one_at_a_time(self, causes: Ints) -> tuple[OneAtATime, OneAtATime]:
        """For these `causes`: beside each row's present causes, and in place of them all."""
        data, (B, A, M, _, Q, *_), prior = self.problem.profiles, self.state, self.prior
        reach = (A / A.diagonal()).T
        reach = reach * (np.abs(reach) > NEGLIGIBLE)
        precision = np.einsum("ji,ji->j", reach, times(reach, self.problem.precision))[:, None] + 1e-12
        bends = times(B**2, M**2 * data.offsets * (np.arange(M.shape[1]) != data.anchors[:, None]))
        noise = np.maximum(1 / precision, self.problem.least_variances[:, None])
        weights = ~data.own / (noise / (self.coldness * data.weights) + prior.curvature * bends)
        gaps, X, back = weights * times(reach, Q) / precision, M[causes], reach[:, causes]
        # What reaches a cause through the effect itself is no evidence that it is a cause.
        overlap, own = (weights * M) @ X.T, (weights * M**2).sum(axis=1, keepdims=True)
        information = np.maximum(weights @ (X**2).T - 2 * back * overlap + back**2 * own, 0)
        pull = gaps @ X.T - back * (gaps * M).sum(axis=1, keepdims=True)
        slabs = np.maximum(self.state.slab_scales[causes], prior.slab_scale)
        variances = 1 / (information + 1 / slabs)
        log_odds = prior.log_odds(self.state.degrees)[:, causes] + np.log(variances / slabs) / 2
        log_odds += prior.log_gains[causes, self.problem.hints.grades[:, causes]]
        log_odds[self.problem.knowledge[:, causes] != FREE] = -np.inf
        beside, instead = (
            OneAtATime(log_odds + part**2 * variances / 2, part * variances, variances)
            for part in (pull, pull + overlap - back * own)
        )
        return beside, instead

    def _purified(self) -> Profiles:
        """The profiles as they would be against controls that carry no guide."""
        data = self.problem.profiles
        if not self.impurity.shares.any():
            return data
        return data._replace(values=data.values - np.outer(self.impurity.error, data.offsets))

    def settle_baseline(self) -> float:
        """Draw the controls' impurity, take the baseline's error to its mode, and give its log prior.

        The impurity's own prior is left out, which errs on the side of fewer edges.
        """
        self._update_baseline_error(greedy=True)
        error = self._baseline_error - self.impurity.error
        return float(-self.problem.profiles.baseline_weight * error @ self.problem.precision @ error / 2)

    def _update_baseline_error(self, greedy: bool = False) -> None:
        data, Q = self.problem.profiles, self.state.Q
        weights = data.weights * data.offsets
        total = weights.sum() + data.baseline_weight
        reading = self.residuals @ weights / max(weights.sum(), 1e-300) + self._baseline_error
        if self.coldness == 1:  # the misfit of a network that is still forming says nothing of the controls
            self.impurity.draw(reading)
            self._against_pure = self._purified()
        error = (weights.sum() * reading + data.baseline_weight * self.impurity.error) / total
        if not greedy:
            error += self.problem.noise_root @ self.rng.standard_normal(len(Q)) / np.sqrt(total)
        step = error - self._baseline_error
        self._baseline_error += step
        subtract_product(Q, self.problem.precision @ step[:, None], data.offsets[None])
