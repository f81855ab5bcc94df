"""Reasons to doubt a fit. Each function gives a sentence if its reason applies, and otherwise none."""

from cyclicdist.core.arrays import Bools, Ints
from cyclicdist.core.inference.confounding import WARNING_LEVEL

REFIT_FAILED = (
    "The refit without a penalty did not converge, so there are no intervals or q-values. Either the data "
    "are too few for so many edges, or they do not follow the model."
)
TRAPPED = (
    "This estimate is only a local optimum: a refit that began at llc's estimate fits the data far better. "
    "The intervals and q-values are that refit's. Use adaptive, or give llc's fit as the start."
)


def convergence(converged: bool, iterations: int) -> list[str]:
    if converged:
        return []
    return [
        f"The solver did not converge in {iterations} iterations, so do not rely on this estimate. "
        "Either the data do not follow the model, or lam is too small."
    ]


def dependence(p_value: float, starts_from_llc: bool) -> list[str]:
    if not p_value < WARNING_LEVEL:
        return []
    return [
        f"The residuals contradict independent noise (p ≤ {max(p_value, 1e-12):.0e}), which points to "
        "confounders or imperfect interventions. Edges may be spurious, and intervals too narrow. "
        "The estimator llc, with free noise, stays consistent under confounding."
        + ("" if starts_from_llc else " A local optimum is another cause: compare with adaptive.")
    ]


def design(undetermined: Bools) -> list[str]:
    if not (rows := int(undetermined.any(axis=1).sum())):
        return []
    return [
        f"The design leaves the causes of {rows} of the {len(undetermined)} variables undetermined. "
        "Their edges, and above all their directions, rest on the assumption of sparsity."
    ]


def sample_size(counts: Ints, intervened: Bools) -> list[str]:
    n, p, interventions = counts.sum(), intervened.shape[1], counts[intervened.any(axis=1)].sum()
    if n >= 10 * p and interventions >= 5 * p:
        return []
    return [
        f"There are only {n} samples for {p} variables, {interventions} of them from "
        "interventions. Such data can show only the strongest effects, and seldom their direction. "
        "Intervals may be too narrow, and the false discovery rate higher than the q-values say."
    ]


def range_of_lam(at_end: bool) -> list[str]:
    return ["The best λ lies at an end of the range that was searched."] if at_end else []


def weak_instruments(weak: Bools, selected: Bools) -> list[str]:
    if not weak.any():
        return []
    return [
        f"The instruments are weak for {weak.sum()} entries, {(weak & selected).sum()} of them edges of the "
        "fit: the interventions barely move those causes, or move them only together with others. Their "
        "weights may be far off, and their intervals are wide and only approximate."
    ]
