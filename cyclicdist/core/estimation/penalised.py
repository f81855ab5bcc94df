"""The contract between an estimator that is a family of solutions along λ, and the rule that picks one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.estimation.data import Data
from cyclicdist.core.estimation.estimator import Description, Estimate, Estimator
from cyclicdist.core.estimation.options import Options
from cyclicdist.core.inference import caveats
from cyclicdist.core.inference.confounding import WARNING_LEVEL, independence_p_value, noise_covariance
from cyclicdist.core.inference.likelihood_refit import better_refit, likelihood_refit
from cyclicdist.core.inference.uncertainty import Refit, edge_uncertainty
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.model.designs import separations
from cyclicdist.core.registry import ESTIMATORS, TUNINGS
from cyclicdist.core.solution import Solution
from cyclicdist.errors import InputError

_HEAVY = 2.0  # times the typical λ

Candidates = Callable[[Any, Any], Iterable[Solution]]
"""Gives an estimator's rival solutions, at one λ or along several."""


class Choice(NamedTuple):
    """The λ that a tuning rule picked, and its solution."""

    lam: float
    solution: Solution
    scores: dict[float, float]  # of each λ that was tried; less is better
    floor: float = 0.0  # a λ below which there was no reason to look

    @property
    def at_end(self) -> bool:
        """Whether a better λ may lie outside the range that was tried."""
        return len(self.scores) > 1 and self.lam in {min(self.scores), max(self.scores)} - {self.floor}


class TuningRule(ABC):
    """Picks λ by asking an estimator for solutions. The rules are in `core/tuning`."""

    needs_folds = False
    continuous = False  # whether its score is continuous in B, which one that counts edges is not

    @abstractmethod
    def choose_lam(self, estimator: "PenalisedEstimator") -> Choice: ...

    def radius(self, estimator: "PenalisedEstimator") -> float | None:
        """The radius of a ball around the estimator's start. A rule that prescribes none must `compare`."""
        return None

    def compare(
        self, estimator: "PenalisedEstimator", lam: float, solutions: Sequence[Solution], make: Candidates
    ) -> list[float]:
        """A score for each of the `solutions`, which are `make(estimator, lam)`."""
        raise NotImplementedError


