"""One run at a time in a folder.

Cluster file systems and object stores have no lock in common, so a run writes a lease of its own and then
looks for others. Of two that start together, at least one sees the other.
"""

import json
import os
import random
import re
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from cyclicdist.errors import InputError
from cyclicdist.storage.folder import Folder

LEASE = re.compile(r"lock-[0-9a-f]{12}\.json")
RENEWAL_SECONDS = 10
EXPIRY_SECONDS = 60


@contextmanager
def locked(folder: Folder) -> Iterator[str]:
    """Hold the folder, and give the lease's file name."""
    name = f"lock-{uuid.uuid4().hex[:12]}.json"
    released = threading.Event()

    def keep_renewing() -> None:
        while not released.wait(RENEWAL_SECONDS):
            with suppress(OSError):  # the run meets the same trouble when it saves a cell, and reports it
                _write_lease(folder, name)

    renewer = threading.Thread(target=keep_renewing, daemon=True)
    renewer.start()
    try:
        _acquire(folder, name)
        yield name
    finally:
        released.set()
        renewer.join()
        with suppress(OSError):
            folder.remove([name])


def holder(folder: Folder, besides: str = "") -> str | None:
    """Who is running in the folder now, in words."""
    for name in _leases(folder, besides):
        with suppress(ValueError, KeyError, TypeError):  # a damaged lease holds nothing
            lease = json.loads(folder.read(name) or b"")
            if _is_alive(lease):
                return f"process {lease['pid']} on {lease['host']}"
    return None


def _acquire(folder: Folder, name: str) -> None:
    for _ in range(4):
        _write_lease(folder, name)
        seen = _leases(folder, name)
        if (other := holder(folder, name)) is None:
            folder.remove(seen)
            return
        folder.remove([name])
        time.sleep(random.uniform(0, 0.25))  # so that two which saw each other do not both give up
    raise InputError(
        f"{folder} is in use by another run ({other}). Wait for it, or choose another folder. "
        f"If that run has died, its lock lapses within {EXPIRY_SECONDS} seconds."
    )


def _leases(folder: Folder, besides: str) -> list[str]:
    return [name for name in folder.names() if LEASE.fullmatch(name) and name != besides]


def _write_lease(folder: Folder, name: str) -> None:
    lease = {"host": socket.gethostname(), "pid": os.getpid(), "renewed": time.time()}
    folder.write(name, json.dumps(lease).encode())


def _is_alive(lease: dict[str, Any]) -> bool:
    if time.time() - lease["renewed"] > EXPIRY_SECONDS:
        return False
    if lease["host"] != socket.gethostname():
        return True
    try:
        return psutil.Process(lease["pid"]).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
