"""The contract of an estimator: data and options give an estimate, and an estimate gives its description."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.estimation.data import Data
from cyclicdist.core.estimation.options import Options, check_options
from cyclicdist.core.model.knowledge import Knowledge
from cyclicdist.core.registry import ESTIMATORS
from cyclicdist.errors import InputError

if TYPE_CHECKING:
    from cyclicdist.core.network.links import Link


@dataclass(frozen=True, eq=False)
class Estimate:
    """B and how it was reached. `fitting.variables` gives the meaning of each field."""

    estimator: "Estimator"  # the one that made it, which need not be the one that was asked
    B: Floats  # in the data's units
    support: Bools
    lam: float = np.nan
    objective: float = np.nan
    iterations: int = 0
    converged: bool = True
    radius: float = np.nan
    lam_at_end: bool = False
    scores: Mapping[float, float] = field(default_factory=dict)  # by λ
    radius_scores: Mapping[float, float] = field(default_factory=dict)  # by radius
    inclusion: Floats | None = None
    reason: str = ""  # why this estimator was used, if another chose it
    checks: Sequence[tuple[str, str]] = ()  # behind that choice: each one's outcome and finding
    variables: Ints | None = None  # those that B is among, if not all
    description: "Description | None" = None  # if it has been made already

    def describe(self) -> "Description":
        return self.description or self.estimator.describe(self)


@dataclass(frozen=True, eq=False)
class Description:
    """The uncertainty and the noise, in the data's units. `fitting.variables` gives each array's meaning."""

    standard_error: Floats
    lower: Floats
    upper: Floats
    q_value: Floats
    undetermined: Bools
    intercept: Floats
    noise_variance: Floats
    noise_covariance: Floats | None  # None if B is among some of the variables only
    independence_p_value: float
    warnings: Sequence[str] = ()  # reasons not to believe the fit, which are raised as well as kept
    cautions: Sequence[str] = ()  # limits of the fit, which are only kept
    extra: Mapping[str, Any] = field(default_factory=dict)  # further variables of the fit, by name
    links: "Sequence[Link] | None" = None  # the rows of `pathways`, if it weighs unmeasured targets


class Estimator(ABC):
    """One method, applied to one data set. Making it computes nothing."""

    name: ClassVar[str]
    noises: ClassVar[tuple[str, ...] | None] = None  # the noise models that it supports; None is all
    solvers: ClassVar[tuple[str, ...]] = ("fast",)
    takes: ClassVar[tuple[str, ...]] = ()  # which of the options lam, start and radius it has a use for
    needs_moments: ClassVar[bool] = True  # each experiment's covariance, and not just a screen's statistics
    correlated_noise_under: ClassVar[tuple[str, ...]] = ()  # noise models with which it allows confounding

    def __init__(self, data: Data, options: Options) -> None:
        self.data, self.options = data, options

    @cached_property
    def knowledge(self) -> Knowledge:
        return self.options.knowledge or Knowledge.nothing(self.data.p)

    @classmethod
    def supports(cls, noise: str) -> bool:
        return cls.noises is None or noise in cls.noises

    @classmethod
    def check(cls, options: Options) -> None:
        """Refuse options that it cannot honour."""
        if not cls.supports(options.noise):
            others = [name for name, other in ESTIMATORS.items() if other.supports(options.noise)]
            raise InputError(
                f"{cls.name} needs noise={_either(cls.noises or ())}. "
                f"For {options.noise} noise use one of {', '.join(others)}."
            )
        if options.solver not in cls.solvers:
            raise InputError(f"{cls.name} has no {options.solver} solver: use solver={_either(cls.solvers)}.")
        for option in ("lam", "start", "radius"):
            if getattr(options, option) is not None and option not in cls.takes:
                others = [name for name, other in ESTIMATORS.items() if option in other.takes]
                raise InputError(f"{option} applies only to {', '.join(others)}, and not to {cls.name}.")

    @abstractmethod
    def estimate(self) -> Estimate: ...

    def describe(self, estimate: Estimate) -> Description:
        """Needed unless `estimate` always hands over to another estimator."""
        raise NotImplementedError

    def path(self, lams: Sequence[float]) -> list[Estimate]:
        """An estimate at each of `lams`, which descend."""
        others = [name for name, other in ESTIMATORS.items() if other.path is not Estimator.path]
        raise InputError(f"{self.name} has no path along λ. Use one of {', '.join(others)}.")


def make_estimator(name: str, data: Data, options: Options) -> Estimator:
    """The estimator of that name, once the options are checked."""
    check_options(name, options)
    return ESTIMATORS[name](data, options)


def _either(choices: Sequence[str]) -> str:
    return " or ".join(f'"{choice}"' for choice in choices)
