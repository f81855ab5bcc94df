"""A bar for a long step. It shows only in a terminal or a notebook, and only once the step proves slow."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

QUIET_SECONDS = 2.0

_showing = threading.Lock()  # held by the outermost step, since a screen has room for one live display


@contextmanager
def progress(description: str, total: float | None = None) -> Iterator[Callable[..., None]]:
    """Give `advance(amount=1, total=None)`, to call as work is done. With no total, the bar only pulses.

    A step within another shows nothing, and neither does one off the main thread, such as a worker's.

    >>> with progress("Adding", total=3) as advance:
    ...     for _ in range(3):
    ...         advance()
    """
    main = threading.current_thread() is threading.main_thread()
    if not (main and _watched() and _showing.acquire(blocking=False)):
        yield lambda amount=1, total=None: None
        return
    from rich import progress as bars
    from rich.console import Console

    text = bars.TextColumn("{task.description}", markup=False)
    columns = text, bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeRemainingColumn()
    bar = bars.Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=4, redirect_stdout=False
    )
    task, timer = bar.add_task(description, total=total), threading.Timer(QUIET_SECONDS, bar.start)
    timer.start()
    try:
        yield lambda amount=1, total=None: bar.update(task, advance=amount, total=total)
    finally:
        timer.cancel()
        timer.join()
        bar.live.stop()
        _showing.release()


@contextmanager
def dask_progress(description: str) -> Iterator[None]:
    """Count the tasks that Dask's local schedulers finish within this block. Under a client, only pulse."""
    with progress(description) as advance:
        if threading.current_thread() is not threading.main_thread():
            yield  # Dask's callbacks are the whole process's, and not safe to change from two threads
            return
        from dask.callbacks import Callback

        tasks = 0

        def start(graph: Any, state: dict[str, Any]) -> None:
            nonlocal tasks
            tasks += len(state["ready"]) + len(state["waiting"])
            advance(0, total=tasks)

        with Callback(start_state=start, posttask=lambda *_: advance()):
            yield


def _watched() -> bool:
    if "ipykernel" in sys.modules:
        return find_spec("ipywidgets") is not None  # which rich needs to redraw in a notebook
    return sys.stderr is not None and sys.stderr.isatty()
