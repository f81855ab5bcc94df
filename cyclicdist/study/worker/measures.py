"""How close estimates are to their truths. Many tiny ones are measured together, for the price of one."""

from collections.abc import Sequence

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.samples.implied import model_errors

Matrices = dict[str, np.ndarray]
"""`truth`, `B` (booleans for a graph alone), and whatever else the estimator says of each pair."""

OF_WEIGHTS = ("error", "theta_error", "excess_likelihood")


def measure(cells: Sequence[Matrices], intervened: Bools | None) -> list[dict[str, float]]:
    """The values to record for cells of one design. Without that, the errors by experiment are left out."""
    B, truth = (np.array([cell[name] for cell in cells], float) for name in ("B", "truth"))
    support, evidence = np.array([cell.get("support", cell["B"]) for cell in cells]) != 0, None
    if any("inclusion" in cell for cell in cells):
        evidence = np.array([cell.get("inclusion", np.zeros(B.shape[1:])) for cell in cells], float)
    columns = accuracy(B, support, evidence, truth)
    if intervened is not None:
        columns |= mean_errors(model_errors(B, truth, intervened))
    return [
        {
            name: x
            for name, x in zip(columns, row, strict=True)
            if name not in OF_WEIGHTS or cell["B"].dtype != bool
        }
        for cell, row in zip(cells, np.column_stack(list(columns.values())).tolist(), strict=True)
    ]


@np.errstate(all="ignore")  # there may be no edges, and an estimate may be huge
def accuracy(B: Floats, support: Bools, evidence: Floats | None, truth: Floats) -> dict[str, Floats]:
    """(m,) each, from (m, p, p). `evidence` is larger for likelier edges, and its ties go to the weights."""
    present, pairs = truth != 0, ~np.eye(B.shape[1], dtype=bool)
    wrong = support != present
    reversed_ = wrong & wrong.mT & present & ~present.mT
    hits, listed, true, reversals = (
        one.sum(axis=(1, 2)) for one in (support & present, support, present, reversed_)
    )
    keys = [np.abs(B)] if evidence is None else [np.nan_to_num(evidence, nan=-np.inf), np.abs(B)]
    return {
        "error": ((B - truth) ** 2).sum(axis=(1, 2)),
        "precision": hits / listed,
        "recall": hits / true,
        "shd": listed + true - 2 * hits - reversals,
        "aupr": average_precision(present[:, pairs], np.array([key[:, pairs] for key in keys])),
    }


def average_precision(present: Bools, keys: Floats) -> Floats:
    """(m,) areas under the precision–recall curve, when each row of (m, pairs) is ranked by `keys` in turn.

    Pairs that tie enter the list together, so that their order in the matrix counts for nothing.

    >>> average_precision(np.array([[True, False, True, False]]), np.array([[[3.0, 2.0, 0.0, 0.0]]])).item()
    0.75
    """
    order = np.lexsort(-keys[::-1])
    ranked, present = np.take_along_axis(keys, order[None], -1), np.take_along_axis(present, order, -1)
    is_last = np.ones(order.shape, bool)
    is_last[:, :-1] = (ranked[..., 1:] != ranked[..., :-1]).any(axis=0)
    places = np.arange(order.shape[1])
    lasts = np.where(is_last, places, places[-1])
    ends = np.minimum.accumulate(lasts[:, ::-1], axis=1)[:, ::-1]  # of each tie
    found = present.cumsum(axis=1)
    # A running sum has one order of additions, however many rows there are.
    return (present * np.take_along_axis(found, ends, -1) / (ends + 1)).cumsum(axis=1)[:, -1] / found[:, -1]


def mean_errors(by_experiment: Floats) -> dict[str, Floats]:
    """From the (..., E, 2) errors that `implied.model_errors` gives."""
    means = by_experiment.mean(axis=-2)
    return {"theta_error": means[..., 0], "excess_likelihood": means[..., 1]}
