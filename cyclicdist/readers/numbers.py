"""Cells to numbers, with either decimal mark."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from types import NoneType
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.core.arrays import Floats
from cyclicdist.errors import InputError
from cyclicdist.readers.names import GROUPING, tidy
from cyclicdist.readers.options import Refusal
from cyclicdist.wording import option

MISSING = {"", "na", "n/a", "#n/a", "<na>", "null", "none", "-", ".", "?"}
MISSING |= {"#div/0!", "#value!", "#ref!", "#num!"}
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’ ]*([eE][-+]?\d+)?")
_GUIDES = re.compile(r"^(guide|s?gRNA)s?([-_ .]?(id|name))?$", re.IGNORECASE)
_DOUBTFUL = re.compile(r"\s*[-+−]?\d{1,3}[.,]\d{3}\s*")
_WHOLE = re.compile(r"\s*[1-9]\d{0,2}\s*")
_SET_MARK = f"set the decimal mark with {option('decimal')}"
_GAPS = {"": "nan", "NA": "nan"}
_MOST_CAUSES = 8
_OTHER = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}'’ ]\d{{3}})+([{mark}]\d*)?")
    for mark, other in _OTHER.items()
}
# A cell shows a mark to be decimal unless it could be a thousands separator, as in 1,234 or 1.234.567.
_SHOWS = {
    mark: re.compile(
        rf"^\s*[-+−]?(?![1-9]\d{{0,2}}[{mark}]\d{{3}}\s*$)"
        rf"[\d{other}'’ \xa0\u202f]*[{mark}]\d+([eE][-+]?\d+)?\s*$",
        re.MULTILINE,
    )
    for mark, other in _OTHER.items()
}


def looks_numeric(cell: Any) -> bool:
    """Whether a cell is a number in some convention."""
    return bool(_NUMBER.fullmatch(tidy(cell)))


class NumberReader:
    """Reads one table's cells, and keeps to the decimal mark that it first sees."""

    def __init__(self, mark: str | None = None, semicolons: bool = False) -> None:
        self.mark, self._semicolons, self.notes = mark, semicolons, list[str]()

    def read_rows(self, cells: Sequence[Any], origin: str, rows: Any, names: Sequence[str]) -> Floats:
        """(rows, names): `cells`, row after row. A refusal names the first fault of each column."""
        p = len(names)

        def place(i: int) -> str:
            return f"{origin} {rows[i // p]}, column {names[i % p]!r}"

        values, faults = self.parse(cells, place, p)
        if not faults:
            return values.reshape(len(rows), p)
        causes, remedies = [], dict[str, Any]()
        for j, i in sorted({i % p: i for i in reversed(faults)}.items()):
            advice = f"If it is no variable, leave it out with {option('drop')}."
            if looks_numeric(cells[i]):
                advice = f"Write {self.mark or '.'!r} before its decimals, or {_SET_MARK}."
            elif any(map(looks_numeric, cells[j::p][:200])):
                advice = f"Correct it. {advice}"
            elif _GUIDES.search(names[j]) and "guides" not in remedies:
                advice, remedies["guides"] = f"If it names guides, give it to {option('guides')}.", names[j]
            elif GROUPING.search(names[j]):
                advice += f" To adjust for it, give it to {option('covariates')}."
                remedies.setdefault("covariates", []).append(names[j])
            else:
                remedies.setdefault("drop", []).append(names[j])
            causes.append(f"{place(i)}: {tidy(cells[i])[:60]!r} is not a number. {advice}")
        causes[_MOST_CAUSES:] = [f"And {len(causes) - _MOST_CAUSES} more."] * (len(causes) > _MOST_CAUSES)
        raise Refusal(*causes, **remedies)

    def parse(self, cells: Any, place: Callable[[int], str], width: int = 1) -> tuple[Floats, list[int]]:
        """The numbers, NaN where there is none, and the positions of the cells that are not just missing."""
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf":
            return cells.astype(float), []
        texts = [cell for cell in cells if isinstance(cell, str)]
        joined = "\n".join(texts)
        mark = self.mark = self.mark or self._detect(joined, cells, place, width)
        # Python reads 1_000 as a number, but in a table it is an identifier.
        if len(texts) == len(cells) and _OTHER[mark or "."] not in joined and "_" not in joined:
            with suppress(ValueError):
                plain = (cell.replace(",", ".") for cell in cells) if mark == "," else cells
                numbers = map(float, [_GAPS.get(cell, cell) for cell in plain])
                return np.fromiter(numbers, np.float64, len(cells)), []
        values, faults = np.full(len(cells), np.nan), []
        for i, cell in enumerate(cells):
            try:
                values[i] = _number(cell, mark or ".")
            except ValueError:
                faults.append(i)
        return values, faults

    def _detect(self, joined: str, cells: Any, place: Callable[[int], str], width: int) -> str | None:
        """The mark that a cell shows. In 1.234 it is decimal, unless whole numbers share the column."""
        marks = {mark for mark in ".," if mark in joined}
        if shown := [(found.start(), mark) for mark in marks if (found := _SHOWS[mark].search(joined))]:
            return min(shown)[1]
        numbered = enumerate(cells if marks else ())
        doubtful = [i for i, cell in numbered if isinstance(cell, str) and _DOUBTFUL.fullmatch(cell)]
        if not doubtful:
            return None
        marks = {cells[i].strip()[-4] for i in doubtful}
        beside = (cell for j in {i % width for i in doubtful} for cell in cells[j::width])
        if marks not in ({"."}, {"," * self._semicolons}) or any(map(_WHOLE.fullmatch, map(str, beside))):
            cause = f"{tidy(cells[doubtful[0]])!r} may have decimals or thousands"
            raise InputError(f"{place(doubtful[0])}: {cause}. To say which, {_SET_MARK}.")
        (mark,) = marks
        self.notes.append(
            f"In numbers such as 1{mark}234, {mark!r} was taken to mark decimals. If not, {_SET_MARK}."
        )
        return mark


def _number(cell: Any, mark: str) -> float:
    if isinstance(cell, Real | Decimal | np.bool_):
        return float(cell)
    if not isinstance(cell, str | NoneType | type(pd.NA)) or "_" in str(cell):
        raise ValueError
    text = tidy(cell).replace("−", "-")
    if _OTHER[mark] not in text:
        with suppress(ValueError):
            return float(text.replace(mark, "."))
    if text.casefold() in MISSING:
        return np.nan
    if not _GROUPED[mark].fullmatch(text):
        raise ValueError
    return float(re.sub(f"[{_OTHER[mark]}'’ ]", "", text).replace(mark, "."))
