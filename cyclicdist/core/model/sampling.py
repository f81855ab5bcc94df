"""Drawing from the model: any run of rows, or the sufficient statistics directly."""

import hashlib
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.model.departures import SCREEN, is_departure, is_screen, parse_departures
from cyclicdist.core.model.designs import spread_evenly
from cyclicdist.core.model.moments import Moments, pool, system
from cyclicdist.core.model.scenarios import SCENARIOS, Gaussian, OwnNoise, PerfectInterventions
from cyclicdist.core.model.screen import Screen
from cyclicdist.core.seeds import derive_seed, small_seed
from cyclicdist.errors import InputError, check_choice

SAMPLING_MODES = ("zarr", "stream", "wishart")

OwnScenario = Callable[[Floats, Bools, int, int], Floats]
"""Gives (n, p) rows of one experiment, from B, that experiment's targets, n and a seed."""


def check_scenario(scenario: str, own: Collection[str] = ()) -> None:
    """`own` are the names of the caller's."""
    if is_departure(scenario) and scenario not in own:
        raise InputError(f"{scenario!r} belongs to a screen. Write scenario = '{SCREEN}+{scenario}'.")
    if is_screen(scenario):
        parse_departures(scenario)
    else:
        check_choice("scenario", scenario, (*SCENARIOS, SCREEN, *own))


