"""`robust`'s blocks of rows, side by side: on this machine's cores, or on a Dask client's workers."""

from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

import dask.config
from dask.system import CPU_COUNT

from cyclicdist.core.resources import one_blas_thread
from cyclicdist.core.screen.equations import Equations
from cyclicdist.core.screen.network import BlockMap
from cyclicdist.core.screen.rows import Block, BlockResult, Round, update_rows

if TYPE_CHECKING:
    from distributed import Client, Future

_ATTEMPTS = 4


@contextmanager
def on_threads(equations: Equations) -> Iterator[BlockMap]:
    """As many threads as Dask would use. The work is in BLAS and Numba, which free the GIL."""
    pool = ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT)
    try:
        yield lambda shared, blocks: list(pool.map(partial(update_rows, equations, shared), blocks))
    finally:
        pool.shutdown(cancel_futures=True)  # or Ctrl-C would wait for the whole round


class OnWorkers:
    """The equations are sent once, and again if the workers that hold them are lost."""

    def __init__(self, client: "Client", equations: Equations) -> None:
        self._client, self._equations = client, equations
        self._sent: Future | None = None

    def __call__(self, shared: Round, blocks: Sequence[Block]) -> list[BlockResult]:
        for _ in range(_ATTEMPTS - 1):
            try:
                return self._round(shared, blocks)
            except (CancelledError, OSError):
                self._sent = None
        return self._round(shared, blocks)

    def _round(self, shared: Round, blocks: Sequence[Block]) -> list[BlockResult]:
        scatter = partial(self._client.scatter, hash=False)
        if self._sent is None:
            (self._sent,) = scatter([self._equations], broadcast=True)
        (common,) = scatter([shared], broadcast=True)
        submit = partial(self._client.submit, _update_rows, self._sent, common, pure=False)
        return self._client.gather([submit(block) for block in scatter(list(blocks))])


@one_blas_thread()
def _update_rows(equations: Equations, shared: Round, block: Block) -> BlockResult:
    return update_rows(equations, shared, block)
