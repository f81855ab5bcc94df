"""Cells to numbers, with either decimal mark."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.core.arrays import Floats
from cyclicdist.errors import InputError
from cyclicdist.readers.names import GROUPING, tidy
from cyclicdist.readers.options import Options, option

MISSING = {
    "",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "null",
    "none",
    "-",
    ".",
    "?",
    "#div/0!",
    "#value!",
    "#ref!",
    "#num!",
}
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’ ]*([eE][-+]?\d+)?")
_GUIDES = re.compile(r"^(guide|s?gRNA)s?([-_ .]?(id|name))?$", re.IGNORECASE)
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

    def __init__(self, options: Options, semicolons: bool = False) -> None:
        self._options, self.mark, self._semicolons = options, options.decimal, semicolons

    def read_rows(self, cells: Sequence[Any], origin: str, rows: Any, names: Sequence[str]) -> Floats:
        """(rows, names): `cells`, row after row. Each column's first fault is collected, and reads as 1."""
        p, failures = len(names), dict[int, str]()
        values = self.read(cells, lambda i: f"{origin} {rows[i // p]}, column {names[i % p]!r}", failures, p)
        for j, message in failures.items():
            is_text = not any(map(looks_numeric, cells[j::p][:200]))
            name = names[j]
            remedy: dict[str, Any]
            if is_text and _GUIDES.search(name) and self._options.guide_column is None:
                message, remedy = (
                    f"{message} If it names guides, give it to {option('guides')}.",
                    {"guides": name},
                )
            elif is_text and GROUPING.search(name):
                message += f" To adjust for it, give it to {option('covariates')}."
                remedy = {"covariates": [name]}
            else:
                remedy = {"drop": [name]} if is_text else {}
            self._options.faults.add(("text", name), message, **remedy)
        return values.reshape(-1, p)

    def read(
        self,
        cells: Sequence[Any],
        place: Callable[[int], str],
        failures: dict[int, str] | None = None,
        p: int = 1,
    ) -> Floats:
        """`cells` as numbers, NaN where missing. `place(i)` says where cell i is.

        A cell that is no number raises, unless there are `failures` to list it in, by its column among p.
        """
        texts = [cell for cell in cells if isinstance(cell, str)]
        joined = "\n".join(texts)
        mark = self.mark or self._detect(joined, cells, place)
        # Python reads 1_000 as a number, but in a table it is an identifier.
        if len(texts) == len(cells) and _OTHER[mark] not in joined and "_" not in joined:
            plain = cells if mark == "." else joined.replace(",", ".").split("\n")
            if len(plain) == len(cells):
                with suppress(ValueError):
                    return np.fromiter(map(float, plain), np.float64, len(cells))
        values = np.empty(len(cells))
        for i, cell in enumerate(cells):
            try:
                values[i] = _number(cell, mark)
            except ValueError:
                values[i] = 1
                if failures is not None and i % p in failures:
                    continue
                remedy = (
                    f"The decimal mark is taken to be {mark!r}: correct the cell, or set {option('decimal')}."
                    if looks_numeric(cell)
                    else f"Correct it, or leave the column out with {option('drop')}."
                )
                message = f"{place(i)}: {tidy(cell)[:60]!r} is not a number. {remedy}"
                if failures is None:
                    raise InputError(message) from None
                failures[i % p] = message
        return values

    def _detect(self, joined: str, cells: Sequence[Any], place: Callable[[int], str]) -> str:
        shown = {
            match.start(): mark for mark in ".," if mark in joined and (match := _SHOWS[mark].search(joined))
        }
        if shown:
            self.mark = shown[min(shown)]
            return self.mark
        if "," in joined and self._semicolons and "." not in joined:
            return self._assume(",")
        if "," in joined:
            for i, cell in enumerate(cells):
                if isinstance(cell, str) and cell.count(",") == 1 and looks_numeric(cell):
                    raise InputError(
                        f"{place(i)}: the comma in {tidy(cell)!r} may mark decimals or thousands. "
                        f"Give the decimal mark with {option('decimal')}."
                    )
        return self._assume(".") if "." in joined and self._semicolons else "."

    def _assume(self, mark: str) -> str:
        self._options.note(
            f"In numbers such as 1{mark}234, {mark!r} was taken as the decimal mark. "
            f"If it marks thousands, set {option('decimal')}."
        )
        self.mark = mark
        return mark


def _number(cell: Any, mark: str) -> float:
    if isinstance(cell, Real | Decimal | np.bool_):
        return float(cell)
    if cell is None or cell is pd.NA:
        return np.nan
    if not isinstance(cell, str) or "_" in cell:
        raise ValueError
    if _OTHER[mark] not in cell:
        with suppress(ValueError):
            return float(cell.replace(mark, "."))
    text = tidy(cell).replace("−", "-")
    if text.casefold() in MISSING:
        return np.nan
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(f"[{_OTHER[mark]}'’ ]", "", text)
    if _OTHER[mark] in text:
        raise ValueError
    return float(text.replace(mark, "."))
