"""A process for a thread's calls to the caller's functions, so that a timeout can stop them.

A thread cannot be stopped in compiled code, and one that keeps the GIL stops its whole worker. A process can
be killed, with all that it has started. It serves one thread and one run, and so starts only once.
"""

import inspect
import os
import pickle
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import cloudpickle
import psutil

from cyclicdist.core.resources import one_blas_thread
from cyclicdist.study.own.diagnostics import Explained, Noted, dumps, explain

_SERVE = "from cyclicdist.study.own.isolation import serve; serve()"
_KILLED = -9  # the status of a process that the system ended for lack of memory

_processes: dict[int, "_Process"] = {}  # by thread


class OutOfMemory(Exception):
    """It stands for the death that the worker was spared, and the cell is likewise tried again alone."""

    def __str__(self) -> str:
        return "it ran out of memory"


class _Process:
    def __init__(self) -> None:
        self.run = ""  # once it has that run's functions
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "start_new_session": True}
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        self.server = psutil.Popen(
            [sys.executable, "-c", _SERVE], stdout=subprocess.PIPE, env=environment, **pipes
        )
        # Not in `end_process`, which another thread may call while this one still reads.
        weakref.finalize(self, _close, self.server.stdout, self.server.stdin)
        # The pipe closes even if this worker is killed outright, and the shell then ends the server's group.
        guard = ["sh", "-c", f"read _; kill -9 -{self.server.pid} 2>/dev/null"]
        self.guard = subprocess.Popen(guard, **pipes) if os.name == "posix" else None

    def ask(self, request: Any) -> Any:
        try:
            self.server.stdin.write(pickle.dumps(dumps(request)))
            self.server.stdin.flush()
            failure, answer, notes = pickle.loads(pickle.load(self.server.stdout))
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            status = self.server.wait()
            end_process()
            if status == _KILLED:
                raise OutOfMemory from None
            how = f"by signal {-status}" if status < 0 else f"with status {status}"
            raise Explained(f"its process ended {how}") from None
        for text in notes:
            Noted.note(text)
        if failure:
            raise Explained(failure)
        return answer

    def family(self) -> list[psutil.Process]:
        with suppress(psutil.Error):
            return [self.server, *self.server.children(recursive=True)]
        return []


def _close(*pipes: Any) -> None:
    with suppress(BrokenPipeError):
        for pipe in pipes:
            pipe.close()


def is_ready(run: str) -> bool:
    process = _processes.get(threading.get_ident())
    return process is not None and process.run == run


def start_process(run: str, functions: Mapping[Any, Any]) -> None:
    """Give this thread a process that has loaded `functions`."""
    end_process()
    process = _processes[threading.get_ident()] = _Process()
    try:
        process.ask(functions)
    except Explained:  # a worker in the caller's own process may have modules that cannot be imported anew
        modules = {inspect.getmodule(own.function) for own in functions.values()}
        for module in filter(None, modules):
            cloudpickle.register_pickle_by_value(module)
        process.ask(functions)
    process.run = run


def in_process(run: str) -> Callable[[Any], Any] | None:
    """How to ask this thread's process for a call, if it has one. That process itself has none."""
    return _processes[threading.get_ident()].ask if is_ready(run) else None


def end_process(thread: int | None = None) -> None:
    """Kill that of `thread`, by default this one, and whatever it has started."""
    if process := _processes.pop(thread or threading.get_ident(), None):
        for member in process.family():
            with suppress(psutil.Error):
                member.kill()
        if process.guard:
            process.guard.communicate()
        process.server.wait()


def memory_used(thread: int) -> int:
    """By the thread's process, which Dask does not count as its worker's."""
    with suppress(KeyError, psutil.Error):
        return sum(member.memory_info().rss for member in _processes[thread].family())
    return 0


@one_blas_thread()
def serve() -> None:
    """Take the functions, and then calls to them. What they read or print must keep clear of the pipes."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    functions = None
    with suppress(EOFError):
        while message := pickle.load(requests):
            notes, answer = Noted(), None
            try:
                request = pickle.loads(message)
                if functions is None:
                    functions = request
                else:
                    answer = notes.during(functions[request[0]].call, *request[1:])
                reply = dumps(("", answer, list(notes)))
            except (Exception, SystemExit) as error:
                reply = pickle.dumps((explain(error), None, list(notes)))
            sys.stdout.flush()
            answers.write(pickle.dumps(reply))
            answers.flush()
