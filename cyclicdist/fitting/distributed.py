"""One large problem across Dask workers: shards of experiments, and folds as tasks."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from itertools import pairwise
from operator import call
from typing import TYPE_CHECKING, Any, TypeVar
from uuid import uuid4

import dask
import numpy as np
from dask.sizeof import sizeof

from cyclicdist.cluster import default_client
from cyclicdist.core.model.moments import Moments
from cyclicdist.core.resources import one_blas_thread
from cyclicdist.core.shards import Shard

if TYPE_CHECKING:
    from distributed import Client, Future

T = TypeVar("T")

_INLINE_BYTES = 500_000  # larger arguments go straight to the workers, and not through the task graph
_LONGEST_HISTORY = 50  # after this many steps a held value is copied back, so that its history can be dropped
_ATTEMPTS = 4
_WAIT_FOR_WORKERS = 600  # seconds


@dataclass(eq=False)
class _Rebuildable:
    """A value on each shard, and the means to make it again: a copy, or the call that gave it."""

    copies: list[Any] | None = None
    call: tuple[Callable[..., Any], tuple[Any, ...]] | None = None
    depth: int = 0
    futures: "list[Future]" = field(default_factory=list)
    placement: object = None  # the assignment of shards to workers under which `futures` were made


class DaskShards:
    """Keeps a share of the experiments on each worker. If one is lost, all are placed and built anew."""

    def __init__(self, client: "Client", moments: Moments) -> None:
        self._client = client
        threads = self._threads()
        count = min(len(threads), moments.E)
        cuts, row_cuts = (
            np.linspace(0, size, count + 1).astype(int).tolist() for size in (moments.E, moments.p)
        )
        weights, means, cov, intervened = moments.weights, moments.means, moments.cov, moments.intervened
        shards = [
            Shard(weights[a:b], means[a:b], cov[a:b], intervened[a:b], range(*rows))
            for (a, b), rows in zip(pairwise(cuts), pairwise(row_cuts), strict=True)
        ]
        self._placement = threads[:count]
        self.data = _Rebuildable(copies=shards)

    def keep(self, function: Callable[..., Any], *args: Any) -> _Rebuildable:
        depth = 1 + max((arg.depth for arg in args if isinstance(arg, _Rebuildable)), default=0)
        held = _Rebuildable(call=(function, args), depth=depth)
        if depth > _LONGEST_HISTORY:
            return _Rebuildable(copies=self._gather(lambda: self._futures(held)))
        return held

    def collect(self, function: Callable[..., T], *args: Any) -> list[T]:
        return self._gather(lambda: self._submit(function, args))

    def _threads(self) -> list[str]:
        self._client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS)
        return _thread_addresses(self._client)

    def _gather(self, submit: "Callable[[], list[Future]]") -> list[Any]:
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                return self._client.gather(submit())
            except (CancelledError, OSError):
                if not attempts_left:
                    raise
                threads = self._threads()
                self._placement = [threads[s % len(threads)] for s in range(len(self._placement))]
        raise AssertionError("unreachable")

    def _futures(self, held: _Rebuildable) -> "list[Future]":
        if held.placement is not self._placement:
            if held.call is not None:
                held.futures = self._submit(*held.call)
            else:
                placed = zip(held.copies or (), self._placement, strict=True)
                held.futures = [self._scatter(copy, worker) for copy, worker in placed]
            held.placement = self._placement
        return held.futures

    def _scatter(self, value: Any, worker: str) -> "Future":
        if worker not in self._client.nthreads():
            raise ConnectionError(f"The worker at {worker} has left.")
        return self._client.scatter([value], workers=[worker], hash=False)[0]

    def _submit(self, function: Callable[..., Any], args: tuple[Any, ...]) -> "list[Future]":
        remote = {}
        for position, arg in enumerate(args):
            if isinstance(arg, _Rebuildable):
                remote[position] = self._futures(arg)
            elif sizeof(arg) > _INLINE_BYTES:
                remote[position] = self._client.scatter([arg], hash=False) * len(self._placement)
        bound = _Call(function, {k: arg for k, arg in enumerate(args) if k not in remote}, list(remote))
        return [
            self._client.submit(
                bound,
                *(futures[s] for futures in remote.values()),
                workers=[worker],
                allow_other_workers=True,
                pure=False,
            )
            for s, worker in enumerate(self._placement)
        ]


class _Call:
    """A function with some arguments bound, which hides them from Dask's search for dependencies."""

    def __init__(
        self, function: Callable[..., Any], bound: dict[int, Any], open_positions: list[int]
    ) -> None:
        self._function, self._bound, self._open_positions = function, bound, open_positions
        self.__name__ = getattr(function, "func", function).__name__.strip("_")

    def __call__(self, *remote: Any) -> Any:
        args = self._bound | dict(zip(self._open_positions, remote, strict=True))
        with one_blas_thread():
            return self._function(*(args[position] for position in sorted(args)))


def as_tasks(
    client: "Client | None", task: Callable[[Any, int], Any], shared: Any, count: int
) -> Sequence[Any]:
    """`task(shared, k)` for each k below `count`: on the client, or else on Dask's default scheduler."""
    bound = _Call(task, {0: shared}, [1])
    whole = dask.delayed(bound, traverse=False, pure=False)
    # Dask would queue most of them where `shared` is, since it cannot know how long they take.
    cluster, tasks = client or default_client(), []
    threads = _thread_addresses(cluster) if cluster else []
    for k in range(count):
        place = {"workers": [threads[k % len(threads)]], "allow_other_workers": True} if threads else {}
        with dask.annotate(**place):
            tasks.append(dask.delayed(call)(whole, k, dask_key_name=f"{bound.__name__}-{uuid4().hex}"))
    # What they share travels in the graph so that a lost worker costs nothing, and its size is expected.
    # Without a cluster `distributed` may first be imported in here, and would lose its settings on leaving.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"} if cluster else {}):
        return dask.compute(*tasks, scheduler=client)


def _thread_addresses(client: "Client") -> list[str]:
    """A worker's address for each thread in the cluster, going round the workers in turn."""
    threads = client.nthreads()
    turns = range(max(threads.values(), default=0))
    return [worker for turn in turns for worker in threads if threads[worker] > turn]
