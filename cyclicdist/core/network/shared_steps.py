"""Targets that act through one step which was neither measured nor targeted, as the members of a complex do.

    members → step → readouts

Their profiles are proportional, and yet none moves another. With no node for the step, a readout would stand
in for it, or what they share would pass for noise. So such a group gets one: an unmeasured target whose own
profile has no weight. A path through it counts as an edge.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.network.chain import Chain, Problem
from cyclicdist.core.network.covariance import MEMBER
from cyclicdist.core.network.gibbs.state import FORBIDDEN, FREE
from cyclicdist.core.network.reorder import LEAST_LIKENESS, LEAST_SHARED, Comparison, draw_wiring
from cyclicdist.core.screen.replicates import CLEAR

_NO_WEIGHT = 1e-9
_FIRST_WEIGHT = 0.5  # of a step on its clearest readout, which sets the scale of its activity


class SharedStep(NamedTuple):
    """A first guess, from which a chain climbs."""

    node: int
    members: Ints
    activities: Floats  # (members,): the step's, in each one's profile
    effects: Floats  # (nodes,): its column of B


def with_shared_steps(problem: Problem, groups: list[Ints]) -> tuple[Problem, list[SharedStep]]:
    """The problem with a further node and profile for each group, after the others."""
    data, (n, T) = problem.profiles, problem.profiles.values.shape
    if not (k := len(groups)):
        return problem, []
    steps = [_first_guess(problem, members, n + s, n + k) for s, members in enumerate(groups)]
    pushes = np.array([np.abs(step.activities).max() for step in steps])
    added = np.pad(np.eye(k, dtype=bool), ((n, 0), (T, 0)))
    data = data._replace(
        values=np.pad(data.values, (0, k)),
        weights=np.append(data.weights, np.full(k, _NO_WEIGHT)),
        excess=np.pad(data.excess, (0, k)),
        offsets=np.append(data.offsets, np.zeros(k)),  # or it could be taken for a guide among the controls
        own=np.pad(data.own, (0, k)) | added,
        anchors=np.append(data.anchors, T + np.arange(k)),
        push_means=np.pad(data.push_means, (0, k)) - added * np.pad(pushes, (T, 0)),
        push_variances=np.append(data.push_variances, pushes**2),
        pushed=np.append(data.pushed, np.ones(k, bool)),
        moved=np.append(data.moved, np.ones(k, bool)),
    )
    grades = np.pad(problem.hints.grades, (0, k))
    for node, members, *_ in steps:
        grades[node, members] = MEMBER
        grades[np.ix_(members, members)] = 0  # given their common effects they covary, which hints at no edge
    return Problem(
        data,
        np.pad(problem.precision, (0, k)),
        np.pad(problem.noise_root, (0, k)),
        np.pad(problem.variances, (0, k)),
        np.pad(problem.least_variances, (0, k), "median"),
        np.pad(problem.knowledge, (0, k), constant_values=FORBIDDEN),
        problem.hints._replace(grades=grades),
    ), steps


def alike_groups(problem: Problem, comparison: Comparison) -> list[Ints]:
    """The sets of targets with alike profiles, among those that act through no target that is like them.

    Were j to act through k, it would move k's value by the slope of their profiles times k's own shift.
    """
    data, (nodes, slopes, likeness, shared) = problem.profiles, comparison
    profiles, alike = data.anchors[nodes], (likeness > LEAST_LIKENESS) & (shared >= LEAST_SHARED)
    values = data.values[np.ix_(nodes, profiles)]  # (k, j)
    multiples = 1 / data.weights[profiles] + min(1 / data.baseline_weight, 1)  # of Ω, with the baseline's
    variances = np.outer(problem.variances[nodes], multiples) + data.excess[np.ix_(nodes, profiles)]
    needed, clear = slopes.T * values.diagonal()[:, None], CLEAR * np.sqrt(variances)
    unmoved = (np.abs(values) < clear) & (np.abs(values - needed) > clear)
    moves_none = (unmoved | ~alike).all(axis=0)
    _, labels = connected_components(alike & np.outer(moves_none, moves_none), directed=False)
    return [nodes[labels == label] for label in np.flatnonzero(np.bincount(labels) > 1)]


def try_step(chain: Chain, step: SharedStep) -> None:
    """Weigh the present wiring against that through the step, which no change to one row could start."""
    B, M, members = chain.state.B, chain.state.M, step.members
    wiring, nodes = B.copy(), [*members.tolist(), step.node]
    wiring[np.ix_(np.r_[np.flatnonzero(step.effects), members], members)] = 0
    wiring[:, step.node], wiring[step.node] = step.effects, 0
    wiring[step.node, members] = step.activities / M[members, chain.problem.profiles.anchors[members]]
    _allow_edges(chain, step.node, True)
    wiring = np.where(chain.problem.knowledge == FREE, wiring, B)
    rows = np.union1d(np.flatnonzero((wiring != B).any(axis=1) | B[:, nodes].any(axis=1)), nodes)
    # κ was learned without the step, and would charge each of its many paths for curvature that none shows.
    curvature, chain.prior.curvature = chain.prior.curvature, 0.0
    draw_wiring(chain, rows, nodes, [(nodes, wiring[rows])], free_baseline=True)
    chain.prior.curvature = curvature
    _allow_edges(chain, step.node, bool(B[:, step.node].any()))


def _allow_edges(chain: Chain, node: int, allowed: bool) -> None:
    """A step that has not won has no edges, or any misfit could use it as a hidden hub."""
    knowledge, no_steps = chain.problem.knowledge, (chain.problem.hints.grades != MEMBER).all(axis=1)
    knowledge[node, no_steps] = knowledge[no_steps, node] = FREE if allowed else FORBIDDEN


def _first_guess(problem: Problem, members: Ints, node: int, nodes: int) -> SharedStep:
    """From the best rank-one fit to the members' profiles, on the variables where that is clear."""
    data, profiles = problem.profiles, problem.profiles.anchors[members]
    spreads, roots = np.sqrt(problem.variances + 1e-300), np.sqrt(data.weights[profiles])
    scores = data.values[:, profiles] / spreads[:, None] * roots
    scores[members] = 0
    left, sizes, right = np.linalg.svd(scores, full_matrices=False)
    pooled = left[:, 0] * sizes[0]
    scale = np.abs(pooled * spreads).max() / _FIRST_WEIGHT
    effects = pooled * spreads * (np.abs(pooled) > CLEAR) / scale
    return SharedStep(node, members, right[0] / roots * scale, np.pad(effects, (0, nodes - len(effects))))
