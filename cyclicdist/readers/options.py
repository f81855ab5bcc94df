"""The options of `read`, and its refusals."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from cyclicdist.errors import InputError, check_integer

_SCALES = ("log", "log1p", "arcsinh", "counts")

GuideTargets = Callable[[str], list[str] | None]
"""The labels of a guide's targets, or None if the text is not known as a guide."""


@dataclass(frozen=True)
class FileOptions:
    """The options that a format sees. `read` documents all but the last two, which come from the labels."""

    names: list[str] | None = None
    var_names: str | None = None
    layer: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    transpose: bool = False
    compensate: bool | None = None
    headings: Sequence[str] = ()  # names of which the header should hold one
    expected_rows: Collection[int] = ()  # shows which way round a bare Matrix Market file is

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"{self.encoding!r} is not an encoding. Try utf-8, cp1252 or utf-16.") from None


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read`, which documents them, each converted to one type."""

    file: FileOptions
    control: list[str]
    guides: str | None
    guide_targets: GuideTargets | None
    covariates: list[str]
    replicates: str | None
    row_sizes: str | None
    where: Mapping[str, list[str]]
    columns: list[str] | None
    drop: list[str]
    missing: list[float]
    top: int | None
    counts: bool | None  # None until the values have shown it
    log: bool
    log1p: bool
    arcsinh: float | None
    drop_missing: bool
    keep_missing: bool
    drop_unlabelled: bool
    drop_unknown: bool
    keep_unknown: bool
    store: Any

    def __post_init__(self) -> None:
        if self.top is not None:
            check_integer("top", self.top, 0)
        cofactor = self.arcsinh
        is_number = isinstance(cofactor, Real) and not isinstance(cofactor, bool)
        if cofactor is not None and not (is_number and 0 < cofactor < math.inf):
            raise InputError(
                f"arcsinh must be a positive number, the cofactor, not {cofactor!r}. "
                "5 is usual for mass cytometry, and 150 for fluorescence."
            )
        for rivals in (_SCALES, ("drop_unknown", "keep_unknown"), ("drop_missing", "keep_missing")):
            if len(given := [name for name in rivals if getattr(self, name)]) > 1:
                reason = ", which takes a logarithm of its own" if given[-1] == "counts" else ""
                raise InputError(f"Choose one of {' and '.join(given)}{reason}.")

    @property
    def annotations(self) -> dict[str, str]:
        """The columns that describe the rows, besides their targets, each with what it holds."""
        roles = [(self.guides, "guides"), (self.replicates, "replicates"), (self.row_sizes, "row sizes")]
        roles += [(name, "covariates") for name in self.covariates]
        return dict.fromkeys(self.where, "conditions") | {name: role for name, role in roles if name}

    @property
    def scale(self) -> str | None:
        """The option that transforms the values, if any does."""
        return next((name for name in _SCALES if getattr(self, name)), None)


class Refusal(InputError):
    """Bad input that the further arguments of `read` in `remedies` might deal with."""

    def __init__(self, *causes: str, **remedies: Any) -> None:
        super().__init__("\n".join(causes))
        self.remedies = remedies


class Implied(Exception):
    """The data call for further `arguments` of `read`, which change what is loaded. The `note` says so."""

    def __init__(self, note: str, **arguments: Any) -> None:
        self.note, self.arguments = note, arguments
