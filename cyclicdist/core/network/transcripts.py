"""Whether a target's measured value is its activity, and how far its guides perturbed that.

Other targets may move its value, by x. If the value passes changes on, the target's signature then shows in
their profiles with a slope of x / (its own perturbation). If it is a readout of the target's own pathway, the
slope is also proportional to x, but by any factor. If it is inert, the slope is zero. The screen tells what
share of the values pass changes on, how often those fail to, and what share of the knockdowns show in full.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.network.densities import normal
from cyclicdist.core.network.nesting import TOLERANCE, Comparison, Slopes
from cyclicdist.core.network.profiles import Profiles
from cyclicdist.core.screen.replicates import CLEAR

_TESTS = 4  # profiles for each target: the ones that move it most
_SIZES = np.geomspace(1 / 8, 8, 25)  # of a hidden perturbation, over the typical one
_SIZE_PRIOR = np.exp(-((np.log(_SIZES) / 0.7) ** 2) / 2)
_SIZE_PRIOR /= _SIZE_PRIOR.sum()
_OTHER_ROUTE = 0.15  # the chance that a profile which moves the value also reaches the signature another way
_BENDS = np.array([0.1, 0.25, 0.5])  # how far a change that is passed on strays from proportion
_SHARES = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
_SHARE_PRIOR = np.array([2, 1, 1, 1, 1, 2, 4])  # most screens are of one kind or the other


class Transcripts(NamedTuple):
    """(nodes,) arrays."""

    passes: Floats  # the probability that its value passes changes on; 0 if it is not measured
    perturbations: Floats  # the shift of its activity in its anchor, in its own standard deviations
    shows: Bools  # whether that is the shift of its value
    share: float = 1  # of the targets' values that pass changes on
    bend: float = _BENDS[0]


def judge_transcripts(profiles: Profiles) -> Transcripts:
    anchors, is_value = profiles.anchors, np.arange(len(profiles.anchors)) < profiles.p
    found = Transcripts(1.0 * is_value, _typical_perturbations(profiles), is_value)
    measured = np.flatnonzero(profiles.perturbed & (anchors >= 0) & is_value)
    acting = np.array([k for k in measured if len(profiles.signatures[anchors[k]])], int)
    tests = [_Test(profiles, k, float(found.perturbations[k])) for k in acting]

    # The axes are (bend, share that passes, share that shows in full, target).
    full, hidden = (
        np.reshape([getattr(test, name) for test in tests], (-1, 2, len(_BENDS))).T
        for name in ("in_full", "hidden")
    )
    shares, kinds = np.stack([1 - _SHARES, _SHARES]), "bkt,ks,f->kbsft"
    full, hidden = np.einsum(kinds, full, shares, _SHARES), np.einsum(kinds, hidden, shares, 1 - _SHARES)
    either = (full + hidden).sum(axis=0)
    fit = np.log(np.outer(_SHARE_PRIOR, _SHARE_PRIOR)) + np.log(either).sum(axis=-1)
    weights = np.exp(fit - logsumexp(fit))
    full, hidden = (np.einsum("bsf,kbsft->kt", weights, part / either) for part in (full, hidden))

    found.passes[measured] = share = float(weights.sum(axis=(0, 2)) @ _SHARES)
    found.perturbations[measured] = profiles.values[anchors[measured], measured]
    found.passes[acting], found.shows[acting] = full[1] + hidden[1], full.sum(axis=0) > 0.5
    found.perturbations[acting] = np.where(
        found.shows[acting], found.perturbations[acting], [test.hidden_perturbation for test in tests]
    )
    return found._replace(share=share, bend=float(weights.sum(axis=(1, 2)) @ _BENDS))


def chance_passed_on(slopes: Slopes, expected: Floats, passes: float, bend: float) -> Floats:
    """That changes in a target's value were changes in its activity, given its signature's `slopes`."""
    (follows, lapses), lapse = _densities(slopes, expected, bend), _lapse(expected, bend)
    kept = passes * ((1 - lapse) * follows + lapse * lapses + _OTHER_ROUTE)
    # Only a signature that is seen to stay behind counts against the value, or every weight would be biased.
    return kept / (kept + (1 - passes) * np.maximum(lapses - follows - 1, 0))


def _typical_perturbations(profiles: Profiles) -> Floats:
    """(nodes,): as far as its profile's clear shifts reach, and no less than is usual.

    They go down, unless most targets' own values go up, and by as much as their effects: a slighter shift
    may be feedback.
    """
    clear = profiles.values * (np.abs(profiles.scores) > CLEAR) * profiles.of_means[:, None]
    reaches = np.abs(clear).max(axis=1)
    rising = (clear * profiles.own).max(axis=1) > reaches / 2
    sign = 1 if 2 * rising.sum() > (profiles.own.any(axis=1) & (reaches > 0)).sum() else -1
    usual = np.median(reaches[reaches > 0]) if reaches.any() else 1.0
    return sign * np.maximum(np.append(reaches, 0)[profiles.anchors], usual)


class _Test:
    """The likelihoods (passes or not, bends) if a target's perturbation shows `in_full`, or is `hidden`.

    They rest on the profiles that moved its value as its guides do. It may be saturated on the other side.
    """

    def __init__(self, profiles: Profiles, target: int, typical: float) -> None:
        anchor = profiles.anchors[target]
        shifts, scores = profiles.values[:, target], profiles.scores[:, target] * np.sign(typical)
        usable = np.flatnonzero(~profiles.own[:, target] & profiles.of_means)
        movers = usable[np.argsort(-scores[usable])[: min(_TESTS, (scores[usable] > CLEAR).sum())]]
        comparison = Comparison(profiles, anchor, profiles.signatures[anchor])
        # Alike profiles are one test. So only the strongest counts, and the one in which least follows.
        least = movers[np.argsort(comparison.slopes(movers).values / np.abs(shifts[movers]))[:1]]
        tests = np.r_[movers[:1], np.setdiff1d(least, movers[:1])]
        self._slopes, self._shifts, self._doubts = (
            comparison.slopes(tests),
            shifts[tests],
            scores[tests] ** -2.0,
        )

        # A hidden one is at least as large as what shows of it, and any share of it is as likely to show.
        perturbations, own, doubt = (
            typical * _SIZES,
            shifts[anchor : anchor + 1],
            1 / (scores[anchor] ** 2 + 1e-12),
        )
        prior = (
            _SIZE_PRIOR
            / _SIZES
            * (ndtr((np.abs(perturbations) - np.abs(own)) / profiles.errors[anchor, target]) + 1e-9)
        )
        prior /= prior.sum()
        # A readout falls with its pathway under its own guides too, and as often as not it has other causes.
        readout = (
            sum(
                self._likelihood(own, doubt, lapse)[:, 0]
                + self._likelihood(perturbations / 2, 0, lapse) @ _SIZE_PRIOR
                for lapse in (0, 0.5)
            )
            / 4
        )
        clear = (np.abs(profiles.scores[tests[:1]]) > 1.5 * CLEAR) & ~profiles.own[tests[:1]]
        if clear.any() and (np.abs(profiles.scores[anchor]) > 2)[clear[0]].all():
            readout *= 2.5  # whatever moves a readout is alike, but few of those that act through a value are
        if len(tests) and len(alike := comparison.similar(usable[np.abs(scores[usable]) < 2])):
            # It would also have moved wherever the pathway did.
            slopes = comparison.slopes(alike).values
            expected = slopes * self._shifts[0] / (self._slopes.values[0] + 1e-12)
            missing = np.abs(expected - shifts[alike]) > CLEAR * profiles.errors[alike, target]
            readout *= 1 - 0.95 * (missing * comparison.inclusion(alike, slopes)).max()
        otherwise = (self._likelihood(np.array([typical]), 0, 1)[:, 0] + readout) / 2
        # In a loop, a value that passes changes on is a readout too. And a short signature may be spurious.
        spurious = otherwise / len(profiles.signatures[anchor]) ** 2
        in_full, hidden = (
            0.8 * part + (0.2 * readout + spurious)[:, None]
            for part in (self._likelihood(own, doubt), self._likelihood(perturbations))
        )
        # A perturbation that shows is clear, and seldom far less than what others do to the value.
        plain = np.abs(own[0]) > (1 - TOLERANCE) * np.abs(shifts[movers]).max(initial=abs(typical) / 2)
        self.in_full = (
            np.array([otherwise + spurious, in_full[:, 0]])
            * (abs(scores[anchor]) > CLEAR)
            * (0.8 if plain else 0.2)
        )
        self.hidden = np.array([otherwise + spurious, hidden @ prior]) * (0.4 if plain else 0.6)
        masses = hidden[1] * prior
        self.hidden_perturbation = typical * np.interp(
            0.5, (masses.cumsum() - masses / 2) / masses.sum(), _SIZES
        )

    def _likelihood(self, perturbations: Floats, doubt: float = 0, lapse: float = 0) -> Floats:
        """(bends, perturbations). `doubt` is their relative variance."""
        expected, bends = self._shifts / perturbations[:, None], _BENDS[:, None, None]
        slopes = Slopes(self._slopes.values, self._slopes.variances + expected**2 * (self._doubts + doubt))
        (follows, lapses), chances = (
            _densities(slopes, expected, bends),
            np.maximum(_lapse(expected, bends), lapse),
        )
        others = _OTHER_ROUTE * np.where(
            np.abs(slopes.values) < expected / 2 * (lapse < 1), 0.3, 1
        )  # it seldom cancels
        return ((1 - _OTHER_ROUTE) * ((1 - chances) * follows + chances * lapses) + others).prod(axis=-1)


def _spread(expected: Floats, bend: Floats | float) -> Floats:
    """The variance of a slope. A change as large as the perturbation must act like it, linear or not."""
    return expected**2 * (_BENDS[0] ** 2 + bend**2 * np.minimum(np.abs(1 - expected), 2))


def _lapse(expected: Floats, bend: Floats | float) -> Floats:
    """The chance that nothing follows, as under saturation."""
    return bend * np.minimum(np.abs(1 - expected), 2) / 2 + 0.01


def _densities(slopes: Slopes, expected: Floats, bend: Floats | float) -> tuple[Floats, Floats]:
    """Of the slopes, over that of an arbitrary one: if they follow, and if they hardly do."""
    values, variances = slopes
    arbitrary = (normal(values, variances + 0.5**2) + normal(values, variances + 2**2)) / 2
    follows = normal(values - expected, variances + _spread(expected, bend))
    return follows / arbitrary, normal(values, variances + (TOLERANCE * expected / 2) ** 2) / arbitrary
