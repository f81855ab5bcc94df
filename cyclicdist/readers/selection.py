"""The rows and columns that are still selected, and passes over them. Each step gives a new `Selection`.

The driver holds a few bytes for each row. The values stay in their blocks, and a pass is a graph of tasks.
"""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from itertools import compress, pairwise
from operator import add, iadd
from typing import Any, TypeVar

import dask
import numpy as np
from dask.delayed import Delayed

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.resources import one_blas_thread, require_memory
from cyclicdist.errors import InputError
from cyclicdist.progress import dask_progress, progress
from cyclicdist.readers.arithmetic import dense
from cyclicdist.readers.labels.experiments import Assignment, assign
from cyclicdist.readers.labels.label import Labels
from cyclicdist.readers.matrix import Matrix
from cyclicdist.readers.options import ReadOptions
from cyclicdist.readers.rows import ColumnSummary, Cut, Rows, stacked
from cyclicdist.readers.table import DataTable
from cyclicdist.samples.dataset import CHUNK_BYTES
from cyclicdist.samples.reduction import reduce_tree
from cyclicdist.wording import counted, listing

T = TypeVar("T")

Part = tuple[Any, Cut]
"""A block's values, and what is to be taken of them."""

_REMOTE_BATCH = 256  # tasks that a cluster is given at a time
_SAMPLE_VALUES, _SAMPLE_ROWS = 1_000_000, (100, 2000)
_STRIP = 500  # columns that are made dense at a time


