"""The steps that draw one repetition's truth and data. A task graph and a single task run the same ones.

Every seed is hashed from what it draws. Changing a derivation here changes the meaning of stored runs.
"""

import re
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.bounds import hard_weight, known_support_bound
from cyclicdist.core.model.departures import is_screen
from cyclicdist.core.model.designs import Design
from cyclicdist.core.model.graphs import random_graph
from cyclicdist.core.model.moments import Moments
from cyclicdist.core.model.sampling import Sampler
from cyclicdist.core.seeds import derive_seed
from cyclicdist.errors import InputError
from cyclicdist.samples.draw import Source
from cyclicdist.samples.reduction import Partial
from cyclicdist.storage.folder import Unreachable
from cyclicdist.study.folder.records import BOUND
from cyclicdist.study.own.function import OwnFunction
from cyclicdist.study.spec.settings import Context, Setting
from cyclicdist.study.worker.stopwatch import Stopwatch

SAMPLES = "samples"
DRAWING = "drawing the data: "  # begins the reason of a cell that has no data
SMALL = 20_000  # numbers, below which NumPy's calls take longer than their arithmetic

# NumPy lets go of the GIL hundreds of times in a small draw. Threads that do such work together spend several
# times its length in handing the GIL to one another, so they take turns.
_turn = threading.Lock()


class StorageError(OSError):
    """No cell's fault, so it stops the run."""


class Tallied(NamedTuple):
    tally: Partial
    seconds: float  # summed over the workers that made it


class Drawn(NamedTuple):
    """What the estimators of a repetition share."""

    truth: Floats
    moments: Moments
    folds: list[Moments]
    values: dict[str, float]  # recorded with each of its cells
    source: Source  # of the samples


def parse_sample_store(name: str) -> tuple[str, int] | None:
    """The setting's key and the repetition, from the name of a `Simulation`'s store."""
    match = re.fullmatch(r"(.+)-r(\d+)\.zarr", name)
    return (match[1], int(match[2])) if match else None


class Simulation:
    """Making one draws the truth and claims the sample store. It is small enough to send to every worker."""

    def __init__(self, context: Context, setting: Setting, design: Design, rep: int) -> None:
        spec, s = context.spec, setting
        self._folder, self.store = context.folder, f"{SAMPLES}/{setting.key}-r{rep}.zarr"
        self.truth = _draw_truth(context, setting, design, rep)
        seed = derive_seed(spec.seed, "samples", s.graph, s.p, s.d, s.eta, s.scenario, s.targets, s.n, rep)
        network = context.networks.get(s.graph)
        noise = network.pilot.noise if network and network.pilot else None
        own = context.extensions.scenario(s.scenario)
        sampler = Sampler(self.truth, design.intervened, s.n, seed, s.scenario, noise, own)
        arguments = sampler, spec.samples, spec.folds_drawn, self._folder.locate(self.store)
        with _storing():
            try:
                self.source = Source(*arguments)
            except Unreachable:
                raise
            except InputError:  # the store is damaged past mending, but it is ours and follows from the seed
                self._folder.remove([self.store])
                self.source = Source(*arguments)

    def tally(self, chunks: range) -> Tallied:
        """Draw and write these chunks, or read them, and reduce them by experiment."""
        watch = Stopwatch()
        with _storing():
            return Tallied(self.source.tally(chunks), watch.seconds)

    def combine(self, parts: Sequence[Tallied]) -> Tallied:
        tally = self.source.reduction.combine(part.tally for part in parts)
        return Tallied(tally, sum(part.seconds for part in parts))

    def bound(self) -> dict[str, float]:
        sampler = self.source.sampler
        if sampler.noise or sampler.own or is_screen(sampler.scenario):  # it is a floor only for unit noise
            return {}
        with suppress(MemoryError):  # the bound needs edges² numbers, and the fits do not need the bound
            return {BOUND: known_support_bound(self.truth, sampler.intervened, sampler.counts)}
        return {}

    def finish(self, whole: Tallied, bound: dict[str, float]) -> Drawn:
        watch = Stopwatch()
        moments, folds = self.source.moments(whole.tally)
        values = bound | {"sampling_seconds": whole.seconds + watch.seconds}
        if self.source.store is not None:
            with _storing():  # so that a later run notices damage
                values["sample_bytes"] = float(sum(self._folder.files(self.store).values()))
        return Drawn(self.truth, moments, folds, values, self.source)


def draw_data(context: Context, setting: Setting, design: Design, rep: int) -> Drawn:
    """All the steps, one after another."""
    mode, s, own = context.spec.samples, setting, context.extensions
    is_small = s.E * s.p**2 + (mode != "wishart") * s.n * s.p < SMALL
    may_hang = mode == "zarr" or s.graph in own.graphs or s.scenario in own.scenarios
    with _turn if is_small and not may_hang else nullcontext():
        simulation = Simulation(context, setting, design, rep)
        return simulation.finish(simulation.tally(range(len(simulation.source.chunks))), simulation.bound())


def _draw_truth(context: Context, s: Setting, design: Design, rep: int) -> Floats:
    # Leaving out n, the design, η and the scenario pairs the cells that differ only in them.
    seed = derive_seed(context.spec.seed, "graph", s.graph, s.p, s.d, rep)
    if s.graph in context.networks:
        return context.networks[s.graph].draw(s.eta, seed)
    if s.graph in context.extensions.graphs:
        return context.extensions.graph(s.graph, s.p, s.d, s.eta, seed)
    B = random_graph(s.graph, s.p, s.d, s.eta, seed)
    if s.graph == "hard":
        return np.sign(B) * min(hard_weight(s.p, s.d, s.n, design), np.abs(B).max())
    return B


@contextmanager
def _storing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if any(
            frame.f_code is OwnFunction.call.__code__ for frame, _ in traceback.walk_tb(error.__traceback__)
        ):
            raise  # from the caller's scenario, and so the fault of its cells
        raise StorageError(*error.args) from error
