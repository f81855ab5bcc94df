"""The estimators, noise models and tuning rules by name, for `fit`, sweeps and the command line alike.

A class is imported only when it is looked up, so that listing the names in `--help` costs nothing.
"""

from collections import UserDict
from functools import cache
from pkgutil import resolve_name
from typing import Any

_resolve = cache(resolve_name)  # uncached, each look-up is 2% of a tiny fit


class Registry(UserDict[str, Any]):
    """Classes by name, each given as "module:Class"."""

    def __getitem__(self, name: str) -> Any:
        return _resolve(self.data[name])


ESTIMATORS = Registry(  # subclasses of Estimator
    auto="cyclicdist.core.estimators.auto.choice:Auto",
    robust="cyclicdist.core.estimators.robust:Robust",
    llc="cyclicdist.core.estimators.llc:LLC",
    init="cyclicdist.core.estimators.init:Init",
    loc="cyclicdist.core.estimators.loc:Loc",
    unconstr="cyclicdist.core.estimators.unconstr:Unconstr",
    adaptive="cyclicdist.core.estimators.adaptive:Adaptive",
)
NOISES = Registry(  # of Likelihood
    unit="cyclicdist.core.likelihood.unit_noise:UnitNoise",
    free="cyclicdist.core.likelihood.free_noise:FreeNoise",
)
TUNINGS = Registry(  # of TuningRule
    oracle="cyclicdist.core.tuning.criteria:Oracle",
    auto="cyclicdist.core.tuning.criteria:Akaike",
    cv="cyclicdist.core.tuning.cross_validation:CrossValidation",
    bic="cyclicdist.core.tuning.criteria:Schwarz",
    theory="cyclicdist.core.tuning.criteria:Theorems",
)
DATA_TUNINGS = tuple(name for name in TUNINGS if name != "oracle")  # the oracle needs the true B
SOLVERS = ("fast", "reference")
FOLDS = 5  # of cross-validation, where `fit` is given samples
