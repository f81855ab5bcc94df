"""Talking to the queue: dask-jobqueue's jobs, made to say why they are refused."""

import asyncio
import os
import shlex
from typing import Any

from distributed.deploy.spec import ProcessInterface

SLURM_ENDED = "BOOT_FAIL,CANCELLED,COMPLETED,DEADLINE,FAILED,NODE_FAIL,OUT_OF_MEMORY,TIMEOUT"
PATIENCE_SECONDS = 20


class _Refusable(ProcessInterface):
    """A job that the queue refuses ends at once and says why. Dask would wait for it for ever."""

    refusal: str | None = None
    submit_command: str

    async def start(self) -> None:
        try:
            await super().start()
        except (RuntimeError, ValueError, OSError) as error:
            self.refusal = str(error)
            await ProcessInterface.start(self)

    async def close(self) -> None:
        await super().close()
        await ProcessInterface.close(self)

    async def _submit_job(self, script: str) -> str:
        """dask-jobqueue's own discards what LSF says."""
        command = shlex.split(self.submit_command)
        if getattr(self, "use_stdin", False):
            with open(script) as file:
                return await _output(command, file)
        return await _output([*command, script])


def refusable(job_class: type) -> type:
    return type("Job", (_Refusable, job_class), {})


async def ended_jobs(kind: str) -> set[str]:
    """The numbers of the user's jobs that have lately ended. Only Slurm is asked."""
    if kind != "slurm":
        return set()
    command = [
        "squeue",
        "--noheader",
        "--format=%i",
        f"--states={SLURM_ENDED}",
        f"--user={os.getuid()}",
    ]
    try:
        return set((await asyncio.wait_for(_output(command), PATIENCE_SECONDS)).split())
    except (RuntimeError, OSError):
        return set()


async def _output(command: list[str], stdin: Any = asyncio.subprocess.DEVNULL) -> str:
    """What the command prints. If it fails, all that it says is raised."""
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(*command, stdin=stdin, stdout=pipe, stderr=pipe)
    out, err = (text.decode(errors="replace") for text in await process.communicate())
    if process.returncode:
        raise RuntimeError(f"{err.strip()}\n{out.strip()}".strip() or f"exit status {process.returncode}")
    return out
