"""Whether workers can do a run's work: the same package, sight of its folder, and the caller's functions."""

import pickle
import threading
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from distributed import Client, get_worker

from cyclicdist.cluster.allocation import allocation_of
from cyclicdist.errors import InputError
from cyclicdist.version import __version__


@dataclass(frozen=True)
class Requirements:
    witness: str  # the path or URL of a file that only this run has written, if they are to see one
    payload: bytes  # pickled by the driver: what every task needs
    version: str = __version__


def check_workers(client: Client, requirements: Requirements) -> Iterator[None]:
    """Wait for a first worker, yielding each second, and then refuse if any that has joined is unfit."""
    probe = _make_probe(requirements)
    # A task, because an adaptive cluster may start no worker until there is one.
    first = client.submit(probe, key=f"check-{uuid.uuid4().hex}")
    answered = threading.Event()
    first.add_done_callback(lambda _: answered.set())
    allocation = allocation_of(client)
    while not answered.wait(1):
        if allocation and allocation.fault:
            raise InputError(allocation.fault)
        yield
    answers = client.run(probe, on_error="ignore") or {"the first to join": first.result()}
    unfit = defaultdict(list)
    for worker, problem in answers.items():
        if problem:
            unfit[problem].append(worker)
    if unfit:
        lines = [
            f"{', '.join(workers[:3])}{', ...' * (len(workers) > 3)}: {why}" for why, workers in unfit.items()
        ]
        count = sum(map(len, unfit.values()))
        raise InputError("\n  ".join([f"{count} of {len(answers)} workers cannot take part:", *lines]))


@lru_cache(maxsize=2)
def check_worker(requirements: Requirements) -> Any:
    """On a worker, which may have joined late: the payload, if the worker is fit."""
    if problem := _make_probe(requirements)():
        raise InputError(f"The worker {get_worker().address} cannot take part: {problem}")
    try:
        return pickle.loads(requirements.payload)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"The worker {get_worker().address} cannot load your functions: {error}. Install their module "
            "there, send it with client.upload_file, or define them in the script that calls run."
        ) from None


def _make_probe(requirements: Requirements) -> Callable[[], str]:
    """A closure travels by value, so it runs on a worker that lacks this package too."""
    witness, version = requirements.witness, requirements.version

    def probe() -> str:
        try:
            from cyclicdist.version import __version__ as found
        except ImportError as error:
            return f"cyclicdist is not installed there ({error}). Install version {version}."
        if found != version:
            return f"it has cyclicdist {found}, and the driver has {version}. Install the same on both."
        from cyclicdist.storage.folder import Folder

        folder, _, name = witness.rpartition("/")
        try:
            if not witness or Folder(folder).read(name) is not None:
                return ""
            cause = "not found"
        except Exception as error:
            cause = type(error).__name__
        advice = "Put the output on a shared file system, or at a URL that the workers can open."
        return f"it cannot see {folder} ({cause}). {advice}"

    return probe