def check_sampling(mode: str, scenario: str, is_own: bool) -> None:
    """Refuse a way of sampling that does not exist for this scenario."""
    check_choice("samples", mode, SAMPLING_MODES)
    if mode == "wishart" and is_screen(scenario) and parse_departures(scenario).moi > 1:
        raise InputError('samples = "wishart" needs one guide a cell. With moi or doublets use "stream".')
    if mode == "wishart" and (is_own or scenario == "heavy_tails"):
        raise InputError(
            f'samples = "wishart" is right for Gaussian noise only. For {scenario} use "stream".'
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

    def __init__(
        self,
        B: Floats,
        intervened: Bools,
        n: int,
        seed: int,
        scenario: str,
        noise: OwnNoise | None = None,
        own: OwnScenario | None = None,
    ) -> None:
        self._effects = coo_array(B)  # sparse, since a sampler travels with every task
        self.intervened, self.n, self.seed, self.scenario = intervened, int(n), int(seed), scenario
        self.noise, self.own, self.counts = noise, own, spread_evenly(n, len(intervened))
        self._departures = parse_departures(scenario) if is_screen(scenario) else None
        if self._departures and np.linalg.cond(np.eye(len(B)) - B, 1) > 1e14:
            raise InputError("I − B is singular, so untouched cells have no equilibrium. Scale B down.")

    @property
    def fingerprint(self) -> str:
        """Tells these samples from any others. B counts in single precision, as its last bits vary by CPU."""
        digest = hashlib.sha256(repr((self.intervened.shape, self.n, self.seed, self.scenario)).encode())
        digest.update(self._effects.toarray().astype("<f4").tobytes())
        digest.update(self.intervened.tobytes())
        if self.noise is not None:
            digest.update(np.array(self.noise.arrays).tobytes())
        return digest.hexdigest()

    @property
    def has_plates(self) -> bool:
        return bool(self._departures and self._departures.plates)

    @property
    def slots(self) -> int:
        """How many guides a cell may carry beyond its first: ⌈2·(moi − 1)⌉, which is twice the average."""
        return int(np.ceil(2 * (self._departures.moi - 1))) if self._departures else 0

    def further_experiments(self, rows: range) -> Ints:
        """(len(rows), slots): the other guides of each of `rows`, padded with −1."""
        assert self._departures is not None
        rng = np.random.default_rng(derive_seed(self.seed, "guides", rows.start))
        drawn = rng.integers(len(self.intervened), size=(len(rows), self.slots))
        drawn[rng.random(drawn.shape) >= (self._departures.moi - 1) / self.slots] = -1
        # A cell carries no guide twice. Sorting downwards brings repeats together, and the padding last.
        drawn = -np.sort(-drawn)
        drawn[(np.diff(drawn, prepend=-2) == 0) | (drawn == self.experiments(rows)[:, None])] = -1
        return (-np.sort(-drawn)).astype(np.int32)

    def experiments(self, rows: range) -> Ints:
        """The experiment of each of `rows`."""
        return np.searchsorted(self.counts.cumsum(), np.arange(rows.start, rows.stop), side="right")

    def plates(self, rows: range) -> Ints:
        """The plate of each of `rows` of a screen."""
        screen = self._population()
        assert isinstance(screen, Screen)
        return np.concatenate([screen.plates(e, cells, self.counts[e]) for e, cells in self._runs(rows)])

    def draw(self, rows: range) -> Floats:
        """(len(rows), p) samples, from a stream of random numbers that belongs to `rows` alone."""
        if self.own is not None:
            B, identity = self._effects.toarray(), (self.seed, "rows", rows.start)
            return np.vstack(
                [
                    self.own(B, self.intervened[e], len(cells), small_seed(*identity, e))
                    for e, cells in self._runs(rows)
                ]
            )
        rng = np.random.default_rng(derive_seed(self.seed, "rows", rows.start))
        population, X, at = self._population(), np.empty((len(rows), self.intervened.shape[1])), 0
        errors: list[Any] = []
        for e, cells in self._runs(rows):
            errors.append(population.fill(X[at : at + len(cells)], e, cells, self.counts[e], rng))
            at += len(cells)
        if self.slots and isinstance(population, Screen):
            population.add_guides(X, np.vstack(errors), self.further_experiments(rows), rng)
        return X

    def wishart(self, counts: Ints) -> list[Moments]:
        """Moments of independent samples of sizes `counts` (folds, E), at a cost free of n."""
        rng = np.random.default_rng(derive_seed(self.seed, "wishart"))
        population, p = self._population(), self.intervened.shape[1]
        means, cov = np.zeros((*counts.shape, p)), np.zeros((*counts.shape, p, p))
        for e, fold in np.argwhere(counts.T).tolist():
            components = population.components(e, int(counts[fold, e]), rng)
            drawn = pool([_gaussian_moments(rng, size, gaussian) for size, gaussian in components])
            means[fold, e], cov[fold, e] = drawn.means[0], drawn.cov[0]
        return [Moments(*fold, self.intervened) for fold in zip(counts, means, cov, strict=True)]

    def _population(self) -> PerfectInterventions | Screen:
        B = self._effects.toarray()
        if self._departures is None:
            return PerfectInterventions(B, self.intervened, self.seed, self.scenario, self.noise)
        return Screen(B, self.intervened, self.seed, self._departures, self.noise)

    def _runs(self, rows: range) -> Iterator[tuple[int, range]]:
        """Each experiment that has some of `rows`, and which of its samples those are."""
        starts = self.counts.cumsum() - self.counts
        first, last = (np.clip(edge - starts, 0, self.counts) for edge in (rows.start, rows.stop))
        return ((e, range(first[e], last[e])) for e in np.flatnonzero(last > first).tolist())


def _gaussian_moments(rng: np.random.Generator, size: int, gaussian: Gaussian) -> Moments:
    """The moments of `size` draws, as those of a lone experiment."""
    mean, mixing = gaussian
    mean = mean + mixing @ rng.standard_normal(mixing.shape[1]) / np.sqrt(size)
    factor = _bartlett(rng, size - 1, mixing.shape[1]) @ mixing.T
    cov = factor.T @ factor / size
    return Moments(np.array([size]), mean[None], cov[None], np.zeros((1, len(mean)), dtype=bool))


def _bartlett(rng: np.random.Generator, degrees: int, size: int) -> Floats:
    """T such that TᵀT is Wishart(degrees, I). With fewer degrees than `size` it is a trapezoid."""
    rank = min(degrees, size)
    T = np.triu(rng.standard_normal((rank, size)), 1)
    np.fill_diagonal(T, np.sqrt(rng.chisquare(degrees - np.arange(rank))))
    return T
