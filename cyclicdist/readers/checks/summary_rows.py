"""Rows that summarize the others, such as a spreadsheet's Mean and SD, and would pass for controls."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np

from cyclicdist.core.arrays import Bools
from cyclicdist.readers.checks.survey import Columns
from cyclicdist.readers.rows import Rows, dense
from cyclicdist.readers.table import Block

_SUMMARY = re.compile(
    r"\s*((grand|sub|overall|column|geo)[- ]?)?"
    r"(means?|average|avg|median|totals?|sum|s\.?d|s\.?e\.?m?|std?[. ]*(dev|err)?|variance|%? ?cv"
    r"|standard (deviation|error)|min(imum)?|max(imum)?|count|n|[257][05]%)\.?:?(\s*\(.*\)| of .*| all)?\s*",
    re.IGNORECASE,
)
_LONGEST_FOOTER = 8
_ROUNDING = 0.01  # of a column's standard deviation


def titled_summaries(block: Block, variables: Collection[str]) -> dict[int, str]:
    """The rows whose title or label says that they are summaries. MAX is also a gene."""

    def is_summary(text: Any) -> bool:
        return (
            isinstance(text, str)
            and bool(_SUMMARY.fullmatch(text))
            and text.strip().casefold() not in variables
        )

    found: dict[int, str] = {}
    if block.titles is not None:
        titles = np.asarray(block.titles, object).tolist()
        found = {i: title.strip() for i, title in enumerate(titles) if is_summary(title)}
        # Beside a label, a title that is short or repeated is more likely a name: SD rats, or Total RNA.
        codes, one_file = np.broadcast_to(block.codes, len(titles)), block.separate or not block.labels
        repeats = Counter((title, codes[i]) for i, title in found.items())
        found = {
            i: title
            for i, title in found.items()
            if (not one_file and block.labels[codes[i]] == "")
            or (repeats[title, codes[i]] == 1 and (one_file or len(title) > 3))
        }
    if not block.separate:
        for code, label in block.labels.items():
            rows = np.flatnonzero(block.codes == code).tolist() if is_summary(label) else []
            found |= dict.fromkeys(rows, str(label)) if len(rows) == 1 and len(label) > 1 else {}
    return found


def untitled_footer(last: Rows, unlabelled: Bools, columns: Columns) -> int:
    """How many of the `last` rows, all `unlabelled`, are a footer with the means or sums of the rest."""
    tail = dense(last.values[-5 * _LONGEST_FOOTER :])
    if len(tail) < 2 * _LONGEST_FOOTER:
        return 0
    slack = _ROUNDING * tail[:-_LONGEST_FOOTER].std(axis=0)
    errors = {0: 1.0}
    for size in range(1, _LONGEST_FOOTER + 1):
        if not unlabelled[last.entries[-size]] or np.count_nonzero(slack) < 3:
            break
        footer, n = tail[-size:], columns.n - size
        means = (columns.total - footer.sum(axis=0)) / n
        gaps = np.abs(np.vstack([footer, footer / n]) - means)[:, slack > 0] / slack[slack > 0]
        errors[size] = gaps.max(axis=1).min()
    return min(errors, key=errors.__getitem__)