class PenalisedEstimator(Estimator):
    """A subclass gives `typical_lam` and `solve`. The defaults suit a penalised likelihood.

    A `Solution` holds standardised effects, and an `Estimate` holds effects in the data's units.
    """

    takes: ClassVar[tuple[str, ...]] = ("lam", "start")
    search_from = 1.8  # where a search for λ begins, as a multiple of the typical λ
    starts_from_llc = False
    convex = False  # then one solver serves as the reference too

    @classmethod
    def check(cls, options: Options) -> None:
        super().check(options)
        if options.solver != "reference" or cls.convex:
            return
        if options.noise != "unit":
            raise InputError('The reference solvers are the paper\'s, so they need noise="unit".')
        if options.knowledge is not None:
            raise InputError('The paper\'s solvers know no forbidden or required edges: use solver="fast".')

    @property
    @abstractmethod
    def typical_lam(self) -> float:
        """Roughly the best λ."""

    @abstractmethod
    def solve(self, lam: float, warm: Solution | None) -> Solution:
        """The solution at λ, starting from `warm` if there is one."""

    def estimate(self) -> Estimate:
        return self.report(self.choose())

    def path(self, lams: Sequence[float]) -> list[Estimate]:
        solutions = self.solutions(lams)
        return [self.report(Choice(lam, solution, {})) for lam, solution in zip(lams, solutions, strict=True)]

    def choose(self) -> Choice:
        """The solution at the λ that was given, or else at the tuning rule's."""
        lam = self.options.lam
        return self.tuning.choose_lam(self) if lam is None else Choice(lam, self.solve(lam, None), {})

    def solutions(self, lams: Iterable[float]) -> Iterator[Solution]:
        """The solution at each λ, started from the one before."""
        solution = None
        for lam in lams:
            solution = self.solve(lam, solution)
            yield solution

    def report(self, choice: Choice) -> Estimate:
        """The chosen solution, in the data's units."""
        solution = choice.solution
        return Estimate(
            self,
            solution.B * self.loss.units,
            self.support(solution.B),
            float(choice.lam),
            float(solution.objective),
            int(solution.iterations),
            bool(solution.converged),
            lam_at_end=choice.at_end,
            scores=choice.scores,
        )

    def support(self, B: Floats) -> Bools:
        return B != 0

    @cached_property
    def loss(self) -> Likelihood:
        return self.data.likelihood(self.options.noise)

    @cached_property
    def start(self) -> Floats:
        """Where the first solve begins."""
        return self._usable_start(self.options.start)

    def _standardised(self, B: Floats | None) -> Floats:
        units = self.loss.units
        return np.zeros_like(units) if B is None else np.where(self.knowledge.forbidden, 0.0, B / units)

    def _usable_start(self, B: Floats | None) -> Floats:
        start = self._standardised(B)
        if start.any() and not np.isfinite(self.loss(start)[0]):
            raise InputError("start has no likelihood, because it makes I − U_e B singular in an experiment.")
        return start

    # What tuning rules ask of it.

    @property
    def tuning(self) -> TuningRule:
        return TUNINGS[self.options.tuning]()

    @property
    def noise_level(self) -> float:
        """√(log p / n), the size of the largest sampling error among the covariances."""
        return float(np.sqrt(np.log(self.data.p) / self.loss.moments.n))

    def deviance(self, B: Floats) -> float:
        """L(B)·n/E, which is −2 × the log-likelihood. B is (p, p) and standardised."""
        return self.loss(B)[0] * self.loss.moments.n / self.loss.moments.E

    def held_out_deviance(self, B: Floats, test: Data) -> float:
        """The deviance of other samples. B is in the data's units."""
        held_out = test.likelihood(self.options.noise)
        return self.loss.predictive(B, held_out) * test.moments.n / test.moments.E

    def degrees_of_freedom(self, solution: Solution, lam: float) -> Floats:
        """(p,) effective numbers of parameters in each row."""
        return np.count_nonzero(solution.B, axis=1).astype(float)

    @property
    def least_useful_lam(self) -> float:
        """Below this the error is known to grow, so automatic tuning does not look there."""
        return 0.0

    def options_for_folds(self) -> Options:
        """Those of the same estimator on the training samples of a fold."""
        return self.options

    # Its intervals and warnings.

    def refit(self, B: Floats) -> Refit:
        """The fit without a penalty, on which the intervals rest."""
        loss = self.loss
        refit = likelihood_refit(loss, B, self.knowledge)
        if self.starts_from_llc or independence_p_value(loss, refit.B * loss.units) >= WARNING_LEVEL:
            return refit
        # Dependent residuals may only mean a local optimum.
        return better_refit(loss, refit, self.llc_start, self.knowledge)

    @cached_property
    def llc_start(self) -> Floats:
        """llc's tuned estimate, which is a safe start because its problem is convex."""
        llc = ESTIMATORS["llc"](self.data, replace(self.options, lam=None, tuning="auto", start=None))
        return self._standardised(llc.estimate().B)

    def undetermined(self) -> Bools:
        """(p, p): the rows of B with a possible cause that is never set while they are left alone."""
        allowed, separated = self.knowledge.allowed, separations(self.data.intervened[self.data.counts > 0])
        return ((separated == 0) & allowed).any(axis=1, keepdims=True) & allowed

    def describe(self, estimate: Estimate) -> Description:
        # A heavy penalty hides edges and shrinks the rest, which is a poor place for the refit to start from.
        loss, heavy = self.loss, estimate.lam > _HEAVY * self.typical_lam
        refit = self.refit(self.solve(self.typical_lam, None).B if heavy else estimate.B / loss.units)
        undetermined, covariance = self.undetermined(), noise_covariance(loss, estimate.B)
        p_value = independence_p_value(loss, refit.B * loss.units)
        return Description(
            *edge_uncertainty(loss, refit, self.knowledge),
            undetermined,
            *loss.noise(estimate.B),
            covariance,
            p_value,
            warnings=[
                *caveats.convergence(estimate.converged, estimate.iterations),
                *refit.warnings,
                *([] if self.correlated_noise_under else caveats.dependence(p_value, self.starts_from_llc)),
            ],
            cautions=[
                *caveats.design(undetermined),
                *caveats.sample_size(self.data.counts, self.data.intervened),
                *caveats.range_of_lam(estimate.lam_at_end and bool(estimate.support.any())),
                *refit.cautions,
                *loss.cautions(covariance.diagonal()),
            ],
        )
