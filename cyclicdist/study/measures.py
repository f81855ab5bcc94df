"""How an estimate compares with the truth."""

import numpy as np

from cyclicdist.core.arrays import Bools, Floats


def accuracy(B: Floats, support: Bools, evidence: Floats | None, truth: Floats) -> dict[str, float]:
    """`evidence` is larger for likelier edges. Its ties, or its absence, leave the ranking to the weights."""
    present, pairs = truth != 0, ~np.eye(len(B), dtype=bool)
    hits = np.count_nonzero(support & present)
    keys = [np.abs(B)] if evidence is None else [np.nan_to_num(evidence, nan=-np.inf), np.abs(B)]
    return {
        "error": float(np.sum((B - truth) ** 2)),
        "precision": hits / np.count_nonzero(support) if support.any() else np.nan,
        "recall": hits / np.count_nonzero(present) if present.any() else np.nan,
        "aupr": average_precision(present[pairs], np.array([key[pairs] for key in keys])),
    }


def average_precision(present: Bools, keys: Floats) -> float:
    """The area under the precision–recall curve, when the m pairs are ranked by the rows of `keys` in turn.

    Pairs that tie enter the list together, so that their order in the matrix counts for nothing.

    >>> average_precision(np.array([True, False, True, False]), np.array([[3.0, 2.0, 0.0, 0.0]]))
    0.75
    """
    if not present.any():
        return np.nan
    order = np.lexsort(-keys[::-1])
    ranked = keys[:, order]
    ends = np.flatnonzero(np.append((ranked[:, 1:] != ranked[:, :-1]).any(axis=0), True))
    found = present[order].cumsum()[ends]
    return float(np.diff(found, prepend=0) @ (found / (ends + 1)) / found[-1])


def mean_errors(by_experiment: Floats) -> dict[str, float]:
    """The values to record, from the (E, 2) errors that `implied.model_errors` gives."""
    theta_error, excess_likelihood = by_experiment.mean(axis=0).tolist()
    return {"theta_error": theta_error, "excess_likelihood": excess_likelihood}
