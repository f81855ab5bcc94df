"""A design as a table: a row for each experiment, with its targets joined by "+"."""

import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from cyclicdist.core.model.designs import Design, make_design
from cyclicdist.errors import InputError, nearest
from cyclicdist.readers.labels.targets import TargetReader
from cyclicdist.readers.names import FileEntries, tidy, unescaped
from cyclicdist.readers.options import FileOptions
from cyclicdist.readers.sheet import read_list, read_sheet
from cyclicdist.wording import listing

MOST_VARIABLES = 2000
HEADING = re.compile(r"(gene|protein|name|variable|symbol|target)s?([ _](name|symbol|id)s?)?", re.IGNORECASE)

Label = tuple[str, str]
"""Where an experiment is written, and its targets as written."""


def read_labels(
    path: Path, column: str | None, control: tuple[str, ...], options: FileOptions
) -> tuple[list[Label], list[str]]:
    """The cells below the heading `column`, or else "targets", and notes. Those in `control` are emptied."""
    headings, controls = [column] if column else ["targets", "target"], set(map(str.casefold, control))
    sheet = read_sheet(path, headings, "", options.encoding, row_names=False)
    if not (name := sheet.find(headings)):
        raise InputError(f"{path} has no column called {headings[0]!r}. Add that heading, or use --targets.")
    if not len(texts := sheet.checked(name).columns[name].map(tidy)):
        raise InputError(f"{path} lists no experiments below its header.")
    labels = ["" if text.casefold() in controls else unescaped(text) for text in texts]
    return [(sheet.place(i), label) for i, label in enumerate(labels)], list(sheet.notes)


def variable_names(
    given: object, p: int | None, labels: list[Label], options: FileOptions
) -> tuple[list[str], list[str]]:
    """The names `given`, or else `p` numbered ones, or else those that the labels mention, and notes."""
    notes = []
    if given:
        if isinstance(given, list) and len(given) == 1:
            raise InputError(f"There is no file {given[0]!r}. Give --names a file, or names with commas.")
        names = read_list(given, options.encoding)
        if isinstance(names, FileEntries) and names and HEADING.fullmatch(names[0]):
            notes.append(f"The first entry of {given}, {names[0]!r}, is taken as a heading.")
            names = names[1:]
        names = [name for name in names if name]
    else:
        reader = TargetReader([])
        names = list({name: None for _, label in labels for name in reader.named(label).unknown})
        if p is None:
            notes.append(
                f"Only the variables that the design names are counted: {listing(names)}. One that is never "
                "a target would go unnoticed, so give all of them with --names, and controls with --control."
            )
        else:
            _check_size(p)
            numberings = ([f"{x}{j + first}" for j in range(p)] for x, first in (("X", 1), ("", 1), ("", 0)))
            names = next((known for known in numberings if set(map(str.upper, names)) <= set(known)), names)
    if p is not None and len(names) != p:
        raise InputError(f"p is {p}, but {len(names)} variables are named. List them all with --names alone.")
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"The names hold duplicates: {listing(twice)}. Give each variable once.")
    _check_size(len(names))
    return names, notes


def to_design(labels: list[Label], names: list[str]) -> Design:
    reader, experiments = TargetReader(names), []
    for place, label in labels:
        if (targets := reader.positions(label)) is None:
            unknown = reader.named(label).unknown[0]
            raise InputError(
                f"{place}: the target {unknown!r} is not a variable.{nearest(unknown, names)} "
                "Add it to --names, or to --control if it means no intervention."
            )
        experiments.append(targets)
    return make_design(dict.fromkeys(experiments), len(names))


def to_table(intervened: np.ndarray, names: list[str], first: int) -> pd.DataFrame:
    """Experiments numbered from `first`. A name that itself holds a "+" may call for another separator."""
    reader, labels = TargetReader(names), []
    for mask in intervened:
        targets = tuple(np.flatnonzero(mask).tolist())
        chosen = [names[j] for j in targets]
        readable = [label for mark in "+;" if reader.positions(label := mark.join(chosen)) == targets]
        if not readable:
            raise InputError(f"Joined, {listing(chosen)} would be ambiguous. Remove ';' from the names.")
        labels.append(readable[0])
    return pd.DataFrame({"experiment": range(first, first + len(labels)), "targets": labels})


def _check_size(p: int) -> None:
    if not 2 <= p <= MOST_VARIABLES:
        raise InputError(f"A design needs from 2 to {MOST_VARIABLES} variables, and there are {p}.")
