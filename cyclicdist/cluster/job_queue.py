"""Talking to the queue. dask-jobqueue writes the job scripts, and names the commands that are run here.

Its own way of running them discards the reason for a refusal, and then waits for the refused job for ever.
"""

import asyncio
import os
import re
import shlex
import subprocess
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO

from distributed import Security

from cyclicdist.cluster.cluster_file import JOB_NAME, ClusterFile

# Slurm's states of a job that has ended. The first are no fault of the job's.
EVICTED = ("BOOT_FAIL", "NODE_FAIL", "PREEMPTED")
ENDED = (*EVICTED, "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "OUT_OF_MEMORY", "TIMEOUT")
PATIENCE_SECONDS = 20
LOG_LINES = 12


class Refused(Exception):
    """A command of the queue failed. The message is all that it said."""


class JobQueue:
    """Submits jobs whose workers join the scheduler at `address`."""

    def __init__(self, file: ClusterFile, address: str, security: Security | None) -> None:
        self.file, self._address = file, address
        self._options = file.job_options() | (
            {"security": security, "protocol": "tls://"} if security else {}
        )
        self._log_folder = Path(file.setting("log_directory") or "")

    async def submit(self, name: str) -> str:
        """Submit a job whose workers are called after `name`, and give the queue's number for it."""
        job = self.file.job_class(self._address, name, **self._options)
        command = shlex.split(job.submit_command)
        with job.job_file() as path, open(path) as script:
            if getattr(job, "use_stdin", False):  # only so does LSF read the script's options
                said = await _run(command, script)
            else:
                said = await _run([*command, path])
        if (match := re.search(job.job_id_regexp, said)) is None:
            raise Refused(said.strip() or "it gave no job number")
        return match["job_id"]

    async def cancel(self, number: str) -> None:
        with suppress(Refused):  # the job has ended already
            await _run([*shlex.split(self.file.job_class.cancel_command), number])

    async def ended(self) -> dict[str, str]:
        """The states of the user's jobs that have lately ended, by number. Only Slurm is asked."""
        if self.file.kind != "slurm":
            return {}
        command = ["squeue", "--noheader", "--format=%i %T", f"--states={','.join(ENDED)}"]
        try:
            said = await _run([*command, f"--user={os.getuid()}"], timeout=PATIENCE_SECONDS)
        except Refused:
            return {}
        return dict(line.strip().partition(" ")[::2] for line in said.splitlines())

    def quote_log(self, number: str) -> str:
        """The last lines that a Slurm job wrote, or else where to look for them."""
        for path in (self._log_folder / f"{JOB_NAME}-{number}.err", Path(f"slurm-{number}.out")):
            with suppress(OSError):
                if lines := path.read_text(errors="replace").strip().splitlines()[-LOG_LINES:]:
                    return "\n    ".join([f"{path} ends:", *lines])
        where = self._log_folder if self._log_folder.name else "the current folder"
        return f"Job {number} left no log in {where}."


async def _run(
    command: list[str], stdin: IO[str] | int = subprocess.DEVNULL, timeout: float | None = None
) -> str:
    """What the command prints. It runs in a thread, since cancelling one of asyncio's own can hang."""
    run = partial(subprocess.run, stdin=stdin, capture_output=True, text=True, errors="replace")
    try:
        ended = await asyncio.to_thread(run, command, timeout=timeout)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise Refused(str(error)) from error
    if ended.returncode:
        said = f"{ended.stderr.strip()}\n{ended.stdout.strip()}".strip()
        raise Refused(said or f"exit status {ended.returncode}")
    return ended.stdout
