"""What a caller may ask of an estimator."""

from dataclasses import dataclass

from cyclicdist.core.arrays import Floats
from cyclicdist.core.model.knowledge import Knowledge
from cyclicdist.core.registry import ESTIMATORS, NOISES, SOLVERS, TUNINGS
from cyclicdist.errors import check_choice


@dataclass(frozen=True, eq=False)
class Options:
    """`fit` documents these. Matrices are (p, p) and in the data's units, and None is "not given"."""

    noise: str = "free"
    solver: str = "fast"
    tuning: str = "auto"
    lam: float | None = None
    start: Floats | None = None
    centre: Floats | None = None  # of `loc`'s ball
    centre_lam: float | None = None  # the λ of the first step, if that gives the centre
    radius: float | None = None
    knowledge: Knowledge | None = None
    seed: int = 0
    known_links: Knowledge | None = None  # among the nodes, if it names a group or an unmeasured target


def check_options(estimator: str, options: Options) -> None:
    """Refuse a name that is unknown, or options that the estimator does not support."""
    check_choice("estimator", estimator, ESTIMATORS)
    check_choice("noise", options.noise, NOISES)
    check_choice("solver", options.solver, SOLVERS)
    check_choice("tuning", options.tuning, TUNINGS)
    ESTIMATORS[estimator].check(options)
