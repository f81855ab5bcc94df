"""Columns to adjust for, which may hold labels or numbers. Which it is shows only when all have been read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cyclicdist.core.arrays import Floats
from cyclicdist.errors import InputError
from cyclicdist.readers.names import GROUPING, tidy
from cyclicdist.readers.numbers import MISSING, NumberReader, looks_numeric
from cyclicdist.readers.options import Options, listing
from cyclicdist.readers.table import Block

MOST_LEVELS = 2000
_FEW_LEVELS = 24  # whole numbers with so few values are labels, such as plates 1 to 8


@dataclass(frozen=True, eq=False)
class Term:
    """How one covariate enters a regression: as a column for each level, or as one scaled column."""

    name: str
    levels: np.ndarray | None  # the sorted codes of labels
    centre: float = 0
    scale: float = 1

    def columns(self, codes: np.ndarray) -> sparse.csr_array:
        n = len(codes)
        if self.levels is None:
            return sparse.csr_array((codes.real[:, None] - self.centre) / self.scale)
        cells = np.ones(n), np.searchsorted(self.levels, codes), np.arange(n + 1)
        return sparse.csr_array(cells, shape=(n, len(self.levels)))


class CovariateReader:
    """Codes one column's cells as complex numbers: a number as itself, the k-th text as k·i, a gap as NaN."""

    def __init__(self, name: str, options: Options) -> None:
        self.name, self._options, self._numbers = name, options, NumberReader(options)
        self._texts: dict[str, complex] = {}
        self._distinct: set[complex] = set()
        self._lowest, self._highest = np.inf, -np.inf

    def read(self, block: Block) -> np.ndarray:
        column = pd.Series(block.annotations[self.name])
        positions, cells = pd.factorize(column, use_na_sentinel=False)
        if column.dtype.kind in "iuf":
            codes = pd.Series(cells).to_numpy(np.float64, na_value=np.nan).astype(complex)
        else:
            codes = self._coded(list(cells), isinstance(column.dtype, pd.CategoricalDtype), block.origin)
        present = codes[np.isfinite(codes)]
        if len(self._distinct) <= MOST_LEVELS:
            self._distinct.update(present.tolist())
        self._lowest = present.real.min(initial=self._lowest)
        self._highest = present.real.max(initial=self._highest)
        if self._texts and len(self._distinct) > MOST_LEVELS:
            raise InputError(
                f"The covariate {self.name!r} has more than {MOST_LEVELS} labels, such as "
                f"{listing(list(self._texts)[:3])}. It must hold only numbers, or labels that many rows "
                "share."
            )
        return codes[positions]

    def term(self, n: int) -> Term:
        """What the column proved to be, in n rows."""
        levels = np.sort(np.array(list(self._distinct), complex))
        numbers = levels[levels.imag == 0].real
        whole = np.array_equal(numbers, np.rint(numbers))
        if self._texts:
            if len(numbers) > max(_FEW_LEVELS, len(self._texts)) and not GROUPING.search(self.name):
                raise InputError(
                    f"The covariate {self.name!r} holds numbers, and also {listing(list(self._texts))}. "
                    "Correct those cells, or empty them."
                )
            return Term(self.name, levels)
        most = MOST_LEVELS if GROUPING.search(self.name) else _FEW_LEVELS
        if whole and len(levels) <= min(most, n / 4):
            if len(levels) > 2:
                self._options.note(
                    f"The {len(levels)} values of the covariate {self.name!r} were taken as labels."
                )
            return Term(self.name, levels)
        return Term(self.name, None, (self._lowest + self._highest) / 2, self._highest - self._lowest or 1)

    def _coded(self, cells: list[Any], all_labels: bool, origin: str) -> np.ndarray:
        texts = [tidy(cell) for cell in cells]
        numeric = [i for i, text in enumerate(texts) if not all_labels and looks_numeric(text)]
        codes = np.full(len(cells), np.nan, complex)
        try:
            codes[numeric] = self._numbers.read([texts[i] for i in numeric], lambda _: origin)
        except InputError:  # labels such as 1.2.3
            numeric = []
        for i in sorted(set(range(len(texts))).difference(numeric)):
            # "none" and "-" are as likely to be a level, such as no treatment.
            if texts[i].casefold() not in MISSING - {"none", "-"} | {"nan"}:
                codes[i] = self._texts.setdefault(texts[i], 1j * (len(self._texts) + 1))
        return codes


def covariate_columns(terms: Sequence[Term], codes: np.ndarray, further: Floats) -> sparse.csr_array:
    """(n, k): the regressors of the `terms`, followed by the columns `further`."""
    parts = [term.columns(codes[:, i]) for i, term in enumerate(terms)]
    return sparse.hstack([*parts, sparse.csr_array(further)], format="csr")
