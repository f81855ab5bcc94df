"""Showing a run's progress: a bar on a terminal or in a notebook, and a line now and then in a log."""

import time
from collections.abc import Iterable
from datetime import timedelta
from importlib.util import find_spec

from distributed import Client
from rich.console import Console
from rich.progress import BarColumn, Progress, TimeElapsedColumn

from cyclicdist.study.plan import Plan, cost
from cyclicdist.study.schedule import Finished

LOG_SECONDS = 30


def plain_console(stderr: bool = False, quiet: bool = False) -> Console:
    """Text from specs and errors is shown as it is, never read as markup."""
    return Console(stderr=stderr, quiet=quiet, markup=False, highlight=False, emoji=False, soft_wrap=True)


def show_progress(console: Console, client: Client, plan: Plan, batches: Iterable[Finished]) -> None:
    """Consume `batches`, and show how far they have come."""
    console.print(f"Dashboard: {client.dashboard_link if find_spec('bokeh') else 'none (pip install bokeh)'}")
    live = bool(find_spec("ipywidgets") if console.is_jupyter else console.is_terminal) and not console.quiet
    # A repetition's cells may finish apart, so each bears an equal share of its cost.
    shares = {(t.setting, t.rep): cost(t, plan.spec) / max(len(t.estimators), 1) for t in plan.tasks}
    total, spent, cells, failed = sum(cost(task, plan.spec) for task in plan.tasks), 0.0, 0, 0
    started = logged = time.monotonic()
    columns = (BarColumn(), TimeElapsedColumn(), "{task.description}")
    with Progress(*columns, console=console, disable=not live, refresh_per_second=2) as progress:
        bar, to_compute = progress.add_task("", total=total), plan.to_compute
        for batch in batches:
            spent += sum(shares[t.setting, t.rep] * max(len(t.estimators), 1) for t, _ in batch)
            cells += sum(len(saved) for _, saved in batch)
            failed += sum(record.status == "failed" for _, saved in batch for record in saved)
            now = time.monotonic()
            text = f"{cells:,}/{to_compute:,} cells" + (f", {failed:,} failed" if failed else "")
            if not batch and not client.nthreads():
                started += 1  # time in a queue says nothing of the pace
                text += ", waiting for workers"
            elif spent and cells < to_compute:
                text += (
                    f", about {timedelta(seconds=round(max(0, (now - started) * (total / spent - 1))))} left"
                )
            progress.update(bar, completed=spent, description=text)
            if not live and (now - logged > LOG_SECONDS or (batch and cells == to_compute)):
                console.print(text)
                logged = now
