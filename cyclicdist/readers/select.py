"""Selecting: the columns by their names, and the rows by their annotations. No value is looked at."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import filterfalse
from typing import NamedTuple

import numpy as np

from cyclicdist.errors import InputError, nearest
from cyclicdist.readers.account import check_controls, check_targets
from cyclicdist.readers.covariates import read_covariate
from cyclicdist.readers.formats.cytometry import scatter_note
from cyclicdist.readers.labels.label import Labels
from cyclicdist.readers.labels.labelled import LABEL, LabelledTable
from cyclicdist.readers.labels.targets import OwnExperiment
from cyclicdist.readers.matrix import Matrix
from cyclicdist.readers.names import ROW_SIZES, SUMMARY, FileEntries, Finder, letters, tidy, underscored
from cyclicdist.readers.numbers import NumberReader
from cyclicdist.readers.options import ReadOptions, Refusal
from cyclicdist.readers.selection import Selection
from cyclicdist.readers.table import DataTable
from cyclicdist.wording import listing, option, when

_HEADING = re.compile(r"(gene|name|column|variable|symbol)s?(\b|_\D)", re.IGNORECASE)
_DATE = re.compile(
    r"\d{4}-\d\d-\d\d( 00:00:00)?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?-(Mar|Sep|Oct|Dec)|(Mar|Sep)-\d\d"
)
# What Scanpy, Seurat, Cell Ranger and scPerturb record about each cell, with separators as "_".
_BOOKKEEPING = re.compile(
    r"n_?perts|(n|num|total|mapped)_?(counts?|genes|umis?|features?|guides|reads)(_[a-z_]+)?|lib(rary)?_?size"
    r"|log1p_(total_counts|n_genes)\w*|(umi|read)_(counts?|depth)|(percent|pct)_(counts_\w+|mito|mt|ribo|hemo)"
    r"|mito_?percent|doublet_scores?|(s|g2m)_score|size_factors?|(x_)?(umap|tsne)_?\d|(cell_?)?barcodes?|cell_?id"
)
_EFFECTS = {"log2foldchange", "logfc", "lfc", "log2fc", "shift", "avglog2fc", "logfoldchanges"}
_ERRORS = {"lfcse", "standarderror", "se", "aveexpr", "pvalue", "pval", "pvals"}


class Columns(NamedTuple):
    variables: list[str]
    names: list[str]  # of the columns to read
    positions: list[list[int]]  # of those, in each table
    notes: list[str]


def select_columns(sources: Sequence[LabelledTable], options: ReadOptions) -> Columns:
    tables, first, notes = [source.table for source in sources], sources[0].table, []
    for i in (i for i in first.naming if i not in sources[0].keys.values() and sources[0].described is None):
        column = f"The column {first.columns[i]!r}" if first.columns[i] else "The unnamed first column"
        notes.append(f"{column} numbers or names the rows, and is not used as a variable.")
    headings = set(map(letters, first.columns))
    if headings & _EFFECTS and headings & _ERRORS and len(headings) < 20 and options.columns is None:
        cause = f"{first.origin} lists effects with their errors, and not samples. They need"
        raise Refusal(f"{cause} --from-responses (cd.from_responses in Python).", from_responses=True)
    finders, offered = [Finder(table.header) for table in tables], Finder(sources[0].offered)

    def variables_in(names: list[str]) -> list[str]:
        """Without a list's heading, and without the columns that describe the rows."""
        if names and isinstance(names, FileEntries) and not any(finder.get(names[0]) for finder in finders):
            misspelt = nearest(names[0], finders[0].positions) and not _HEADING.match(names[0])
            names = names if misspelt else names[1:]
        return [name for name in names if finders[0].get(name) or not offered.get(name)]

    columns, drop = options.columns and variables_in(options.columns), variables_in(options.drop)
    for name in drop:
        if not any(finder.get(name) for finder in finders):
            finders[0].require(name, first.origin, "variable to drop called")
    asked = Finder([*drop, *(columns or ())])
    flat = dict.fromkeys(name for table in tables if not table.of_genes for name in table.header if name)
    unasked = (name for name in flat if not asked.get(name))
    bookkeeping = [
        name for name in unasked if _BOOKKEEPING.fullmatch(underscored(name)) or ROW_SIZES.fullmatch(name)
    ]
    if bookkeeping and columns is None:
        notes.append(left_out(bookkeeping, "such a name describes a row, and is no measurement"))
    variables, positions = _matched(tables, columns, [*drop, *bookkeeping])
    if options.file.names is not None and not set(variables) <= set(options.file.names):
        raise InputError(f"{first.origin} names its own columns, so {option('names')} does not apply.")
    if dates := list(filter(_DATE.fullmatch, variables)):
        notes.append(
            f"The names {listing(dates)} are dates. A spreadsheet makes those of genes such as SEPT2 and "
            "MARCH1, so correct them in the file."
        )
    names = variables
    if options.counts and columns is not None:  # depth is taken from all the columns
        names, positions = _matched(tables, None, [*drop, *bookkeeping])
    return Columns(variables, names, positions, [*notes, *scatter_note(first, variables)])


def check_enough(origin: str, names: list[str]) -> None:
    if len(names) < 2:
        raise InputError(f"A graph needs at least two variables. {origin} gives {listing(names) or 'none'}.")


def left_out(names: list[str], reason: str) -> str:
    return (
        f"Left out {listing(names)}: {reason}. To adjust for such a column, give it to "
        f"{option('covariates')}, and to use it as a variable, name it in {option('columns')}."
    )


