"""Workers as jobs of Slurm, PBS, SGE or LSF, replaced as they expire."""

import logging
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dask.config
from dask.utils import parse_bytes
from distributed import Security, SpecCluster

from cyclicdist.cluster.allocation import Allocation
from cyclicdist.cluster.cluster_file import ClusterFile
from cyclicdist.cluster.job_queue import JobQueue, Refused
from cyclicdist.cluster.local import DASHBOARD, QUIET_CONFIG, interrupts_held, quieten
from cyclicdist.cluster.scaling import JobScaler
from cyclicdist.errors import InputError


@contextmanager
def job_cluster(file: ClusterFile) -> Iterator[SpecCluster]:
    """Between one and `max_jobs` jobs, as the work demands. All are cancelled on leaving."""
    submit = file.job_class.submit_command.split()[0]
    if shutil.which(submit) is None:
        raise InputError(f"{submit} is not found. Run this where {file.kind} jobs can be submitted.")
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(QUIET_CONFIG))
        security = stack.enter_context(_keys(file.shared_temp_directory)) if file.tls else None
        listening = {"dashboard_address": DASHBOARD} | ({"host": file.host} if file.host else {})
        with interrupts_held():  # or one could end sbatch or scancel halfway, and leave a job behind
            try:
                cluster = file.cluster_class(  # for its scheduler, set up as Dask's configuration says
                    security=security,
                    scheduler_options=listening,
                    silence_logs=logging.CRITICAL,
                    **file.job_options(),
                )
            except RuntimeError as error:
                raise InputError(f"{error}\nCheck the cluster file's host or interface.") from None
            stack.enter_context(cluster)
        cluster.sync(quieten, cluster.scheduler)
        allocation = Allocation(parse_bytes(file.memory), "raise the cluster file's memory")
        allocation.attach(cluster)
        scaler = JobScaler(cluster.scheduler, JobQueue(file, cluster.scheduler_address, security), allocation)
        stack.callback(cluster.sync, scaler.close)
        try:
            cluster.sync(scaler.start)
        except Refused as refusal:
            raise InputError(f"{submit} refused the job: {refusal}") from None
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
