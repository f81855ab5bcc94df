"""What a record keeps of a cell's trouble: its warnings, or its error with the caller's file and line."""

import io
import marshal
import sysconfig
import threading
import traceback
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import CodeType
from typing import Any, TypeVar

import cloudpickle

from cyclicdist.errors import InputError

T = TypeVar("T")

PACKAGE = str(Path(__file__).parents[2] / "_")[:-1]  # with the separator
MOST_FRAMES, MOST_WARNINGS, MOST_CHARACTERS = 12, 10, 1000

_STANDARD_LIBRARY = sysconfig.get_path("stdlib")


class Explained(Exception):
    """Its message is already the whole reason."""


def is_callers(file: str) -> bool:
    """Whether the code in `file` is the caller's, and not Python's, an installed library's or ours."""
    return not (file.startswith((PACKAGE, _STANDARD_LIBRARY, "<frozen")) or "-packages" in file)


class _FilePickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


def dumps(value: Any) -> bytes:
    """As cloudpickle does, but that it replaces the name of a function's file, which a traceback needs."""
    _FilePickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def explain(error: BaseException) -> str:
    """A line that ends in the caller's file and line, if their code was running, and then the traceback."""
    if isinstance(error, Explained):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    own = [number for number, frame in enumerate(frames) if is_callers(frame.filename)]
    text = f"{type(error).__name__}: {str(error)[:MOST_CHARACTERS]}"
    if own or not isinstance(error, InputError):  # which is about what was returned, and says it all
        last, shown = frames[own[-1] if own else -1], frames[own[0] if own else 0 :]
        if len(shown) > MOST_FRAMES:
            del shown[MOST_FRAMES // 2 : -MOST_FRAMES // 2]
        text += f" ({Path(last.filename).name}, line {last.lineno})\nTraceback (most recent call last):\n"
        text += "".join(traceback.format_list(shown)).rstrip()
    return _unicode(text)


class Noted(list[str]):
    """The warnings that this thread gives `during` some calls. They are kept, and not shown.

    `warnings.catch_warnings` would take those of the worker's other threads too.
    """

    _current = threading.local()
    some_shown = True  # whether Python may be holding back a warning as a repeat

    def during(self, function: Callable[..., T], *arguments: Any) -> T:
        if getattr(warnings.showwarning, "func", None) is not _show:
            warnings.showwarning = partial(_show, warnings.showwarning)
            Noted.some_shown = True
        if Noted.some_shown:
            Noted.some_shown = False
            _forget_shown()
        outer, self._current.notes = getattr(self._current, "notes", None), self
        try:
            return function(*arguments)
        finally:
            self._current.notes = outer

    @classmethod
    def note(cls, text: str) -> bool:
        """False if nothing in this thread is listening."""
        notes = getattr(cls._current, "notes", None)
        if notes is not None and text not in notes and len(notes) < MOST_WARNINGS:
            notes.append(text)
            _forget_shown()  # at once, for the cells of other threads
        cls.some_shown = True
        return notes is not None


def _show(usual: Any, message: Warning, category: type, *rest: Any, **named: Any) -> None:
    if not Noted.note(_unicode(f"{category.__name__}: {' '.join(str(message).split())}"[:MOST_CHARACTERS])):
        usual(message, category, *rest, **named)


def _forget_shown() -> None:
    """Python shows a warning only once, until its filters are touched. This filter matches nothing."""
    warnings.simplefilter("default", _NeverRaised, append=True)


class _NeverRaised(Warning):
    pass


def _unicode(text: str) -> str:
    """A file's name need not be Unicode, and Zarr's text must be."""
    return text.encode(errors="backslashreplace").decode()
