"""A refusal that gives every cause that was found, and a command that would get past them."""

import os
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from cyclicdist.errors import InputError

_MOST_CAUSES = 8
_REPEATED = ("control",)  # flags that are repeated for each value, and take no commas


class Refusal(InputError):
    """`remedies` are the arguments of `read` that deal with the causes, or None if some cause has none."""

    remedies: Mapping[str, Any] | None = None


def completed(error: InputError, notes: Sequence[str], data: Any, given: Mapping[str, Any]) -> InputError:
    """The error for a `read` of `data` whose other arguments were `given`."""
    lines = [str(error), *(note for note in notes if "--encoding" in note)]
    if remedies := getattr(error, "remedies", None):
        arguments, paths = dict(given), _as_list(data)
        for name, value in remedies.items():
            arguments[name] = [*_as_list(given[name] or []), *value] if isinstance(value, list) else value
        if all(isinstance(path, str | os.PathLike) for path in paths) and (flags := _flags(arguments)):
            command = shlex.join(["cyclicdist", "fit", *map(os.fspath, paths), *flags, "--out", "results"])
            lines.append(f"If that is what you mean, run:\n  {command}")
        else:
            added = ", ".join(f"{name}={arguments[name]!r}" for name in remedies)
            lines.append(f"If that is what you mean, read it with {added}.")
    return InputError("\n".join(lines))


class Faults:
    """Collects causes, one of each kind, so that a pass can go on to find the rest."""

    def __init__(self) -> None:
        self._causes: dict[object, str] = {}
        self._remedies: dict[str, Any] = {}
        self._curable = True

    def __bool__(self) -> bool:
        return bool(self._causes)

    def add(self, kind: object, cause: str, **remedies: Any) -> None:
        if kind in self._causes:
            return
        self._causes[kind] = cause
        self._curable &= bool(remedies)
        for name, value in remedies.items():
            self._remedies[name] = self._remedies.get(name, []) + value if isinstance(value, list) else value

    def refuse(self) -> None:
        """Raise, if there is any cause."""
        if causes := list(self._causes.values()):
            more = [f"And {len(causes) - _MOST_CAUSES} more."] if len(causes) > _MOST_CAUSES else []
            error = Refusal("\n".join([*causes[:_MOST_CAUSES], *more]))
            error.remedies = self._remedies if self._curable else None
            raise error


def refuse(cause: str, **remedies: Any) -> None:
    """Raise for one cause."""
    faults = Faults()
    faults.add(None, cause, **remedies)
    faults.refuse()


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | set) else [value]


def _flags(arguments: Mapping[str, Any]) -> list[str] | None:
    """The arguments as the command line takes them, if it can."""
    words = []
    for name, value in arguments.items():
        flag, values = f"--{name.replace('_', '-')}", _as_list(value)
        if value is None or value is False or not values:
            continue
        by_position = name == "targets" and not isinstance(value, str | os.PathLike)
        if by_position or not all(isinstance(item, str | os.PathLike | int | float) for item in values):
            return None
        texts = [str(item) for item in values]
        if value is True:
            words.append(flag)
        elif name in _REPEATED or not isinstance(value, list | tuple | set):
            words += [word for text in texts for word in (flag, text)]
        else:
            words += [flag, ",".join(f'"{text}"' if "," in text else text for text in texts)]
    return words
