"""A screen's checks on itself: controls relabelled as targets, and halves that should agree.

Both are cut from the shifts, so they take no pass over the samples.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from cyclicdist.core.arrays import Bools, Ints
from cyclicdist.core.estimation.data import NarrowedData
from cyclicdist.core.estimation.estimator import Estimate
from cyclicdist.core.estimation.options import Options
from cyclicdist.core.estimators.robust import Robust
from cyclicdist.core.network.links import MOVES, USUAL_RATE, Link
from cyclicdist.core.network.prediction import expected_shifts, explained_responses
from cyclicdist.core.screen.library import Library
from cyclicdist.core.screen.replicates import CLEAR, UNKNOWN
from cyclicdist.core.screen.responses import t_p_values
from cyclicdist.core.screen.shifts import Shifts

_MOST_VARIABLES, _MOST_TARGETS = 1000, 100  # of more, a sample stands for all


class SelfCheck:
    """`figures` are the variables `check_*` of a fit, and `unchecked` says why any are absent."""

    def __init__(self, estimate: Estimate) -> None:
        method, self._data, self._rng = estimate.estimator, estimate.estimator.data, np.random.default_rng(0)
        self.figures, self.unchecked, self.halves = dict[str, float](), list[str](), ""
        shifts, library = self._data.shifts, self._data.shifts.library
        links = _listed(estimate.describe().links or ())
        # Targets with links come first, since the list is made of those.
        linked = library.targets[:, [j for link in links for j in link.causes[:1]]].any(axis=1)
        ranks = self._rng.random(len(library.groups))[library.groups] + ~linked + library.controls * 2
        self._sampled = library.controls | (ranks <= np.unique(ranks)[:_MOST_TARGETS][-1])
        some = library.intervened[self._sampled].any(axis=0)
        some[:: 1 + library.p // (_MOST_VARIABLES + 1)] = True
        self._variables, self._shifts = some, shifts if some.all() else shifts.narrowed(np.flatnonzero(some))
        on_means = isinstance(method, Robust) and method.profiles.of_means.all()
        self._check_controls(links if on_means else None)
        if not on_means:
            self.unchecked.append("Halves are not compared, as the network rests on covariances.")
        elif not links:
            self.unchecked.append("Halves are not compared, as no link is listed.")
        elif halves := self._halve():
            self._compare(halves)
        else:
            self.unchecked.append("Halves cannot be compared, as most targets have one row or one estimate.")

    def _check_controls(self, links: Sequence[Link] | None) -> None:
        """Half of the controls become targets, with as many guides as a real one has. The rest stay."""
        shifts, library, found = self._shifts, self._shifts.library, self._data.responses
        controls = self._rng.permutation(np.flatnonzero(library.controls & _has_rows(shifts)))
        if len(controls) < 2 or library.controls.all():
            self.unchecked.append("The negative-control check was skipped, as it takes two control guides.")
            return
        guides = int(min(np.median(np.bincount(library.groups)[library.groups]), len(controls) // 2))
        count = len(controls) // 2 // guides
        mocks = (np.arange(len(controls)) // guides)[:, None] == np.arange(count)
        part = _part(shifts, controls, np.pad(mocks, ((0, 0), (library.p, 0))))
        vars(part).update(between=shifts.between, variances=shifts.variances[controls])
        # A mock response counts if it is as clear as one of those that the screen lists.
        listed = (found.q_values <= USUAL_RATE) & ~self._data.shifts.library.intervened[found.experiments]
        listed, mock = listed[:, self._variables], Robust(NarrowedData(part), Options())
        first, means, errors, _ = mock.data.responses
        level = USUAL_RATE * max(listed.sum(), 1) / listed.size  # Benjamini and Hochberg's
        self.figures |= {"mock_targets": count, "targets": len(listed), "responses": int(listed.sum())}
        self.figures["mock_responses"] = int(
            (t_p_values(means / errors, part.degrees_of(first)) <= level).sum()
        )
        if links is not None:
            effects = np.minimum([link.effects[0] for link in links], self._data.p).astype(int)
            self.figures["links"] = int(np.append(self._variables, True)[effects].sum())
            self.figures["mock_links"] = len(_listed(mock.sketch.links))

    def _halve(self) -> list[tuple[Ints, Shifts]]:
        """By guides if most targets have several, or else by replicates or rows. Each has its experiments."""
        shifts, library, moments = self._shifts, self._shifts.library, self._data.screen
        order = self._rng.permutation(np.flatnonzero(_has_rows(shifts) & self._sampled))
        groups = shifts.replicates.groups  # so that guides that move a target up and down are kept apart
        order = order[np.argsort(groups[order], kind="stable")]
        sizes, controls = np.bincount(groups[order])[groups[order]], library.controls[order]
        if np.average(sizes[~controls] > 1, weights=1 / sizes[~controls]) >= 0.5:
            # A lone target is left out. Lone controls must serve both halves.
            self.halves, sides = "guides", np.arange(len(order)) % 2
            rows = [np.sort(order[np.where(sizes > 1, sides == side, controls)]) for side in (0, 1)]
            # What the fit set aside as off-target hits is no claim of its, and a lone guide could not tell.
            doubts = shifts.variances_without_hits() - shifts.variances
            shifts = replace(shifts, sampling=np.minimum(shifts.sampling + doubts, UNKNOWN))
            return [(some, _part(shifts, some, library.targets[some])) for some in rows]
        if moments is None or np.median(moments.counts[~library.controls]) < 2:
            return []
        self.unchecked.append(
            "Most targets have one guide, so halves cannot show an off-target hit or a batch."
        )
        self.halves, samples = "replicates" if shifts.replicated else "rows", shifts.samples
        # Given their mean, the means of two random halves are off by ± its standard error.
        noise = shifts.sampling + (np.outer(samples.loadings, samples.variances) if samples else 0)
        gaps = self._rng.standard_normal(noise.shape) * np.sqrt(noise) * (noise < UNKNOWN)
        samples = samples and samples._replace(loadings=2 * samples.loadings)
        halved = replace(shifts, sampling=np.minimum(2 * shifts.sampling, UNKNOWN), samples=samples)
        halves = (replace(halved, values=shifts.values + side * gaps) for side in (1, -1))
        return [(order, _part(half, order, library.targets[order])) for half in halves]

    def _compare(self, parts: list[tuple[Ints, Shifts]]) -> None:
        halves = [Robust(NarrowedData(shifts), Options()) for _, shifts in parts]
        found, groups = [half.data.responses for half in halves], self._shifts.replicates.groups
        first, second = (groups[rows[each.experiments]] for (rows, _), each in zip(parts, found, strict=True))
        rows = np.intersect1d(first, second, return_indices=True)[1:]
        targets, own = halves[0].profiles.targets[rows[0]], halves[0].profiles.own[rows[0]]
        shifts = np.array([each.shifts[at] for each, at in zip(found, rows, strict=True)])
        errors = np.array([each.standard_errors[at] for each, at in zip(found, rows, strict=True)])
        scores, counts, squares = np.nan_to_num(shifts / errors) * ~own, np.zeros(3, int), np.zeros(3)
        clear = (np.abs(scores) > CLEAR).any(axis=0) & np.isfinite(shifts + errors).all(axis=0)
        for a, b in ((0, 1), (1, 0)):
            half, other = halves[a], {pair for link in halves[b].sketch.links for pair in product(*link[:2])}
            for link in _listed(half.sketch.links):
                effects = np.array(link.effects * (link.kind == MOVES), int)
                at = np.ix_(targets[:, link.causes].any(axis=1), effects)
                # Guides that did nothing contradict nothing.
                acted = halves[b].profiles.perturbed[[*link.causes]].any()
                reversed_ = acted and (scores[a][at] * scores[b][at]).sum() < 0
                counts += 1, not other.isdisjoint(product(*link[:2])), reversed_
            explained = explained_responses(half.sketch, half.data.shifts, found[a].experiments).shifts
            predicted = expected_shifts(shifts[a], errors[a], explained[rows[a]], own)[0]
            mean = np.nansum(shifts[a] * ~own, axis=0) / np.maximum((~own).sum(axis=0), 1)
            squares += [
                (((shifts[b] - guess) / errors[b])[clear] ** 2).sum() for guess in (predicted, mean, 0)
            ]
        if counts[0]:
            self.figures |= zip(
                ("half_links", "recurring_links", "reversed_links"), counts.tolist(), strict=True
            )
        if clear.any():
            self.figures |= zip(("error", "error_of_mean"), (squares[:2] / squares[2]).tolist(), strict=True)
        if not (counts[0] or clear.any()):
            self.unchecked.append(f"Neither half of the {self.halves} shows a link or a clear response.")


def _part(shifts: Shifts, rows: Ints, targets: Bools) -> Shifts:
    """These experiments, with these `targets`. If controls are the baseline, only their own are."""
    library, values = Library(targets, shifts.library.p), shifts.values[rows]
    whole, weights = shifts.baseline_weights, shifts.baseline_weights[rows]
    if whole[~shifts.library.controls].any() and not shifts.library.controls[rows].all():
        weights = weights * whole.sum() / weights.sum()
    elif whole.any():
        weights = (weights + 1e-12) * library.controls
        weights, known = weights / weights.sum(), shifts.sampling[rows] < UNKNOWN
        values = (values - weights @ values / np.maximum(weights @ known, 1e-300)) * known
    samples = shifts.samples and shifts.samples._replace(loadings=shifts.samples.loadings[rows])
    shifts = replace(shifts, sampling=shifts.sampling[rows], adjustments=shifts.adjustments[rows])
    return replace(shifts, library=library, values=values, baseline_weights=weights, samples=samples)


def _has_rows(shifts: Shifts) -> Bools:
    return shifts.sampling.min(axis=1) < UNKNOWN


def _listed(links: Sequence[Link]) -> list[Link]:
    return [link for link in links if link.q_value <= USUAL_RATE]
