"""`fit` and `fit_path`."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cyclicdist.core.arrays import as_effects
from cyclicdist.core.estimation.estimator import make_estimator
from cyclicdist.core.estimation.options import Options, check_options
from cyclicdist.core.model.graphs import bad_start
from cyclicdist.core.registry import TUNINGS
from cyclicdist.core.resources import one_blas_thread, require_memory
from cyclicdist.errors import InputError, check_choice, check_integer
from cyclicdist.fitting.data import FitInput, UserData
from cyclicdist.fitting.describe import SOLVER_VALUES, describe, provenance
from cyclicdist.fitting.variables import fit_dataset
from cyclicdist.progress import progress
from cyclicdist.readers.knowledge import read_knowledge
from cyclicdist.wording import option

if TYPE_CHECKING:
    from distributed import Client

_THREADS_PAY_FROM = 400  # below this p, waking BLAS's threads costs more than they save


def fit(
    stats: FitInput,
    estimator: str = "auto",
    *,
    lam: float | None = None,
    tuning: str | None = None,
    noise: str = "free",
    solver: str | None = None,
    start: ArrayLike | str | None = None,
    radius: float | None = None,
    forbidden: Any = None,
    required: Any = None,
    seed: int = 0,
    client: "Client | None" = None,
) -> xr.Dataset:
    """Estimate the network, with intervals, q-values and checks.

    Parameters
    ----------
    stats : xarray.Dataset or path
        Samples from `read` or `simulate`, a sample store, statistics from `summarize` or
        `from_covariances`, or a table from `from_responses`. Give a screen as samples, which are reduced only
        as far as is needed.
    estimator : {"auto", "robust", "adaptive", "llc", "init", "loc", "unconstr"}
        "robust" explains only what the interventions did. "adaptive" also reads covariance as causal, which
        is far more accurate if that holds. "auto" tests whether it does, and chooses. It takes no `lam`,
        `tuning`, `solver`, `start` or unit noise. The other four are the paper's.
    lam : float, optional
        The penalty's weight, on the scale of the paper's objectives. By default it is tuned. For "adaptive"
        it is a temperature, at which E·√(log p / n) gives the posterior mean.
    tuning : {"auto", "bic", "cv", "theory"}, optional
        How λ is chosen. The default, "auto", aims at least error.
    noise : {"free", "unit"}
        Unknown intercepts, variances and interventions, or the paper's standard normal ones.
    solver : {"fast", "reference"}, optional
        "reference" is the paper's algorithms.
    start : {"zero", "random"}, (p, p) array_like or a fit, optional
        Where the solver starts. "random" is the paper's bad start. `loc` is centred on a given matrix, and
        otherwise on a tuned `init`, or `llc` under free noise.
    radius : float, optional
        The radius of `loc`'s ball, in Frobenius norm. By default it is tuned.
    forbidden, required : list of (cause, effect), (p, p) bool array laid out like B, or path, optional
        Edges that are known to be absent, or present. A forbidden entry is exactly zero and is not tested.
        A required one is not penalised. For "robust", either end of a pair may be an unmeasured target, or a
        group such as "JAK1|JAK2".
    seed : int
        For a random start, and for the sampler in "robust". The same seed gives the same fit.
    client : distributed.Client, optional
        Spreads the work over this client's workers.

    Returns
    -------
    xarray.Dataset
        `B` (effect, cause) holds the direct effects, and `support` marks the edges. Each variable has a
        `long_name`. The attribute `estimator` names the one used, `reason` says why, and `warnings` lists
        every reason for doubt, the gravest first. The variables `check_*` tell how it fared on its own
        controls and halves.

    See Also
    --------
    edges : The edges as a table.
    pathways : The links among unmeasured targets too, with sets where the data cannot tell causes apart.
    responses : What each intervention did, with no model of the network.

    Examples
    --------
    >>> import cyclicdist as cd
    >>> B = cd.random_graph("regular", p=8, d=2, seed=0)
    >>> fit = cd.fit(cd.simulate(B, cd.make_design("binary", p=8), n=60_000, seed=0))
    >>> fit.attrs["estimator"], bool(abs(fit["B"] - B).max() < 0.05)
    ('adaptive', True)
    """
    penalty = {"lam": lam, "tuning": tuning, "solver": solver, "start": start}
    options = checked_options(estimator, noise, seed, radius, **penalty)
    data = UserData(stats, TUNINGS[options.tuning].needs_folds, client)
    options = _with_matrices(options, data, estimator, start, forbidden, required)
    method = make_estimator("robust" if options.known_links else estimator, data, options)
    _ = data.moments if method.needs_moments else data.screen  # now, for a progress bar of its own
    with _threads(data.p), progress("Fitting"):
        return describe(method.estimate(), data)


def fit_path(
    stats: FitInput,
    estimator: str,
    lams: ArrayLike,
    *,
    noise: str = "free",
    solver: str | None = None,
    start: ArrayLike | str = "zero",
    radius: float | None = None,
    forbidden: Any = None,
    required: Any = None,
    seed: int = 0,
    client: "Client | None" = None,
) -> xr.Dataset:
    """Estimate B at each of several penalties λ.

    The largest λ is solved first, from `start`, and each of the others from the one before.

    Parameters
    ----------
    stats : xarray.Dataset or path
        Samples or statistics, as for `fit`.
    estimator : {"adaptive", "llc", "init", "loc", "unconstr"}
        One that has a penalty.
    lams : (k,) array_like
        The penalty's weights, in any order.
    noise, solver : str
        As for `fit`.
    start : {"zero", "random"} or (p, p) array_like
        Where the solver starts, as for `fit`.
    radius : float, optional
        The radius of `loc`'s ball.
    forbidden, required : list of (cause, effect), (p, p) bool array, or path, optional
        Edges that are known to be absent, or present.
    seed : int
        For a random start.
    client : distributed.Client, optional
        Spreads the work over this client's workers.

    Returns
    -------
    xarray.Dataset
        `B` and `support` have dimensions (lam, effect, cause), with λ in the order given. A path holds no
        standard errors.

    Examples
    --------
    >>> import cyclicdist as cd
    >>> samples = cd.simulate([[0, 0], [0.8, 0]], cd.make_design("single", p=2), n=2000, seed=0)
    >>> path = cd.fit_path(samples, "llc", [100, 0.5])
    >>> path["support"].sum(["effect", "cause"]).values.tolist()
    [0, 1]
    """
    options = checked_options(estimator, noise, seed, radius, solver=solver)
    given = _numbers(lams, "lams must be a list of numbers that are")
    descending = sorted(set(given), reverse=True)
    data = UserData(stats, client=client)
    require_memory(20 * len(given) * data.p**2, f"A path of {len(given)} estimates")
    options = _with_matrices(options, data, estimator, start, forbidden, required)
    with _threads(data.p), progress("Fitting"):
        estimates = make_estimator(estimator, data, options).path(descending)
    points = [estimates[descending.index(lam)] for lam in given]
    values = {name: np.array([getattr(point, name) for point in points]) for name in SOLVER_VALUES}
    return fit_dataset(data.labels, values, along=("lam",)).assign_attrs(provenance(estimates[0]))


def checked_options(estimator: str, noise: str, seed: int, radius: float | None, **penalty: Any) -> Options:
    """Those that need no data. Of a `penalty`'s lam, tuning, solver and start, None is "not given"."""
    given = {name: value for name, value in penalty.items() if value is not None}
    if given.get("tuning") == "oracle":
        raise InputError('tuning="oracle" needs the true B, so it is for sweeps. Use "auto", or fit_path.')
    for name, value in (given | {"noise": noise}).items():
        if estimator == "auto" and (name, str(value)) not in (("tuning", "auto"), ("noise", "free")):
            raise InputError(
                f"auto takes no {name}. Leave it out, or give adaptive as {option('estimator')}: that reads "
                "covariance as causal, and does not test for confounders as auto does."
            )
    check_integer("seed", seed, 0)
    given.pop("start", None)
    if "lam" in given:
        (given["lam"],) = _numbers([given["lam"]], "lam must be a number that is")
    if radius is not None:
        (given["radius"],) = _numbers([radius], "radius must be a number that is", most=np.inf)
    options = Options(noise, seed=seed, **given)
    check_options(estimator, options)
    return options


