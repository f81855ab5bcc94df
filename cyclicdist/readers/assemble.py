"""From checked rows to lazy samples: depth, the choice of variables, the scale, and the covariates."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.errors import InputError
from cyclicdist.readers.adjustment import Adjustment, Regressors, regress, slopes_without, sum_rows
from cyclicdist.readers.covariates import Term, covariate_columns
from cyclicdist.readers.depth import depth_spline, estimate_depth
from cyclicdist.readers.first_pass import Scan
from cyclicdist.readers.names import MOST_VARIABLES
from cyclicdist.readers.options import Options, counted, listing, option
from cyclicdist.readers.register import Entry, Experiments, Register
from cyclicdist.readers.rows import Rows, dense
from cyclicdist.readers.spool import Spool
from cyclicdist.readers.table import block_rows, row_ranges
from cyclicdist.readers.top import choose_top
from cyclicdist.readers.transforms import check_counts, transformed
from cyclicdist.samples.dataset import samples_dataset

_ROWS_FOR_SPLINE = 50  # beyond one for each experiment
_FEWEST_FOR_DEPTH = 4
_WORST_INFLATION = 20  # past this, an adjusted shift is mostly the adjustment's error


class Assembly:
    """The rows and columns as each step leaves them. A step that has to look at the rows is one pass."""

    def __init__(self, scan: Scan, names: list[str], register: Register, options: Options) -> None:
        self.parts, self.names, self.columns = scan.parts, names, scan.columns
        self.register, self.options, self.treatment = register, options, register.treatment
        self.attributes: dict[str, Any] = {}
        self._terms = scan.terms
        self._spline: Callable[[Any], Floats] | None = None
        self._adjustment: Adjustment | None = None
        self._variance: dict[str, float] = {}
        self._outside_depth: dict[str, Bools] = {}  # by gene: the entries whose depth leaves it out

    def keep_columns(self, names: list[str]) -> None:
        """Keep only these columns, in this order, and the rows whose targets allow it."""
        position = {name: j for j, name in enumerate(self.names)}
        chosen = np.array([position[name] for name in names], np.intp)
        self.names, self.columns = list(names), self.columns[chosen]
        self.parts = self.parts.then(partial(Rows.columns, positions=chosen))
        left = set(names)
        lost = [e for e in self.register.entries if e.kept and not self.register.is_wanted(e, left)]
        if lost:
            self.options.note(
                f"Dropped {counted(sum(entry.kept for entry in lost), 'row')} with targets that are not "
                f"among the variables: {listing(list({entry.text: None for entry in lost}))}."
            )
            self._drop(lost)

    def measure_depth(self) -> None:
        check_counts(self.columns, self.names, self.options)
        experiments = self.register.experiments(self.names)
        targeted = _by_group(experiments)
        groups = experiments.groups[experiments.of_entry]
        depth = estimate_depth(self.parts, self.columns, groups, targeted, experiments.has_controls)
        self.parts = self.parts.then(depth.measure)
        if (fewest := len(self.names) - int(depth.left_out.sum(axis=1).max())) < _FEWEST_FOR_DEPTH:
            self.options.note(
                f"For some targets, depth rests on only {counted(fewest, 'gene')} that seemed not to "
                "respond. That is too few to tell a change in depth from a response, so give every gene "
                "that was measured."
            )
        for j in depth.influential():
            self._outside_depth[self.names[j]] = depth.left_out[:, [j]].toarray()[groups, 0] > 0
        if sum(self.parts.sizes) - len(experiments.sources) >= _ROWS_FOR_SPLINE:
            self._spline = partial(depth_spline, depth.log_centre, depth.log_spread)

    def choose(self, top: int) -> None:
        experiments, candidates = self.register.experiments(self.names), len(self.names)
        targeted = np.asarray(experiments.intervened.any(axis=0))
        if min(targeted.sum() + top, candidates) > MOST_VARIABLES:
            raise InputError(
                f"{targeted.sum():,} targets and {top:,} more variables are over the limit of "
                f"{MOST_VARIABLES:,}. Lower {option('top')}, or choose among the targets with "
                f"{option('columns')}."
            )
        scaled = self.parts.then(partial(transformed, self.treatment))
        groups = experiments.groups[experiments.of_entry]
        sums = sum_rows(scaled, groups, self._regressors, "Choosing variables", squares=True)
        chosen, responding = choose_top(sums, targeted, top, experiments.has_controls)
        further = int(chosen.sum() - targeted.sum())
        self.options.note(
            f"Of {candidates:,} columns, kept {counted(int(targeted.sum()), 'target')}, {responding:,} that "
            f"respond beyond chance, and {further - responding:,} more with the highest mean levels."
        )
        self.attributes["candidates"] = candidates
        self.keep_columns([name for name, keep in zip(self.names, chosen, strict=True) if keep])

    def transform(self, spool: Spool | None) -> None:
        """Put the values on their scale. Give the `spool` if most of its columns have been left out."""
        if spool is not None:
            self.parts = spool.rewrite(self.parts)
        self.parts = self.parts.then(partial(transformed, self.treatment))

    def adjust(self) -> None:
        """Learn the effects of the covariates and of depth."""
        if not self._terms and self._spline is None:
            return
        experiments = self.register.experiments(self.names)
        sums = sum_rows(self.parts, experiments.of_entry, self._regressors, "Adjusting")
        self._adjustment = found = regress(sums, experiments.groups, experiments.has_controls)
        # Where a gene is not part of the depth, its slope on depth is mostly the depth's error.
        numbers, firsts = np.unique(experiments.of_entry, return_index=True)
        outside = {j: self._outside_depth.get(name) for j, name in enumerate(self.names)}
        masks = {j: mask[firsts[numbers >= 0]] for j, mask in outside.items() if mask is not None}
        if self._spline and (omitted := {j: mask for j, mask in masks.items() if 0 < mask.mean() < 1}):
            source = self.parts, experiments.of_entry, self._regressors
            found.slopes[:] = slopes_without(omitted, found.slopes, sums, experiments.groups, *source)
        targets = np.unique(experiments.labels["target"])
        self._variance = dict(zip(targets.tolist(), found.variance.tolist(), strict=True))
        if self._terms:
            self._judge(found, targets, experiments)

    def samples(self, numbered: bool) -> tuple[xr.Dataset, Experiments]:
        experiments, p = self.register.experiments(self.names), len(self.names)
        finish = partial(_finished, experiments.of_entry, self._adjustment, self._regressors)
        values, labels = [], []
        for part, size in zip(self.parts.lazy, self.parts.sizes, strict=True):
            # Sparse rows may be many more than should be made dense at once.
            for piece in row_ranges(size, size if size <= 2 * block_rows(p) else block_rows(p)):
                done = dask.delayed(partial(finish, slice(piece.start, piece.stop)), name="finish")(part)
                values.append(da.from_delayed(done[0], (len(piece), p), np.float64))
                labels.append(da.from_delayed(done[1], (len(piece),), np.int64))
        coordinates = dict(experiments.labels)
        if self._terms:
            coordinates["adjustment_variance"] = np.array([self._variance[t] for t in coordinates["target"]])
        names = [int(name) for name in self.names] if numbered else self.names
        samples = samples_dataset(
            da.concatenate(values), da.concatenate(labels), experiments.intervened, names, labels=coordinates
        )
        return samples.assign_attrs(self.attributes), experiments

    @property
    def _regressors(self) -> Regressors:
        return partial(_regressors, self._terms, self._spline)

    def _judge(self, found: Adjustment, targets: np.ndarray, experiments: Experiments) -> None:
        covariates = listing([term.name for term in self._terms])
        inseparable = found.confounded | (found.inflation > _WORST_INFLATION)
        cause = (
            f"The effect of {covariates} cannot be separated from that of "
            f"{listing(targets[inseparable].tolist())}, whose rows share too little of it with the controls "
            "or with other targets."
        )
        if inseparable.any() and 2 * inseparable.sum() >= len(targets) - 1:
            raise InputError(
                f"{cause} These data cannot tell a shift from a difference in {covariates}. If you know that "
                f"there is none, leave it out of {option('covariates')}."
            )
        if inseparable.any():
            of_entry = np.append(inseparable[experiments.groups], False)[experiments.of_entry]
            lost = [entry for entry, is_lost in zip(self.register.entries, of_entry, strict=True) if is_lost]
            self.options.note(f"{cause} Dropped their {counted(sum(entry.kept for entry in lost), 'row')}.")
            self._drop(lost)
        if found.between:
            self.options.note(
                f"Some of {covariates} hardly varies within experiments, so its effect was learned by "
                "comparing those with the same targets, controls included."
            )
        if (loose := (found.inflation > 1) & ~inseparable).any():
            self.options.note(
                f"Few rows tell the effect of {covariates} from that of {listing(targets[loose].tolist())}, "
                f"so their shifts are up to {np.sqrt(1 + found.inflation[loose].max()):.1f} times less "
                "precise."
            )

    def _drop(self, entries: list[Entry]) -> None:
        for entry in entries:
            entry.kept = 0
        kept = np.array([entry.kept > 0 for entry in self.register.entries])
        if not kept.any():
            raise InputError(f"{self.options.notes[-1]} No rows are left.")
        self.parts = self.parts.where(lambda rows: kept[rows.entries])


def _by_group(experiments: Experiments) -> Bools:
    return experiments.intervened[np.unique(experiments.groups, return_index=True)[1]]


def _regressors(terms: list[Term], spline: Callable[[Any], Floats] | None, rows: Rows) -> Any:
    further = np.empty((len(rows.entries), 0)) if spline is None else spline(rows.depth)
    return covariate_columns(terms, rows.covariates, further)


def _finished(
    experiments: Ints, adjustment: Adjustment | None, regressors: Regressors, piece: slice, rows: Rows
) -> tuple[Floats, Ints]:
    if piece.stop - piece.start < len(rows.entries):
        rows = rows.where(piece)
    X = dense(rows.values) if adjustment is None else adjustment.apply(rows.values, regressors(rows))
    return X, experiments[rows.entries]
