"""Reasons to doubt a fit. Each function gives a sentence if its reason applies, and otherwise none."""

from cyclicdist.core.arrays import Bools, Ints
from cyclicdist.core.inference.confounding import WARNING_LEVEL


def convergence(converged: bool, iterations: int) -> list[str]:
    if converged:
        return []
    return [f"The solver did not converge in {iterations} iterations. Try a larger lam."]


def dependence(p_value: float, other_cause: str = "") -> list[str]:
    if not p_value < WARNING_LEVEL:
        return []
    return [
        f"The residuals contradict independent noise (p ≤ {max(p_value, 1e-12):.0e}), which points to "
        "hidden confounders or imperfect interventions. Edges may be spurious, and intervals too narrow. "
        "The estimator llc, with free noise, stays consistent under hidden confounders." + other_cause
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
        "Intervals may be too narrow, and false discoveries more than their q-values say."
    ]


def range_of_lam(at_end: bool) -> list[str]:
    return ["The best λ lies at an end of the range that was searched."] if at_end else []
