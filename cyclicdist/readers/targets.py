"""From a label such as "a+b" or "control" to the variables that were intervened on."""

import fnmatch
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cyclicdist.errors import InputError
from cyclicdist.readers.names import Finder, tidy
from cyclicdist.readers.table import Targets, coded

# Compared without case, spaces, hyphens or underscores.
_UNLABELLED = {"", "na", "n/a", "nan"}
_CONTROLS = _UNLABELLED | {"control", "ctrl", "nontargeting", "none", "observational"}
_CONTROLS |= {"nt", "ntc", "safetargeting", "nontarget", "nontargetingcontrol"}
_UNASSIGNED = {"unassigned", "noguide", "#n/a", "#ref!", "#value!", "#name?", "<na>", "null"}

_SEPARATORS = ";,|+"
_REGULAR = re.compile(r"\.[*+]|[\\^$[]")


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


class Named(NamedTuple):
    """The targets in a label. A control has neither kind."""

    columns: tuple[str, ...]  # spelled as in the header
    unknown: tuple[str, ...]


class TargetReader:
    """Reads labels against a `header`. `control` has further labels, or patterns, for no intervention."""

    def __init__(
        self,
        header: Sequence[str | None],
        control: Sequence[str] = (),
        guide_targets: Callable[[str], list[str] | None] | None = None,
    ) -> None:
        self.header = [name for name in header if name]
        self.control, self.guide_targets = list(control), guide_targets
        self._columns = Finder(self.header)
        self._control = {label.casefold() for label in control}
        self._patterns = [pattern for label in control for pattern in _patterns(label)]

    def read(self, label: Targets, place: str) -> tuple[int, ...] | None:
        """The positions that `label` sets, or None if it names something else."""
        named = self.named(label, place)
        return (
            None if named.unknown else tuple(sorted(map(self._columns.positions.__getitem__, named.columns)))
        )

    def named(self, label: Targets, place: str = "") -> Named:
        entries: Sequence[str | int] = [label] if isinstance(label, str) else label
        if self.guide_targets is not None:
            entries = [target for entry in entries for target in self._of_guides(entry)]
        parts = [part for entry in entries for part in self._split(entry, _SEPARATORS)]
        found = [(self._column(part, place), str(part)) for part in parts]
        columns = {column for column, _ in found if column is not None}
        return Named(
            tuple(sorted(columns)), tuple(sorted({part for column, part in found if column is None}))
        )

    def is_unlabelled(self, label: Targets) -> bool:
        """Whether `label` says that the targets are not known, which is not to say that there are none."""
        if (
            not isinstance(label, str)
            or label in self._columns.positions
            or label.casefold() in self._control
        ):
            return False
        return _bare(label) in _UNLABELLED | _UNASSIGNED

    def lookalike(self, label: Targets) -> str | None:
        """The column, if any, that is spelled like the control word `label`, in this case or another."""
        if not isinstance(label, str) or _bare(label) not in _CONTROLS or label.casefold() in self._control:
            return None
        return None if (position := self._columns.get(label)) is None else self.header[position]

    def _is_control(self, entry: str) -> bool:
        """A column that is spelled exactly so is a target, unless `control` lists that very label."""
        if entry.casefold() in self._control:
            return True
        if entry in self._columns.positions:
            return False
        return _bare(entry) in _CONTROLS or any(pattern.fullmatch(entry) for pattern in self._patterns)

    def _of_guides(self, entry: str | int) -> Sequence[str | int]:
        """The targets of the guides in `entry`. A + may be a strand, so it parts only whole guides."""
        if isinstance(entry, int) or self.guide_targets is None:
            return [entry]
        if len(pieces := re.split("[;,|]", entry)) == 1:
            pieces = entry.split("+")
            if not all(self._is_guide(piece.strip()) for piece in pieces):
                pieces = [entry]
        if len(pieces) > 1:
            return [target for piece in pieces for target in self._of_guides(piece.strip())]
        found = self.guide_targets(entry)
        others = [name for name in found or () if not self._is_control(name)]
        # The pattern NEG* must not swallow the second target of NEG_STAT1.
        is_pair = found is not None and 0 < len(others) < len(found) and not self._unknown(others)
        if self._is_control(entry) and (entry.casefold() in self._control or not is_pair):
            return []
        if found is None or (entry in self._columns.positions and self._unknown(found)):
            return [entry]
        return found

    def _is_guide(self, piece: str) -> bool:
        found = self.guide_targets and self.guide_targets(piece)
        return bool(piece) and not piece.startswith("_") and (bool(found) or self._is_control(piece))

    def _unknown(self, names: list[str]) -> bool:
        return any(self._columns.get(name) is None for name in names)

    def _split(self, entry: str | int, separators: str) -> list[str | int]:
        """The targets in `entry`. A name may itself hold a separator, as CD4+ does."""
        if isinstance(entry, int):
            return [entry]
        if self._patterns and separators and entry.casefold() not in self._control:
            # A pattern such as NT* must not swallow the second target of NT_1+STAT1.
            pieces = [piece.strip() for piece in re.split(f"[{_SEPARATORS}]", entry)]
            whole = len(pieces) == 1 or all(self._columns.get(piece) is None for piece in pieces)
        else:
            whole = True
        if whole and self._is_control(entry):
            return []
        if not separators or self._columns.get(entry) is not None:
            return [entry]
        pieces = re.split(r"\+(?!\s*\+|$)", entry) if separators[0] == "+" else entry.split(separators[0])
        return [part for piece in pieces for part in self._split(piece.strip(), separators[1:])]

    def _column(self, target: str | int, place: str) -> str | None:
        if isinstance(target, int):
            if not 0 <= target < len(self.header):
                raise InputError(
                    f"{place}: the target {target} is not a position from 0 to {len(self.header) - 1}."
                )
            return self.header[target]
        # pandas writes whole numbers as 3.0 in a column that has empty cells.
        for spelling in (target, target.removesuffix(".0")):
            if (position := self._columns.get(spelling)) is not None:
                return self.header[position]
        return None


def _bare(label: str) -> str:
    return re.sub("[-_ ‐‑–]", "", label.casefold())


def _patterns(label: str) -> list[re.Pattern[str]]:
    """`label` as a shell's pattern and as a regular expression, where it looks like one."""
    patterns = (
        [re.compile(fnmatch.translate(label), re.IGNORECASE)] if re.search(r".[*?]|[*?].", label) else []
    )
    if _REGULAR.search(label):
        with suppress(re.error):
            open_ended = label.startswith("^") and not label.endswith("$")
            patterns.append(re.compile(label + ".*" * open_ended, re.IGNORECASE))
    return patterns
