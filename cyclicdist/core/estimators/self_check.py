"""A screen's checks on itself: controls relabelled as targets, and halves that should agree.

Both are cut from the shifts, so they take no pass over the samples.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from cyclicdist.core.arrays import Bools, Ints
from cyclicdist.core.estimation.data import Data, NarrowedData
from cyclicdist.core.estimation.estimator import Estimate
from cyclicdist.core.estimators.robust import Robust
from cyclicdist.core.network.links import MOVES, USUAL_RATE, Link
from cyclicdist.core.network.prediction import expected_shifts
from cyclicdist.core.screen.library import Library
from cyclicdist.core.screen.replicates import CLEAR, UNKNOWN
from cyclicdist.core.screen.responses import Responses, responses, t_p_values
from cyclicdist.core.screen.shifts import Shifts

_MOST_VARIABLES = 1000  # beside the targets. Of more, an evenly spaced sample stands for all.


class SelfCheck:
    """`figures` are the variables `check_*` of a fit, and `unchecked` says why any are absent."""

    def __init__(self, estimate: Estimate, found: Responses) -> None:
        self._method, self._data = estimate.estimator, estimate.estimator.data
        self._rng, self.figures, self.unchecked = np.random.default_rng(0), dict[str, float](), list[str]()
        self.halves, library = "", self._data.shifts.library
        some = library.intervened.any(axis=0) | (
            np.arange(library.p) % (1 + library.p // _MOST_VARIABLES) == 0
        )
        self._variables = np.flatnonzero(some)
        self._shifts = self._data.shifts if some.all() else self._data.shifts.narrowed(self._variables)
        on_means = isinstance(self._method, Robust) and self._method.profiles.of_means.all()
        self._check_controls(found, estimate.describe().links if on_means else None)
        if not on_means:
            self.unchecked.append("Halves are not compared, as the network rests on covariances.")
        elif not _listed(estimate.describe().links or ()):
            self.unchecked.append("Halves are not compared, as no link is listed.")
        elif halves := self._halve():
            self._compare(*map(self._fit, halves))
        else:
            self.unchecked.append("Halves cannot be compared, as most targets have one row or one estimate.")

    def _check_controls(self, found: Responses, links: Sequence[Link] | None) -> None:
        """Half of the controls become targets, with as many guides as a real one has. The rest stay."""
        shifts, library = self._shifts, self._shifts.library
        controls = self._rng.permutation(np.flatnonzero(library.controls & _has_rows(shifts)))
        if len(controls) < 2 or library.controls.all():
            self.unchecked.append("Controls cannot pose as targets, as that takes two control guides.")
            return
        guides = int(min(np.median(np.bincount(library.groups)[library.groups]), len(controls) // 2))
        count = len(controls) // 2 // guides
        mocks = (np.arange(len(controls)) // guides)[:, None] == np.arange(count)
        part = _part(shifts, controls, np.pad(mocks, ((0, 0), (library.p, 0))))
        vars(part).update(between=shifts.between, variances=shifts.variances[controls])
        # A mock response counts if it is as clear as one of those that the screen lists.
        listed = (found.q_values <= USUAL_RATE) & ~self._data.shifts.library.intervened[found.experiments]
        listed, mock = listed[:, self._variables], responses(part)
        p_values = t_p_values(
            mock.shifts / mock.standard_errors, part.degrees_of(part.replicates.first[:count])
        )
        level = USUAL_RATE * max(listed.sum(), 1) / listed.size  # Benjamini and Hochberg's
        self.figures |= {"mock_targets": count, "targets": len(listed), "responses": int(listed.sum())}
        self.figures["mock_responses"] = int((p_values <= level).sum())
        if links is not None:
            p, among = self._data.p, set(self._variables.tolist())
            links = [link for link in links if link.effects[0] in among or link.effects[0] >= p]
            self.figures |= {
                "links": len(_listed(links)),
                "mock_links": len(_listed(self._fit(part).quick_links())),
            }

    def _halve(self) -> list[Shifts]:
        """By guides or replicates if most targets have several, and otherwise by rows."""
        shifts, library, moments = self._shifts, self._shifts.library, self._data.screen
        order = self._rng.permutation(np.flatnonzero(_has_rows(shifts)))
        order = order[np.argsort(library.groups[order], kind="stable")]
        sizes, targeted = np.bincount(library.groups[order]), np.unique(library.groups[~library.controls])
        if np.median(sizes[targeted[targeted < len(sizes)]]) >= 2:
            # A lone target is left out. Lone controls must serve both halves.
            self.halves, several = "guides", sizes[library.groups[order]] > 1
            sides = (several & (np.arange(len(order)) % 2 == side) for side in (0, 1))
            rows = [np.sort(order[side | ~several & library.controls[order]]) for side in sides]
            # What the fit set aside as off-target hits is no claim of its, and a lone guide could not tell.
            doubts = shifts.variances_without_hits - shifts.variances
            shifts = replace(shifts, sampling=np.minimum(shifts.sampling + doubts, UNKNOWN))
            return [_part(shifts, some, library.targets[some]) for some in rows]
        if moments is None or np.median(moments.counts[~library.controls]) < 2:
            return []
        # Given their mean, the means of two random halves of the rows are off by ± its standard error.
        self.unchecked.append(
            "Most targets have one guide, so halves cannot show an off-target hit or a batch."
        )
        self.halves, known = "rows", shifts.sampling < UNKNOWN
        gaps = self._rng.standard_normal(known.shape) * np.sqrt(shifts.sampling) * known
        halved = replace(shifts, sampling=np.minimum(2 * shifts.sampling, UNKNOWN))
        return [
            _part(replace(halved, values=shifts.values + side * gaps), order, library.targets[order])
            for side in (1, -1)
        ]

    def _fit(self, shifts: Shifts) -> Robust:
        data: Data = NarrowedData(shifts, self._data)
        return Robust(data, replace(self._method.options, knowledge=None, known_links=None))

    def _compare(self, *halves: Robust) -> None:
        links, found = (
            [half.quick_links() for half in halves],
            [responses(half.data.shifts) for half in halves],
        )
        keys = [
            {half.data.shifts.library.targets[e].tobytes(): row for row, e in enumerate(each.experiments)}
            for half, each in zip(halves, found, strict=True)
        ]
        rows = np.array([[key[name] for name in keys[0] if name in keys[1]] for key in keys], int)
        targets = halves[0].data.shifts.library.targets[found[0].experiments[rows[0]]]
        own = targets[:, : self._shifts.library.p]
        shifts, errors = (
            np.array([each[k][at] for each, at in zip(found, rows, strict=True)]) for k in (1, 2)
        )
        scores, counts, squares = np.nan_to_num(shifts / errors) * ~own, np.zeros(3, int), np.zeros(3)
        clear = (np.abs(scores) > CLEAR).any(axis=0) & np.isfinite(shifts + errors).all(axis=0)
        for a, b in ((0, 1), (1, 0)):
            other = {pair for link in links[b] for pair in _pairs(link)}
            for link in _listed(links[a]):
                at = np.ix_(targets[:, link.causes].any(axis=1), link.effects * (link.kind == MOVES))
                # Guides that did nothing contradict nothing.
                agreement = (scores[a][at] * scores[b][at]).sum() * halves[b].profiles.pushed[
                    [*link.causes]
                ].any()
                counts += 1, not other.isdisjoint(_pairs(link)), agreement < 0
            explained = halves[a].explained(found[a].experiments)
            predicted = expected_shifts(shifts[a], errors[a], explained.shifts[rows[a]], own)[0]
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
    library, values, weights = (
        Library(targets, shifts.library.p),
        shifts.values[rows],
        shifts.baseline_weights,
    )
    if weights[~shifts.library.controls].any() and not shifts.library.controls[rows].all():
        weights = weights[rows] * weights.sum() / weights[rows].sum()
    elif weights.any():
        weights = (weights[rows] + 1e-12) * library.controls
        weights, known = weights / weights.sum(), shifts.sampling[rows] < UNKNOWN
        values = (values - weights @ values / np.maximum(weights @ known, 1e-300)) * known
    else:
        weights = weights[rows]
    samples = shifts.samples and shifts.samples._replace(loadings=shifts.samples.loadings[rows])
    shifts = replace(shifts, sampling=shifts.sampling[rows], adjustments=shifts.adjustments[rows])
    return replace(shifts, library=library, values=values, baseline_weights=weights, samples=samples)


def _has_rows(shifts: Shifts) -> Bools:
    return shifts.sampling.min(axis=1) < UNKNOWN


def _listed(links: Sequence[Link]) -> list[Link]:
    return [link for link in links if link.q_value <= USUAL_RATE]


def _pairs(link: Link) -> Iterator[tuple[int, int]]:
    return product(link.causes, link.effects)
