"""Simulated moments without Dask, for the benchmarks and the tests."""

from cyclicdist.core.arrays import Floats
from cyclicdist.core.model.designs import Design
from cyclicdist.core.model.moments import Moments
from cyclicdist.core.model.sampling import Sampler
from cyclicdist.samples.draw import Source
from cyclicdist.storage.folder import Location


def draw_moments(
    B: Floats,
    design: Design,
    n: int,
    seed: int,
    *,
    mode: str,
    scenario: str = "paper",
    folds: int | None = None,
    store: Location | None = None,
) -> tuple[Moments, list[Moments]]:
    """The moments of n samples, and those of each fold if `folds` is given, drawn in this thread."""
    source = Source(Sampler(B, design.intervened, n, seed, scenario), mode, folds, store)
    return source.moments(source.tally(range(len(source.chunks))))
