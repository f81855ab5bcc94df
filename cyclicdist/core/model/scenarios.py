"""What Z is in X = U_e B X + Z: the paper's unit noise, and five ways to depart from it.

- "paper": independent standard normal noise and interventions.
- "unequal_variances": each variable's noise has its own standard deviation, from 1/2 to 2.
- "shifts": intercepts, and interventions that are shifted and have correlation 1/2.
- "knockouts": intercepts from 1 to 3, and targets held at exactly 0.
- "heavy_tails": Student's t with 5 degrees of freedom, scaled to unit variance.
- "confounded": hidden causes, each shared by two variables' noise until an intervention cuts it.
"""

from dataclasses import dataclass

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.seeds import derive_seed

SCENARIOS = ("paper", "unequal_variances", "shifts", "knockouts", "heavy_tails", "confounded")

_TAIL_DEGREES = 5
_HALF = np.sqrt(0.5)


@dataclass(frozen=True, eq=False)
class Noise:
    """One experiment's Z = mean + scale·ε + loadings·h, for independent ε and h of unit variance."""

    mean: Floats  # (p,)
    scale: Floats  # (p,)
    loadings: Floats  # (p, hidden)

    @property
    def mixing(self) -> Floats:
        """The (p, p + hidden) matrix that takes (ε, h) to Z − mean."""
        return np.hstack([np.diag(self.scale), self.loadings])


def experiment_noise(scenario: str, seed: int, e: int, targets: Bools) -> Noise:
    """The noise of experiment `e`. A variable that is left alone has the same noise in every experiment."""
    p = len(targets)
    mean, scale, loadings = np.zeros(p), np.ones(p), np.zeros((p, 0))
    if scenario in ("paper", "heavy_tails"):
        return Noise(mean, scale, loadings)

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
    return Noise(mean, scale, loadings)


def innovations(scenario: str, rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
    """Independent draws with mean zero and variance one."""
    if scenario == "heavy_tails":
        return rng.standard_t(_TAIL_DEGREES, shape) * np.sqrt(1 - 2 / _TAIL_DEGREES)
    return rng.standard_normal(shape)
