"""Workers as jobs of Slurm, PBS, SGE or LSF, replaced as they expire."""

import asyncio
import logging
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from distributed import Security, SpecCluster
from distributed.deploy.spec import ProcessInterface

from cyclicdist.cluster.cluster_file import ClusterFile
from cyclicdist.cluster.local import DASHBOARD, launch
from cyclicdist.errors import InputError

# Longer than a nanny takes to restart a worker, and shorter than Dask's own lost-worker timeout.
GONE_SECONDS = 10


class _Refusable(ProcessInterface):
    """A job that the queue refuses ends at once and says why. Dask would wait for it for ever."""

    refusal: str | None = None

    async def start(self) -> None:
        try:
            await super().start()
        except RuntimeError as error:
            self.refusal = str(error).rpartition("stderr:")[2].strip()
            await ProcessInterface.start(self)

    async def close(self) -> None:
        await super().close()
        await ProcessInterface.close(self)


@contextmanager
def job_cluster(file: ClusterFile) -> Iterator[SpecCluster]:
    """Between one and `max_jobs` jobs, as the work demands. All are cancelled on leaving."""
    submit = file.cluster_class.job_cls.submit_command.split()[0]
    if shutil.which(submit) is None:
        raise InputError(f"{submit} is not found. Run this where {file.kind} jobs can be submitted.")
    with ExitStack() as stack:
        cluster = file.cluster_class(
            job_cls=type("Job", (_Refusable, file.cluster_class.job_cls), {}),
            security=stack.enter_context(_keys(file.shared_temp_directory)) if file.tls else None,
            scheduler_options={"dashboard_address": DASHBOARD} | ({"host": file.host} if file.host else {}),
            silence_logs=logging.CRITICAL,
            **file.job_options(),
        )
        stack.enter_context(cluster)
        cluster.sync(launch, cluster, file.cores)
        for job in cluster.workers.values():
            if job.refusal is not None:
                raise InputError(f"{submit} refused the job: {job.refusal}")
        # Only a window of tasks is ever submitted, so ask for a worker for each of them, however short.
        cluster.adapt(minimum_jobs=1, maximum_jobs=file.max_jobs, target_duration="50ms", wait_count=30)
        reaper = asyncio.run_coroutine_threadsafe(_forget_ended_jobs(cluster), cluster.loop.asyncio_loop)
        stack.callback(reaper.cancel)
        yield cluster


@contextmanager
def _keys(shared: str) -> Iterator[Security]:
    """A new key and certificate, in files that the jobs can reach and only their owner can read."""
    made, parent = Security.temporary(), Path(shared).expanduser().absolute()
    with tempfile.TemporaryDirectory(prefix=".cyclicdist-keys-", dir=parent) as folder:
        files = {"key": Path(folder, "key.pem"), "cert": Path(folder, "cert.pem")}
        for part, path in files.items():
            path.touch(mode=0o600)
            path.write_text(getattr(made, f"tls_worker_{part}"))
        roles = ("client", "scheduler", "worker")
        paths = {f"tls_{role}_{part}": str(path) for role in roles for part, path in files.items()}
        yield Security(require_encryption=True, tls_ca_file=str(files["cert"]), **paths)


async def _forget_ended_jobs(cluster: SpecCluster) -> None:
    """Dask goes on counting a job whose workers have all expired, and so would never replace it."""
    last_seen: dict[str, float] = {}
    while True:
        present = {worker.name for worker in cluster.scheduler.workers.values()}
        for job, spec in cluster.worker_spec.items():
            if any(job + suffix in present for suffix in spec.get("group", [""])):
                last_seen[job] = time.monotonic()
            elif (
                getattr(cluster.workers.get(job), "refusal", None) is not None
            ):  # a quota, say: try again later
                last_seen.setdefault(job, time.monotonic())
        if ended := [job for job, seen in last_seen.items() if time.monotonic() - seen > GONE_SECONDS]:
            last_seen = {job: seen for job, seen in last_seen.items() if job not in ended}
            await cluster.scale_down(ended)
        await asyncio.sleep(0.5)
