"""Sums over experiments, written so that a solver need not know where the experiments are held.

A solver hands pure, module-level functions to `Shards`. Here there is one shard, in this process;
`fitting.distributed` holds several on Dask workers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.model.moments import Moments

T = TypeVar("T")

Held = Any
"""A handle to one value on each shard. Passed as an argument, it stands for that shard's value."""


@dataclass(frozen=True, eq=False)
class Shard:
    """Some of a problem's experiments, with the weights that they have in the whole."""

    weights: Floats  # (E,)
    means: Floats  # (E, p)
    cov: Floats  # (E, p, p)
    intervened: Bools  # (E, p)
    rows: range  # its share of the rows of B, for work that splits by rows


class Shards(Protocol):
    """The functions must not change their arguments: a lost shard is rebuilt by calling them again."""

    data: Held
    """Each shard's `Shard`."""

    def keep(self, function: Callable[..., Any], *args: Any) -> Held:
        """Call `function` on each shard, and leave the results there."""

    def collect(self, function: Callable[..., T], *args: Any) -> list[T]:
        """Call `function` on each shard, and bring back the results in order."""


class LocalShards:
    """All the experiments as one shard in this process."""

    def __init__(self, moments: Moments) -> None:
        self.data = Shard(moments.weights, moments.means, moments.cov, moments.intervened, range(moments.p))

    def keep(self, function: Callable[..., Any], *args: Any) -> Held:
        return function(*args)

    def collect(self, function: Callable[..., T], *args: Any) -> list[T]:
        return [function(*args)]


def total(shards: Shards, function: Callable[..., Any], *args: Any) -> Any:
    """The sum over shards of a function that returns a number, an array, or a tuple of those."""
    parts = shards.collect(function, *args)
    if len(parts) == 1:
        return parts[0]
    return tuple(map(sum, zip(*parts, strict=True))) if isinstance(parts[0], tuple) else sum(parts)
