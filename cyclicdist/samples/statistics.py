"""The dataset of sufficient statistics, and its passage to and from the core."""

from collections.abc import Mapping, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cyclicdist.core.arrays import Bools, Ints
from cyclicdist.core.model.designs import Design, as_intervened
from cyclicdist.core.model.moments import Moments
from cyclicdist.core.resources import require_memory
from cyclicdist.errors import InputError
from cyclicdist.progress import dask_progress

VARIABLES = {
    "counts": (("experiment",), "number of samples"),
    "means": (("experiment", "variable"), "sample mean"),
    "cov": (("experiment", "variable", "variable2"), "covariance about the mean, with divisor counts"),
    "variances": (("experiment", "variable"), "the diagonal of cov, in its place if that is too large"),
    "intervened": (("experiment", "variable"), "whether the experiment sets the variable"),
    "fold_counts": (("fold", "experiment"), "counts within a cross-validation fold"),
    "fold_means": (("fold", "experiment", "variable"), "means within a fold"),
    "fold_cov": (("fold", "experiment", "variable", "variable2"), "cov within a fold"),
}

EXPERIMENT_LABELS = {
    "target": "the targets, measured or not, joined by +; empty for controls",
    "guide": "the guide",
    "unmeasured": "the targets that are not variables, joined by +",
    "target_count": "the number of targets, measured or not; 0 for controls",
    "adjustment_variance": "what adjusting for covariates adds to a shift's variance, over one row's",
}
"""Coordinates along `experiment` that samples may have, and that pass to their store and their statistics."""

REPLICATE_LABELS = {
    "replicate_variance": "variable",  # between a target's samples, over one row's variance
    "replicate_degrees": "variable",  # its degrees of freedom
    "replicate_loading": "experiment",  # how many times that the experiment's mean has
}
LABEL_DIMENSIONS = dict.fromkeys(EXPERIMENT_LABELS, "experiment") | REPLICATE_LABELS

_LABEL_TYPES = {"target_count": np.int64} | dict.fromkeys(
    ["adjustment_variance", *REPLICATE_LABELS], np.float64
)

DIRECTIONS = (" (down)", " (up)")  # end the name of a target that is moved both ways

KEPT_ATTRIBUTES = (
    "notes",
    "row_counts",
    "raw_counts",
    "log_counts",
    "depth_scale",
    "candidates",
    "keep_missing",
    "slopes",
    "replicated",
)
"""Attributes of samples from `read` that pass to their store and their statistics."""


def without_direction(name: str) -> str:
    return name.removesuffix(DIRECTIONS[0]).removesuffix(DIRECTIONS[1])


def design_mask(design: Design | ArrayLike) -> Bools:
    """The (E, p) booleans of a design, which may be given as just those."""
    return design.intervened if isinstance(design, Design) else as_intervened(design)


def design_labels(dataset: xr.Dataset) -> dict[str, np.ndarray]:
    """Those of LABEL_DIMENSIONS that `dataset` has."""
    return {
        key: np.asarray(dataset[key].values, _LABEL_TYPES.get(key, object))
        for key, dim in LABEL_DIMENSIONS.items()
        if key in dataset.variables and dataset[key].dims == (dim,)
    }


def as_coordinates(labels: Mapping[str, np.ndarray]) -> dict[str, tuple[str, np.ndarray]]:
    return {key: (LABEL_DIMENSIONS[key], values) for key, values in labels.items()}


def count_targets(intervened: Bools, labels: Mapping[str, np.ndarray]) -> Ints:
    """(E,) each experiment's number of targets, measured or not.

    `intervened` (E, p) shows only those among the variables. The rest come from the `labels`:
    `target_count`, or in stores before format version 3, `unmeasured`.
    """
    if "target_count" in labels:
        return np.maximum(labels["target_count"], intervened.sum(axis=1))
    unmeasured = [len(text.split("+")) if text else 0 for text in labels.get("unmeasured", ())]
    return intervened.sum(axis=1) + (np.array(unmeasured) if unmeasured else 0)


