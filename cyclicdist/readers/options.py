"""What the user asked of a reader, what the reader has to tell in return, and how messages name an option."""

import codecs
from dataclasses import dataclass, field

from cyclicdist.errors import InputError


@dataclass(frozen=True)
class Options:
    """How to open each file. `read` documents the fields."""

    target_column: str | None = None
    names: list[str] | None = None
    layer: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise InputError(f"{self.encoding!r} is not an encoding. Try utf-8, cp1252 or utf-16.") from None

    def note(self, sentence: str) -> None:
        """Tell the user something, once."""
        if sentence not in self.notes:
            self.notes.append(sentence)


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
