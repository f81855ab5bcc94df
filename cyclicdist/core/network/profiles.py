"""The evidence on the network: a *profile* of shifts for each set of targets, with its errors."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import expit

from cyclicdist.core.arrays import Bools, Floats, Ints, median_where
from cyclicdist.core.network.count_scale import CountScale
from cyclicdist.core.network.shrinkage import Shrinkage
from cyclicdist.core.screen.between import MOST_CONTRASTS
from cyclicdist.core.screen.replicates import CLEAR, UNKNOWN

SURE = 0.9  # the probability from which a later layer builds on an earlier one's finding


@dataclass(frozen=True, eq=False)
class Profiles:
    """Arrays are (profiles, p), in standard deviations, unless they say otherwise."""

    shifts: Floats
    variances: Floats  # without the baseline's error
    baseline_variances: Floats  # (p,)
    of_means: Bools  # (profiles,): shifts of the means, which share the baseline's error, and not covariances
    targets: Bools  # (profiles, nodes). The nodes are the variables, and then the unmeasured targets.
    reported: Floats  # the responses that the user is shown, in their standard errors
    listed: Bools | bool = False  # (p,): whether any of those is beyond reasonable doubt
    has_controls: bool = True  # or else the baseline is the median experiment, which may be off by any amount
    count_scale: CountScale = field(default_factory=CountScale)  # that the shifts were taken to

    @property
    def p(self) -> int:
        return self.shifts.shape[1]

    @property
    def own(self) -> Bools:
        return self.targets[:, : self.p]

    @cached_property
    def usable(self) -> Bools:
        return ~self.own & (self.variances < UNKNOWN)

    @cached_property
    def baseline_error(self) -> tuple[Floats, Floats]:
        """(p,) its posterior mean and variance, by EM, from the shifts that seem to be idle.

        A priori one in four is real. A rate that was learned would let a picked panel vouch for itself.
        """
        offsets, doubt = np.zeros(self.p), self.baseline_variances
        usable = self.usable & self.of_means[:, None]
        for _ in range(3):
            squares, wider = (self.shifts - offsets) ** 2 / (self.variances + doubt), 1 + CLEAR**2
            weights = usable * expit(np.log(3 * wider**0.5) - squares * (1 - 1 / wider) / 2) / self.variances
            doubt = 1 / (weights.sum(axis=0) + 1 / np.maximum(self.baseline_variances, 1e-100))
            offsets = np.einsum("tj,tj->j", weights, self.shifts) * doubt
        return offsets, doubt

    @cached_property
    def moved_by_most(self) -> Bools:
        """(p,): whether the median shift is clear, and is no offset of the controls, alike in all."""
        some = np.flatnonzero(self.of_means)[:: 1 + len(self.shifts) // MOST_CONTRASTS]
        shifts, usable = self.shifts[some], self.usable[some]
        medians, precisions, counts = (
            median_where(shifts, usable),
            usable / self.variances[some],
            usable.sum(axis=0),
        )
        noise = np.pi / 2 / np.maximum(precisions.sum(axis=0), 1 / UNKNOWN) + self.baseline_variances
        squares = np.minimum((shifts - medians) ** 2 * precisions, CLEAR**2).sum(axis=0)
        return (medians**2 > CLEAR**2 * noise) & (squares - counts > CLEAR * np.sqrt(2 * counts))

    @cached_property
    def values(self) -> Floats:
        """The shifts less the baseline's error. The regressions integrate that out instead."""
        return self.shifts - np.outer(self.of_means, self.baseline_error[0].astype(self.shifts.dtype))

    @cached_property
    def errors(self) -> Floats:
        return np.sqrt(self.variances + np.outer(self.of_means, self.baseline_error[1]), dtype=np.float32)

    @cached_property
    def scores(self) -> Floats:
        return np.divide(self.values, self.errors, dtype=np.float32)

    @cached_property
    def shrinkage(self) -> Shrinkage:
        return Shrinkage(self.scores, self.usable, self.own.sum(axis=0) > 0)

    @cached_property
    def signatures(self) -> list[Ints]:
        """For each profile, the other variables that it surely moves, the clearest first."""
        return [self.responses(t, SURE) for t in range(len(self.values))]

    def responses(self, profile: int, chance: float) -> Ints:
        """The other variables that it moves with this probability, and in a known direction."""
        sizes = np.abs(self.scores[profile])
        found = np.flatnonzero(self.shrinkage.chances[profile] > chance)
        found = found[(sizes[found] > 1.5 + chance) & ~self.own[profile, found]]
        return found[np.argsort(-sizes[found])]

    @cached_property
    def anchors(self) -> Ints:
        """(nodes,): the strongest profile of means that targets each alone, or −1."""
        anchors = np.full(self.targets.shape[1], -1)
        alone = np.flatnonzero(self.of_means & (self.targets.sum(axis=1) == 1))
        alone = alone[np.argsort(np.abs(self.scores[alone]).max(axis=1))]
        anchors[self.targets[alone].argmax(axis=1)] = alone
        return anchors

    @cached_property
    def perturbed(self) -> Bools:
        """(nodes,): whether its interventions are seen to do anything."""
        acts = np.array([len(signature) > 0 for signature in self.signatures], bool)
        squares, counts = (self.own * self.reported**2).sum(axis=0), self.own.sum(axis=0)
        shown = np.zeros(self.targets.shape[1], bool)
        shown[: self.p] = squares - counts > (CLEAR**2 - 1) * np.sqrt(counts)
        # Of several targets at once, one whose value moved answers for what they did.
        answered = (self.targets & shown).any(axis=1)
        perturbed = shown | self.targets[acts & self.of_means & ~answered].any(axis=0)
        perturbed[self.p :] |= self.targets[acts, self.p :].any(axis=0)
        return perturbed

    @cached_property
    def moved(self) -> Bools:
        """(nodes,): whether it is perturbed, or any intervention surely moves it."""
        moved = self.perturbed.copy()
        for signature in self.signatures:
            moved[signature] = True
        return moved
