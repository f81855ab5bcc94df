"""Calling one of the caller's functions with the arguments that it names."""

import inspect
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from inspect import Parameter
from typing import Any

import dask.config

from cyclicdist.errors import InputError, nearest
from cyclicdist.study.own.isolation import in_process

# By kind: what a function gets by position if it gives its arguments other names, and what else it may name.
OFFERED = {
    "estimators": (("stats",), ("samples", "seed")),
    "graphs": (("p", "d", "eta", "seed"), ()),
    "designs": (("p",), ()),
    "scenarios": (("B", "intervened", "n", "seed"), ()),
    "metrics": (("truth", "B"), ("stats", "samples", "fit")),
}

_lock, _computing, _config = threading.Lock(), [0], ExitStack()


class OwnFunction:
    """`parameters` are the spec's values for it. `run` names the run, for a thread that has a process."""

    def __init__(
        self, kind: str, name: str, function: Callable[..., Any], run: str, parameters: Mapping[str, Any]
    ) -> None:
        self.key, self.function, self.run, self.parameters = (kind, name), function, run, dict(parameters)
        self.what = f"The {kind[:-1]} {name!r}"
        usual, further = OFFERED[kind]
        self._positional, self._named = (
            (list(usual), []) if kind == "graphs" else self._wanted(usual, further)
        )
        self.asks = {*self._positional, *self._named}

    def __call__(self, supply: Callable[[str], Any]) -> Any:
        """`supply` gives an argument by its name."""
        arguments = list(map(supply, self._positional))
        named = {name: supply(name) for name in self._named} if self._named else {}
        ask = in_process(self.run)
        return ask((self.key, arguments, named)) if ask else self.call(arguments, named)

    def call(self, arguments: list[Any], named: dict[str, Any]) -> Any:
        if "samples" not in self.asks:
            return self.function(*arguments, **named, **self.parameters)
        with _computing_here():
            return self.function(*arguments, **named, **self.parameters)

    def _wanted(self, usual: tuple[str, ...], further: tuple[str, ...]) -> tuple[list[str], list[str]]:
        try:
            offered, taken = (*usual, *further), inspect.signature(self.function).parameters
        except ValueError:  # compiled functions may have none
            return list(usual), []
        if not any(parameter.kind == Parameter.VAR_KEYWORD for parameter in taken.values()):
            for name in self.parameters.keys() - taken.keys():
                raise InputError(f"{self.what} has no parameter {name!r}.{nearest(name, taken)}")
        bound = {*self.parameters, *(self.function.keywords if isinstance(self.function, partial) else ())}
        positional, named = list[str](), list[str]()
        for place, (name, parameter) in enumerate(taken.items()):
            in_line = place == len(positional) and parameter.kind <= Parameter.VAR_POSITIONAL
            if name in bound or parameter.kind == Parameter.VAR_KEYWORD:
                continue
            if name in offered:
                (positional if in_line else named).append(name)
            elif parameter.kind == Parameter.VAR_POSITIONAL:
                positional += [one for one in usual[place:] if one not in (*taken, *positional)] * in_line
            elif parameter.default is not Parameter.empty and (place or taken.keys() & offered):
                continue
            elif in_line and place < len(usual) and usual[place] not in taken:
                positional.append(usual[place])
            elif parameter.default is Parameter.empty:
                raise InputError(
                    f"{self.what} needs {name!r}, and can be given only {', '.join(offered)}"
                    f"{', and its parameters in the spec' * ('stats' in usual)}.{nearest(name, offered)}"
                )
        return positional, named


@contextmanager
def _computing_here() -> Iterator[None]:
    """Have lazy samples computed in the calling thread. On the cluster they would wait for its own worker.

    The setting is the whole process's, so it is lifted only when the last concurrent call leaves.
    """
    with _lock:
        if not _computing[0]:
            _config.enter_context(dask.config.set(scheduler="synchronous"))
        _computing[0] += 1
    try:
        yield
    finally:
        with _lock:
            _computing[0] -= 1
            if not _computing[0]:
                _config.close()
