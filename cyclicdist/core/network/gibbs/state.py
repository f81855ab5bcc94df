"""What the steps read and write. Matrices are (nodes, nodes) or (nodes, profiles)."""

from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints

NEGLIGIBLE = 1e-2  # a total effect below this is not passed on until the state is next recomputed
TAIL_DEGREES = 4.0  # a weight is Student's t, with a scale for each cause
SCALE_SHAPE = 2.0  # those squared scales are gamma variables
CURVATURES = np.array([0, 0.001, 0.003, 0.01, 0.02, 0.04, 0.08, 0.15, 0.3, 0.6, 1.2])  # the values of κ
FREE, FORBIDDEN, REQUIRED = 0, 1, 2  # what is known of an entry of B
DUD, IN_FULL, IN_PART = 0, 1, 2  # a target's guides do nothing, or their push shows in full, or in part


class State(NamedTuple):
    """One point of a chain."""

    B: Floats
    A: Floats  # (I − B)⁻¹
    M: Floats  # the activities
    misreadings: Floats  # the values less the activities, apart from the noise
    Q: Floats  # Ω⁻¹ times the residuals
    showing: Ints  # (nodes,): DUD, IN_FULL or IN_PART
    degrees: Floats  # (nodes, 2): how many variables that are not targets, and targets, each acts on
    slab_scales: Floats  # (nodes,), squared


class Conditions(NamedTuple):
    """What is held while some nodes are updated."""

    precision: Floats  # Ω⁻¹, with zeros for the unmeasured nodes
    variances: Floats  # (nodes,): the diagonal of Ω, without the depth's term
    least_variances: Floats  # (nodes,): of a reading of the activity, in a profile of weight one
    misread: Bools  # (nodes,): whether any of its values may have a misreading
    knowledge: Ints  # FREE, FORBIDDEN or REQUIRED
    grades: Ints  # (nodes, nodes): how strongly each pair covaries
    log_gains: Floats  # (cause, grade): what that adds to the log odds of an edge
    candidates: Ints  # (nodes, C): the causes that compete with a row's present ones
    edges_before: Floats  # (nodes, 2): the prior odds of an edge are (edges_before + the cause's other edges)
    gaps_before: Floats  # (nodes, 2): over (gaps_before − the cause's other edges)
    showing_prior: Floats  # (2, 3): log probabilities, for an unmeasured target and for a measured one
    shown: Floats  # (3, 2): for each showing, the mean and spread of h, the share of a push that shows
    slab_scale: float  # the mean of the causes' squared scales
    curvature: float  # κ
    least_gain: float  # of the feedback from a node to itself
    most_gain: float
    coldness: float  # the power of the likelihood
    greedy: bool  # whether to take the mode of each conditional in place of a draw


class Reading(NamedTuple):
    """The least-squares multiple of a direction c in each profile's residuals."""

    gaps: Floats  # (profiles,)
    precision: float  # cᵀΩ⁻¹c, for a profile of weight one
    changes: Floats  # (profiles,): where a step notes the multiple of c that it adds to the fitted values


class Report(NamedTuple):
    """What the steps leave behind. Each row's tables are over its `causes`, which are padded with −1."""

    causes: Ints
    chances: Floats  # of an edge, given the rest
    means: Floats  # of its weight, were it an edge
    variances: Floats
    evidence: Floats  # (nodes,): the log of prior · Occam factor, over all that the node's steps drew
    shown: Floats  # (nodes,): h
    showing_fit: Floats  # (nodes, 3): the log-likelihood of DUD, IN_FULL and IN_PART
    curvature_fit: Floats  # the log-likelihood of each of CURVATURES
    directions: Floats  # (k, nodes) and
    changes: Floats  # (k, profiles): Q is still to lose directionsᵀ · changes, which BLAS does at once
