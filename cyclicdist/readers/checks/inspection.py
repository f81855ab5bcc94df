"""Leaving out the rows, columns and values that prove not to be measurements, each with a note."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import dask
import numpy as np
from scipy import sparse

from cyclicdist.core.arrays import Bools
from cyclicdist.errors import InputError
from cyclicdist.readers.assemble import Assembly
from cyclicdist.readers.checks.metadata import metadata_columns
from cyclicdist.readers.checks.strays import Stray, locate, missing_codes, outliers
from cyclicdist.readers.checks.summary_rows import untitled_footer
from cyclicdist.readers.options import counted, option
from cyclicdist.readers.rows import Parts, Rows, dense, of_entries
from cyclicdist.readers.table import Table
from cyclicdist.readers.transforms import look_like_counts, rescaled

_SAMPLE_VALUES, _SAMPLE_ROWS = 1_000_000, (100, 2000)
_MOST_NOTES = 5
_RESPONSE_SHARE = 0.2  # of an experiment's rows: so many far values are what the intervention did
_RARE = 0.005  # of all the rows: more far values than that are not slips


@np.errstate(over="ignore", invalid="ignore")  # the very values that are looked for may be huge
def inspect(assembly: Assembly, tables: Sequence[Table], protected: Collection[str]) -> None:
    """The `protected` columns were asked for by name."""
    table, treatment = tables[0], assembly.treatment
    if not (table.of_cells or table.numbered):
        if len(tables) == 1 and assembly.parts.local:
            _leave_out_footer(assembly)
        _leave_out_metadata(assembly, protected)
    if treatment.counts:
        return
    _leave_out(assembly, missing_codes(assembly.parts, assembly.columns))
    if not look_like_counts(assembly.columns) and not sparse.issparse(_part(assembly.parts, 0).values):
        scale = partial(rescaled, treatment)
        _leave_out(assembly, outliers(assembly.parts, assembly.columns, _sample(assembly.parts), scale))


def _leave_out_footer(assembly: Assembly) -> None:
    unlabelled = np.array([entry.unlabelled for entry in assembly.register.entries])
    if not unlabelled.any():
        return
    last = _part(assembly.parts, -1)
    if size := untitled_footer(last, unlabelled, assembly.columns):
        assembly.options.note(
            f"Left out the last {counted(size, 'row')}, from {last.origin} {last.places[-size]}: they have "
            "no label, and hold the means or sums of the rest."
        )
        parts = assembly.parts
        shortened = replace(parts, lazy=parts.lazy[-1:]).then(partial(Rows.where, keep=slice(-size)))
        assembly.parts = replace(parts, lazy=[*parts.lazy[:-1], *shortened.lazy])
        assembly.keep_rows(partial(of_entries, np.ones_like(unlabelled)))


def _leave_out_metadata(assembly: Assembly, protected: Collection[str]) -> None:
    wanted = {*protected, *(name for entry in assembly.register.entries for name in entry.named.columns)}
    suspect = np.array([name not in wanted for name in assembly.names])
    if suspect.any():
        sample = _sample(assembly.parts)
        found = metadata_columns(
            assembly.names, suspect, assembly.columns, assembly.parts, sample, assembly.options
        )
        assembly.keep_columns([name for name, out in zip(assembly.names, found, strict=True) if not out])


def _leave_out(assembly: Assembly, strays: list[Stray]) -> None:
    """Drop the rows with codes or gross slips, and name the doubtful values."""
    entries, n = assembly.register.entries, assembly.columns.n
    dropped: list[tuple[Stray, Bools]] = []
    sentences = []
    for stray, (counts, firsts) in zip(strays, locate(assembly.parts, strays) if strays else (), strict=True):
        name, accused = assembly.names[stray.column], np.zeros(len(entries), bool)
        for number, count in counts.items():
            targeted, common = (
                name in entries[number].named.columns,
                count >= _RESPONSE_SHARE * entries[number].kept,
            )
            accused[number] = not (targeted and common if stray.kind == "code" else common)
        if not (total := sum(count for number, count in counts.items() if accused[number])):
            continue
        place, value = next(found for number, found in firsts.items() if accused[number])
        rest = f"the other values lie from {stray.others[0]:.4g} to {stray.others[1]:.4g}"
        if stray.kind == "code":
            cause = (
                f"The value {value:g} in column {name!r} was taken as a code for a missing one, since {rest}."
            )
        else:
            cause = f"Column {name!r} has {counted(total, 'outlier')}, such as {value:g}, while {rest}."
        if stray.kind == "code" or (stray.kind == "gross" and total <= max(3, _RARE * n)):
            dropped.append((stray, accused))
            sentences.append(f"{cause} Dropped {counted(total, 'row')} for it, the first at {place}.")
        else:
            sentences.append(
                f"{cause} Such values can hide edges or make them: check {place}, or take logarithms."
            )
    for sentence in sentences[:_MOST_NOTES]:
        assembly.options.note(sentence)
    if len(sentences) > _MOST_NOTES:
        assembly.options.note(
            f"There are stray values in {counted(len(sentences) - _MOST_NOTES, 'more column')}."
        )
    if dropped:
        assembly.keep_rows(partial(_without, dropped))
        if assembly.columns.n < n / 2:
            raise InputError(
                f"{sentences[0]} Most rows have such values. Leave their columns out with {option('drop')}."
            )
        if len(dropped) > 1:
            assembly.options.note(
                f"In all, dropped {counted(n - assembly.columns.n, 'row')} for stray values."
            )


def _without(dropped: list[tuple[Stray, Bools]], rows: Rows) -> Bools:
    return ~np.any([stray.rows(rows) & accused[rows.entries] for stray, accused in dropped], axis=0)


def _part(parts: Parts, i: int) -> Rows:
    return dask.compute(parts.lazy[i], scheduler="synchronous" if parts.local else None)[0]


def _sample(parts: Parts) -> Rows:
    """Rows in their order, evenly spread over a few parts that are evenly spread."""
    chosen = np.unique(np.linspace(0, len(parts.lazy) - 1, 5).round().astype(int)).tolist()
    pieces = []
    for i in chosen:
        rows = _part(parts, i)
        size = np.clip(_SAMPLE_VALUES // rows.values.shape[1], *_SAMPLE_ROWS) // len(chosen)
        step = -(-len(rows.entries) // int(size))
        pieces.append((np.array(dense(rows.values[::step])), rows.entries[::step]))
    values, entries = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    return Rows("", range(len(values)), values, entries, np.empty((len(values), 0)))