def _matched(
    tables: Sequence[DataTable], columns: list[str] | None, drop: list[str]
) -> tuple[list[str], list[list[int]]]:
    """The chosen columns, spelled as in the first table, and their positions in each table."""
    names, positions = None, []
    for table in tables:
        finder, occurrences = Finder(table.header), Counter(table.header)
        wanted = finder.positions if columns is None else (finder.require(n, table.origin) for n in columns)
        dropped = set(map(finder.get, drop))
        own = Finder(name for name in wanted if name not in dropped)
        if twice := [name for name in own.positions if occurrences[name] > 1]:
            raise InputError(f"{table.origin} has duplicate column names: {listing(twice)}. Rename them.")
        names = list(own.positions) if names is None else names
        found = {spelled: finder.positions[spelled] for spelled in filter(None, map(own.get, names))}
        lacking, extra = [*filterfalse(own.get, names)], [name for name in own.positions if name not in found]
        if lacking or extra:
            differences = when(lacking, f"lacks {listing(lacking)}") + when(extra, f"adds {listing(extra)}")
            raise InputError(
                f"Beside {tables[0].origin}, {table.origin} {' and '.join(differences)}. "
                f"Make the headers agree, or choose the common columns with {option('columns')}."
            )
        positions.append([found[own.get(name) or name] for name in names])
    check_enough(tables[0].origin, names or [])
    return names or [], positions


def select_rows(matrix: Matrix, labels: Labels, columns: Columns, options: ReadOptions) -> Selection:
    """Leaves out summary rows and those that fail `where`, and refuses or drops unknown targets."""
    names, variables = columns.names, columns.variables
    selection = Selection(matrix, labels, options, matrix.described, names, np.arange(len(names)), variables)
    selection = selection.changed(*matrix.notes, *columns.notes)
    if titles := {} if selection.table.of_genes else _summaries(matrix, labels):
        reason = f"Left out {{}} of summaries of the others: {listing(list(dict.fromkeys(titles.values())))}."
        selection = selection.without_rows(np.isin(np.arange(len(labels.codes)), list(titles)), reason)
    for name, wanted in options.where.items():
        levels = [tidy(cell) for cell in matrix.annotations[name].cells]
        spelled = {Finder(levels).require(level, f"The column {name!r}", "value") for level in wanted}
        others = np.array([level not in spelled for level in levels])[matrix.annotations[name].codes]
        selection = selection.without_rows(others, f"Left out {{}} whose {name!r} is not {listing(wanted)}.")
    if options.drop_unlabelled:
        unlabelled = ~labels.carrying([not guide.unlabelled for guide in labels.guides])
        selection = selection.without_rows(unlabelled, "Dropped {} with no label.")
    selection = check_targets(selection)
    check_controls(selection)
    return _with_facts(selection.with_columns(slice(None)))


def _with_facts(selection: Selection) -> Selection:
    """With the covariates and the rows' sizes as numbers. A row must have them all."""
    matrix, options = selection.matrix, selection.options
    facts, levels = dict[object, np.ndarray](), list[int]()
    for k, name in enumerate(options.covariates):
        count, facts[k], notes = read_covariate(
            name, matrix.annotations[name], selection.kept, options.file.decimal
        )
        selection, levels = selection.changed(*notes), [*levels, count]
    if name := options.row_sizes or "":
        column = matrix.annotations[name]
        sizes, _ = NumberReader(options.file.decimal).parse(column.cells, lambda _: f"The column {name!r}")
        facts["size"] = sizes[column.codes]
        if (wrong := (facts["size"] <= 0) & selection.kept).any():
            raise InputError(f"{matrix.place(int(wrong.argmax()))}, column {name!r}: a size must be above 0.")
    for heading, cells in zip([*options.covariates, options.row_sizes], facts.values(), strict=False):
        gaps = (cells < 0 if cells.dtype.kind == "i" else ~np.isfinite(cells)) & selection.kept
        if gaps.any() and not (options.drop_missing or options.keep_missing):
            raise Refusal(
                f"{matrix.place(int(gaps.argmax()))}, column {heading!r}: the value is missing, or no "
                f"number. Correct it, or leave out such rows with {option('drop_missing')}.",
                drop_missing=True,
            )
        selection = selection.without_rows(gaps, f"Dropped {{}} with no value for {heading!r}.")
    return selection.changed(facts=facts, levels=levels)


def _summaries(matrix: Matrix, labels: Labels) -> dict[int, str]:
    """The rows whose title or label says that they summarize the others. MAX is also a gene."""
    column = matrix.annotations[LABEL]
    taken = {name.casefold() for name in (*labels.reader.header, *labels.reader.control)}
    titles = {row: title for row, title in matrix.titles.items() if title.casefold() not in taken}
    repeats, found = Counter((title, column.codes[row]) for row, title in titles.items()), {}
    for row, title in titles.items():
        # Beside a label, a title that is short or repeated is more likely a name: SD rats, or Total RNA.
        label = column.cells[column.codes[row]]
        whole_file, once = isinstance(label, OwnExperiment), repeats[title, column.codes[row]] == 1
        if (not whole_file and not tidy(label)) or (once and (whole_file or len(title) > 3)):
            found[row] = title
    for code, label in ((code, cell) for code, cell in enumerate(column.cells) if isinstance(cell, str)):
        if len(label) > 1 and SUMMARY.fullmatch(label) and tidy(label).casefold() not in taken:
            rows = np.flatnonzero(column.codes == code).tolist()
            found |= dict.fromkeys(rows, tidy(label)) if len(rows) == 1 else {}
    return dict(sorted(found.items()))
