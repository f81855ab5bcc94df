"""Keeping as many jobs as the work demands.

Dask's adaptive scaling counts workers, and to retire one it cancels a whole job, with the fits that its other
workers are running. Here the unit is the job. One that is busy or still queued is never released.
"""

import asyncio
import itertools
import math
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from distributed import SpecCluster

from cyclicdist.cluster.cluster_file import LATEST_LEAVING, ClusterFile
from cyclicdist.cluster.jobs import ended_jobs

TICK_SECONDS = 0.5
IDLE_SECONDS = 30  # a job is released when it has had no task for this long
GONE_SECONDS = 10  # longer than a worker takes to restart, and shorter than Dask's lost-worker timeout
QUEUE_SECONDS = 15  # between questions to the queue, and between submissions that it refuses
FALSE_STARTS = 3  # jobs that may end before any worker has joined, until the fault is surely in the job


@dataclass
class _Running:
    """When a job's first worker joined, when it last had a worker, and when it last had a task."""

    started: float
    seen: float
    busy: float


class JobScaler:
    """Its coroutines run in the cluster's event loop, where the scheduler's state can be read."""

    def __init__(self, cluster: SpecCluster, file: ClusterFile) -> None:
        self.cluster, self.scheduler, self.file = cluster, cluster.scheduler, file
        self.running: dict[str, _Running] = {}
        self.false_starts, self.any_joined = 0, False
        self._numbers = itertools.count()
        self._refused_at, self._asked_at = -math.inf, time.monotonic()

    async def submit(self) -> str | None:
        """Submit one job. If the queue refuses it, give the reason."""
        name = f"job{next(self._numbers)}"
        self.cluster.worker_spec[name] = self.cluster.new_spec
        await asyncio.shield(self.cluster)  # given up halfway, it would leave a job that nothing cancels
        if (refusal := self.cluster.workers[name].refusal) is not None:
            self._refused_at = time.monotonic()
            await self._cancel(name)
        return refusal

    async def keep_scaling(self) -> None:
        while True:
            with suppress(Exception):  # a passing fault of the queue or a worker must not end all scaling
                await self.step()
            await asyncio.sleep(TICK_SECONDS)

    async def step(self) -> None:
        self._observe()
        await self._drop_ended()
        await self._drop_false_starts()
        await self._release_idle()
        # One at a time, so that a quota costs one refusal, and never so many that the rest goes unwatched.
        until = time.monotonic() + TICK_SECONDS
        while len(self.cluster.worker_spec) < self._wanted() and (now := time.monotonic()) < until:
            if now - self._refused_at < QUEUE_SECONDS:
                break
            await self.submit()

    def failure(self) -> str | None:
        """Why no worker will ever come, if that is plain."""
        if self.any_joined or self.false_starts < FALSE_STARTS:
            return None
        logs = self.file.log_directory or "the current folder"
        return (
            f"{self.false_starts} jobs ended before any worker joined. Their logs, in {logs}, say why. Check "
            "the cluster file's python, job_script_prologue, and host or interface."
        )

    def _wanted(self) -> int:
        """A worker for every task that could run. The driver submits only a window of them."""
        tasks = len(self.scheduler.queued) + len(self.scheduler.unrunnable)
        tasks += sum(len(worker.processing) for worker in self.scheduler.workers.values())
        return min(max(math.ceil(tasks / self.file.cores), 1), self.file.max_jobs)

    def _workers(self, job: str) -> list[Any]:
        return [worker for worker in self.scheduler.workers.values() if _job_of(worker) == job]

    def _observe(self) -> None:
        now = time.monotonic()
        for worker in self.scheduler.workers.values():
            if (job := _job_of(worker)) in self.cluster.worker_spec:
                self.any_joined = True
                times = self.running.setdefault(job, _Running(now, now, now))
                times.seen = now
                if worker.processing:
                    times.busy = now

    async def _drop_ended(self) -> None:
        """Dask goes on counting a job whose workers have all left, and so would never replace it."""
        now = time.monotonic()
        for job, times in list(self.running.items()):
            if now - times.started > LATEST_LEAVING * self.file.seconds:
                # A worker that was restarted counts its lifetime anew, and would stay until it is killed.
                await self._retire(job)
                await self._cancel(job)
            elif now - times.seen > GONE_SECONDS:
                await self._cancel(job)

    async def _drop_false_starts(self) -> None:
        """Jobs that ended, or were cancelled in the queue, with no worker ever seen."""
        unseen = {job.job_id: name for name, job in self.cluster.workers.items() if name not in self.running}
        if unseen and time.monotonic() - self._asked_at > QUEUE_SECONDS:
            self._asked_at = time.monotonic()
            for job_id in unseen.keys() & await ended_jobs(self.file.kind):
                self.false_starts += 1
                await self._cancel(unseen[job_id])

    async def _release_idle(self) -> None:
        for job, times in list(self.running.items()):
            # Queued jobs do not count: an idle job that runs is worth more than one that may start tomorrow.
            if time.monotonic() - times.busy > IDLE_SECONDS and len(self.running) > self._wanted():
                idle = not any(worker.processing for worker in self._workers(job))
                if idle and await self._retire(job):
                    await self._cancel(job)

    async def _retire(self, job: str) -> bool:
        """Move the results that the job's workers hold to other workers, and say whether all could go."""
        addresses = [worker.address for worker in self._workers(job)]
        await self.scheduler.retire_workers(addresses, close_workers=True)
        return not self._workers(job)

    async def _cancel(self, job: str) -> None:
        for worker in self._workers(job):  # so that their tasks are not blamed for their end
            await self.scheduler.remove_worker(worker.address, expected=True, stimulus_id=f"cancel-{job}")
        self.running.pop(job, None)
        await asyncio.shield(self.cluster.scale_down([job]))


def _job_of(worker: Any) -> str:
    """The workers of job7 are job7-0, job7-1 and so on, or job7 if there is only one."""
    return str(worker.name).partition("-")[0]