@dataclass(frozen=True, eq=False)
class Selection:
    matrix: Matrix
    labels: Labels
    options: ReadOptions
    kept: Bools  # (all the matrix's rows,)
    names: list[str]
    positions: Ints  # of the `names` among the matrix's columns
    variables: list[str]  # those of the `names` that were asked for. Depth is taken from them all
    facts: Mapping[Any, np.ndarray] = field(default_factory=dict)  # by row: "size", "depth", covariate k
    levels: Sequence[int] = ()  # how many each covariate has, and 0 for one of numbers
    surveyed: ColumnSummary | None = None  # the `summary`, if an earlier selection had the same rows
    notes: Sequence[str] = ()
    attributes: Mapping[str, Any] = field(default_factory=dict)  # for the samples

    @property
    def table(self) -> DataTable:
        return self.matrix.table

    @cached_property
    def n(self) -> int:
        return int(np.count_nonzero(self.kept))

    @cached_property
    def summary(self) -> ColumnSummary:
        """The selected columns' statistics. One pass, unless they are known for these rows."""
        empty = ColumnSummary.of(np.empty((0, len(self.names))))
        return self.surveyed or sum(self.map(lambda rows: ColumnSummary.of(rows.values), "Checking"), empty)

    @cached_property
    def assignment(self) -> Assignment:
        return assign(self.labels, self.kept, self.names)

    @property
    def wanted(self) -> Bools:
        """The columns that are targets or were asked for by name, which no check leaves out on suspicion."""
        wanted = self.labels.targeted.union(() if self.options.columns is None else self.variables)
        return np.array([name in wanted for name in self.names])

    def named(self, columns: Bools) -> list[str]:
        return list(compress(self.names, columns))

    def changed(self, *notes: str, **changes: Any) -> "Selection":
        """With further notes, and `changes` that leave the rows and columns as they are."""
        known = self.__dict__.get("summary", self.surveyed)
        return replace(self, **{"surveyed": known, "notes": [*self.notes, *notes], **changes})

    def with_attributes(self, **attributes: Any) -> "Selection":
        return self.changed(attributes={**self.attributes, **attributes})

    def without_rows(self, rows: Bools, reason: str) -> "Selection":
        """`reason` is a note, in which {} stands for the number of those `rows` that were still there."""
        if not (count := int(np.count_nonzero(rows & self.kept))):
            return self
        note = reason.replace("{}", counted(count, "row"), 1)
        if count == self.n:
            raise InputError(" ".join([*self.notes, note, "No rows are left."]))
        return self.changed(note, kept=self.kept & ~rows, surveyed=None)

    def with_columns(self, chosen: Any, *notes: str) -> "Selection":
        """Only the `chosen` columns, by mask or position, and the rows whose targets allow it.

        An intervention outside the variables changes them in ways that the model does not have, so its rows
        are dropped unless `keep_unknown`, and are never controls.
        """
        chosen, known = np.arange(len(self.names))[chosen], self.changed().surveyed
        names = [self.names[j] for j in chosen]
        left = set(names).intersection(self.variables)
        variables = [name for name in self.variables if name in left]
        columns = {"names": names, "positions": self.positions[chosen], "surveyed": known and known[chosen]}
        narrowed, guides = self.changed(*notes, variables=variables, **columns), self.labels.guides
        lost = np.array([not left.issuperset(guide.targets.all) for guide in guides])
        if self.options.keep_unknown or not (lost := lost & (self.labels.guide_rows(self.kept) > 0)).any():
            return narrowed
        texts = listing(list({guide.label: None for guide in compress(guides, lost)}))
        reason = f"Dropped {{}} with targets that are not among the variables: {texts}."
        return narrowed.without_rows(self.labels.carrying(lost), reason)

    def parts(self) -> list[Part]:
        """A part for each block that has selected rows."""
        parts, codes = [], self.labels.codes
        for block, (start, stop) in zip(self.matrix.blocks, pairwise(self.matrix.starts), strict=True):
            if (kept := self.kept[start:stop]).any():
                facts = {name: cells[start:stop] for name, cells in self.facts.items()}
                cut = Cut(start, kept, codes[start:stop], facts, self.positions, self.options.missing)
                parts.append((block.values, cut))
        return parts

    def map(self, function: Callable[[Rows], T], description: str, parts: Any = None) -> Iterator[T]:
        """One pass: `function` of each block, in order, a few at a time so that results never pile up."""
        tasks = as_tasks(function, [[part] for part in parts or self.parts()])
        size = min(2 * (os.cpu_count() or 1), 16) if self.matrix.scheduler else _REMOTE_BATCH
        with progress(description, len(tasks)) as advance:
            for start in range(0, len(tasks), size):
                yield from self._compute(tasks[start : start + size])
                advance(size)

    def sum(self, tally: Callable[..., Any], shapes: Sequence[Any], description: str) -> list[Any]:
        """One pass, in which `tally(rows, *sums)` adds each block to arrays of the `shapes`.

        It gives those, and last the sum of what `tally` returns, which may be sparse.
        A task takes enough blocks to outweigh its sums, so that little has to travel between workers.
        """
        size = 8 * sum(int(np.prod(shape)) for shape in shapes)
        require_memory(3 * size, description)
        parts = self.parts()
        # A power of two of equal tasks keeps two, four or eight workers busy to the end.
        count = 2 ** int(np.log2(max(len(parts) / (1 + size // (CHUNK_BYTES // 2)), min(len(parts), 2))))
        runs = [parts[len(parts) * k // count : len(parts) * (k + 1) // count] for k in range(count)]
        tasks = as_tasks(tally, runs if size > CHUNK_BYTES // 2 else [[part] for part in parts], shapes)
        # A cluster may run a task twice, so only threads can add in place.
        plus = iadd if self.matrix.scheduler else add
        added = dask.delayed(lambda first, second: list(map(plus, first, second)))
        total = reduce_tree(range(len(tasks)), lambda run: tasks[run[0]], lambda pair: added(*pair), fan_in=2)
        with dask_progress(description):
            return self._compute([total])[0]

    def locate(
        self, columns: Ints, test: Callable[[Floats, Ints], Bools]
    ) -> Iterator[tuple[Ints, Ints, Floats]]:
        """One pass: each block's rows, columns and values at which `test(values, their columns)` holds."""

        def places(rows: Rows) -> Any:
            found = []
            for strip in np.split(columns, range(_STRIP, len(columns), _STRIP)):
                i, j = np.nonzero(test(values := dense(rows.values[:, strip]), strip))
                found.append((rows.numbers[i], strip[j], values[i, j]))
            return tuple(map(np.concatenate, zip(*found, strict=True)))

        return self.map(places, "Checking")

    def gaps(self) -> Iterator[tuple[Ints, Ints, Floats]]:
        """As `locate`, for the missing and infinite values."""
        return self.locate(np.flatnonzero(self.summary.missing), lambda values, _: ~np.isfinite(values))

    def sample(self) -> Rows:
        """Up to 2000 dense rows, in order, taken at even steps from up to five blocks."""
        parts = self.parts()
        parts = [parts[i] for i in np.unique(np.linspace(0, len(parts) - 1, 5).round().astype(int))]
        size = int(np.clip(_SAMPLE_VALUES // len(self.names), *_SAMPLE_ROWS)) // len(parts)
        return stacked(list(self.map(lambda rows: rows[:: -(-len(rows.sets) // size)], "Sampling", parts)))

    def _compute(self, tasks: Sequence[Delayed]) -> tuple[Any, ...]:
        with one_blas_thread(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # of a few bytes for each row
            return dask.compute(*tasks, traverse=False, scheduler=self.matrix.scheduler)


def as_tasks(function: Callable[..., Any], runs: Sequence[Sequence[Part]], shapes: Any = ()) -> list[Delayed]:
    """A task for each run of blocks. They share `function`, which travels to a worker only once."""
    shared = dask.delayed(function, pure=False, traverse=False)  # Dask neither hashes it nor looks into it
    columns = (zip(*run, strict=True) for run in runs)
    return [dask.delayed(partial(_run, cuts, shapes))(shared, *values) for values, cuts in columns]


@np.errstate(over="ignore", invalid="ignore")  # the very values that a check looks for may be huge
def _run(cuts: Sequence[Cut], shapes: Sequence[Any], function: Callable[..., Any], *blocks: Any) -> Any:
    """What `function` gives for the blocks, added up, after any sums of the `shapes` that it adds to."""
    # Once it has freed a piece this large, glibc keeps a block's memory for the next, and spares the faults.
    np.empty(2 * CHUNK_BYTES, np.uint8)
    sums = [np.zeros(shape) for shape in shapes]
    with one_blas_thread():
        result = reduce(add, (function(cut(values), *sums) for cut, values in zip(cuts, blocks, strict=True)))
    return [*sums, result] if sums else result
