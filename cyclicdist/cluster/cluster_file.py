"""The cluster file, which describes the jobs to submit to Slurm, PBS, SGE or LSF."""

import math
import re
import signal
import sys
import tempfile
from functools import cache
from os import PathLike
from types import ModuleType
from typing import Any, Literal

import dask.config
from dask.utils import parse_bytes
from distributed import Security
from pydantic import PositiveInt

from cyclicdist.cluster.local import DASHBOARD, WORKER_CONFIG
from cyclicdist.errors import InputError, import_extra
from cyclicdist.toml_keys import Keys, read_toml, validate

# Shares of the walltime, between which workers leave. Were they killed, Dask would blame their tasks.
EARLIEST_LEAVING, LATEST_LEAVING = 0.8, 0.9
JOB_NAME = "cyclicdist-worker"


class ClusterFile(Keys):
    kind: Literal["slurm", "pbs", "sge", "lsf"]
    max_jobs: PositiveInt
    cores: PositiveInt
    memory: str
    walltime: str
    host: str | None = None
    tls: bool = True
    parallel_environment: str | None = None  # SGE's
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
        return getattr(_dask_jobqueue(), f"{self.kind.upper()}Cluster")

    @property
    def job_class(self) -> Any:
        """It writes the scripts, and names the queue's commands."""
        return self.cluster_class.job_cls

    def job_options(self) -> dict[str, Any]:
        own = {"kind", "max_jobs", "host", "tls", "parallel_environment", "shared_temp_directory"}
        options = self.model_dump(exclude=own, exclude_none=True)
        if self.account and self.kind in ("sge", "lsf"):
            options["project"] = options.pop("account")
        # LSF counts in minutes. Rounded down, its limit could come before the workers have left.
        minutes, seconds = divmod(self.seconds + (59 if self.kind == "lsf" else 0), 60)
        walltime = f"{minutes // 60:02}:{minutes % 60:02}" + ("" if self.kind == "lsf" else f":{seconds:02}")
        stagger = (LATEST_LEAVING - EARLIEST_LEAVING) / 2 * self.seconds
        lifetime = LATEST_LEAVING * self.seconds - stagger
        arguments = ["--lifetime", f"{lifetime:.0f}s", "--lifetime-stagger", f"{stagger:.0f}s"]
        arguments += ["--dashboard-address", DASHBOARD]
        if self.host in ("localhost", "127.0.0.1"):
            arguments += ["--host", "127.0.0.1"]
        if self.kind == "sge":
            options["job_extra_directives"] = self._sge_directives()
        # `env` works in any shell, and SGE may run the script in csh.
        settings = [f"DASK_{key.upper().replace('.', '__')}={value}" for key, value in WORKER_CONFIG.items()]
        return options | {
            "python": " ".join(["env", *settings, self.setting("python") or sys.executable]),
            "walltime": walltime,
            "processes": self.cores,
            "job_name": JOB_NAME,
            "worker_extra_args": arguments,
        }

    def setting(self, key: str) -> Any:
        """The file's value, or else that in Dask's own configuration, as dask-jobqueue would choose."""
        configured = f"jobqueue.{self.job_class.config_name}.{key}"
        return dask.config.get(configured, None) if getattr(self, key) is None else getattr(self, key)

    def _sge_directives(self) -> list[str]:
        """dask-jobqueue asks SGE for neither cores nor memory. Add whichever the user has not asked for."""
        given = list(self.setting("job_extra_directives") or [])
        resources = [self.setting("resource_spec") or "", *(line for line in given if "-l" in line.split())]
        added = []
        if (self.cores > 1 or self.parallel_environment) and not any("-pe" in line.split() for line in given):
            added.append(f"-pe {self.parallel_environment or 'smp'} {self.cores}")
        if not re.search(r"(mem|rss|data|ram|\bvf)\w*=", " ".join(resources)):
            # For each core. Every SGE knows mem_free, and unlike h_vmem it does not count address space.
            added.append(f"-l mem_free={math.ceil(parse_bytes(self.memory) / self.cores / 2**20)}M")
        skipped = self.setting("job_directives_skip") or []
        return [line for line in added if not any(skip in line for skip in skipped)] + given


@cache
def _dask_jobqueue() -> ModuleType:
    """Imported without its handler for Ctrl-C, which would replace the caller's and exit with status 0."""
    install = signal.signal
    signal.signal = lambda number, handler: signal.getsignal(number)  # type: ignore[assignment]
    try:
        return import_extra("dask_jobqueue", "cluster", "--cluster")
    finally:
        signal.signal = install


def read_cluster_file(path: str | PathLike[str]) -> ClusterFile:
    file = validate(ClusterFile, read_toml(path), path)
    if not re.fullmatch(r"[\d.]+ ?[kKMGT]i?B", file.memory) or not parse_bytes(file.memory):
        raise InputError(f'memory must look like "16GB", not {file.memory!r}.')
    if file.host and file.interface:
        raise InputError(f"{path} gives both host and interface. Keep one.")
    if file.resource_spec and file.kind not in ("pbs", "sge"):
        raise InputError("resource_spec applies only to PBS and SGE. Use job_extra_directives.")
    if file.parallel_environment and file.kind != "sge":
        raise InputError("parallel_environment applies only to SGE.")
    file.job_options()  # refuses a bad walltime
    return file


def job_script(file: ClusterFile) -> str:
    """What would be submitted for each job. Nothing is started or written."""
    options = file.job_options() | {"protocol": "tls://" if file.tls else "tcp://"}
    if file.tls:
        options["security"] = Security(tls_ca_file="CA_FILE", tls_worker_key="KEY", tls_worker_cert="CERT")
    with tempfile.TemporaryDirectory() as scratch:  # because a job makes its log directory at once
        logs = scratch if file.log_directory else None
        job = file.job_class(f"{options['protocol']}SCHEDULER", "NAME", **options | {"log_directory": logs})
        return str(job.job_script()).replace(scratch, file.log_directory or "")
