"""What the user asked of a reader, what the reader has to tell in return, and how messages name an option."""

import codecs
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from cyclicdist.errors import InputError, check_integer
from cyclicdist.readers.refusal import Faults


@dataclass(frozen=True)
class Options:
    """How to open each file. `read` documents the fields."""

    target_column: str | None = None
    guide_column: str | None = None
    covariate_columns: Sequence[str] = ()
    names: list[str] | None = None
    var_names: str | None = None
    layer: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    calls: Any = None  # a DataFrame of further columns for obs, indexed by the position of the cell
    listed_rows: Collection[int] = ()  # how many rows there may be, by a list of their targets
    notes: list[str] = field(default_factory=list)
    faults: Faults = field(default_factory=Faults)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise InputError(f"{self.encoding!r} is not an encoding. Try utf-8, cp1252 or utf-16.") from None

    @property
    def annotations(self) -> dict[str, str]:
        """The columns that describe the rows, besides their targets, each with what it is."""
        guides = {} if self.guide_column is None else {self.guide_column: "guides"}
        return guides | dict.fromkeys(self.covariate_columns, "covariates")

    def note(self, sentence: str) -> None:
        """Tell the user something, once."""
        if sentence not in self.notes:
            self.notes.append(sentence)


@dataclass(frozen=True)
class Treatment:
    """What to do with the rows and values. `read` documents the fields."""

    log: bool = False
    log1p: bool = False
    arcsinh: float | None = None
    counts: bool = False
    top: int | None = None
    drop_missing: bool = False
    drop_unknown: bool = False
    keep_unknown: bool = False
    drop_unlabelled: bool = False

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
        for rivals in (("log", "log1p", "arcsinh", "counts"), ("drop_unknown", "keep_unknown")):
            if len(given := [name for name in rivals if getattr(self, name)]) > 1:
                reason = ", which takes a logarithm of its own" if given[-1] == "counts" else ""
                raise InputError(f"Choose one of {' and '.join(given)}{reason}.")

    @property
    def rescales(self) -> bool:
        return bool(self.counts or self.log or self.log1p or self.arcsinh)


def option(name: str) -> str:
    """An option as both the command line and Python spell it.

    >>> option("drop_missing")
    '--drop-missing (drop_missing= in Python)'
    """
    return f"--{name.replace('_', '-')} ({name}= in Python)"


def listing(names: list[str], most: int = 6) -> str:
    """A few of `names`, quoted."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(name) for name in names[:most]) + more


def counted(count: int, noun: str) -> str:
    """Such as '1 row' or '1,200 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
