"""Other tools' tables of effects as one DataFrame, with our headings and a row for each effect."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.errors import InputError
from cyclicdist.readers.files import data_files, format_of, is_path, open_table
from cyclicdist.readers.formats.cells import Worksheet
from cyclicdist.readers.names import Finder, counts_rows, find_heading, letters, tidy, unescaped
from cyclicdist.readers.options import FileOptions
from cyclicdist.readers.table import Coded, DataTable
from cyclicdist.wording import listing

_CONTRASTS = ("contrast", "comparison")
# Ours come first, and then those of DESeq2, limma, edgeR, sceptre, Seurat, Scanpy and pertpy.
_LABELS = {
    "target": (
        "target",
        "targets",
        "perturbation",
        "grna_target",
        "target_gene",
        *_CONTRASTS,
        "group",
        "cluster",
    ),
    "guide": ("guide", "grna_id", "grna", "sgrna"),
}
_NUMBERS = {
    "shift": (
        "shift",
        "log2FoldChange",
        "logFC",
        "log2FC",
        "lfc",
        "avg_log2FC",
        "avg_logFC",
        "logfoldchanges",
        "estimate",
    ),
    "standard_error": ("standard_error", "lfcSE", "se", "std.error", "stderr"),
    "se_fold_change": ("se_fold_change",),
    "score": ("t", "stat", "z"),
    "p_value": ("p_value", "pval", "pvals"),
}
SYMBOLS = ("variable", "gene", "gene_name", "symbol", "gene_symbol", "names")
_VARIABLES = (*SYMBOLS, "gene_id", "response_id", "ensembl", "ensembl_gene_id", "id", "row", "feature")

_SUFFIXES = re.compile(r"(\.[a-z][a-z2]{1,6}){1,2}$")

ROW_NAMES = "row names"


def read_effects(
    source: Any, options: FileOptions, var_names: str | None, notes: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """The effects, and those of their columns that may name the variables. It adds to the `notes`."""
    tables = _tables(source, None, replace(options, headings=_NUMBERS["shift"]))
    frames = [_frame(table, target, var_names, notes) for table, target in tables]
    if not frames:
        raise InputError("There are no tables of effects: the list or folder is empty.")
    if odd := sorted({name for frame in frames for name in {*frame} ^ {*frames[0]}} - {ROW_NAMES}):
        raise InputError(f"Only some of the tables have a column for {listing(odd)}. Make them agree.")
    effects = pd.concat(frames, join="inner", ignore_index=True)
    return effects, [name for name in effects if name.startswith("name:") or name == ROW_NAMES]


def _tables(source: Any, target: Any, options: FileOptions) -> Iterator[tuple[DataTable, Any]]:
    """Each table, with the target that its key, its file's name or its sheet's gives."""
    source = Path(source).expanduser() if is_path(source) else source
    source = data_files(source) if isinstance(source, Path) and source.is_dir() else source
    if isinstance(source, Mapping):
        for key, item in source.items():
            yield from _tables(item, key, options)
    elif isinstance(source, list | tuple):
        for item in source:
            yield from _tables(item, _SUFFIXES.sub("", Path(item).name) if is_path(item) else None, options)
    elif not isinstance(source, pd.DataFrame | Path):
        raise InputError(f"from_responses takes a DataFrame or a path, and not a {type(source).__name__}.")
    else:
        table = open_table(source, "The table", options)
        is_bare = target is None and not find_heading(table.columns, _LABELS["target"])
        is_book = is_bare and not options.sheet and format_of(source).name == "workbook"
        if is_book and len(sheets := Worksheet(Path(source), None, options.headings).names) > 1:
            yield from ((open_table(source, "", replace(options, sheet=name)), name) for name in sheets)
        else:
            yield table, target


def _frame(table: DataTable, target: Any, var_names: str | None, notes: list[str]) -> pd.DataFrame:
    """`target` is that of the whole table, unless it has a column of them."""
    texts, numbers = _columns(table, var_names)
    if "target" not in texts and target is None:
        raise _lacking(table, "target")
    if not (blocks := list(table.blocks([*numbers.values()], *set(texts.values())))):
        raise InputError(f"{table.origin} has no rows of data.")
    notes += [*table.notes, *(note for block in blocks for note in block.notes)]
    frame = pd.DataFrame(np.vstack([block.load() for block in blocks], dtype=float), columns=[*numbers])
    for key, i in texts.items():
        column = Coded.joined([Coded.of(block.texts[i]) for block in blocks])
        frame[key] = column.map(lambda cell: unescaped(tidy(cell)))
    errors = frame.get("standard_error", 1)
    for row in np.flatnonzero((errors < 0) | ((errors == 0) & (frame["shift"] != 0))):
        place = np.concatenate([block.places for block in blocks])[row]
        raise InputError(f"{blocks[0].origin} {place}: a standard error of {errors[row]:g} is not above 0.")
    naming, first = texts.keys() - _LABELS, frame.get(ROW_NAMES, pd.Series([""]))[:10]
    if counts_rows(first) or (len(naming) > 1 and first.str.isdecimal().all()):
        del frame[ROW_NAMES]
    if not naming.intersection(frame):
        raise _lacking(table, "variable")
    is_contrast = "target" not in texts or letters(table.columns[texts["target"]]) in _CONTRASTS
    return frame.assign(target=frame.get("target", tidy(target)), is_contrast=is_contrast)


def _columns(table: DataTable, var_names: str | None) -> tuple[dict[str, int], dict[str, int]]:
    """By our headings, the positions of the texts, and of the shift and the best guide to its error."""
    finder = Finder(table.columns, letters)

    def positions(headings: Mapping[str, tuple[str, ...]]) -> dict[str, int]:
        return {key: finder.positions[own] for key, names in headings.items() if (own := finder.first(names))}

    naming = [finder.require(var_names, table.origin), *_VARIABLES] if var_names else _VARIABLES
    texts, numbers = positions(_LABELS | {f"name:{name}": (name,) for name in naming}), positions(_NUMBERS)
    if "shift" not in numbers or len(numbers) < 2:
        raise _lacking(table, "standard_error" if "shift" in numbers else "shift")
    index = [i for i in range(len(table.header), len(table.columns)) if not table.columns[i]]  # a DataFrame's
    texts |= dict(zip([ROW_NAMES], [*table.naming, *index], strict=False))
    return texts, dict(list(numbers.items())[:2])


def _lacking(table: DataTable, heading: str) -> InputError:
    known = listing([*filter(None, table.columns)], 12) or "none"
    return InputError(f"{table.origin} needs a column called {heading!r}, or the like. It has {known}.")
