"""Every label that the rows carry, with what it means and how many rows have it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from cyclicdist.core.arrays import Bools, Ints
from cyclicdist.readers.names import tidy
from cyclicdist.readers.options import Treatment
from cyclicdist.readers.table import Block, Targets
from cyclicdist.readers.targets import Named, TargetReader


@dataclass(eq=False)
class Entry:
    """The rows that share a label and a guide."""

    label: Targets
    guide: str
    source: int  # keeps apart experiments with the same targets, such as two files
    named: Named
    place: str  # of the first row
    unlabelled: bool
    seen: int = 0
    kept: int = 0

    @property
    def text(self) -> str:
        return self.label if isinstance(self.label, str) else "+".join(map(str, self.label))

    @property
    def targets(self) -> tuple[str, ...]:
        return self.named.columns + self.named.unknown


@dataclass(frozen=True, eq=False)
class Experiments:
    """The experiments that the entries form."""

    of_entry: Ints  # (entries,): −1 where the rows are left out
    intervened: Bools  # (E, p)
    labels: dict[str, np.ndarray]  # the coordinates along experiment
    sources: list[int]

    @property
    def groups(self) -> Ints:
        """(E,): a number for each set of targets. The controls, if there are any, are 0."""
        return np.unique(self.labels["target"], return_inverse=True)[1]

    @property
    def has_controls(self) -> bool:
        return bool((self.labels["target"] == "").any())


class Register:
    """Numbers the entries in the order that they appear."""

    def __init__(self, reader: TargetReader, treatment: Treatment, guide_column: str | None) -> None:
        self.entries: list[Entry] = []
        self.reader, self.treatment, self._guide_column = reader, treatment, guide_column
        self._numbers: dict[tuple[int, Targets, str], int] = {}
        self._named: dict[Targets, Named] = {}
        self._spellings: dict[str, str] = {}

    @property
    def has_guides(self) -> bool:
        return self._guide_column is not None or self.reader.guide_targets is not None

    def number(self, block: Block) -> Any:
        """(rows,): each row's entry, lazily if its code is lazy. −1 is for a code that was selected away."""
        if isinstance(block.codes, Delayed):
            numbers = {code: self._enter(block, code, "", 0) for code in block.labels}
            return dask.delayed(partial(_looked_up, numbers), name="entries")(block.codes)
        codes = np.broadcast_to(block.codes, len(block.rows)).astype(np.int64)
        guide_codes, guides = np.zeros_like(codes), [""]
        if self._guide_column is not None:
            guide_codes, cells = pd.factorize(block.annotations[self._guide_column], use_na_sentinel=False)
            guides = [tidy(cell) for cell in cells]
        inverse, pairs = pd.factorize(codes * len(guides) + guide_codes)
        firsts = np.unique(inverse, return_index=True)[1]
        found = [
            self._enter(block, pair // len(guides), guides[pair % len(guides)], first)
            for pair, first in zip(pairs.tolist(), firsts.tolist(), strict=True)
        ]
        return np.array(found, np.int32)[inverse]

    def is_wanted(self, entry: Entry, variables: Collection[str]) -> bool:
        """Whether the rows of `entry` are kept.

        An intervention on something outside the variables changes their mechanisms in ways that the model
        does not have, so its rows are never controls.
        """
        if entry.unlabelled and self.treatment.drop_unlabelled:
            return False
        measured = not entry.named.unknown and all(name in variables for name in entry.named.columns)
        return measured or self.treatment.keep_unknown

    def experiments(self, variables: Sequence[str]) -> Experiments:
        """The experiments of the entries that still have rows."""
        position = {name: j for j, name in enumerate(variables)}

        def key(entry: Entry) -> tuple[int, tuple[int, ...], tuple[str, ...], str]:
            measured = sorted(position[name] for name in entry.named.columns if name in position)
            outside = sorted(name for name in entry.targets if name not in position)
            return entry.source, tuple(measured), tuple(outside), entry.guide

        keys = [key(entry) if entry.kept else None for entry in self.entries]
        distinct = sorted({found for found in keys if found is not None})
        number: dict[Any, int] = {found: e for e, found in enumerate(distinct)}
        intervened = np.zeros((len(distinct), len(variables)), dtype=bool)
        labels: dict[str, list[str]] = {"target": [], "guide": [], "unmeasured": []}
        for e, (_, measured, outside, guide) in enumerate(distinct):
            intervened[e, list(measured)] = True
            labels["target"].append("+".join([*(variables[j] for j in measured), *outside]))
            labels["guide"].append(guide)
            labels["unmeasured"].append("+".join(outside))
        wanted = {"target": True, "guide": self.has_guides, "unmeasured": self.treatment.keep_unknown}
        return Experiments(
            np.array([number.get(found, -1) for found in keys], np.int64),
            intervened,
            {name: np.array(texts, object) for name, texts in labels.items() if wanted[name]},
            [found[0] for found in distinct],
        )

    def _enter(self, block: Block, code: int, guide: str, first: int) -> int:
        label, source = block.labels[code], code if block.separate else 0
        if (number := self._numbers.get((source, label, guide))) is not None:
            return number
        place = block.origin.rpartition(",")[0] if block.separate else f"{block.origin} {block.rows[first]}"
        if label not in self._named:
            columns, unknown = self.reader.named(label, place)
            spelled = {self._spellings.setdefault(name.casefold(), name) for name in unknown}
            self._named[label] = Named(columns, tuple(sorted(spelled)))
        unlabelled = not block.separate and self.reader.is_unlabelled(label)
        entry = Entry(label, guide, source, self._named[label], place, unlabelled)
        if self._guide_column is None and self.has_guides:
            entry.guide = entry.text
        self._numbers[source, label, guide] = len(self.entries)
        self.entries.append(entry)
        return len(self.entries) - 1


def _looked_up(numbers: dict[int, int], codes: np.ndarray) -> np.ndarray:
    distinct, inverse = np.unique(codes, return_inverse=True)
    return np.array([numbers.get(code, -1) for code in distinct.tolist()], np.int32)[inverse]
