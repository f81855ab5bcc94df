"""What Z is in X = U_e B X + Z: the paper's unit noise, and five ways to depart from it.

- "paper": independent standard normal noise and interventions.
- "unequal_variances": each variable's noise has its own standard deviation, from 1/2 to 2.
- "shifts": intercepts, and interventions that are shifted and have correlation 1/2.
- "knockouts": intercepts from 1 to 3, and targets held at exactly 0.
- "heavy_tails": Student's t with 5 degrees of freedom, scaled to unit variance.
- "confounded": confounders, each shared by two variables' noise until an intervention cuts it.

The scenarios of screens are in `departures` and `screen`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.seeds import derive_seed

SCENARIOS = ("paper", "unequal_variances", "shifts", "knockouts", "heavy_tails", "confounded")

_TAIL_DEGREES = 5
_HALF = np.sqrt(0.5)


class OwnNoise(NamedTuple):
    """The noise that comes with a network, in the units of the data that it was fitted to."""

    intercept: Floats  # (p,)
    scale: Floats  # (p,) standard deviations
    depths: Floats | None = None  # (p,): how many of its spreads a screen's guides lower each variable by

    @property
    def arrays(self) -> list[Floats]:
        """In single precision, to be hashed: they are computed, so their last bits vary by CPU."""
        return [array.astype("<f4") for array in self if array is not None]


class Gaussian(NamedTuple):
    """The distribution of mean + mixing·ε, for standard normal ε."""

    mean: Floats  # (p,)
    mixing: Floats  # (p, any)


class PerfectInterventions:
    """The samples of each experiment, when an intervention replaces its targets' equations."""

    def __init__(
        self, B: Floats, intervened: Bools, seed: int, scenario: str, noise: OwnNoise | None
    ) -> None:
        self.B, self.intervened, self.seed, self.scenario, self.noise = B, intervened, seed, scenario, noise
        self.baseline = np.linalg.solve(np.eye(len(B)) - B, noise.intercept) if noise else np.zeros(len(B))

    def fill(self, block: Floats, e: int, cells: range, size: int, rng: np.random.Generator) -> None:
        """Draw samples of experiment e into `block`. They are alike, so it does not matter which they are."""
        mean, mixing = self._distribution(e)
        shape = len(block), mixing.shape[1]
        if self.scenario == "heavy_tails":
            innovations = rng.standard_t(_TAIL_DEGREES, shape) * np.sqrt(1 - 2 / _TAIL_DEGREES)
        else:
            innovations = rng.standard_normal(shape)
        np.matmul(innovations, mixing.T, out=block)
        block += mean

    def components(self, e: int, size: int, rng: np.random.Generator) -> Iterator[tuple[int, Gaussian]]:
        """All the samples of an experiment come from one Gaussian."""
        yield size, self._distribution(e)

    def _distribution(self, e: int) -> Gaussian:
        targets = self.intervened[e]
        response = np.column_stack(_experiment_noise(self.scenario, self.seed, e, targets))
        if self.noise is not None:
            response *= self.noise.scale[:, None]
            # A target is set about its usual level, unless it is knocked out.
            level = 0.0 if self.scenario == "knockouts" else response[:, 0] + self.baseline
            response[:, 0] = np.where(targets, level, self.noise.intercept)
        # Only the untouched block is solved for: it is cheaper, and a knockout stays exactly constant.
        free = ~targets
        effects = self.B[free]
        inputs = response[free] + effects[:, targets] @ response[targets]
        response[free] = np.linalg.solve(np.eye(len(effects)) - effects[:, free], inputs)
        return Gaussian(response[:, 0], response[:, 1:])


def _experiment_noise(scenario: str, seed: int, e: int, targets: Bools) -> Gaussian:
    """Z in experiment `e`. A variable that is left alone has the same noise in every experiment.

    Z = mean + scale·ε + loadings·h, for independent ε and h of unit variance.
    """
    p = len(targets)
    mean, scale, loadings = np.zeros(p), np.ones(p), np.zeros((p, 0))
    if scenario in ("paper", "heavy_tails"):
        return Gaussian(mean, np.eye(p))

    rng = np.random.default_rng(derive_seed(seed, "mechanisms"))
    if scenario == "unequal_variances":
        scale = np.where(targets, 1.0, 2 ** rng.uniform(-1, 1, p))
    elif scenario == "shifts":
        shifts = np.random.default_rng(derive_seed(seed, "shifts", e)).normal(scale=2, size=p)
        mean = np.where(targets, shifts, rng.standard_normal(p))
        scale, loadings = np.where(targets, _HALF, 1.0), _HALF * targets[:, None]
    elif scenario == "knockouts":
        mean, scale = np.where(targets, 0.0, rng.uniform(1, 3, p)), np.where(targets, 0.0, 1.0)
    else:
        # Every variance stays one, so that confounding is the only departure from the paper.
        loadings = np.zeros((p, (p + 1) // 2))
        loadings[np.arange(p), rng.permutation(p) // 2] = rng.choice([-_HALF, _HALF], p) * ~targets
        scale = np.where(targets, 1.0, _HALF)
    return Gaussian(mean, np.hstack([np.diag(scale), loadings]))
