"""Workers as jobs of Slurm, PBS, SGE or LSF, described by a cluster file."""

import asyncio
import logging
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from dask.utils import parse_bytes
from distributed import Security, SpecCluster
from pydantic import PositiveInt

from cyclicdist.cluster.local import DASHBOARD, started
from cyclicdist.cluster.toml_keys import Keys, read_toml, validate
from cyclicdist.errors import InputError, import_extra

# Longer than a nanny takes to restart a worker, and shorter than Dask's own lost-worker timeout.
GONE_SECONDS = 10


class ClusterFile(Keys):
    kind: Literal["slurm", "pbs", "sge", "lsf"]
    max_jobs: PositiveInt
    cores: PositiveInt
    memory: str
    walltime: str
    host: str | None = None
    tls: bool = True
    # The rest are dask-jobqueue's, under its names.
    queue: str | None = None
    account: str | None = None
    interface: str | None = None
    python: str | None = None
    resource_spec: str | None = None
    job_script_prologue: list[str] | None = None
    job_extra_directives: list[str] | None = None
    job_directives_skip: list[str] | None = None
    log_directory: str | None = None
    local_directory: str | None = None
    shared_temp_directory: str = "."

    @property
    def seconds(self) -> int:
        """The walltime. The schedulers read shorter forms differently, so only the full one is taken."""
        match = re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", self.walltime)
        days, hours, minutes, seconds = (int(part or 0) for part in match.groups()) if match else (0, 0, 0, 0)
        total = ((24 * days + hours) * 60 + minutes) * 60 + seconds
        if not total:
            raise InputError(f'walltime must look like "02:00:00" or "1-12:00:00", not {self.walltime!r}.')
        return total

    @property
    def cluster_class(self) -> Any:
        module = import_extra("dask_jobqueue", "cluster", "--cluster")
        return getattr(module, f"{self.kind.upper()}Cluster")

    def job_options(self) -> dict[str, Any]:
        own = {"kind", "max_jobs", "host", "tls", "shared_temp_directory"}
        options = self.model_dump(exclude=own, exclude_none=True)
        if self.account and self.kind in ("sge", "lsf"):
            options["project"] = options.pop("account")
        minutes, seconds = divmod(self.seconds, 60)
        walltime = f"{minutes // 60:02}:{minutes % 60:02}" + ("" if self.kind == "lsf" else f":{seconds:02}")
        # Workers leave at 80 to 90% of the walltime. Were they killed, Dask would blame their tasks.
        arguments = [
            "--lifetime",
            f"{0.85 * self.seconds:.0f}s",
            "--lifetime-stagger",
            f"{0.05 * self.seconds:.0f}s",
        ]
        arguments += ["--dashboard-address", DASHBOARD]
        if self.host in ("localhost", "127.0.0.1"):
            arguments += ["--host", "127.0.0.1"]
        return options | {
            "walltime": walltime,
            "processes": self.cores,
            "job_name": "cyclicdist-worker",
            "worker_extra_args": arguments,
        }


def read_cluster_file(path: str | PathLike[str]) -> ClusterFile:
    file = validate(ClusterFile, read_toml(path), path)
    if not re.fullmatch(r"[\d.]+ ?[kKMGT]i?B", file.memory) or not parse_bytes(file.memory):
        raise InputError(f'memory must look like "16GB", not {file.memory!r}.')
    if file.host and file.interface:
        raise InputError(f"{path} gives both host and interface. Keep one.")
    if file.resource_spec and file.kind not in ("pbs", "sge"):
        raise InputError("resource_spec applies only to PBS and SGE. Use job_extra_directives.")
    file.job_options()  # refuses a bad walltime
    return file


def job_script(file: ClusterFile) -> str:
    """What would be submitted for each job. Nothing is started or written."""
    options = file.job_options() | {"protocol": "tls://" if file.tls else "tcp://"}
    if file.tls:
        options["security"] = Security(tls_ca_file="CA_FILE", tls_worker_key="KEY", tls_worker_cert="CERT")
    with tempfile.TemporaryDirectory() as scratch:  # because a job makes its log directory at once
        logs = scratch if file.log_directory else None
        job = file.cluster_class.job_cls(
            f"{options['protocol']}SCHEDULER", "NAME", **options | {"log_directory": logs}
        )
        return str(job.job_script()).replace(scratch, file.log_directory or "")


@contextmanager
def job_cluster(file: ClusterFile) -> Iterator[SpecCluster]:
    """Between one and `max_jobs` jobs, as the work demands. All are cancelled on leaving."""
    submit = file.cluster_class.job_cls.submit_command.split()[0]
    if shutil.which(submit) is None:
        raise InputError(f"{submit} is not found. Run this where {file.kind} jobs can be submitted.")
    with ExitStack() as stack:
        keys = None
        if file.tls:  # the folder and the keys in it are readable by their owner alone
            parent = Path(file.shared_temp_directory).expanduser().absolute()
            keys = stack.enter_context(tempfile.TemporaryDirectory(prefix=".cyclicdist-keys-", dir=parent))
        cluster = file.cluster_class(
            security=Security.temporary() if file.tls else None,
            shared_temp_directory=keys,
            scheduler_options={"dashboard_address": DASHBOARD} | ({"host": file.host} if file.host else {}),
            silence_logs=logging.CRITICAL,
            **file.job_options(),
        )
        stack.enter_context(cluster)
        try:
            cluster.scale(jobs=1)
            cluster.sync(started, cluster)
        except RuntimeError as error:
            raise InputError(
                f"{submit} refused the job: {str(error).rpartition('stderr:')[2].strip()}"
            ) from None
        # Only a window of tasks is ever submitted, so ask for a worker for each of them, however short.
        cluster.adapt(minimum_jobs=1, maximum_jobs=file.max_jobs, target_duration="50ms", wait_count=30)
        reaper = asyncio.run_coroutine_threadsafe(_forget_ended_jobs(cluster), cluster.loop.asyncio_loop)
        stack.callback(reaper.cancel)
        yield cluster


async def _forget_ended_jobs(cluster: SpecCluster) -> None:
    """Dask goes on counting a job whose workers have all expired, and so would never replace it."""
    last_seen: dict[str, float] = {}
    while True:
        present = {worker.name for worker in cluster.scheduler.workers.values()}
        for job, spec in cluster.worker_spec.items():
            if any(job + suffix in present for suffix in spec.get("group", [""])):
                last_seen[job] = time.monotonic()
        if ended := [job for job, seen in last_seen.items() if time.monotonic() - seen > GONE_SECONDS]:
            last_seen = {job: seen for job, seen in last_seen.items() if job not in ended}
            with suppress(RuntimeError):  # a refused submission, which the next round of scaling repeats
                await cluster.scale_down(ended)
        await asyncio.sleep(0.5)
