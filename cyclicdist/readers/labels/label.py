"""Labelling: every way of giving targets becomes the guides that each row carries, and what each targets.

Where no guides are named, each target counts as one. A combination that was made on purpose, as in a screen
of pairs, is one guide. One that met by chance, as in a doublet, stays several.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import gammaln, pdtrc

from cyclicdist.core.arrays import Bools, Ints
from cyclicdist.errors import InputError
from cyclicdist.readers.labels.labelled import LABEL
from cyclicdist.readers.labels.targets import OwnExperiment, TargetReader, Targets, TargetSet, as_label
from cyclicdist.readers.options import ReadOptions
from cyclicdist.readers.table import Coded
from cyclicdist.wording import listing, option

MOST_GUIDES = 100_000
_FEW_ROWS = 10
_EXCESS = 2.5  # times the rows that random mixing would give


class GuideLabel(NamedTuple):
    targets: TargetSet
    name: str  # empty if no guides are named
    source: int  # keeps apart experiments with the same targets, such as two files
    label: str  # as the user wrote it
    unlabelled: bool


@dataclass(frozen=True, eq=False)
class Labels:
    """Row i carries the guides in row `codes[i]` of `carries`."""

    guides: Sequence[GuideLabel]
    carries: sparse.csr_array  # (sets, guides) of 0 and 1
    codes: np.ndarray  # (n,)
    reader: TargetReader
    named: bool  # whether the guides have names
    judged: bool = False  # whether their combinations were told from chance here, and not by an earlier read

    @property
    def targeted(self) -> set[str]:
        """The columns that some guide targets."""
        return {name for guide in self.guides for name in guide.targets.columns}

    def set_rows(self, kept: Bools) -> Ints:
        """(sets,): how many of the `kept` (n,) rows carry each set of guides."""
        np.add.at(rows := np.zeros(self.carries.shape[0], np.int64), self.codes[kept], 1)
        return rows

    def guide_rows(self, kept: Bools) -> Ints:
        return self.carries.T @ self.set_rows(kept)

    def carrying(self, guides: Any) -> Bools:
        """(n,): whether each row carries any of the `guides`, a mask."""
        return (self.carries @ np.asarray(guides, np.int64) > 0)[self.codes]


def label_rows(
    header: Sequence[Any], annotations: Mapping[str, Coded], described: Bools, options: ReadOptions
) -> Labels:
    reader = TargetReader(header, options.control, options.guide_targets)
    column = _few_enough(annotations[LABEL], "targets")
    codes, labels = column.codes, [as_label(cell) for cell in column.cells]
    names: list[Targets] | None = None
    if options.guides is not None:
        guides = _few_enough(annotations[options.guides], "guides")
        codes, pairs = pd.factorize(codes.astype(np.int64) * len(guides.cells) + guides.codes)
        names = [as_label(cell) for cell in guides.cells[pairs % len(guides.cells)]]
        labels = [labels[i] for i in (pairs // len(guides.cells)).tolist()]
    library = _Library(reader, labels, names)
    distinct: dict[tuple[int, ...], int] = {}
    numbers = [distinct.setdefault(library.carried(i), len(distinct)) for i in range(len(labels))]
    codes, sets = np.array(numbers, np.min_scalar_type(len(distinct)))[codes], list(distinct)
    found = Labels(library.guides, _incidence(sets, len(library.guides)), codes, reader, library.named)
    if isinstance(labels[0], OwnExperiment) or any(isinstance(part, OwnExperiment) for part in labels[0]):
        return found
    mixed = np.array([library.named or bool(guide.targets.all) for guide in found.guides])
    planned = _on_purpose(found.carries, found.set_rows(described), mixed, library.named)
    for i in np.unique(numbers, return_index=True)[1][planned].tolist():
        sets[numbers[i]] = (library.whole(i),)
    return replace(found, carries=_incidence(sets, len(library.guides)), judged=True)


def _few_enough(column: Coded, argument: str) -> Coded:
    """Refuses a column such as the cells' barcodes, before any time is spent on each of its labels."""
    texts = [cell for cell in column.cells.tolist() if not isinstance(cell, tuple | OwnExperiment)]
    if (count := len(set(re.split(r"[;,|+]", "|".join(map(str, texts)))))) > MOST_GUIDES:
        raise InputError(
            f"{option(argument)} gives {count:,} distinct names, such as {listing(texts[:3])}, and the limit "
            f"is {MOST_GUIDES:,}. It must give what rows share, and not what names each row."
        )
    return column


