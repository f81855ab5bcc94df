"""Values that are no measurements: codes for a missing one, such as −999, and slips such as 7872 for 7.872.

A few of them hide a column's edges or make new ones. They are told by the gap that parts them from all the
other values, so that a long tail is left alone.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.readers.checks.survey import Columns
from cyclicdist.readers.rows import Parts, Rows, dense

_NINES = [10.0**digits - 1 for digits in range(2, 10)]
_CODES = np.array([*_NINES, *np.negative(_NINES), -1, -9, -888, -8888, 999.9, -99.9, -999.9, -999.25, -32768])
_SUSPECT = 3  # widths of the central 90%, by which a column's extreme must lie outside it to be looked into
_LONG_TAIL = 500  # distinct far values

# A gap is measured in ranges of the values before it. After a long tail, a stray needs a wider one.
_DOUBTFUL, _GROSS = 3, 5
_DOUBTFUL_IN_TAIL, _GROSS_IN_TAIL = 10, 100

Scale = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Stray:
    """The values of a column from `value` outwards."""

    column: int
    value: float
    sign: int  # −1 for the lowest values, and 1 for the highest
    kind: str  # "code", "gross" or "doubtful"
    others: tuple[float, float]  # the range of the rest

    def rows(self, rows: Rows) -> Bools:
        return self.sign * dense(rows.values[:, [self.column]])[:, 0] >= self.sign * self.value


def missing_codes(parts: Parts, columns: Columns) -> list[Stray]:
    """It takes a pass only if some column's lowest or highest value is a usual code."""
    sides = ((-1, columns.lowest), (1, columns.highest))
    suspects = [
        (int(j), sign, float(ends[j]))
        for sign, ends in sides
        for j in np.flatnonzero(
            np.isin(ends.astype(np.float32), _CODES.astype(np.float32)) & (sign * ends > 0)
        )
    ]
    if not suspects or columns.n < 8:
        return []
    chosen, _, codes = (np.array(part) for part in zip(*suspects, strict=True))

    def tally(rows: Rows) -> tuple[Floats, Floats, Floats]:
        values = dense(rows.values[:, chosen])
        rest = ~np.isin(values, codes) | (np.abs(values) < 99) & (values != codes)
        return (
            values.min(0, where=rest, initial=np.inf),
            values.max(0, where=rest, initial=-np.inf),
            (values == codes).sum(0),
        )

    lowest, highest, counts = (
        np.full(len(chosen), np.inf),
        np.full(len(chosen), -np.inf),
        np.zeros(len(chosen)),
    )
    for lows, highs, more in parts.map(tally, "Checking values"):
        lowest, highest, counts = np.minimum(lowest, lows), np.maximum(highest, highs), counts + more
    found = []
    for (j, sign, code), low, high, count in zip(suspects, lowest, highest, counts, strict=True):
        apart = (code - high if sign > 0 else low - code) > high - low > 0
        if columns.whole[j] and code > 0:  # a count may be 99 by chance
            apart &= count >= 3 or code > 20 * high
        negative = code < 0 <= low < high and (code < -1 or (count >= 3 and not columns.whole[j]))
        if (apart and abs(code) > 1) or negative:
            found.append(Stray(j, code, sign, "code", (low, high)))
    return found


def outliers(parts: Parts, columns: Columns, sample: Rows, scale: Scale) -> list[Stray]:
    """Judged on the `scale` of the fit. It takes a pass only if a column reaches far past the `sample`."""
    low, high = np.quantile(scale(dense(sample.values)), [0.05, 0.95], axis=0)
    width, (lowest, highest) = high - low, scale(np.array([columns.lowest, columns.highest]))
    chosen = np.flatnonzero((width > 0) & (np.maximum(highest - high, low - lowest) > _SUSPECT * width))
    if not len(chosen) or columns.n < 30:
        return []
    floor, ceiling = (low - width)[chosen], (high + width)[chosen]

    def tally(rows: Rows) -> tuple[Floats, Floats, list[Floats]]:
        raw = dense(rows.values[:, chosen])
        values = scale(raw)
        near = (floor <= values) & (values <= ceiling)
        far = [raw[~near[:, k], k] for k in range(len(chosen))]
        return raw.min(0, where=near, initial=np.inf), raw.max(0, where=near, initial=-np.inf), far

    bottom, top = np.full(len(chosen), np.inf), np.full(len(chosen), -np.inf)
    tails: list[Floats] = [np.empty(0)] * len(chosen)
    for part_bottom, part_top, far in parts.map(tally, "Checking values"):
        bottom, top = np.minimum(bottom, part_bottom), np.maximum(top, part_top)
        tails = [
            _ends(np.union1d(tail, more)) if len(more) else tail
            for tail, more in zip(tails, far, strict=True)
        ]
    found = (
        _beyond_gap(int(j), sign, bottom[k], top[k], tails[k], scale)
        for k, j in enumerate(chosen)
        for sign in (-1, 1)
    )
    return [stray for stray in found if stray is not None]


def _ends(values: Floats) -> Floats:
    return values if len(values) <= 2 * _LONG_TAIL else np.append(values[:_LONG_TAIL], values[-_LONG_TAIL:])


def _beyond_gap(j: int, sign: int, bottom: float, top: float, tail: Floats, scale: Scale) -> Stray | None:
    start, edge = (bottom, top)[::sign]
    outwards = np.append([start, edge], tail[sign * tail > sign * edge][::sign])
    steps = np.abs(scale(outwards) - scale(outwards[:1]))
    for k in range(1 if len(outwards) < _LONG_TAIL else len(outwards) - _LONG_TAIL // 2, len(outwards) - 1):
        doubtful, gross = (_DOUBTFUL, _GROSS) if k <= 2 else (_DOUBTFUL_IN_TAIL, _GROSS_IN_TAIL)
        if (gap := steps[k + 1] - steps[k]) > doubtful * steps[k] > 0:
            others = sorted([start, outwards[k]])
            return Stray(
                j,
                outwards[k + 1],
                sign,
                "gross" if gap > gross * steps[k] else "doubtful",
                (others[0], others[1]),
            )
    return None


def locate(parts: Parts, strays: list[Stray]) -> list[tuple[Counter[int], dict[int, tuple[str, float]]]]:
    """One pass. For each stray, by entry: how many rows have it, and the place and value of the first."""

    def tally(rows: Rows) -> list[tuple[int, int, str, float]]:
        return [
            (k, int(rows.entries[i]), f"{rows.origin} {rows.places[i]}", float(rows.values[i, stray.column]))
            for k, stray in enumerate(strays)
            for i in np.flatnonzero(stray.rows(rows)).tolist()
        ]

    found: list[tuple[Counter[int], dict[int, tuple[str, float]]]] = [(Counter(), {}) for _ in strays]
    for cells in parts.map(tally, "Checking values"):
        for k, entry, place, value in cells:
            found[k][0][entry] += 1
            found[k][1].setdefault(entry, (place, value))
    return found