def _threads(p: int) -> AbstractContextManager[None]:
    return one_blas_thread() if p < _THREADS_PAY_FROM else nullcontext()


def _with_matrices(
    options: Options,
    data: UserData,
    estimator: str,
    start: ArrayLike | str | None,
    forbidden: Any,
    required: Any,
) -> Options:
    """`options` with those that are read against the data's variables."""
    labels, (knowledge, links) = data.labels, read_knowledge(forbidden, required, data.nodes, data.p)
    if links and estimator not in ("auto", "robust"):
        raise InputError(f"{estimator} has no groups or unmeasured targets to require or forbid. Use robust.")
    options = replace(options, knowledge=knowledge, known_links=links)
    if start is None or isinstance(start, str):
        check_choice("start, unless it is a matrix,", start or "zero", ("zero", "random"))
        return replace(options, start=bad_start(len(labels), options.seed) if start == "random" else None)
    given = start["B"] if isinstance(start, xr.Dataset) and "B" in start else start
    if isinstance(given, xr.DataArray) and {"effect", "cause"} <= set(given.indexes):
        if any(set(given[dim].values) != set(labels) for dim in ("effect", "cause")):
            raise InputError("start is labelled with other variables than the data. Pass its values alone.")
        given = given.sel(effect=labels)
    matrix = as_effects(given, "start", len(labels))
    return replace(options, start=matrix, centre=matrix)


def _numbers(given: ArrayLike, rule: str, most: float = 1e12) -> list[float]:
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or values.size == 0 or not ((values >= 0) & (values <= most)).all():
        raise InputError(f"{rule} not negative{f', and at most {most:g}' * (most < np.inf)}.")
    return values.tolist()
