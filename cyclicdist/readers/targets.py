"""From a label such as "a+b" or "control" to the variables that were intervened on."""

import re
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.errors import InputError, nearest
from cyclicdist.readers.names import Finder, tidy
from cyclicdist.readers.options import option
from cyclicdist.readers.table import Targets, coded

_CONTROLS = {"", "control", "ctrl", "nontargeting", "none", "observational", "na", "n/a", "nan"}


def as_targets(given: Any) -> Targets:
    """One entry of a list of targets, in which a whole number is a column's position."""
    if isinstance(given, bool | np.bool_):
        raise InputError(
            "Targets must be names or positions. A mask must be an array (experiments, variables)."
        )
    if isinstance(given, Integral):
        return (int(given),)
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        return tidy(given)
    parts = (as_targets(part) for part in given)
    return tuple(target for part in parts for target in ([part] if isinstance(part, str) else part))


def coded_cells(column: pd.Series) -> tuple[np.ndarray, dict[int, Targets]]:
    """A block's `codes` and `labels`. A bare number is a name here, since it may count from 0 or from 1."""
    try:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
    except TypeError:  # the cells are lists
        return coded([as_targets(cell) for cell in column])
    labels = [as_targets(cell) if isinstance(cell, tuple | frozenset) else tidy(cell) for cell in distinct]
    return codes.astype(np.int32), dict(enumerate(labels))


class TargetReader:
    """Reads labels against a `header`, of which the variables `names` were chosen."""

    def __init__(
        self, header: Sequence[str | None], names: list[str], control: list[str], drop_unknown: bool
    ) -> None:
        self._header = [name for name in header if name]
        self._columns, self._chosen = Finder(self._header), {name: j for j, name in enumerate(names)}
        self._control, self._drop_unknown = {label.casefold() for label in control}, drop_unknown

    def read(self, label: Targets, place: str) -> tuple[int, ...] | None:
        """The variables that `label` sets, or None if its rows are to be left out.

        An intervention on something outside the variables changes their mechanisms in ways that the model
        does not have, so its rows are not controls.
        """
        entries = [label] if isinstance(label, str) else label
        names = [self._column(part, place) for entry in entries for part in self._split(entry, ";,+")]
        if any(name not in self._chosen for name in names):
            return None
        return tuple(sorted({self._chosen[str(name)] for name in names}))

    def _split(self, entry: str | int, separators: str) -> list[str | int]:
        """The targets in `entry`. A name may itself hold a separator, as CD4+ does."""
        if isinstance(entry, int):
            return [entry]
        if entry.casefold() in self._control:
            return []
        if self._columns.get(entry) is not None:
            return [entry]
        if re.sub("[-_ ‐‑–]", "", entry.casefold()) in _CONTROLS:
            return []
        if not separators:
            return [entry]
        pieces = re.split(r"\+(?!\s*\+|$)" if separators[0] == "+" else separators[0], entry)
        return [part for piece in pieces for part in self._split(piece.strip(), separators[1:])]

    def _column(self, target: str | int, place: str) -> str | None:
        if isinstance(target, int):
            if not 0 <= target < len(self._header):
                raise InputError(
                    f"{place}: the target {target} is not a position from 0 to {len(self._header) - 1}."
                )
            return self._header[target]
        # pandas writes whole numbers as 3.0 in a column that has empty cells.
        for spelling in (target, target.removesuffix(".0")):
            if (position := self._columns.get(spelling)) is not None:
                return self._header[position]
        if self._drop_unknown:
            return None
        raise InputError(
            f"{place}: the target {target[:60]!r} is not a variable."
            f"{nearest(target, [*self._header, 'control'])} "
            f"If it means no intervention, give it to {option('control')}. "
            f"To leave out the rows of such targets, use {option('drop_unknown')}."
        )
