"""What is known of a cluster that a run started itself, and lending all its memory to one task."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import cloudpickle
from distributed import Client, Worker, WorkerPlugin

from cyclicdist.core.resources import format_bytes


@dataclass
class Allocation:
    """The run sets `demand`, and whatever supplies the workers sets `fault`."""

    memory: int  # in bytes: the machine's or one job's, of which each worker has an equal share
    remedy: str  # how to get more
    demand: int = 0  # how many workers the run could keep busy
    fault: str | None = None  # why no more workers will come

    def attach(self, cluster: Any) -> None:
        cluster.allocation = self


def allocation_of(client: Client) -> Allocation | None:
    return getattr(client.cluster, "allocation", None)


@contextmanager
def whole_memory(client: Client) -> Iterator[str]:
    """For a task that runs alone, let any worker use the memory of its whole machine or job.

    Gives the reason to record if the task kills its worker even so. Somebody else's cluster keeps its limits.
    """
    died = "its worker died each time it ran, as happens when memory runs out. It was tried alone"
    if (allocation := allocation_of(client)) is None:
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        limit = max((worker["memory_limit"] for worker in workers), default=0)
        size = f", with {format_bytes(limit)}" if limit else ""
        yield f"{died}{size}. For more, start the workers with a higher memory limit."
        return
    reason = f"{died}, with {format_bytes(allocation.memory)}. For more, {allocation.remedy}."
    try:
        client.register_plugin(_MemoryLimit(allocation.memory))
    except OSError:
        pass  # a worker that has just died cannot answer, and the others have it all the same
    except AttributeError:
        reason = f"{died}, with one worker's share of the memory. For more, use fewer workers."
    try:
        yield reason
    finally:
        with suppress(Exception):  # the scheduler may be gone, and its workers with it
            client.unregister_worker_plugin(_MemoryLimit.name)


class _MemoryLimit(WorkerPlugin):
    """A plugin reaches the workers that restart or join later, too.

    The limit is enforced by the worker's nanny, the process that watches it and restarts it. Dask has no
    public way to change it, and should `memory_manager` go, only this loan of memory goes with it.
    """

    name = "cyclicdist-memory-limit"

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.raising: asyncio.Future[None] | None = None

    def setup(self, worker: Worker) -> None:
        self.share = worker.memory_manager.memory_limit
        # Not awaited, because a new nanny answers only once its worker has started.
        self.raising = asyncio.ensure_future(_set_limit(worker, self.limit))

    async def teardown(self, worker: Worker) -> None:
        if self.raising is not None:
            with suppress(OSError):  # the nanny may be closing
                await self.raising
                await _set_limit(worker, self.share)


async def _set_limit(worker: Worker, limit: int | None) -> None:
    def on_nanny(dask_worker: Any) -> None:  # a closure travels by value, so the nanny imports nothing
        dask_worker.memory_manager.memory_limit = limit

    worker.memory_manager.memory_limit = limit
    await worker.rpc(worker.nanny).run(function=cloudpickle.dumps(on_nanny))
