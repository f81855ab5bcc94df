"""λ paths by the fast solvers, against the paper's algorithms and scikit-learn's lasso.

Each row also gives the most by which the fast objective is above the baseline's, to show equal accuracy.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr
from sklearn.linear_model import lasso_path

import cyclicdist as cd
from benchmarks.common import Row, lam_path, statistics, timed

N = 10_000


def measure(quick: bool) -> Iterator[Row]:
    for kind in ("binary", "single"):
        design = cd.make_design(kind, 12 if quick else 64)
        stats = statistics(design, 4, N)
        centre = cd.fit(stats, "init", noise="unit")["B"].values
        # This radius binds at the ends of the path, and not in the middle.
        ball = {
            "start": centre,
            "radius": float(cd.fit(stats, "loc", noise="unit", start=centre)["radius"]) / 1.5,
        }
        for estimator in ("llc", "unconstr", "loc", "init"):
            lams = lam_path(estimator, design, N)
            path = partial(
                cd.fit_path, stats, estimator, noise="unit", **(ball if estimator == "loc" else {})
            )
            path(lams[:1])
            seconds, ours = timed(partial(path, lams))
            if estimator == "llc":
                baseline, (theirs, objectives) = "scikit-learn", timed(partial(_lasso_paths, stats, lams))
            else:
                cd.fit_path(
                    statistics(cd.make_design(kind, 6), 1, N),
                    estimator,
                    [1],
                    noise="unit",
                    solver="reference",
                )
                baseline, (theirs, other) = "reference", timed(partial(path, lams, solver="reference"))
                objectives = other["objective"].values
            gap = (ours["objective"].values - objectives).max()
            measured = f"{theirs / seconds:.0f}× ({seconds:.3g} s, {theirs:.3g} s); objective {gap:+.0e}"
            yield f"`{estimator}`, {kind}, against {baseline}", measured, ""


def _lasso_paths(stats: xr.Dataset, lams: np.ndarray) -> np.ndarray:
    """llc's objective at each λ."""
    cov, intervened = stats["cov"].values, stats["intervened"].values
    p, objectives = cov.shape[1], np.zeros(len(lams))
    equations = np.vstack([np.where(J, np.eye(p), S)[J] for S, J in zip(cov, intervened, strict=True)])
    applies = np.repeat(~intervened, intervened.sum(axis=1), axis=0)
    for i in range(p):
        T, t = np.delete(equations[applies[:, i]], i, axis=1), equations[applies[:, i], i]
        b = lasso_path(T, t, alphas=lams / (2 * len(t)), tol=1e-8, max_iter=100_000)[1]
        objectives += ((T @ b - t[:, None]) ** 2).sum(axis=0) + lams * np.abs(b).sum(axis=0)
    return objectives
