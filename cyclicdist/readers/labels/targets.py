"""From a label such as "a+b", "a_1|b_2" or "control" to its guides, and from each guide to its targets."""

import fnmatch
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from cyclicdist.errors import InputError
from cyclicdist.readers.names import Finder, tidy
from cyclicdist.readers.options import GuideTargets

Targets = str | tuple[str | int, ...]
"""A label such as "a+b", or its parts one by one, as names or column positions."""

# Compared without case, spaces, hyphens or underscores.
_UNLABELLED = {"", "na", "n/a", "nan"}
_CONTROLS = _UNLABELLED | {"control", "ctrl", "nontargeting", "none", "observational"}
_CONTROLS |= {"nt", "ntc", "safetargeting", "nontarget", "nontargetingcontrol"}
_UNASSIGNED = {"unassigned", "noguide", "#n/a", "#ref!", "#value!", "#name?", "<na>", "null"}

_SEPARATORS = ";,|+"
# Not the plus of CD4+, or that of a strand, as in A_+_123.
_PLUS = re.compile(r"(?<![(:])\+(?!\s*\+|[_)]|$|(?<=_\+)\d)")
_REGULAR = re.compile(r"\.[*+]|[\\^$[]")
_END_OF_GENE = re.compile(r"[-_. ]|s?g\d|$")


@dataclass(frozen=True)
class OwnExperiment:
    """The label of rows that form one experiment whatever their targets are, such as a file's."""

    number: int
    label: Targets
    guide: str = ""


def as_label(cell: Any) -> Any:
    """A cell of a column of labels. There a bare number is a name, since it may count from 0 or from 1."""
    if not isinstance(cell, tuple | frozenset):
        return cell if isinstance(cell, OwnExperiment) else tidy(cell)
    return tuple(cell) if all(type(part) in (str, OwnExperiment) for part in cell) else as_targets(cell)


def as_targets(given: Any) -> Targets:
    """One entry of a list of targets, in which a whole number is a column's position."""
    if isinstance(given, bool | np.bool_):
        raise InputError("Targets must be names or positions. A mask is an array (experiments, variables).")
    if isinstance(given, Integral):
        return (int(given),)
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        return tidy(given)
    parts = (as_targets(part) for part in given)
    return tuple(target for part in parts for target in ([part] if isinstance(part, str) else part))


class TargetSet(NamedTuple):
    """Targets that are columns, and those that are not. A control has neither."""

    columns: tuple[str, ...] = ()  # spelled as in the header
    unknown: tuple[str, ...] = ()

    @classmethod
    def union(cls, parts: Iterable["TargetSet"]) -> "TargetSet":
        return cls(*(tuple(sorted(set().union(*kind))) for kind in zip(*parts, strict=True)))

    @property
    def all(self) -> tuple[str, ...]:
        return self.columns + self.unknown


