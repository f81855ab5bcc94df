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
from cyclicdist.readers.checks.survey import Columns
from cyclicdist.readers.first_pass import Scan
from cyclicdist.readers.labels.register import Experiments, Register
from cyclicdist.readers.names import MOST_VARIABLES
from cyclicdist.readers.options import Options, counted, listing, option
from cyclicdist.readers.rows import Rows, dense, of_entries
from cyclicdist.readers.screens.adjustment import Adjustment, Regressors, regress, slopes_without, sum_rows
from cyclicdist.readers.screens.covariates import Term, covariate_columns
from cyclicdist.readers.screens.depth import depth_spline, estimate_depth
from cyclicdist.readers.screens.separation import judge_separation
from cyclicdist.readers.screens.top import choose_top
from cyclicdist.readers.spool import Spool
from cyclicdist.readers.table import block_rows, row_ranges
from cyclicdist.readers.transforms import check_counts, transformed
from cyclicdist.samples.dataset import samples_dataset

_ROWS_FOR_SPLINE = 50  # beyond one for each experiment
_FEWEST_FOR_DEPTH = 4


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
            kept = np.array([self.register.is_wanted(entry, left) for entry in self.register.entries])
            self.keep_rows(partial(of_entries, kept))

    def keep_rows(self, keep: Callable[[Rows], np.ndarray]) -> None:
        """Keep the rows for which `keep` is true. Counting them again takes two passes."""
        self.parts = self.parts.where(keep)
        if not self.parts.sizes:
            raise InputError(f"{self.options.notes[-1]} No rows are left.")
        entries = self.register.entries
        kept, self.columns = np.zeros(len(entries), int), Columns.of(np.empty((0, len(self.names))))
        for numbers, columns in self.parts.map(
            lambda rows: (rows.entries, Columns.of(rows.values)), "Counting"
        ):
            kept += np.bincount(numbers, minlength=len(entries))
            self.columns += columns
        for entry, count in zip(entries, kept.tolist(), strict=True):
            entry.kept = count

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
            covariates = [term.name for term in self._terms]
            if (
                inseparable := judge_separation(
                    found, covariates, targets, np.bincount(experiments.groups, sums.sizes), self.options
                )
            ).any():
                kept = ~np.append(inseparable[experiments.groups], True)[experiments.of_entry]
                self.keep_rows(partial(of_entries, kept))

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
