"""A simulated knockdown screen. Each experiment is a guide, and one with no target is a control.

Every random choice is made whether or not its departure is asked for. Two scenarios with one seed
therefore share their variables and guides, and differ only in the departures.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.model.departures import USUAL_DEPTH, Departures
from cyclicdist.core.model.scenarios import Gaussian, OwnNoise
from cyclicdist.core.seeds import derive_seed

PLATE_SHARES = np.array([0.7, 0.1, 0.1, 0.1])  # of a guide's cells: on its own plate, and on the others
_CONFOUNDER_LOADING = 0.5  # a confounder's typical effect, in standard deviations of a variable's noise
_LEFT_OVER_NOISE = 0.3  # how much a target still varies once it is cut off, in the same unit
_LOG_SCALE_SPREAD = 0.3  # how much the variables' noise levels differ


@dataclass(frozen=True, eq=False)
class Guide:
    targets: Ints  # none for a control or an ineffective guide
    depths: Floats  # (targets,), the perturbation strengths: how far each is lowered
    off_target: Floats  # (p,), the input that an off-target hit adds
    offset: Floats  # (p,), its random effect: the source of between-replicate variance
    plate: int  # the one that holds most of its cells


class Screen:
    """The cells of each experiment, as a mixture of Gaussians: hit or escaping, on each plate."""

    def __init__(
        self, B: Floats, intervened: Bools, seed: int, departures: Departures, noise: OwnNoise | None
    ) -> None:
        self.intervened, self.seed, self.departures, self.p = intervened, seed, departures, len(B)
        rng = np.random.default_rng(derive_seed(seed, "screen"))
        drawn = OwnNoise(rng.standard_normal(self.p), rng.lognormal(0, _LOG_SCALE_SPREAD, self.p))
        intercept, self.scale, own_depths = noise or drawn
        self.depths: Floats | float = USUAL_DEPTH if own_depths is None else own_depths
        if departures.depth is not None:
            self.depths = departures.depth
        plate_effects = rng.standard_normal((len(PLATE_SHARES), self.p))
        loadings = _CONFOUNDER_LOADING * rng.standard_normal((int(departures.hidden), self.p)).T

        self.response = np.linalg.inv(np.eye(self.p) - B)
        self.baseline = self.response @ intercept
        self.mixing = (self.response * self.scale) @ np.hstack([np.eye(self.p), loadings])
        self.spread = np.linalg.norm(self.mixing, axis=1)
        self.plate_offsets = departures.plates * self.spread * plate_effects

    def guide(self, e: int) -> Guide:
        departures, targets = self.departures, np.flatnonzero(self.intervened[e])
        rng = np.random.default_rng(derive_seed(self.seed, "guide", e))
        is_ineffective, hits_another = rng.random(2) < (departures.duds, departures.off_target)
        depths = self.depths * self.spread * rng.uniform(0.5, 1.5, self.p)
        offset = departures.drift * self.spread * rng.standard_normal(self.p)
        plate, off_target = int(rng.integers(len(PLATE_SHARES))), np.zeros(self.p)
        if is_ineffective:
            targets = targets[:0]
        if hits_another and 0 < len(targets) < self.p:
            other = rng.choice(np.flatnonzero(~self.intervened[e]))
            off_target[other] = -0.75 * depths[other]  # a poor match binds less well
        return Guide(targets, depths[targets], off_target, offset, plate)

    def plates(self, e: int, cells: range, size: int) -> Ints:
        """The plate of each of `cells`, among the `size` of experiment e."""
        ends, positions = _plate_sizes(size).cumsum(), np.arange(cells.start, cells.stop)
        return (self.guide(e).plate + np.searchsorted(ends, positions, side="right")) % len(ends)

    def add_guides(self, X: Floats, errors: Floats, further: Ints, rng: np.random.Generator) -> None:
        """Apply the `further` guides (cells, slots) to `X` (cells, p) in place, one after another.

        They act on the cells, and not on the measurement `errors` that `X` includes.
        """
        X -= errors
        rows, slots = np.nonzero(further >= 0)
        carried = further[rows, slots]
        for e in np.unique(carried).tolist():
            guide, cells = self.guide(e), rows[carried == e]
            errors[cells] += guide.offset
            hit = cells[rng.random(len(cells)) >= self.departures.escape]
            left_over = rng.standard_normal((len(hit), len(guide.targets)))
            X[hit] = self.baseline + self._knock_down(guide, X[hit] - self.baseline, left_over)
        X += errors

    def fill(self, block: Floats, e: int, cells: range, size: int, rng: np.random.Generator) -> Floats:
        """Draw `cells`, among the `size` of experiment e, into `block`. Gives their measurement errors."""
        guide = self.guide(e)
        deviations = rng.standard_normal((len(block), self.mixing.shape[1])) @ self.mixing.T
        left_over = rng.standard_normal((len(block), len(guide.targets)))
        hit = rng.random(len(block)) >= self.departures.escape
        deviations[hit] = self._knock_down(guide, deviations[hit], left_over[hit])
        block[:] = deviations + (self.baseline + guide.offset)
        if self.departures.plates:
            block += self.plate_offsets[self.plates(e, cells, size)]
        if self.departures.measured:
            block += self.departures.measured * self.spread * rng.standard_normal(block.shape)
        return block - deviations - self.baseline

    def components(self, e: int, size: int, rng: np.random.Generator) -> Iterator[tuple[int, Gaussian]]:
        """Deal `size` cells of experiment e out to the Gaussians that `fill` draws from."""
        guide = self.guide(e)
        targets, sources = len(guide.targets), self.mixing.shape[1]
        # Knocking down is affine, so it is known from what it does to zero and to each source of noise.
        deviations = np.vstack([np.zeros(self.p), self.mixing.T, np.zeros((targets, self.p))])
        left_over = np.vstack([np.zeros((1 + sources, targets)), np.eye(targets)])
        lowered = self._knock_down(guide, deviations, left_over)
        kinds = (lowered[0], (lowered[1:] - lowered[0]).T), (np.zeros(self.p), self.mixing)
        reading = [np.diag(self.departures.measured * self.spread)] if self.departures.measured else []
        for step, on_plate in enumerate(_plate_sizes(size) if self.departures.plates else [size]):
            plate = (guide.plate + step) % len(PLATE_SHARES)
            offset = self.baseline + guide.offset + self.plate_offsets[plate]
            escaped = int(rng.binomial(on_plate, self.departures.escape))
            for count, (shift, mixing) in zip((int(on_plate) - escaped, escaped), kinds, strict=True):
                if count:
                    yield count, Gaussian(offset + shift, np.hstack([mixing, *reading]))

    def _knock_down(self, guide: Guide, deviations: Floats, left_over: Floats) -> Floats:
        """What untouched cells, given as (cells, p) deviations from the baseline, become under the guide.

        A target's deviation becomes soft·(what its causes and noise give) + (1 − soft)·(left-over noise)
        − depth. That is the untouched system with an extra input to each target, which is solved for.
        """
        soft, targets = self.departures.soft, guide.targets
        deviations = deviations + self.response @ guide.off_target
        reach = self.response[:, targets]
        gap = _LEFT_OVER_NOISE * self.scale[targets] * left_over - deviations[:, targets]
        gain = (1 - soft) * reach[targets] + soft * np.eye(len(targets))
        inputs = np.linalg.solve(gain, ((1 - soft) * gap - guide.depths).T)
        return deviations + (reach @ inputs).T


def _plate_sizes(size: int) -> Ints:
    return np.diff(np.rint(size * PLATE_SHARES.cumsum()).astype(np.int64), prepend=0)
