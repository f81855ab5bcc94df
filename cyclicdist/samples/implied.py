"""What a given B implies for each experiment under unit noise, lazy over the experiments."""

from collections.abc import Callable
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cyclicdist.core.arrays import Bools, Floats, as_effects
from cyclicdist.core.model.designs import Design
from cyclicdist.core.model.sampling import check_solvable
from cyclicdist.core.resources import one_blas_thread
from cyclicdist.errors import InputError
from cyclicdist.samples.dataset import CHUNK_BYTES
from cyclicdist.samples.statistics import VARIABLES, design_mask, measured_only, variable_labels

_CACHED_VALUES = 10_000  # small matrices are worked on together, but no more than stay in the cache


def precisions(B: ArrayLike, design: Design | ArrayLike) -> xr.DataArray:
    """Each experiment's inverse covariance under unit noise, Θ^e(B) = (I − U_e B)ᵀ(I − U_e B).

    Parameters
    ----------
    B : (p, p) array_like
        B[i, j] is the effect of j on i. A fit's `B` also names the variables.
    design : Design or (E, p) array_like of bool
        The targets of each experiment. U_e is diagonal, with a one for each variable that e leaves alone.

    Returns
    -------
    xarray.DataArray
        Lazy, with dimensions (experiment, variable, variable2). Each Dask task makes a block of experiments.

    Examples
    --------
    >>> precisions([[0, 0.5], [0, 0]], [[False, True]]).values.tolist()
    [[[1.0, -0.5], [-0.5, 1.25]]]
    """
    return _matrices(_precision, B, design_mask(design))


def covariances(B: ArrayLike, design: Design | ArrayLike) -> xr.DataArray:
    """Each experiment's covariance under unit noise, Σ^e(B), which is the inverse of Θ^e(B).

    Parameters
    ----------
    B : (p, p) array_like
        B[i, j] is the effect of j on i. A fit's `B` also names the variables.
    design : Design or (E, p) array_like of bool
        The targets of each experiment. U_e is diagonal, with a one for each variable that e leaves alone.

    Returns
    -------
    xarray.DataArray
        Lazy, with dimensions (experiment, variable, variable2). Each Dask task makes a block of experiments.

    Examples
    --------
    >>> covariances([[0, 0.5], [0, 0]], [[False, True]]).values.tolist()
    [[[1.25, 0.5], [0.5, 1.0]]]
    """
    intervened = design_mask(design)
    check_solvable(as_effects(B, p=intervened.shape[1]), intervened)
    return _matrices(_covariance, B, intervened)


def likelihood_terms(B: ArrayLike, stats: xr.Dataset) -> xr.DataArray:
    """Each experiment's term of the loss under unit noise, tr(Σ̂^e Θ^e(B)) − log det Θ^e(B).

    Σ̂^e is the second moment about zero. The estimators' loss is the sum of these terms with weights n_e·E/n.

    Parameters
    ----------
    B : (p, p) array_like
        B[i, j] is the effect of j on i, with the variables in the order of `stats`.
    stats : xarray.Dataset
        Statistics, from `summarize` or `from_covariances`.

    Returns
    -------
    xarray.DataArray
        Lazy, with dimension (experiment). Less is better.

    Examples
    --------
    >>> import cyclicdist as cd
    >>> stats = cd.from_covariances([np.eye(2)], [[False, True]], [50])
    >>> likelihood_terms([[0, 0.5], [0, 0]], stats).values.tolist()
    [2.25]
    """
    if not isinstance(stats, xr.Dataset) or "cov" not in stats or "experiment" not in stats.dims:
        raise InputError("Expected sufficient statistics, as made by summarize or from_covariances.")
    effects, stats = as_effects(B, p=stats.sizes["variable"]), measured_only(stats)
    chunked = stats.chunk(experiment=experiments_per_task(len(effects)), variable=-1, variable2=-1)
    terms = xr.apply_ufunc(
        partial(_terms, effects),
        *(chunked[key].variable for key in ("means", "cov", "intervened")),
        input_core_dims=[["variable"], ["variable", "variable2"], ["variable"]],
        dask="parallelized",
        output_dtypes=[float],
    )
    return xr.DataArray(terms.data, stats["counts"].coords, "experiment", name="likelihood_terms")


def model_errors(B: Floats, truth: Floats, intervened: Bools) -> Floats:
    """(..., E, 2) from (..., p, p): ‖Θ^e(B) − Θ^e(truth)‖²_F, and B's expected term less the truth's.

    These are the blocks of `precisions`, `covariances` and `likelihood_terms`, for use inside a task.
    """
    errors, size = np.empty((*B.shape[:-2], len(intervened), 2)), max(1, _CACHED_VALUES // B.size)
    with np.errstate(all="ignore"):  # an estimate may be singular, or huge
        for block in (slice(start, start + size) for start in range(0, len(intervened), size)):
            M, true_M = _systems(B, intervened[block]), _systems(truth, intervened[block])
            true_cov = _covariance(true_M)
            errors[..., block, 0] = np.square(_precision(M) - _precision(true_M)).sum(axis=(-2, -1))
            errors[..., block, 1] = _loss(M, true_cov) - _loss(true_M, true_cov)
    return errors


def experiments_per_task(p: int) -> int:
    return max(1, CHUNK_BYTES // (8 * p * p))


def _matrices(matrix: Callable[[Floats], Floats], B: ArrayLike, intervened: Bools) -> xr.DataArray:
    p = intervened.shape[1]
    masks = da.from_array(intervened, chunks=(experiments_per_task(p), p))
    task = partial(_stack, matrix, as_effects(B, p=p))
    values = masks.map_blocks(task, new_axis=2, chunks=(*masks.chunks, (p,)), meta=np.empty((0, 0, 0)))
    labels = variable_labels(B[B.dims[0]].values.tolist() if isinstance(B, xr.DataArray) else None, p)
    coords = {"variable": labels, "variable2": labels}
    return xr.DataArray(values, coords, VARIABLES["cov"][0], name=matrix.__name__.lstrip("_"))


@one_blas_thread()
def _stack(matrix: Callable[[Floats], Floats], B: Floats, intervened: Bools) -> Floats:
    return matrix(_systems(B, intervened))


@one_blas_thread()
def _terms(B: Floats, means: Floats, cov: Floats, intervened: Bools) -> Floats:
    M = _systems(B, intervened)
    return _loss(M, cov) + np.square(M @ means[..., None]).sum(axis=(1, 2))


def _systems(B: Floats, intervened: Bools) -> Floats:
    """M = I − U_e B for each experiment of a block, as (..., experiments, p, p)."""
    return np.eye(B.shape[-1]) - ~intervened[..., None] * B[..., None, :, :]


def _precision(M: Floats) -> Floats:
    return M.mT @ M


def _covariance(M: Floats) -> Floats:
    A = np.linalg.inv(M)
    return A @ A.mT


def _loss(M: Floats, second_moments: Floats) -> Floats:
    return (M @ second_moments * M).sum(axis=(-2, -1)) - 2 * np.linalg.slogdet(M).logabsdet
