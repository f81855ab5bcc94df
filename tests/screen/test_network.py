"""The sampler against quadrature of the manual's posterior, written out here with SciPy's densities."""

from itertools import count, product

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from cyclicdist.core.network import sampler
from cyclicdist.core.network.activities import Activity
from cyclicdist.core.network.causes import Cause, regressions
from cyclicdist.core.network.links import bayesian_q_values
from cyclicdist.core.network.prior import Prior
from cyclicdist.core.network.profiles import Profiles
from cyclicdist.core.network.regression import CURVATURES, Slots, sweep
from cyclicdist.core.network.sampler import Chain, Problem, sample, settled_chain

NOISE, BASELINE, SCALE, LOG_ODDS = 0.25**2, 0.1**2, 0.4, -1.0


def loop(offset=0.0):
    """0 ⇄ 1 with weights of 0.8 and 0.5, 2 → 0, and a readout 3 of 1. Profile t perturbs node t."""
    B = np.zeros((4, 4))
    B[1, 0], B[0, 1], B[0, 2], B[3, 1] = 0.8, 0.5, 0.6, 0.3
    values = -np.linalg.inv(np.eye(4) - B).T[:3] + np.random.default_rng(0).normal(0, 0.15, (3, 4))
    values[:, 3] += offset
    own = np.eye(3, 4, dtype=bool)
    profiles = Profiles(values, np.full((3, 4), NOISE), np.full(4, BASELINE), np.ones(3, bool), own, values)
    nodes = np.arange(3)[:, None]
    return profiles, [
        Cause(k, np.ones(1), k, k, Activity(values[:, c], np.full(3, 0.03), own[:, c]), c)
        for c, k in enumerate(nodes)
    ]


def log_likelihood(profiles, causes, i, chosen, b, curvature):
    """At each row of `b`, the weights of the `chosen` causes of variable i."""
    used = ~profiles.own[:, i]
    x, doubts, defined = (np.array([causes[c].activity[k][used] for c in chosen]) for k in range(3))
    gaps = profiles.shifts[used, i] - b @ x
    variances = NOISE + b**2 @ (doubts + curvature * x**2 * ~defined)
    by_most = profiles.moved_by_most[i]
    cov = variances[:, :, None] * np.eye(used.sum()) + BASELINE * (np.eye(used.sum()) if by_most else 1)
    squares = np.einsum("ga,ga->g", gaps, np.linalg.solve(cov, gaps[..., None])[..., 0])
    return -(squares + np.linalg.slogdet(cov)[1]) / 2


def by_quadrature(profiles, causes, i, chosen, curvature):
    """Each weight's chance of not being zero, its mean and its mean square."""
    grid = np.linspace(-3, 3, 150)
    points = np.append(0, grid)
    masses = np.append(1, np.exp(LOG_ODDS) * stats.t.pdf(grid, 4, scale=SCALE) * (grid[1] - grid[0]))
    index = np.array(list(product(range(len(points)), repeat=2)))
    b = points[index]
    weights = masses[index].prod(axis=1) * np.exp(log_likelihood(profiles, causes, i, chosen, b, curvature))
    return np.array([weights @ (b != 0), weights @ b, weights @ b**2]) / weights.sum()


@pytest.mark.parametrize(
    ("curvature", "offset", "by_most"),
    [(0, 0, False), (0.3, 0, False), (0.03, 1.5, False), (0.03, 1.5, True)],
)
def test_every_row_of_a_cycle_has_the_posterior_that_quadrature_gives(curvature, offset, by_most):
    (profiles, causes), rows, sweeps = loop(offset), {0: [1, 2], 1: [0, 2], 3: [0, 1]}, 30_000
    vars(profiles)["moved_by_most"] = np.full(4, by_most)
    slots = Slots(
        np.array([0, 2, 4, 4, 6]),
        np.ravel(list(rows.values())),
        np.full(6, LOG_ODDS),
        np.full(6, SCALE),
        np.zeros(6),
    )
    totals, fits = np.zeros((4, 6)), np.zeros((4, len(CURVATURES)))
    sweep(regressions(profiles, causes), slots, np.full(4, 1.0 * curvature), sweeps, 0, totals, fits)
    expected = np.hstack(
        [by_quadrature(profiles, causes, i, chosen, curvature) for i, chosen in rows.items()]
    )
    assert totals / sweeps == pytest.approx(expected[[0, 0, 1, 2]], abs=0.015)
    for b, (i, chosen) in zip(slots.weights.reshape(3, 1, 2), rows.items(), strict=True):
        exact = np.ravel([log_likelihood(profiles, causes, i, chosen, b, k) for k in CURVATURES])
        assert fits[i] - fits[i, 0] == pytest.approx(exact - exact[0], abs=1e-6)


def problem_of(profiles, causes):
    shape = len(causes), profiles.p
    return Problem(
        regressions(profiles, causes),
        ~np.eye(*shape, dtype=bool),
        np.zeros(shape, bool),
        np.zeros(shape[1], int),
        np.ones(shape[1]),
        np.zeros(shape[1]),
    )


def test_an_absent_weight_is_that_of_generalised_least_squares():
    profiles, causes = loop()
    chain = Chain(problem_of(profiles, causes))
    log_odds, weight, variance = (part[1, 3] for part in chain.one_at_a_time(slice(None)))
    x, y, slab = profiles.shifts[:, 1], profiles.shifts[:, 3], 2 * chain.prior.typical_scale**2
    cov = NOISE * np.eye(3) + BASELINE
    expected = 1 / (x @ np.linalg.solve(cov, x) + 1 / slab)
    assert (weight, variance) == pytest.approx((expected * x @ np.linalg.solve(cov, y), expected))
    with_it, without = (stats.multivariate_normal.pdf(y, cov=cov + v * np.outer(x, x)) for v in (slab, 0))
    rate = chain.prior.expected_rates[1, 0]
    assert expit(log_odds) == pytest.approx(rate * with_it / (rate * with_it + (1 - rate) * without))


