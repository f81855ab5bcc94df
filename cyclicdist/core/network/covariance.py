"""What the covariance between rows tells the prior: which pairs may be edges, and how far to believe it."""

from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.network.profiles import Profiles
from cyclicdist.core.screen.replicates import CLEAR

_PARTNERS = np.array([16, 8, 4, 2, 1])  # for each variable, on average, that reach a grade
GRADES = len(_PARTNERS) + 2
MEMBER = GRADES  # in place of a grade, for the edge from a target to the step that it is thought to share
_CLUSTER = 0.5  # λ, which nears one as a hidden activity's readouts grow in number
_FULL_RELIABILITY = 0.15  # for full reliance
_ENOUGH_LINKED = 0.5  # the share of the variables that have a partner, for full trust


class CovarianceHints(NamedTuple):
    grades: np.ndarray  # (nodes, nodes): the rank of a pair's strength, from 1 up, or 0 if it has none
    reliance: float = 0  # from 0 to 1: how far covariance speaks for any edge
    trust: float = 0  # at most that: how far it speaks for effects of variables that are no targets


def covariance_hints(
    precision: Floats, degrees: float, profiles: Profiles, variances: Floats
) -> CovarianceHints:
    """From the rows' (p, p) `precision` and its `degrees` of freedom. `variances` are Ω's diagonal.

    Reliance takes values that show what is passed on: the effects of a noisy one covary as much as edges do.
    Trust also takes that the variables which are no targets clearly covary with one another.
    """
    strengths, p = pair_strengths(precision), len(precision)
    steps = np.quantile(strengths, np.maximum(1 - _PARTNERS / p, 0))
    grades = np.pad(1 + np.searchsorted(steps, strengths).astype(np.int8), (0, len(variances) - p))
    reliance = float(np.clip(reliability(precision, profiles, variances) / _FULL_RELIABILITY, 0, 1))
    if not (others := profiles.anchors[:p] < 0).any():
        return CovarianceHints(grades, reliance)
    linked = (strengths[np.ix_(others, others)].max(axis=1) * np.sqrt(degrees) > CLEAR).mean()
    return CovarianceHints(grades, reliance, reliance * min(float(linked) / _ENOUGH_LINKED, 1))


def pair_strengths(precision: Floats) -> Floats:
    """(p, p): the size of each partial correlation ρ, less what the pair's common partners would explain.

    The readouts of one activity all covary, though none acts on another. Their block of ρ is about λuuᵀ, and
    so that of the matrix ρ² is λρ. An edge has no such partners. So ρ counts only beyond ρ² / λ.
    """
    partial = -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    np.fill_diagonal(partial, 0)
    shared = np.maximum(np.sign(partial) * (partial @ partial), 0) / _CLUSTER
    return (np.abs(partial) - shared).round(8)  # so that both ways round have one rank


def reliability(precision: Floats, profiles: Profiles, variances: Floats) -> float:
    """The share of an edge's weight that shows in the rows: less than one if values are noisy or hide pushes.

    A target's clearest response is nearly always direct. Its size is compared with the slope on the target
    in that variable's regression on all the others, and the ratio's median is taken over the targets.
    """
    p, targets = len(precision), np.flatnonzero(profiles.pushed[: len(precision)])
    own = profiles.anchors[targets]
    squares = (
        profiles.values[:p, own] ** 2 * ~profiles.own[:p, own] * profiles.weights[own] / variances[:p, None]
    )
    acts = squares.max(axis=0) > CLEAR**2
    effects, targets, own = squares.argmax(axis=0)[acts], targets[acts], own[acts]
    slopes = -precision[effects, targets] / precision[effects, effects]
    ratios = slopes * profiles.values[targets, own] / profiles.values[effects, own]
    return float(np.median(ratios)) if acts.any() else 0.0