def has_unmeasured_target(dataset: xr.Dataset) -> Bools:
    """(E,): whether an experiment has a target that is not among the variables."""
    intervened = as_intervened(dataset["intervened"].transpose("experiment", "variable"))
    return count_targets(intervened, design_labels(dataset)) > intervened.sum(axis=1)


def unmeasured_targets(dataset: xr.Dataset) -> tuple[list[str], Bools]:
    """The names of the targets that are not variables, and the (E, p + those) mask of all the targets."""
    intervened = as_intervened(dataset["intervened"].transpose("experiment", "variable"))
    labels, variables = design_labels(dataset), dataset["variable"].values
    lacking = count_targets(intervened, labels) - intervened.sum(axis=1)
    members: dict[str, list[int]] = {}  # the experiments of each unmeasured target
    for e in np.flatnonzero(lacking).tolist():
        # Strike the measured targets from a label such as "A+B+C". A lone name that is left may hold a +.
        text = next((f"+{labels[key][e]}+" for key in ("target", "unmeasured") if key in labels), "")
        for name in variables[intervened[e]]:
            text = text.replace(f"+{name}+", "+", 1)
        names = text[1:-1].split("+") if lacking[e] > 1 else [text[1:-1]]
        for name in names if all(names) else [f"target of experiment {dataset['experiment'].values[e]}"]:
            members.setdefault(name, []).append(e)
    targets = np.pad(intervened, ((0, 0), (0, len(members))))
    for k, experiments in enumerate(members.values()):
        targets[experiments, len(variables) + k] = True
    return list(members), targets


def measured_only(dataset: xr.Dataset) -> xr.Dataset:
    """Without the experiments that have an unmeasured target, which a likelihood would take for controls."""
    if (measured := ~has_unmeasured_target(dataset)).all():
        return dataset
    if not measured.any():
        raise InputError(
            "Every experiment has a target that is not a variable, which a likelihood cannot allow for. "
            "Keep those variables, or use the estimator auto or robust."
        )
    return dataset.isel(experiment=np.flatnonzero(measured))


def statistics_dataset(names: Sequence[Any] | None = None, **arrays: Any) -> xr.Dataset:
    """Label NumPy or Dask `arrays`, named as in VARIABLES. Variables are numbered unless `names` is given."""
    labels = variable_labels(names, arrays["intervened"].shape[1])
    return xr.Dataset(
        {key: (VARIABLES[key][0], array, {"long_name": VARIABLES[key][1]}) for key, array in arrays.items()},
        coords={"variable": labels} | ({"variable2": labels} if "cov" in arrays else {}),
    )


def variable_labels(names: Sequence[Any] | np.ndarray | None, p: int) -> np.ndarray:
    """A coordinate for p variables. Text is held as objects, which Zarr stores without a warning."""
    if names is None:
        return np.arange(p)
    labels = np.asarray(names)
    if labels.shape != (p,) or len(set(labels.tolist())) != p:
        raise InputError(f"names must give {p} distinct names, one for each variable.")
    return labels if labels.dtype.kind in "iu" else np.array([str(name) for name in names], dtype=object)