class TargetReader:
    """Reads labels against a `header`. `control` has further labels, or patterns, for no intervention."""

    def __init__(
        self, header: Sequence[Any], control: Sequence[str] = (), guide_targets: GuideTargets | None = None
    ) -> None:
        self.header = [name for name in header if name]
        self.control, self.guide_targets = list(control), guide_targets
        self._columns = Finder(self.header)
        self._control = {label.casefold() for label in control}
        self._patterns = [pattern for label in control for pattern in _patterns(label)]
        self._spellings = dict[str, str]()

    def pieces(self, label: Targets, guides: bool = False) -> list[str | int]:
        """The guides in `label`, or else its targets. `guides` is for a column of just their names."""
        separators, of_guides = _SEPARATORS[:-1] if guides else _SEPARATORS, self.guide_targets is not None
        entries = [label] if isinstance(label, str) else label
        return [piece for entry in entries for piece in self._split(entry, separators, of_guides)] or [""]

    def targets(self, piece: str | int) -> TargetSet:
        """What one of the `pieces` targets."""
        found = self.guide_targets(piece) if self.guide_targets and isinstance(piece, str) else None
        if found is None or str(piece).casefold() in self._control:
            return self._target(piece)
        parts = (part for name in found for part in self._split(name, _SEPARATORS, False))
        named = TargetSet.union(map(self._target, parts))
        # A measured gene's guide is no control, whatever pattern its name fits.
        if not named.columns and (self._is_control(str(piece)) or piece in self._columns.positions):
            return self._target(piece)
        return named

    def named(self, label: Targets) -> TargetSet:
        return TargetSet.union(map(self.targets, self.pieces(label)))

    def positions(self, label: Targets) -> tuple[int, ...] | None:
        """The columns that `label` sets, or None if it names something else."""
        columns, unknown = self.named(label)
        return None if unknown else tuple(sorted(map(self._columns.positions.__getitem__, columns)))

    def is_unlabelled(self, label: str) -> bool:
        """Whether `label` says that the targets are not known, which is not to say that there are none."""
        taken = label in self._columns.positions or label.casefold() in self._control
        return not taken and _bare(label) in _UNLABELLED | _UNASSIGNED

    def lookalike(self, label: str) -> str | None:
        """The column, if any, that is spelled like the control word `label`, in this case or another."""
        is_word = _bare(label) in _CONTROLS and label.casefold() not in self._control
        return self._columns.get(label) if is_word else None

    def fits_pattern(self, label: str) -> bool:
        return any(pattern.fullmatch(label) for pattern in self._patterns)

    def _is_control(self, name: str) -> bool:
        """Whether `name` means no intervention. A column's exact name does so only if `control` lists it."""
        if name.casefold() in self._control or name in self._columns.positions:
            return name.casefold() in self._control
        return _bare(name) in _CONTROLS or (self.fits_pattern(name) and not self._names_gene(name))

    def _names_gene(self, name: str) -> bool:
        """Whether a pattern fits `name` as it would any guide of some measured gene."""
        starts = [name[: end.start()] for end in _END_OF_GENE.finditer(name)]
        starts = [own for own in starts if any(self.fits_pattern(own + end) for end in ("", "_1", "-1"))]
        genes = (gene for start in starts for gene in (start, start.removeprefix("sg")))
        return any(self._columns.get(gene) and _bare(gene) not in _CONTROLS for gene in genes)

    def _split(self, entry: str | int, separators: str, of_guides: bool) -> list[str | int]:
        """Splits at each of the `separators` in turn, but not a known name that holds one, such as CD4+."""
        if isinstance(entry, int) or not (mark := next((m for m in separators if m in entry), None)):
            return [entry] if entry != "" else []
        if self._columns.get(entry) or entry.casefold() in self._control:
            return [entry]
        pieces = [piece.strip() for piece in (_PLUS.split(entry) if mark == "+" else entry.split(mark))]
        if mark == "+" and of_guides and not all(map(self._is_guide, pieces)):
            return [entry]
        one_control = mark in ",+" and not of_guides and self.fits_pattern(entry)
        if one_control and not self._columns.first(pieces):
            return [entry]  # such as "DMSO, 1%"
        rest = separators.partition(mark)[2]
        return [part for piece in pieces for part in self._split(piece, rest, of_guides)]

    def _is_guide(self, piece: str) -> bool:
        known = self.guide_targets and self.guide_targets(piece)
        return bool(piece and (known or self._is_control(piece) or piece in self._columns.positions))

    def _target(self, name: str | int) -> TargetSet:
        if isinstance(name, int):
            if not 0 <= name < len(self.header):
                raise InputError(f"The target {name} is not a position from 0 to {len(self.header) - 1}.")
            return TargetSet((self.header[name],))
        if self._is_control(name):
            return TargetSet()
        # pandas writes whole numbers as 3.0 in a column that has empty cells.
        if column := self._columns.first([name, name.removesuffix(".0")]):
            return TargetSet((column,))
        return TargetSet((), (self._spellings.setdefault(name.casefold(), name),))


def _bare(label: str) -> str:
    return re.sub("[-_ ‐‑–]", "", label.casefold())


def _patterns(label: str) -> list[re.Pattern[str]]:
    """`label` as a shell's pattern and as a regular expression, where it looks like one."""
    patterns = [re.compile(fnmatch.translate(label), re.IGNORECASE)] * bool(re.search(r".[*?]|[*?].", label))
    if _REGULAR.search(label):
        with suppress(re.error):
            open_ended = label.startswith("^") and not label.endswith("$")
            patterns.append(re.compile(label + ".*" * open_ended, re.IGNORECASE))
    return patterns
