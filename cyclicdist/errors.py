"""The error for bad input, and the checks that every layer words in the same way."""

import difflib
from collections.abc import Collection
from importlib import import_module
from numbers import Integral
from types import ModuleType


class InputError(ValueError):
    """An argument, spec, file or store cannot be used. The message names the cause and the remedy."""


def nearest(word: object, known: Collection[str]) -> str:
    """' Did you mean ...?' if something known is close to `word`, and otherwise nothing."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""


def check_choice(what: str, value: object, known: Collection[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{what} must be one of {', '.join(known)}, not {value!r}.{nearest(value, known)}")


def check_integer(what: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number, at least {least}, not {value!r}.")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise ImportError(
            f"{purpose} needs {package}, from cyclicdist's {extra!r} extra. Install it: pip install {package}"
        ) from error
