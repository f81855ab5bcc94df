"""Sentinel values, such as −999 for a missing one, and gross outliers, such as 7872 for 7.872.

A few of them hide a column's edges or make new ones. They are told by the gap that parts them from all the
other values, so that a long tail is left alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.readers.arithmetic import dense
from cyclicdist.readers.checks.values import look_like_counts
from cyclicdist.readers.options import Refusal
from cyclicdist.readers.rows import Rows, rescaled
from cyclicdist.readers.selection import Selection
from cyclicdist.wording import counted, option

_NINES = [10.0**digits - 1 for digits in range(2, 10)]
_CODES = np.array([*_NINES, *np.negative(_NINES), -1, -9, -888, -8888, 999.9, -99.9, -999.9, -999.25, -32768])
_SUSPECT = 3  # widths of the central 90%, by which a column's extreme must lie outside it to be looked into
_LONG_TAIL = 500  # distinct far values

# A gap is measured in ranges of the values before it. After a long tail, an outlier needs a wider one.
_DOUBTFUL, _GROSS = 3, 5
_DOUBTFUL_IN_TAIL, _GROSS_IN_TAIL = 10, 100

_MOST_NOTES = 5
_RESPONSE_SHARE = 0.2  # of a guide's rows: so many far values are what it did
_RARE = 0.005  # of all the rows: more far values than that are not typing errors

Scale = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Tail:
    """The values of a column from `value` outwards."""

    column: int
    value: float
    sign: int  # −1 for the lowest values, and 1 for the highest
    kind: str  # "code", "gross" or "doubtful"
    others: tuple[float, float]  # the range of the rest


def sentinel_values(selection: Selection) -> Selection:
    summary, given = selection.summary, selection.options.counts
    are_counts = given or (given is None and summary.lowest.min() >= 0 and look_like_counts(summary))
    return selection if are_counts else _leave_out(selection, _codes(selection))


def far_values(selection: Selection) -> Selection:
    """Drops or names far values, but not in counts, in under 30 rows, or in a matrix of mostly zeros."""
    summary = selection.summary
    mostly_zeros = not selection.table.columns and summary.nonzero.mean() < summary.n / 2
    if selection.options.counts or summary.n < 30 or look_like_counts(summary) or mostly_zeros:
        return selection
    return _leave_out(selection, _outliers(selection, partial(rescaled, selection.options)))


def _codes(selection: Selection) -> list[Tail]:
    """The columns whose extreme is a usual code, and lies apart. One pass, if any extreme is such a code."""
    columns = selection.summary
    suspects = [
        (int(j), sign, float(ends[j]))
        for sign, ends in ((-1, columns.lowest), (1, columns.highest))
        for j in np.flatnonzero(np.isin(ends.astype(np.float32), np.float32(_CODES)) & (sign * ends > 0))
    ]
    if not suspects or columns.n < 8:
        return []
    chosen, _, codes = (np.array(part) for part in zip(*suspects, strict=True))

    def tally(rows: Rows) -> tuple[Floats, Floats, Floats]:
        values = dense(rows.values[:, chosen])
        rest = np.isfinite(values) & (~np.isin(values, codes) | (np.abs(values) < 99) & (values != codes))
        ends = values.min(0, where=rest, initial=np.inf), values.max(0, where=rest, initial=-np.inf)
        return *ends, (values == codes).sum(0)

    lows, highs, tallies = np.stack(list(selection.map(tally, "Checking values")), axis=1)
    lowest, highest, counts = lows.min(axis=0), highs.max(axis=0), tallies.sum(axis=0)
    found = []
    for (j, sign, code), low, high, count in zip(suspects, lowest, highest, counts, strict=True):
        apart = (code - high if sign > 0 else low - code) > high - low > 0
        if columns.whole[j] and code > 0:  # a count may be 99 by chance
            apart &= count >= 3 or code > 20 * high
        negative = code < 0 <= low < high and (code < -1 or (count >= 3 and not columns.whole[j]))
        if (apart and abs(code) > 1) or negative:
            found.append(Tail(j, code, sign, "code", (low, high)))
    return found


def _outliers(selection: Selection, scale: Scale) -> list[Tail]:
    """Values beyond a gap, on the `scale` of the fit. One pass, if a column reaches far past a sample."""
    columns, sample = selection.summary, selection.sample().values
    quantile = np.nanquantile if columns.missing.any() else np.quantile
    sample = np.where(np.isnan(sample).all(axis=0), columns.mean, sample)
    low, high = quantile(scale(sample), [0.05, 0.95], axis=0)
    width, (lowest, highest) = high - low, scale(np.array([columns.lowest, columns.highest]))
    chosen = np.flatnonzero((width > 0) & (np.maximum(highest - high, low - lowest) > _SUSPECT * width))

    def tally(rows: Rows) -> list[Floats]:
        return [_ends(column[np.isfinite(column)]) for column in dense(rows.values[:, chosen]).T]

    ends: list[Floats] = [np.empty(0)] * len(chosen)
    for more in selection.map(tally, "Checking values") if len(chosen) else ():
        ends = [_ends(np.append(*pair)) for pair in zip(ends, more, strict=True)]
    sides = ((int(j), sign, own) for j, own in zip(chosen, ends, strict=True) for sign in (-1, 1))
    return [*filter(None, (_beyond_gap(j, sign, own, (low[j], high[j]), scale) for j, sign, own in sides))]


def _ends(values: Floats) -> Floats:
    """The lowest and the highest distinct values, in order."""
    values = np.unique(values)
    return np.delete(values, np.s_[_LONG_TAIL:-_LONG_TAIL])


def _beyond_gap(j: int, sign: int, ends: Floats, centre: tuple[float, float], scale: Scale) -> Tail | None:
    """Values are far if they lie outside the `centre`, on the scale, by more than its width."""
    outwards, (inner, outer) = ends[::sign], sign * np.array(centre)[::sign]
    steps, width = sign * scale(outwards), outer - inner
    first = np.searchsorted(steps, inner - width)
    for k, i in enumerate(np.flatnonzero(steps > outer + width)[1 - _LONG_TAIL :]):
        doubtful, gross = (_DOUBTFUL, _GROSS) if k < 2 else (_DOUBTFUL_IN_TAIL, _GROSS_IN_TAIL)
        gap, span = steps[i] - steps[i - 1], steps[i - 1] - min(steps[first], inner)
        if gap > doubtful * span > 0:
            others = min(outwards[first], outwards[i - 1]), max(outwards[first], outwards[i - 1])
            return Tail(j, outwards[i], sign, "gross" if gap > gross * span else "doubtful", others)
    return None


def _leave_out(selection: Selection, tails: list[Tail]) -> Selection:
    """Drops the rows with sentinel values or gross outliers, and names the doubtful values."""
    if not tails:
        return selection
    floor, ceiling = np.outer([-np.inf, np.inf], np.ones(len(selection.names)))
    for tail in tails:
        (floor if tail.sign < 0 else ceiling)[tail.column] = tail.value
    labels, suspects = selection.labels, np.unique([tail.column for tail in tails])
    found = selection.locate(suspects, lambda x, j: np.isfinite(x) & ((x <= floor[j]) | (x >= ceiling[j])))
    numbers, columns, far = map(np.concatenate, zip(*found, strict=True))
    sizes, dropped, sentences = labels.guide_rows(selection.kept), np.zeros_like(selection.kept), []
    for tail in tails:
        own = (columns == tail.column) & (tail.sign * far >= tail.sign * tail.value)
        name, rows, values = selection.names[tail.column], numbers[own], far[own]
        carried = labels.carries[labels.codes[rows]].astype(int)
        excused = carried.sum(axis=0) >= _RESPONSE_SHARE * sizes
        if tail.kind == "code":
            excused &= [name in guide.targets.columns for guide in labels.guides]
        if not (accused := carried @ excused == 0).any():
            continue
        rows, value = rows[accused], values[accused][0]
        what = counted(len(rows), "missing-value code" if tail.kind == "code" else "outlier")
        rest = f"the other values lie from {tail.others[0]:.4g} to {tail.others[1]:.4g}"
        cause = f"Column {name!r} has {what}, such as {value:g}, while {rest}."
        drops = tail.kind == "code" or (tail.kind == "gross" and len(rows) <= max(3, _RARE * selection.n))
        dropped[rows] |= drops
        outcome = "Their rows are dropped" if drops else "They can hide edges or make them: consider logs"
        sentences.append(f"{cause} {outcome}. The first is at {selection.matrix.place(rows[0])}.")
    codes = sorted({tail.value for tail in tails if tail.kind == "code"})
    if dropped.sum() > selection.n / 2:
        raise Refusal(
            f"{sentences[0]} Most rows have such values. Leave their columns out with {option('drop')}, or "
            f"give a code to {option('missing')}, with {option('keep_missing')}.",
            **({"missing": codes, "keep_missing": True} if codes else {}),
        )
    if (more := len(sentences) - _MOST_NOTES) > 0:
        sentences[_MOST_NOTES:] = [f"There are outliers in {counted(more, 'more column')}."]
    return selection.changed(*sentences).without_rows(dropped, "Dropped {} for outliers and sentinel values.")
