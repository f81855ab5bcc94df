"""Drawing from the model: any run of rows, or the sufficient statistics directly."""

import hashlib

import numpy as np
from scipy.sparse import coo_array

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.model.designs import spread_evenly
from cyclicdist.core.model.moments import Moments, system
from cyclicdist.core.model.scenarios import SCENARIOS, experiment_noise, innovations
from cyclicdist.core.seeds import derive_seed
from cyclicdist.errors import InputError, check_choice

SAMPLING_MODES = ("zarr", "stream", "wishart")


def check_sampling(mode: str, scenario: str) -> None:
    """Refuse a way of sampling that does not exist."""
    check_choice("samples", mode, SAMPLING_MODES)
    check_choice("scenario", scenario, SCENARIOS)
    if mode == "wishart" and scenario == "heavy_tails":
        raise InputError(
            'samples = "wishart" is right for Gaussian noise only. For heavy_tails use "stream".'
        )


def check_solvable(B: Floats, intervened: Bools) -> None:
    """Refuse a B for which some experiment has no unique equilibrium."""
    if np.linalg.norm(B, 2) < 1 - 1e-9:
        return
    for e, targets in enumerate(intervened):
        if np.linalg.cond(system(B, targets), 1) > 1e14:
            raise InputError(f"I − B is singular in experiment {e}, so X has no equilibrium. Scale B down.")


class Sampler:
    """n samples, spread evenly over the experiments and ordered by experiment."""

    def __init__(self, B: Floats, intervened: Bools, n: int, seed: int, scenario: str) -> None:
        self._effects = coo_array(B)  # sparse, since a sampler travels with every task
        self.intervened, self.n, self.seed, self.scenario = intervened, int(n), int(seed), scenario
        self.counts = spread_evenly(n, len(intervened))

    @property
    def fingerprint(self) -> str:
        """Tells these samples from any others. B counts in single precision, as its last bits vary by CPU."""
        digest = hashlib.sha256(repr((self.intervened.shape, self.n, self.seed, self.scenario)).encode())
        digest.update(self._effects.toarray().astype("<f4").tobytes())
        digest.update(self.intervened.tobytes())
        return digest.hexdigest()

    def experiments(self, rows: range) -> Ints:
        """The experiment of each of `rows`."""
        return np.searchsorted(self.counts.cumsum(), np.arange(rows.start, rows.stop), side="right")

    def draw(self, rows: range) -> Floats:
        """(len(rows), p) samples, from a stream of random numbers that belongs to `rows` alone."""
        rng = np.random.default_rng(derive_seed(self.seed, "rows", rows.start))
        B = self._effects.toarray()
        X = np.empty((len(rows), len(B)))
        ends = np.clip(self.counts.cumsum() - rows.start, 0, len(rows))
        for e, block in enumerate(np.split(X, ends[:-1])):
            if len(block):
                mean, mixing = self._distribution(B, e)
                np.matmul(innovations(self.scenario, rng, (len(block), mixing.shape[1])), mixing.T, out=block)
                block += mean
        return X

    def wishart(self, counts: Ints) -> list[Moments]:
        """Moments of independent Gaussian samples of sizes `counts` (folds, E), at a cost free of n."""
        rng = np.random.default_rng(derive_seed(self.seed, "wishart"))
        B = self._effects.toarray()
        means, cov = np.zeros((*counts.shape, len(B))), np.zeros((*counts.shape, *B.shape))
        for e in range(counts.shape[1]):
            mean, mixing = self._distribution(B, e)
            for fold in np.flatnonzero(counts[:, e]):
                size = int(counts[fold, e])
                means[fold, e] = mean + mixing @ rng.standard_normal(mixing.shape[1]) / np.sqrt(size)
                factor = _bartlett(rng, size - 1, mixing.shape[1]) @ mixing.T
                cov[fold, e] = factor.T @ factor / size
        return [Moments(*fold, self.intervened) for fold in zip(counts, means, cov, strict=True)]

    def _distribution(self, B: Floats, e: int) -> tuple[Floats, Floats]:
        """The mean and mixing matrix of X = mean + mixing·innovations in experiment e."""
        targets = self.intervened[e]
        noise = experiment_noise(self.scenario, self.seed, e, targets)
        response = np.column_stack([noise.mean, noise.mixing])
        # Only the untouched block is solved for: it is cheaper, and a knockout stays exactly constant.
        free = ~targets
        effects = B[free]
        inputs = response[free] + effects[:, targets] @ response[targets]
        response[free] = np.linalg.solve(np.eye(len(effects)) - effects[:, free], inputs)
        return response[:, 0], response[:, 1:]


def _bartlett(rng: np.random.Generator, degrees: int, size: int) -> Floats:
    """T such that TᵀT is Wishart(degrees, I). With fewer degrees than `size` it is a trapezoid."""
    rank = min(degrees, size)
    T = np.triu(rng.standard_normal((rank, size)), 1)
    np.fill_diagonal(T, np.sqrt(rng.chisquare(degrees - np.arange(rank))))
    return T
