"""From a raw block to samples: targets resolved, values checked, rows dropped and logs taken."""

import hashlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.errors import InputError
from cyclicdist.readers.options import option
from cyclicdist.readers.table import Block
from cyclicdist.readers.targets import TargetReader

Experiment = tuple[int, tuple[int, ...]]
"""A number that keeps apart experiments with the same targets, and the targets."""


@dataclass(frozen=True)
class Survey:
    """What a block will give."""

    size: int
    experiments: dict[int, Experiment]  # by code
    incomplete: int  # rows dropped for a missing value
    outside: Counter[str]  # rows dropped for their targets, by label
    digest: str


@dataclass(frozen=True, eq=False)
class Cleaner:
    """The rules that every block goes through."""

    names: list[str]
    targets: TargetReader
    log: str | None  # "log" or "log1p"
    drop_missing: bool
    digests: bool  # whether surveys hash the values, so that a store can be recognised later

    def survey(self, block: Block) -> Survey:
        """Check `block`, and keep only a summary."""
        codes = np.broadcast_to(block.codes, len(block.rows))
        experiments, outside = {}, Counter[str]()
        distinct = zip(*np.unique(codes, return_index=True, return_counts=True), strict=True)
        for code, first, count in sorted(distinct, key=lambda found: found[1]):
            if (label := block.labels.get(code)) is None:
                continue  # an experiment that was selected away
            place = (
                block.origin.rpartition(",")[0] if block.separate else f"{block.origin} {block.rows[first]}"
            )
            if (targets := self.targets.read(label, place)) is None:
                outside[label if isinstance(label, str) else "+".join(map(str, label))] += int(count)
            else:
                experiments[int(code)] = (int(code) if block.separate else 0, targets)
        X, kept = self.clean(block, {code: code for code in experiments})
        experiments_left = {code: experiments[code] for code in np.unique(kept).tolist()}
        digest = hashlib.sha256(X.tobytes() + kept.tobytes()).hexdigest() if self.digests else ""
        incomplete = int(np.isin(codes, list(experiments)).sum()) - len(X)
        return Survey(len(X), experiments_left, incomplete, outside, digest)

    def clean(self, block: Block, numbers: Mapping[int, int]) -> tuple[Floats, Ints]:
        """The samples whose codes are in `numbers`, and their numbers."""
        values = block.values.toarray() if sparse.issparse(block.values) else block.values
        X = np.ascontiguousarray(np.ma.filled(values.astype(np.float64, copy=False), np.nan))
        distinct, inverse = np.unique(np.broadcast_to(block.codes, len(X)), return_inverse=True)
        labels = np.array([numbers.get(code, -1) for code in distinct.tolist()], dtype=np.int64)[inverse]
        keep, finite = labels >= 0, np.isfinite(X)
        if self.drop_missing:
            keep &= finite.all(axis=1)
        elif found := self._first(block, X, ~finite & keep[:, None]):
            raise InputError(
                f"{found[0]}: the value is {'missing' if np.isnan(found[1]) else 'infinite'}. Correct it, "
                f"leave out such rows with {option('drop_missing')}, or the column with {option('drop')}."
            )
        floor = -1 if self.log == "log1p" else 0
        if self.log and (found := self._first(block, X, np.less_equal(X, floor) & keep[:, None])):
            remedy = f"For counts with zeros use {option('log1p')}" if found[1] == 0 else "Leave the logs out"
            raise InputError(
                f"{found[0]}: cannot take {self.log} of {found[1]:g}. {remedy}, or correct the value."
            )
        if not keep.all():
            X, labels = X[keep], labels[keep]
        return (getattr(np, self.log)(X) if self.log else X), labels

    def _first(self, block: Block, X: Floats, bad: np.ndarray) -> tuple[str, float] | None:
        """The place and value of the first bad cell."""
        if not bad.any():
            return None
        i, j = divmod(int(bad.argmax()), X.shape[1])
        return f"{block.origin} {block.rows[i]}, column {self.names[j]!r}", X[i, j]
