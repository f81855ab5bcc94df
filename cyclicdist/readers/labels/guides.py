"""From the names of guides, such as STAT1_2, to their targets."""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from cyclicdist.errors import InputError
from cyclicdist.readers.files import is_file, open_cells
from cyclicdist.readers.names import Finder, tidy
from cyclicdist.readers.options import Options, listing, option

GuideTargets = Callable[[str], list[str] | None]
"""The labels of a guide's targets, or None if the text is not known as a guide."""

# Ways in which libraries name their guides, the strictest first. They are only ever suggested.
COMMON_PATTERNS = (
    r"^(.+)_\d+$",
    r"^sg(.+)-\d+$",
    r"^(.+)g\d+$",
    r"^(?:sg)?(.+?)[-_.](?:sg|g|gRNA|guide)?[-_]?\d+$",
    r"^sg(.+)$",
    r"[^_]+",
    r"^([^_]+)_",
    r"^([^-_]+)[-_]",
)

_GUIDE_HEADING = re.compile(r"guide|grna|feature|^id$|^name$", re.IGNORECASE)
_TARGET_HEADINGS = ("target_gene_name", "target", "targets", "target_gene", "gene", "gene_name", "symbol")


def guide_targets_from(given: Any, options: Options) -> GuideTargets:
    """`given` is a regular expression, or a table or mapping from guides to targets."""
    if isinstance(given, Mapping | pd.Series):
        return _by_table(given.items())
    if isinstance(given, pd.DataFrame):
        rows = [list(given.columns), *given.to_numpy(object).tolist()]
        return _by_table(_pairs("The table of guides", rows))
    if is_file(given) or isinstance(given, os.PathLike) or str(given).endswith((".csv", ".tsv", ".xlsx")):
        source = open_cells(Path(given).expanduser(), options)
        return _by_table(_pairs(source.origin, [cells for _, cells in source.rows()]))
    try:
        return by_pattern(re.compile(given))
    except (re.error, TypeError) as error:
        raise InputError(
            f"{option('guide_targets')} must be a table from guides to targets, or a regular expression "
            f"such as '{COMMON_PATTERNS[0]}'. {given!r} is neither ({error})."
        ) from None


def by_pattern(pattern: re.Pattern[str]) -> GuideTargets:
    """The targets are the groups of every match, or the matches themselves if there are no groups."""

    def targets(guide: str) -> list[str] | None:
        found = [part for match in pattern.finditer(guide) for part in match.groups() or [match[0]] if part]
        return found or None

    return targets


def _by_table(pairs: Iterable[tuple[Any, Any]]) -> GuideTargets:
    table: dict[str, list[str]] = {}
    for guide, target in pairs:
        if not tidy(guide):
            continue
        labels = [tidy(label) for label in (target if isinstance(target, list | tuple) else [target])]
        if table.setdefault(tidy(guide), labels) != labels:
            raise InputError(
                f"The guide {tidy(guide)!r} is listed with different targets. Join them, as a+b."
            )
    if not table:
        raise InputError(f"The table given to {option('guide_targets')} lists no guides.")
    finder, targets = Finder(table), list(table.values())
    return lambda guide: None if (i := finder.get(guide)) is None else targets[i]


def _pairs(origin: str, rows: Sequence[Sequence[Any]]) -> list[tuple[Any, Any]]:
    """Columns are found by their headings. Two columns with other headings, or none, are guide and target."""
    for i, cells in enumerate(rows[:12]):
        header = [tidy(cell) for cell in cells]
        target = next((j for name in _TARGET_HEADINGS if (j := Finder(header).get(name)) is not None), None)
        guide = next((j for j, name in enumerate(header) if _GUIDE_HEADING.search(name)), None)
        if guide is None and target is not None and len(header) == 2:
            guide = 1 - target
        if guide is not None and target is not None:
            return [(row[guide], row[target]) for row in rows[i + 1 :] if len(row) > max(guide, target)]
    if rows and all(len(row) == 2 for row in rows):
        return [(guide, target) for guide, target in rows]
    found = listing([tidy(cell) for cell in rows[0]]) if rows else "none"
    raise InputError(f"{origin} needs a column called 'guide' and one called 'target'. It has {found}.")
