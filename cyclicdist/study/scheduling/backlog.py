"""The cells that a run has yet to compute, what they will cost, and how they are cut into batches.

Every setting is tried once, to learn what it costs, and threads that have no trial start on batches sized by
a guess. The rest then go costliest first, so that no long cell starts late and runs alone.
"""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import pairwise
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.registry import ESTIMATORS
from cyclicdist.errors import InputError
from cyclicdist.study.folder.ledger import CellState, Ledger
from cyclicdist.study.folder.records import RecordTable
from cyclicdist.study.spec.keys import Spec
from cyclicdist.study.spec.settings import Setting
from cyclicdist.study.spec.variants import Variant
from cyclicdist.study.worker.batch import Batch, Series, make_batch
from cyclicdist.study.worker.repetition import first_step

BATCH_SECONDS = 1.8
BATCHES_A_SECOND = 15  # the most that the driver is asked to handle. On a larger cluster batches are longer
# Near the end, so that the workers finish together, batches shrink to this share of their length, or time.
SHORTEST_SHARE, SHORTEST_SECONDS = 1 / 6, 0.5
MARGIN = 1.5  # a batch could take this many times as long as expected, and yet not be the last to end
GUESSED_SHARE = 1 / 4  # the most that a batch takes of its thread's part of a setting, before any is timed

_LEAST_SECONDS = 2e-3
_SECONDS_A_SAMPLED_NUMBER = 2.5e-8
_SECONDS_AN_OPERATION = 2e-8  # of the p²(p + 10E) that a tuned `llc` takes
# The rest, in multiples of `llc`, from benchmarks/solvers.py and benchmarks/scale.py.
_EFFORT = {"llc": 1, "unconstr": 2.5, "loc": 2.5, "adaptive": 4}
_OTHER_EFFORT, _REFERENCE_EFFORT = 16, 50
_UNKNOWN_SECONDS = 1.0  # added for a caller's own estimator, which may do anything


class Share(NamedTuple):
    """What `--shard 3/40` asks for. A plain run is 1/1."""

    number: int = 1
    of: int = 1

    def __str__(self) -> str:
        return f"{self.number}/{self.of}"

    @property
    def is_whole(self) -> bool:
        return self.of == 1

    def repetitions(self, rank: int, count: int, together: bool) -> range:
        """Its part of the `count` repetitions of the setting that is at `rank` in order of cost.

        They are dealt round like cards, or `together`: a whole setting to each share in turn.

        >>> [list(Share(2, 3).repetitions(rank, 4, together=False)) for rank in range(3)]
        [[1], [0, 3], [2]]
        """
        if together:
            return range(count if rank % self.of == self.number - 1 else 0)
        return range((self.number - 1 - rank * count) % self.of, count, self.of)


def make_share(shard: Any) -> Share:
    """From None or a pair (I, N)."""
    if shard is None:
        return Share()
    pair = tuple(shard) if isinstance(shard, tuple | list) else ()
    if len(pair) != 2 or not all(isinstance(n, Integral) and not isinstance(n, bool) for n in pair):
        raise InputError(f"shard must be two whole numbers, such as (3, 40), not {shard!r}.")
    share = Share(*map(int, pair))
    if not 1 <= share.number <= share.of:
        raise InputError(f"There is no shard {share}: shards are counted from 1 up to their number.")
    return share