def test_the_priors_are_learned_from_the_weights():
    rng, causes, p = np.random.default_rng(0), 40, 400
    rates = rng.beta(0.4, 0.4 * 19, causes)
    present = np.nonzero(rng.random((causes, p)) < rates[:, None])[0]
    scales = 0.8 * np.exp(0.5 * rng.normal(size=causes))
    weights = scales[present] * rng.standard_t(4, len(present))
    fits = np.where(np.arange(p)[:, None] % 4 == 0, 50.0 * (CURVATURES == 0.3), 0)
    prior, draws = Prior(np.ones((causes, p), bool), np.zeros(p, int), np.ones(p)), []
    for _ in range(40):
        prior.draw(present, 0 * present, weights, rng)
        prior.draw_curvatures(fits, np.ones(p, bool), rng)
        draws.append([prior.rates[:, 0].copy(), np.log(prior.scales), np.full(causes, prior.typical_scale)])
    (drawn_rates, log_scales, typical), found = np.mean(draws, axis=0), np.bincount(present, minlength=causes)
    assert drawn_rates == pytest.approx((found + 0.4) / (p + 8), abs=0.002, rel=0.1)
    assert drawn_rates[found == 0].mean() == pytest.approx(0.4 / (p + 8), rel=0.6)
    assert log_scales[found > 40] == pytest.approx(np.log(scales[found > 40]), abs=0.35)
    assert typical[0] == pytest.approx(0.8, rel=0.2)
    assert (prior.curvatures == 0.3).mean() > 0.9  # three quarters of the variables follow the rest


def test_no_hub_makes_a_link_likelier_than_not_before_its_own_evidence():
    rng, variables = np.random.default_rng(0), np.arange(50)
    prior = Prior(np.ones((1, 50), bool), np.zeros(50, int), np.ones(50))
    prior.draw(0 * variables, variables, np.ones(50), rng)
    # The likelihood is rate⁵⁰, so the posterior's mean is near ½ · 51/52.
    assert prior.rates[0, 0] <= 0.5 and prior.expected_rates[0, 0] == pytest.approx(0.49, abs=0.011)


def test_the_chains_give_a_clear_weights_mean_and_variance(monkeypatch):
    monkeypatch.setattr(sampler, "_ROUNDS", 200)
    values, own = np.array([[-2.0, -1.2], [0.0, -2.0]]), np.eye(2, dtype=bool)
    profiles = Profiles(values, np.full((2, 2), 0.05**2), np.zeros(2), np.ones(2, bool), own, values)
    k = np.zeros(1, int)
    cause = Cause(k, np.ones(1), k, k, Activity(values[:, 0], np.full(2, 0.05**2), own[:, 0]), 0)
    found = sample(
        settled_chain(problem_of(profiles, [cause])), 0, lambda f, x, n: [f(x, c) for c in range(n)]
    )
    assert found.chances[0] == pytest.approx([0, 1], abs=0.03)
    assert found.weights[0, 1] == pytest.approx(0.6, abs=0.005)
    assert np.sqrt(found.variances[0, 1]) == pytest.approx(0.05 * np.hypot(1, 0.6) / 2, rel=0.07)


@pytest.mark.parametrize(("lingering", "expected"), [(0, 1), (1, 19 / 20)])
def test_chains_are_added_until_one_that_lingers_counts_for_little(lingering, expected):
    """One chain of n at zero gives a Monte Carlo error of 1 / n, which is under 0.06 from n = 20 on."""
    chain, numbers = settled_chain(problem_of(*loop())), count()

    def run(_, chain, chains):
        return [np.full((4, len(chain.causes)), 1.0 * (next(numbers) >= lingering)) for _ in range(chains)]

    assert sample(chain, 0, run).chances[chain.causes, chain.variables] == pytest.approx(expected)
    assert next(numbers) == (20 if lingering else 4)


def test_a_cause_is_a_candidate_although_curvature_could_stand_in_for_it(monkeypatch):
    """1 acts on 2 directly, and through 0. A chain that has found only 0 sees a bent effect."""
    monkeypatch.setattr(sampler, "_STAND_INS", 1)
    monkeypatch.setattr(Prior, "draw_curvatures", lambda prior, *_: prior.curvatures.fill(3))
    monkeypatch.setattr(sampler, "_HOPELESS", 0)
    values, own = np.array([[-2.0, 0, -2], [-2, -2, -4]]), np.eye(2, 3, dtype=bool)
    profiles = Profiles(values, np.full((2, 3), 0.05**2), np.zeros(3), np.ones(2, bool), own, values)
    causes = [
        Cause(k, np.ones(1), k, k, Activity(values[:, c], np.zeros(2), own[:, c]), c)
        for c, k in enumerate(np.arange(2)[:, None])
    ]
    chain = settled_chain(problem_of(profiles, causes))
    assert sorted(chain.causes[chain.variables == 2]) == [0, 1]


def test_q_values_are_the_expected_false_share_and_let_no_doubtful_claim_ride():
    chances = np.array([0.9, 1, 0.96, 0.4, 0.9, *[0.88] * 2, 0.55])
    expected = [0.24 / 4, 0, 0.02, 0.6, 0.24 / 4, 0.08, 0.08, 0.15]
    assert bayesian_q_values(chances) == pytest.approx(expected)