class _Library:
    """Numbers the guides of the distinct `labels`, each of which may come with the `names` of its guides."""

    def __init__(self, reader: TargetReader, labels: list[Any], names: list[Targets] | None) -> None:
        self.guides, self.named = list[GuideLabel](), names is not None or reader.guide_targets is not None
        self._reader, self._labels, self._names = reader, labels, names
        self._numbers, self._pieces = dict[Any, int](), dict[str | int, int]()
        # A guide's target is in the label of every row that has the guide.
        self._common: dict[str | int, set[TargetSet]] = {}
        for label, own in zip(labels, names or (), strict=False):
            if not isinstance(label, OwnExperiment):
                targets = {self.guides[self._piece(piece)].targets for piece in reader.pieces(label)}
                for name in reader.pieces(own, guides=True):
                    self._common[name] = self._common.get(name, targets) & targets

    def carried(self, i: int) -> tuple[int, ...]:
        """The guides of label i."""
        label = self._labels[i]
        if isinstance(label, OwnExperiment):
            name = label.guide if self._names is None else _text(self._names[i])
            return (self._own_experiment(label, name),)
        if label == () and not self.named:  # an empty list says that there is no target
            return (self.whole(i),)
        if label and isinstance(label[0], OwnExperiment):
            return tuple(self._own_experiment(part, part.guide) for part in label)
        found = [self._piece(piece) for piece in self._reader.pieces(label)]
        if self._names is not None:
            return self._paired(i, [self.guides[g] for g in found], self._reader.pieces(self._names[i], True))
        if len(found) > 1 and not self.named:  # a word for no target, as in "a+control", adds nothing
            found = [g for g in found if self.guides[g].targets.all] or found[:1]
        return tuple(sorted(set(found)))

    def whole(self, i: int) -> int:
        """Label i as one guide."""
        label = self._labels[i]
        name = _text(label if self._names is None else self._names[i]) * self.named
        unlabelled = isinstance(label, str) and self._reader.is_unlabelled(label)
        return self._number(GuideLabel(self._reader.named(label), name, 0, _text(label), unlabelled))

    def _paired(self, i: int, targets: list[GuideLabel], names: list[str | int]) -> tuple[int, ...]:
        """Pairs label i's guide `names` with its `targets`, as other rows show them, or else in order."""
        by_target = {guide.targets: guide for guide in targets if guide.targets.all}
        control = GuideLabel(TargetSet(), "", 0, "control", False)
        common = [[by_target[t] for t in self._common[name] if t in by_target] or [control] for name in names]
        told = [options[0] for options in common if len(options) == 1]
        for own in (told, targets, targets[:1] * len(names)):
            if len(own) == len(names) > 1 and {guide.targets for guide in own} >= by_target.keys():
                renamed = (guide._replace(name=str(name)) for guide, name in zip(own, names, strict=True))
                return tuple(sorted(set(map(self._number, renamed))))
        return (self.whole(i),)

    def _piece(self, piece: str | int) -> int:
        if piece not in self._pieces:
            text = str(piece) if isinstance(piece, str) else self._reader.targets(piece).columns[0]
            name = text if self._names is None and self.named else ""
            guide = GuideLabel(self._reader.targets(piece), name, 0, text, self._reader.is_unlabelled(text))
            self._pieces[piece] = self._number(guide)
        return self._pieces[piece]

    def _own_experiment(self, own: OwnExperiment, name: str) -> int:
        name = name or _text(own.label) * (self._reader.guide_targets is not None)
        targets = self._reader.named(own.label)
        return self._number(GuideLabel(targets, name, own.number, _text(own.label), False))

    def _number(self, guide: GuideLabel) -> int:
        # Controls are told apart by their labels, so that the notes can count each.
        key = guide._replace(label="") if guide.targets.all else guide
        if key not in self._numbers:
            self._numbers[key] = len(self.guides)
            self.guides.append(guide)
        return self._numbers[key]


def _text(label: Targets) -> str:
    return label if isinstance(label, str) else "+".join(map(str, label))


def _incidence(sets: Sequence[tuple[int, ...]], width: int) -> sparse.csr_array:
    members, ends = np.fromiter(chain.from_iterable(sets), np.int32), np.cumsum([0, *map(len, sets)])
    return sparse.csr_array((np.ones(len(members), np.int8), members, ends), (len(sets), width))


def _on_purpose(carries: sparse.csr_array, rows: Ints, mixed: Bools, pooled: bool) -> Bools:
    """(sets,): those sets of several guides whose numbers of `rows` chance does not explain.

    `carries` is (sets, guides), and `mixed` marks the guides that could share a row. A set is on purpose if
    it has far more rows than random mixing gives. The rest are judged together: they are on purpose if they
    are replicated as experiments are.
    """
    sizes = np.diff(carries.indptr)
    if not (several := (sizes > 1) & (rows > 0)).any():
        return several
    expected = _by_random_mixing(carries, rows, mixed)
    excess = several & (rows >= np.maximum(_FEW_ROWS, _EXCESS * expected))
    excess[excess] = pdtrc(rows[excess] - 1, expected[excess]) < 0.01 / several.sum()
    rest = several & ~excess
    return several if rest.any() and _replicated(carries, rows, rest, pooled) else excess


def _by_random_mixing(carries: sparse.csr_array, rows: Ints, mixed: Bools) -> np.ndarray:
    """n_s · s! Π f_g / Π_{i<s} (1 − i Σ f²), for n_s rows with s guides, drawn with frequencies f."""
    sizes, frequency = np.diff(carries.indptr), mixed * (carries.T @ rows)
    frequency = frequency / frequency.sum()
    distinct = np.cumsum(np.log(np.maximum(1 - np.arange(sizes.max()) * (frequency @ frequency), 0.01)))
    chance = gammaln(sizes + 1) + carries @ np.log(np.maximum(frequency, 1e-300)) - distinct[sizes - 1]
    return np.bincount(sizes, rows)[sizes] * np.exp(np.minimum(chance, 0))


def _replicated(carries: sparse.csr_array, rows: Ints, sets: Bools, pooled: bool) -> bool:
    sizes, counts = np.diff(carries.indptr), rows[sets]
    alone = (carries.T @ (rows * (sizes == 1)))[carries[sets].indices]
    # Doublets are rare beside their guides alone. Outside a pool, one sample may stand beside triplicates.
    slack = 0 if pooled or alone.var() > alone.mean() / 2 else 2
    if np.median(counts) + slack <= np.median(alone) / 2:
        return False
    # Many guides a cell give a crowd of sets, whose few rows scatter like Poisson counts or never repeat.
    crowd = len(counts) > np.count_nonzero(carries.T @ rows) and np.median(counts) < 2 * _FEW_ROWS
    scattered = counts.var() > (counts.mean() - 1) / 2 or (counts.max() == 1 and sizes[sets].max() > 2)
    return not (crowd and scattered)
