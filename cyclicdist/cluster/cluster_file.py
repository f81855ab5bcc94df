"""The cluster file, which describes the jobs to submit to Slurm, PBS, SGE or LSF."""

import re
import tempfile
from os import PathLike
from typing import Any, Literal

from dask.utils import parse_bytes
from distributed import Security
from pydantic import PositiveInt

from cyclicdist.cluster.local import DASHBOARD
from cyclicdist.errors import InputError, import_extra
from cyclicdist.toml_keys import Keys, read_toml, validate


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
