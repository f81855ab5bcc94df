"""The effects of covariates, learned where they cannot be mistaken for those of the targets.

They are learned within experiments, whose rows all have the same targets. What hardly varies there is learned
from the experiments that share their targets. Nothing is ever learned from a difference between targets.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.resources import require_memory
from cyclicdist.readers.rows import Parts, Rows, add_sums, dense, group_sums, with_values

Regressors = Callable[[Rows], Any]
"""Gives the sparse (n, k) regressors of some rows."""

_WITHIN_SHARE = 0.05  # of its variance, which a combination of regressors needs within experiments
_FEW_REGRESSORS = 32  # are multiplied faster dense
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Sums:
    """Of the regressors z and the values y: by experiment, and their products over all the rows."""

    sizes: Floats  # (E,)
    z: Floats  # (E, k)
    y: Floats  # (E, p)
    zz: Floats  # (k, k)
    zy: Floats  # (k, p)
    yy: Floats | None = None  # (E, p): squares, if they were asked for

    def merged(self, groups: Ints) -> "Sums":
        sizes, z, y = (group_sums(groups, sums)[1] for sums in (self.sizes, self.z, self.y))
        return Sums(sizes, z, y, self.zz, self.zy)

    def within(self) -> tuple[Floats, Floats]:
        """`zz` and `zy` about each experiment's means."""
        means = self.z.T / self.sizes
        return self.zz - means @ self.z, self.zy - means @ self.y


@dataclass(frozen=True, eq=False)
class Adjustment:
    """Adjusted values are y − (z − `centre`) `slopes`."""

    centre: Floats  # (k,)
    slopes: Floats  # (k, p)
    variance: Floats  # (groups,): what the slopes' errors add to a shift's variance, over a row's variance
    inflation: Floats  # (groups,): that, over the shift's sampling variance
    confounded: Bools  # (groups,): whether the shift cannot be told from the covariates at all
    between: bool  # whether anything was learned between experiments

    def apply(self, values: Any, regressors: Any) -> Floats:
        fitted = regressors @ self.slopes
        fitted -= self.centre @ self.slopes
        return np.subtract(dense(values), fitted, out=fitted)


def sum_rows(
    parts: Parts, experiments: Ints, regressors: Regressors, description: str, squares: bool = False
) -> Sums:
    """One pass. `experiments` gives each entry's."""
    total, E = None, int(experiments.max()) + 1
    for counts, z, y, zz, zy, yy in parts.map(partial(_tally, experiments, regressors, squares), description):
        if total is None:
            k, p = zy.shape
            require_memory(8 * E * p * (5 if squares else 2), f"{description}, in {E:,} experiments,")
            arrays = (np.zeros(shape) for shape in (E, (E, k), (E, p), (k, k), (k, p)))
            total = Sums(*arrays, yy=np.zeros((E, p)) if squares else None)  # type: ignore[misc]
        for sums, part in ((total.sizes, counts), (total.z, z), (total.y, y), (total.yy, yy)):
            if sums is not None:
                add_sums(sums, *part)
        total.zz[:] += zz
        total.zy[:] += zy
    assert total is not None
    return total


def regress(sums: Sums, groups: Ints, has_controls: bool) -> Adjustment:
    """`groups` (E,) numbers the sets of targets, and the controls, if any, are 0."""
    n, by_group = sums.sizes.sum(), sums.merged(groups)
    centre = sums.z.sum(axis=0) / n
    # In this basis the regressors are uncorrelated, each with a sum of squares of 1.
    scale = np.sqrt(np.maximum(sums.zz.diagonal(), 1e-12))
    values, vectors = np.linalg.eigh((sums.zz - n * np.outer(centre, centre)) / np.outer(scale, scale))
    basis = vectors[:, values > _ROUNDING] / np.sqrt(values[values > _ROUNDING]) / scale[:, None]

    slopes, roots = np.zeros_like(sums.zy), []
    for level, least in ((sums, _WITHIN_SHARE), (by_group, 1e-7)):
        zz, zy = level.within()
        shares, vectors = np.linalg.eigh(basis.T @ zz @ basis)
        root = basis @ vectors[:, shares > least] / np.sqrt(shares[shares > least])
        slopes += root @ (root.T @ (zy - zz @ slopes))
        basis = basis @ vectors[:, shares <= least]
        roots.append(root)

    reference = 0 if has_controls else int(by_group.sizes.argmax())
    means = by_group.z / by_group.sizes[:, None]
    contrasts = means - means[reference]
    variance = ((contrasts @ np.hstack(roots)) ** 2).sum(axis=1)
    sampling = 1 / by_group.sizes + 1 / by_group.sizes[reference]
    confounded = ((contrasts @ basis) ** 2).sum(axis=1) > 1e-6 * sampling
    return Adjustment(centre, slopes, variance, variance / sampling, confounded, bool(roots[1].size))


def slopes_without(
    omitted: Mapping[int, Bools],
    slopes: Floats,
    sums: Sums,
    groups: Ints,
    parts: Parts,
    experiments: Ints,
    regressors: Regressors,
) -> Floats:
    """The `slopes`, with some columns' learned anew without the (E,) experiments `omitted`. One pass."""

    def tally(rows: Rows) -> tuple[Floats, Floats]:
        z, y, own = regressors(rows), dense(rows.values[:, list(omitted)]), experiments[rows.entries]
        masks = [mask[own] for mask in omitted.values()]
        zz = [dense(z[mask].T @ z[mask]) for mask in masks]
        return np.array(zz), z.T @ (y * np.transpose(masks))

    slopes, less_zz, less_zy = slopes.copy(), np.zeros((len(omitted), 1, 1)), np.zeros((1, len(omitted)))
    for zz, zy in parts.map(tally, "Adjusting"):
        less_zz, less_zy = less_zz + zz, less_zy + zy
    for i, (j, mask) in enumerate(omitted.items()):
        # Fitting the residuals leaves as it was whatever the other experiments cannot tell.
        z, zz = sums.z[~mask], sums.zz - less_zz[i]
        y, zy = sums.y[~mask, j] - z @ slopes[:, j], sums.zy[:, j] - less_zy[:, i] - zz @ slopes[:, j]
        rest = Sums(sums.sizes[~mask], z, y[:, None], zz, zy[:, None])
        slopes[:, j] += regress(rest, groups[~mask], has_controls=False).slopes[:, 0]
    return slopes


def _tally(experiments: Ints, regressors: Regressors, squares: bool, rows: Rows) -> tuple[Any, ...]:
    own, z, y = experiments[rows.entries], regressors(rows), with_values(rows.values, np.asarray)
    z = dense(z) if z.shape[1] <= _FEW_REGRESSORS else z
    by_experiment = [group_sums(own, values) for values in (np.ones(len(own)), z, y)]
    return (
        *by_experiment,
        dense(z.T @ z),
        dense(z.T @ y),
        group_sums(own, with_values(y, np.square)) if squares else None,
    )
