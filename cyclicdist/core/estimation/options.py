"""The estimators' options, and which of them go together."""

from cyclicdist.errors import InputError, check_choice

ESTIMATORS = ("llc", "init", "loc", "unconstr", "adaptive")
DATA_TUNINGS = ("auto", "cv", "bic", "theory")
TUNINGS = ("oracle", *DATA_TUNINGS)
FOLDS = 5
NOISES = ("unit", "free")
SOLVERS = ("fast", "reference")


def check_options(estimator: str, noise: str, solver: str, tuning: str) -> None:
    check_choice("estimator", estimator, ESTIMATORS)
    check_choice("noise", noise, NOISES)
    check_choice("solver", solver, SOLVERS)
    check_choice("tuning", tuning, TUNINGS)
    if estimator == "init" and noise == "free":
        raise InputError(
            'init penalises the precision matrices of the unit-noise model, so it needs noise="unit". '
            "For free noise use adaptive, loc, unconstr or llc."
        )
    if solver == "reference" and estimator == "adaptive":
        raise InputError('adaptive is not in the paper, so it has no reference solver: use solver="fast".')
    if solver == "reference" and noise == "free" and estimator != "llc":
        raise InputError('The reference solvers are the paper\'s, so they need noise="unit".')