def from_covariances(
    cov: ArrayLike, intervened: ArrayLike | Design, counts: ArrayLike, *, names: Sequence[str] | None = None
) -> xr.Dataset:
    """Sufficient statistics from second moments, taking the means to be zero.

    Parameters
    ----------
    cov : (E, p, p) array
        Each experiment's second moments. It is not copied.
    intervened : (E, p) array of bool, or Design
        Whether each experiment sets each variable.
    counts : int or (E,) array
        The number of samples in every experiment, or in each.
    names : list of p str, optional
        The variables' names. By default they are the labels of `cov`, or numbers.

    Returns
    -------
    xarray.Dataset
        `counts`, `means`, `cov` and `intervened`, as `summarize` gives them.

    Examples
    --------
    >>> stats = from_covariances([np.eye(2), np.eye(2)], [[True, False], [False, True]], [50, 50])
    >>> stats["cov"].dims
    ('experiment', 'variable', 'variable2')
    """
    mask = design_mask(intervened)
    E, p = mask.shape
    if names is None and isinstance(cov, xr.DataArray) and "variable" in cov.indexes:
        names = cov["variable"].values.tolist()
    matrices, sizes = np.asarray(cov, dtype=np.float64), np.asarray(counts, dtype=np.float64)
    if matrices.shape != (E, p, p):
        raise InputError(f"cov has shape {matrices.shape}, but intervened calls for {(E, p, p)}.")
    if sizes.shape not in ((), (E,)) or not (np.isfinite(sizes) & (sizes >= 1)).all():
        raise InputError(f"counts must be {E} sample sizes, each at least 1.")
    for e, matrix in enumerate(matrices):
        _check_covariance(matrix, e)
    whole_sizes = np.rint(np.broadcast_to(sizes, E)).astype(np.int64)
    stats = statistics_dataset(
        names, counts=whole_sizes, means=np.zeros((E, p)), cov=matrices, intervened=mask
    )
    return stats.assign_coords(target_count=("experiment", mask.sum(axis=1)))


def _check_covariance(matrix: np.ndarray, e: int) -> None:
    if not np.isfinite(matrix).all():
        raise InputError(f"cov[{e}] holds missing or infinite values.")
    spread = np.sqrt(np.abs(matrix.diagonal()))
    spread[spread == 0] = 1
    correlation = matrix / np.outer(spread, spread)
    if np.abs(correlation - correlation.T).max() > 1e-5:
        raise InputError(f"cov[{e}] is not symmetric.")
    try:
        np.linalg.cholesky(correlation + 1e-5 * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        raise InputError(f"cov[{e}] is not positive semidefinite, so it is not a covariance.") from None


def to_moments(
    stats: xr.Dataset, folds: bool = False, scheduler: Any = None
) -> tuple[Moments, list[Moments]]:
    """Compute `stats`, in one pass, as the core's moments: of all the samples, and of each fold if asked."""
    wanted = [key for key in VARIABLES if key != "variances" and (folds or not key.startswith("fold"))]
    if folds and "fold_cov" not in stats:
        raise InputError("Cross-validation needs statistics for each fold: use summarize(samples, folds=5).")
    if not np.array_equal(stats["variable"].values, stats["variable2"].values):
        raise InputError("Select the same variables, in the same order, along both variable and variable2.")
    stats = stats[wanted]
    lazy_bytes = sum(array.nbytes for array in stats.values() if array.chunks)
    require_memory(2 * lazy_bytes, "Holding the covariances")
    arrays = [stats.variables[key].transpose(*VARIABLES[key][0]).data for key in wanted]
    if lazy_bytes:
        with dask_progress("Summarizing"):
            arrays = dask.compute(*map(_uncopied, arrays), scheduler=scheduler)
    values = dict(zip(wanted, map(np.ascontiguousarray, arrays), strict=True))
    mask: Bools = as_intervened(values["intervened"])
    whole = Moments(values["counts"], values["means"], values["cov"], mask)
    if not (np.isfinite(whole.means).all() and np.isfinite(np.einsum("eii->ei", whole.cov)).all()):
        raise InputError("The statistics hold missing or infinite values: remove those rows of the samples.")
    parts = zip(values["fold_counts"], values["fold_means"], values["fold_cov"], strict=True) if folds else ()
    return whole, [Moments(counts, means, cov, mask) for counts, means, cov in parts]


def _uncopied(array: Any) -> Any:
    """Computing a Dask array copies even a single block, which for `cov` may be a gigabyte."""
    single = isinstance(array, da.Array) and array.npartitions == 1
    return array.to_delayed(optimize_graph=False).item() if single else array
