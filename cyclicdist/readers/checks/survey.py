"""The checks on a block's values, and the summary of its columns that the first pass keeps."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.readers.options import Treatment, option
from cyclicdist.readers.rows import Rows

Fault = tuple[str, str, dict[str, Any]]
"""Its kind, a sentence, and the options that would get past it."""


@dataclass(frozen=True, eq=False)
class Columns:
    """Each column, over some rows."""

    n: int
    lowest: Floats
    highest: Floats
    total: Floats
    whole: Bools  # whether it holds only whole numbers

    @classmethod
    def of(cls, values: Any) -> "Columns":
        n, p = values.shape
        if sparse.issparse(values):
            data, columns = values.data.astype(np.float64), values.indices.astype(np.intp)
            has_zero = np.bincount(columns, minlength=p) < n
            lowest, highest = np.where(has_zero, 0, np.inf), np.where(has_zero, 0, -np.inf)
            np.minimum.at(lowest, columns, data)
            np.maximum.at(highest, columns, data)
            whole = np.bincount(columns[data != np.rint(data)], minlength=p) == 0
            return cls(n, lowest, highest, np.bincount(columns, data, p).astype(np.float64), whole)
        if not n:
            return cls(0, np.full(p, np.inf), np.full(p, -np.inf), np.zeros(p), np.ones(p, bool))
        whole = np.ones(p, bool)
        if values.dtype.kind == "f":
            whole = (values[:8] == np.rint(values[:8])).all(axis=0)
            rest = values if whole.all() else values[:, whole]
            whole[whole] = (rest == np.rint(rest)).all(axis=0)
        lowest, highest = values.min(axis=0).astype(np.float64), values.max(axis=0).astype(np.float64)
        return cls(n, lowest, highest, values.sum(axis=0, dtype=np.float64), whole)

    @np.errstate(over="ignore", invalid="ignore")
    def __add__(self, other: "Columns") -> "Columns":
        return Columns(
            self.n + other.n,
            np.minimum(self.lowest, other.lowest),
            np.maximum(self.highest, other.highest),
            self.total + other.total,
            self.whole & other.whole,
        )

    def __getitem__(self, chosen: np.ndarray) -> "Columns":
        return Columns(
            self.n, self.lowest[chosen], self.highest[chosen], self.total[chosen], self.whole[chosen]
        )


@dataclass(frozen=True, eq=False)
class Survey:
    """What a block gave."""

    columns: Columns
    seen: tuple[np.ndarray, np.ndarray]  # entries, and their numbers of rows
    kept: tuple[np.ndarray, np.ndarray]
    digest: str
    faults: list[Fault] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Checker:
    """The rules that every block goes through."""

    names: list[str]
    covariates: list[str]
    treatment: Treatment
    digests: bool  # whether surveys hash the values, so that a store can be recognised later

    def kept(self, raw: Rows, wanted: Bools) -> Rows:
        """The complete rows whose entries are `wanted`."""
        rows = _wanted(raw, wanted)
        return rows.where(_complete(rows)) if self.treatment.drop_missing else rows

    @np.errstate(invalid="ignore", over="ignore")
    def survey(self, raw: Rows, wanted: Bools) -> tuple[Rows, Survey]:
        """The rows that are kept, and their summary. Faults are listed, and not raised."""
        rows, faults = self.kept(raw, wanted), []
        columns = Columns.of(rows.values)
        finite = np.isfinite(columns.lowest) & np.isfinite(columns.highest)
        if columns.n and not (finite.all() and np.isfinite(rows.covariates).all()):
            faults.append(self._incomplete(rows))
            rows = rows.where(_complete(rows))
            columns = Columns.of(rows.values)
        faults += self._out_of_range(rows, columns)
        seen, kept = (
            np.unique(found[found >= 0], return_counts=True) for found in (raw.entries, rows.entries)
        )
        return rows, Survey(columns, seen, kept, _digest(rows) if self.digests else "", faults)

    def _incomplete(self, rows: Rows) -> Fault:
        i = int(_complete(rows).argmin())
        cells = np.append(_row(rows, i), rows.covariates[i].real)
        j = int(np.isfinite(cells).argmin())
        remedy = f", or the column with {option('drop')}" if j < len(self.names) else ""
        sentence = (
            f"{rows.origin} {rows.places[i]}, column {[*self.names, *self.covariates][j]!r}: the value is "
            f"{'missing' if np.isnan(cells[j]) else 'infinite'}. Correct it, leave out such rows with "
            f"{option('drop_missing')}{remedy}."
        )
        return "missing", sentence, {"drop_missing": True}

    def _out_of_range(self, rows: Rows, columns: Columns) -> list[Fault]:
        kind = next((name for name in ("log", "log1p", "counts") if getattr(self.treatment, name)), None)
        floor = {"log": 0, "log1p": -1, "counts": -1e-300, None: -np.inf}[kind]
        if not columns.n or columns.lowest.min() > floor:
            return []
        lowest = rows.values.min(axis=1)
        i = int(
            np.argmax(
                np.ravel(lowest.toarray() if sparse.issparse(lowest) else lowest).astype(float) <= floor
            )
        )
        j = int(np.argmax(_row(rows, i) <= floor))
        place, value = f"{rows.origin} {rows.places[i]}, column {self.names[j]!r}", _row(rows, i)[j]
        if kind == "counts":
            return [("range", f"{place}: {value:g} is not a count. {NOT_COUNTS}", {})]
        cause = f"{place}: cannot take {kind} of {value:g}."
        if columns.lowest.min() == 0:
            remedy = (
                f"For counts with zeros use {option('counts')} or {option('log1p')}, or correct the value."
            )
            return [("range", f"{cause} {remedy}", {"log": False, "log1p": True})]
        remedy = f"Leave the logs out, use {option('arcsinh')} for intensities, or correct the value."
        return [("range", f"{cause} {remedy}", {})]


NOT_COUNTS = (
    f"{option('counts')} needs raw counts, and these look normalised already. Leave it out, or in AnnData "
    f"choose the counts with {option('layer')}."
)


def _wanted(raw: Rows, wanted: Bools) -> Rows:
    values = raw.values
    if sparse.issparse(values):
        values = sparse.csr_array(values)
        if not values.has_canonical_format:
            values = values.copy()
            values.sum_duplicates()
    elif np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    else:
        values = np.asarray(values)
    rows = Rows(raw.origin, raw.places, values, raw.entries, raw.covariates)
    return rows.where(np.append(wanted, False)[raw.entries])


def _complete(rows: Rows) -> Bools:
    complete = np.asarray(np.isfinite(rows.covariates).all(axis=1))
    if not sparse.issparse(rows.values):
        return complete & np.isfinite(rows.values).all(axis=1)
    gaps = np.flatnonzero(~np.isfinite(rows.values.data))
    complete[np.searchsorted(rows.values.indptr, gaps, "right") - 1] = False
    return complete


def _row(rows: Rows, i: int) -> Floats:
    row = rows.values[i : i + 1]
    return np.ravel(row.toarray() if sparse.issparse(row) else row).astype(np.float64)


def _digest(rows: Rows) -> str:
    values = rows.values
    arrays = (values.data, values.indices, values.indptr) if sparse.issparse(values) else (values,)
    digest = hashlib.sha256()
    for array in (*arrays, rows.entries, rows.covariates):
        digest.update(np.ascontiguousarray(array).ravel().view(np.uint8).data)
    return digest.hexdigest()