class Backlog:
    """Settings are known by their numbers in the ledger. Counts are of cells, as (settings, estimators)."""

    def __init__(self, spec: Spec, ledger: Ledger, share: Share) -> None:
        self.ledger = ledger
        self._settings, self._estimators = ledger.manifest.settings, ledger.manifest.estimators
        self._guessed = guessed_seconds(spec, self._settings, self._estimators)
        ranks = np.argsort(np.argsort(-self._guessed.sum(axis=1), kind="stable")).tolist()
        # The rule for stopping needs all of a setting's errors, so it cannot be split between shares.
        self.shares = [share.repetitions(rank, spec.repetitions, ledger.target is not None) for rank in ranks]

        self._waiting: dict[int, deque[Series]] = {}
        self._unsent, self.unfinished = np.zeros((2, *self._guessed.shape), int)
        self._tried = np.zeros(len(ranks), bool)
        self.repetitions = self.to_compute = self.retried = self.computed = self.failed = 0
        for number in range(len(ranks)):
            states = self._own(number, ledger.recorded)
            self.retried += int((failed := states == CellState.FAILED).sum())
            states[failed] = CellState.TO_RETRY
            self._queue_lacking(number)
        self._tried |= self._timed()

    def __bool__(self) -> bool:
        return bool(self._waiting)

    @property
    def any_timed(self) -> bool:
        return bool(self.ledger.timed.any())

    def waiting(self) -> Iterator[Series]:
        return (series for queue in self._waiting.values() for series in queue)

    def own_states(self, number: int) -> np.ndarray:
        """The states of the setting's cells that this run is to have, so far as is known."""
        return self._own(number, self.ledger.wanted(number))

    def put(self, series: Series) -> None:
        """Add repetitions that were handed back unfinished, or that have only samples to mend."""
        number = self.ledger.setting_numbers[series.setting.key]
        self._waiting.setdefault(number, deque()).append(series)
        self._unsent[number, self._places(series)] += len(series.reps)

    def settle(self, table: RecordTable) -> None:
        """Take in a batch's records. A setting whose stage they complete may then want more."""
        self.ledger.add(table)
        _, numbers, estimators, states = self.ledger.locate(table)
        np.subtract.at(self.unfinished, (numbers, estimators), 1)
        self.computed += len(states)
        self.failed += int((states == CellState.FAILED).sum())
        if self.ledger.target is not None:
            for number in np.unique(numbers).tolist():
                if not self.unfinished[number].any():
                    self._queue_lacking(number)

    def seconds_left(self) -> float:
        return float(np.vdot(self.unfinished, self._expected()))

    def useful_workers(self, pieces: Floats) -> int:
        """How many could be busy at once, if a repetition of each setting can be split into so many `pieces`.

        A repetition that has not been timed may be long, and so counts for one at least.
        """
        batches = self._expected().sum(axis=1) / BATCH_SECONDS
        each = np.clip(batches, np.where(self._timed(), 0, 1), pieces)
        return int(np.ceil(self.unfinished.max(axis=1) @ each))

    def batches(self, threads: int, alone: Callable[[Series, float], bool]) -> Iterator[tuple[Batch, bool]]:
        """Take batches from the backlog, for as long as the caller asks for them.

        A repetition for which `alone(series, seconds)` holds makes a batch of its own, which comes with True.
        """
        expected, timed = self._expected(), self._timed()
        any_timed, threads = self.any_timed, max(threads, 1)
        longest = max(BATCH_SECONDS, threads / BATCHES_A_SECOND)
        shortest = min(max(SHORTEST_SHARE * longest, SHORTEST_SECONDS), longest)
        unsent = float(np.vdot(self._unsent, expected))
        taken: list[Series] = []
        room = patience = 0.0
        for number, is_trial in self._order(expected, timed):
            while queue := self._waiting.get(number):
                seconds = max(float(expected[number, self._places(queue[0])].sum()), 1e-4)
                is_split = alone(queue[0], seconds)
                # A trial is sized from other settings' times. One that is not back yet may be long.
                is_guess = not (timed[number] or (is_trial and any_timed))
                if taken and (is_split or is_guess or seconds > room):
                    yield make_batch(taken, patience), False
                    taken = []
                if not taken:
                    room = min(max(unsent / (MARGIN * threads), shortest), longest)
                    patience = 2 * max(room, BATCH_SECONDS)
                count = 1 if is_split or is_trial or (is_guess and any_timed) else round(room / seconds)
                if is_guess:  # however long these prove, the other threads must not run out
                    count = min(count, int(GUESSED_SHARE * self._unsent[number].max() / threads))
                series = self._take(number, max(count, 1))
                room, unsent = room - len(series.reps) * seconds, unsent - len(series.reps) * seconds
                if is_split or is_guess:
                    yield make_batch([series], patience), is_split
                else:
                    taken.append(series)
                if is_trial:
                    break
        if taken:
            yield make_batch(taken, patience), False

    def _order(self, expected: Floats, timed: Bools) -> Iterator[tuple[int, bool]]:
        """Each setting that waits, and whether it is its trial. Those still on trial may be the costliest."""
        numbers = np.fromiter(self._waiting, int, len(self._waiting))
        costs = (expected * (self._unsent > 0)).sum(axis=1)
        numbers = numbers[np.lexsort((numbers, -costs[numbers], timed[numbers]))]
        yield from ((number, True) for number in numbers[~self._tried[numbers]].tolist())
        yield from ((number, False) for number in numbers.tolist())

    def _take(self, number: int, count: int) -> Series:
        queue = self._waiting[number]
        series = queue.popleft()
        if rest := series.reps[count:]:
            queue.appendleft(series._replace(reps=rest))
        elif not queue:
            del self._waiting[number]
        self._tried[number] = True
        self._unsent[number, self._places(series)] -= len(series.reps[:count])
        return series._replace(reps=series.reps[:count])

    def _queue_lacking(self, number: int) -> None:
        """Queue the cells that are wanted and missing, or to be retried, as series."""
        wanted = self.ledger.wanted(number)
        states = self._own(number, max(wanted, self.ledger.recorded))
        lacking = states == CellState.MISSING
        lacking[:, self._own(number, wanted).shape[1] :] = False
        lacking |= states == CellState.TO_RETRY
        if not lacking.any():
            return
        states[lacking] = CellState.QUEUED
        changes = np.flatnonzero((lacking[:, 1:] != lacking[:, :-1]).any(axis=0)) + 1
        for start, stop in pairwise([0, *changes.tolist(), lacking.shape[1]]):
            if estimators := tuple(self._estimators[place] for place in np.flatnonzero(lacking[:, start])):
                self.put(Series(self._settings[number], self.shares[number][start:stop], estimators))
                self.repetitions += stop - start
        self.unfinished[number] += lacking.sum(axis=1)
        self.to_compute += int(lacking.sum())

    def _own(self, number: int, below: int) -> np.ndarray:
        """A view of the states of this run's share of the repetitions `below`."""
        reps = self.shares[number]
        return self.ledger.asked(number)[:, reps.start : min(reps.stop, below) : reps.step]

    def _places(self, series: Series) -> list[int]:
        return [self._estimators.index(name) for name in series.estimators]

    def _expected(self) -> Floats:
        """The mean time of the cells that were timed. Elsewhere, the guess, corrected by that estimator's."""
        asked = tuple(slice(size) for size in self._guessed.shape)
        seconds, timed = self.ledger.seconds[asked], self.ledger.timed[asked]
        known, means = timed > 0, seconds / np.maximum(timed, 1)
        ratios = (means / self._guessed).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        return np.where(known, means, self._guessed * np.where(known.any(axis=0), ratios, 1))

    def _timed(self) -> Bools:
        """(settings,): whether a cell has been timed for each estimator that has some left."""
        timed = self.ledger.timed[: len(self._settings), : len(self._estimators)]
        return np.asarray(((timed > 0) | (self.unfinished == 0)).all(axis=1))


def guessed_seconds(spec: Spec, settings: list[Setting], estimators: list[str]) -> Floats:
    """(settings, estimators): each cell's time, with an equal share of the drawing."""
    n, p, E = np.array([(s.n, s.p, s.E) for s in settings], float).T[:, :, None]
    drawing = 0 if spec.samples == "wishart" else _SECONDS_A_SAMPLED_NUMBER * n * p
    efforts = np.array([_effort(spec.variants[label], spec) for label in estimators])
    least = [
        _LEAST_SECONDS if spec.variants[label].name in ESTIMATORS else _UNKNOWN_SECONDS
        for label in estimators
    ]
    return np.array(least) + drawing / len(estimators) + _SECONDS_AN_OPERATION * p**2 * (p + 10 * E) * efforts


def _effort(variant: Variant, spec: Spec) -> float:
    first = first_step(variant, spec)
    steps = {variant.name} if first.label in spec.variants else {variant.name, first.name}
    slower = _REFERENCE_EFFORT if spec.solver == "reference" and variant.name != "llc" else 1
    return slower * (1 + (spec.folds_drawn or 0)) * sum(_EFFORT.get(step, _OTHER_EFFORT) for step in steps)
