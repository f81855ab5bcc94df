"""A client for the cluster that the command line names."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from os import PathLike

from dask.utils import parse_bytes
from distributed import Client

from cyclicdist.cluster import tls
from cyclicdist.cluster.cluster_file import read_cluster_file
from cyclicdist.cluster.job_cluster import job_cluster
from cyclicdist.cluster.local import MEMORY_LIMIT, local_cluster
from cyclicdist.errors import InputError

ANY_WORKER = 1e12  # the bytes of memory that are granted to the workers of somebody else's cluster


@contextmanager
def connect(
    workers: int | None = None, scheduler: str | None = None, cluster_file: str | PathLike[str] | None = None
) -> Iterator[Client]:
    """Join `scheduler`, submit the jobs of `cluster_file`, or start local `workers` (by default, one a core).

    On leaving, whatever was started is stopped. A scheduler that was joined is left running.
    """
    _check_one_choice(workers, scheduler, cluster_file)
    with ExitStack() as stack:
        # Deaths and lost connections are reported in our own words.
        for handler in logging.getLogger("distributed").handlers:
            if isinstance(handler, logging.StreamHandler):
                stack.callback(handler.setLevel, handler.level)
                handler.setLevel(logging.CRITICAL)
        if scheduler is not None:
            client = _join(scheduler)
        elif cluster_file is not None:
            client = Client(stack.enter_context(job_cluster(read_cluster_file(cluster_file))))
        else:
            client = Client(stack.enter_context(local_cluster(workers)))
        yield stack.enter_context(client)


def worker_memory(workers: int | None, joined: object, cluster_file: str | PathLike[str] | None) -> float:
    """The most that one task could have: a job's or this machine's, unless a cluster is `joined`."""
    _check_one_choice(workers, joined, cluster_file)
    if cluster_file is not None:
        return parse_bytes(read_cluster_file(cluster_file).memory)
    return ANY_WORKER if joined else MEMORY_LIMIT


def _check_one_choice(workers: object, scheduler: object, cluster_file: object) -> None:
    if sum(choice is not None for choice in (workers, scheduler, cluster_file)) > 1:
        raise InputError("Give only one of --workers, --scheduler and --cluster.")


def _join(address: str) -> Client:
    tls.dask_setup()
    try:
        return Client(address)
    except OSError:
        raise InputError(f"No Dask scheduler answers at {address}. Is it running, on that port?") from None
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot join {address}: {error}. An address looks like tcp://host:8786; for tls://, give the "
            "keys in Dask's configuration, under distributed.comm.tls."
        ) from None
