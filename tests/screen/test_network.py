"""The sampler and its summaries, against enumeration, quadrature and closed forms."""

from itertools import product

import numpy as np
import pytest
from scipy import sparse, stats

from cyclicdist.core.network.chain import Chain
from cyclicdist.core.network.gibbs.regression import draw_regression
from cyclicdist.core.network.gibbs.state import FREE
from cyclicdist.core.network.impurity import IMPURE, PURE, SHARE_SPREAD
from cyclicdist.core.network.posterior import EdgePosterior, bayesian_q_values, edge_posterior
from cyclicdist.core.network.prior import showing_prior
from cyclicdist.core.network.reorder import alike_pairs, compare_profiles, implied_pushes, try_reordering
from cyclicdist.core.network.sampler import Draw
from cyclicdist.core.network.sets import Claim, claims, with_unnamed_cause


def slab(weights, scale=0.3):
    return stats.t.pdf(weights, 4, scale=scale)


@pytest.mark.parametrize("closeness", [0.0, 0.98])
def test_a_row_matches_an_enumeration_of_all_its_models(chain_for, closeness):
    rng = np.random.default_rng(0)
    X, precisions, slabs = rng.normal(size=(5, 30)), rng.uniform(0.5, 2, 30), rng.uniform(0.5, 2, 5)
    X[1] = closeness * X[0] + np.sqrt(1 - closeness**2) * X[1]
    z, prior = [0.9, 0, 0.4, 0, 0] @ X + rng.normal(size=30), np.array([0.2, 0.3, 0.1, 0.4, 0.05])
    models = np.array(list(product([False, True], repeat=5)))
    covs = [np.diag(1 / precisions) + (X.T * slabs * model) @ X for model in models]
    evidence = np.array([stats.multivariate_normal(cov=cov).logpdf(z) for cov in covs])
    weights = np.exp(evidence) * np.where(models, prior, 1 - prior).prod(axis=1)
    weights /= weights.sum()
    means = np.array([m * slabs * (X @ np.linalg.solve(cov, z)) for m, cov in zip(models, covs, strict=True)])
    variances = [
        m * (slabs - slabs**2 * (X @ np.linalg.solve(c, X.T)).diagonal())
        for m, c in zip(models, covs, strict=True)
    ]

    chain_for(np.zeros((2, 1)), np.eye(2), [(1, 0)]).sweep()  # seeds the compiled generator
    b, draws, chances, tables = np.zeros(5), np.zeros((12_000, 5)), np.zeros(5), np.zeros((3, 5))
    for draw in draws:
        found = draw_regression(X, z, precisions, slabs, np.log(prior / (1 - prior)), False, b, *tables)
        draw[:], chances = b, chances + tables[0] / len(draws)
    assert chances == pytest.approx(weights @ models, abs=0.015)
    assert draws.mean(axis=0) == pytest.approx(weights @ means, abs=0.02)
    assert (draws**2).mean(axis=0) == pytest.approx(weights @ (means**2 + variances), abs=0.02)
    constant = np.log(precisions / (2 * np.pi)).sum() / 2
    assert found + constant == pytest.approx(evidence[(models == (b != 0)).all(axis=1)][0])


def test_a_chain_of_two_edges_matches_quadrature_under_correlated_noise(chain_for):
    """0 → 1 → 2, where only 0 is targeted. Node 2's value is evidence on the first edge as well."""
    cov, y = 0.04 * (0.6 * np.eye(3) + 0.4), np.array([-2.0, -0.4, -0.45])
    chain = chain_for(y[:, None], cov, [(1, 0), (2, 1)], weights=2.0)
    chain.prior.pseudocounts = np.full((3, 2), 1.0), np.full((3, 2), 2.0)
    draws, nodes = np.zeros((5000, 3)), np.arange(3)
    for draw in draws:
        chain.state.slab_scales[:] = 0.09
        chain.update(nodes)
        draw[:] = chain.state.B[1, 0], chain.state.B[2, 1], chain.state.M[0, 0]

    grid = np.linspace(-3, 3, 240)
    points, masses = np.r_[0, grid], np.r_[1, slab(grid) * (grid[1] - grid[0]) / 2]
    a, b, push = np.meshgrid(points, points, np.linspace(-2.7, -1.3, 21), indexing="ij")
    fit = stats.multivariate_normal(y, cov / 2).pdf(np.stack([push, a * push, a * b * push], axis=-1))
    posterior = fit * masses[:, None, None] * masses[:, None]
    posterior /= posterior.sum()
    assert (draws[:, :2] != 0).mean(axis=0) == pytest.approx(
        [posterior[1:].sum(), posterior[:, 1:].sum()], abs=0.05
    )
    assert draws.mean(axis=0) == pytest.approx([(posterior * part).sum() for part in (a, b, push)], abs=0.04)


def looped(noise=1e-4, shown=1.0):
    """0 → 1 → 2 → 0 are targets, and 2 has six readouts."""
    B = np.zeros((9, 9))
    B[1, 0], B[2, 1], B[0, 2], B[3:, 2] = 0.8, 0.7, -0.4, np.linspace(0.3, 0.8, 6)
    values = -2 * (np.linalg.inv(np.eye(9) - B)[:, :3] - (1 - shown) * np.eye(9, 3))
    return B, values, noise * (np.eye(9) + 0.2)


def test_the_state_stays_what_its_graph_implies_and_finds_a_loop(chain_for):
    B, values, cov = looped()
    chain = chain_for(values + 0.01, cov, np.argwhere(B), baseline_weight=1.0)
    for coldness in [*np.geomspace(0.01, 1, 10), *[1.0] * 150]:
        chain.coldness = coldness
        chain.sweep()
    state = chain.state
    assert state.B == pytest.approx(B, abs=0.03)
    assert state.A == pytest.approx(np.linalg.inv(np.eye(9) - state.B), abs=1e-3)
    assert state.Q == pytest.approx(np.linalg.solve(cov, chain.residuals), rel=1e-6)
    assert state.degrees.tolist() == [[0, 1], [0, 1], [6, 1], *[[0, 0]] * 6]


def test_the_state_stays_true_where_a_change_touches_few_of_many_profiles(chain_for):
    cov = 0.01 * (np.eye(200) + 0.2)
    values = -2 * np.eye(200) - np.eye(200, k=-1) + np.random.default_rng(0).normal(0, 0.1, (200, 200))
    chain = chain_for(values, cov, [(j + 1, j) for j in range(0, 199, 2)])
    chain.prior.showing = showing_prior(0.1, 0.5)
    for _ in range(3):
        chain.update(np.arange(200))
    assert chain.state.Q == pytest.approx(np.linalg.solve(cov, chain.residuals), abs=1e-8)


@pytest.mark.parametrize("curvature", [0.003, 0.04, 0.3])
def test_the_curvature_is_learned_from_how_far_passed_on_effects_miss(chain_for, curvature):
    """24 targets act on one hub, whose effects on 12 readouts miss by Student's t."""
    rng, T = np.random.default_rng(0), 25
    values = -2 * np.eye(T + 12, T)
    values[T - 1, :-1] = -rng.uniform(1, 2, T - 1)
    misses = np.sqrt(curvature) * rng.standard_t(4, (12, T)) * (np.arange(T) < T - 1)
    values[T:] = 0.5 * values[T - 1] * (1 + misses)
    edges = [*((T - 1, j) for j in range(T - 1)), *((i, T - 1) for i in range(T, T + 12))]
    chain = chain_for(values + 0.005 * rng.normal(size=values.shape), 0.005**2 * np.eye(T + 12), edges)
    chain.prior.curvature, drawn = 0.04, []
    for coldness in [*np.geomspace(0.001, 1, 10), *[1.0] * 60]:
        chain.coldness = coldness
        chain.sweep()
        drawn.append(chain.prior.curvature)
    assert np.median(drawn[30:]) == pytest.approx(curvature, rel=0.1)


def test_an_absent_edge_has_the_posterior_of_a_simple_regression(chain_for):
    values, weights = np.array([[-2.0], [-0.3]]), np.array([2.0])
    chain = chain_for(values, np.diag([0.01, 0.5]), [(1, 0)], weights=weights)
    found = chain.one_at_a_time(np.array([0]))[0]
    law = stats.multivariate_normal(cov=0.09 * np.outer([1, -2], [1, -2]) + np.diag([0, 0.25]))
    gain = law.cov[0, 1] / law.cov[1, 1]
    assert found.means[1] == pytest.approx(gain * -0.3)
    assert found.variances[1] == pytest.approx(0.09 - gain * law.cov[0, 1])
    evidence = stats.norm.logpdf(-0.3, 0, np.sqrt([law.cov[1, 1], 0.25])) @ [1, -1]
    assert found.log_odds[1] == pytest.approx(chain.prior.log_odds(chain.state.degrees)[1, 0] + evidence)


def test_the_baselines_error_has_its_closed_form_posterior(chain_for):
    values, cov = np.array([[0.0, 0.0], [0.0, 0.0], [1.0, 2.0]]), np.diag([1, 1, 0.25])
    chain = chain_for(values, cov, [(1, 0)], weights=np.array([1.0, 3.0]), baseline_weight=2.0)
    errors = []
    for _ in range(1000):
        chain.sweep()
        errors.append(1 - chain.residuals[2, 0])
    assert (np.mean(errors), np.std(errors)) == pytest.approx((7 / 6, np.sqrt(0.25 / 6)), abs=0.02)


def test_the_controls_impurity_has_the_posterior_that_quadrature_gives(chain_for):
    values, cov = np.array([[-2.0, 0.0], [-1.0, -2.0]]), np.array([[0.04, 0.01], [0.01, 0.04]])
    impurity, reading = chain_for(values, cov, [(1, 0)], baseline_weight=3.0).impurity, np.array([0.5, 0.4])
    draws = []
    for _ in range(8000):
        impurity.draw(reading)
        draws.append(impurity.error)
    grid = np.r_[0, np.arange(0.0025, 1, 0.005)]
    shares = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)
    impure, errors = (shares > 0).sum(axis=1), -shares @ values.T
    chances = np.where(shares > 0, 0.005 * stats.halfnorm.pdf(shares, scale=SHARE_SPREAD), 1).prod(axis=1)
    chances *= stats.betabinom.pmf(impure, 2, IMPURE, PURE) / np.where(impure == 1, 2, 1)
    chances *= stats.multivariate_normal.pdf(errors, reading, cov * (1 / 2 + 1 / 3))
    assert np.mean(draws, axis=0) == pytest.approx(chances @ errors / chances.sum(), abs=0.015)


def test_a_push_that_shows_in_part_is_sized_by_the_profile_that_passes_through_it(chain_for):
    B, values, cov = looped(shown=0.3)
    B[0, 2], values = 0, -2 * (np.linalg.inv(np.eye(9) - np.tril(B))[:, :3] - 0.7 * np.eye(9, 3))
    chain = chain_for(values, cov, np.argwhere(B))
    pushes = implied_pushes(chain.problem, alike_pairs(compare_profiles(chain.problem)))
    assert pushes.diagonal() == pytest.approx([0, -2, -2], abs=0.05)
    chain = Chain(chain.problem, 0, pushes)
    for coldness in [*np.geomspace(0.01, 1, 10), *[1.0] * 30]:
        chain.coldness = coldness
        chain.sweep()
    assert chain.state.B[2:] == pytest.approx(B[2:], abs=0.03)
    assert chain.report.shown[1:3] == pytest.approx(0.3, abs=0.03)


def test_a_pair_the_wrong_way_round_is_turned_by_the_upper_ones_own_readout(chain_for):
    """Neither target is measured. 0 acts on 2, and through 1 on the rest."""
    B = np.zeros((9, 9))
    B[1, 0], B[2, 0], B[3:, 1] = 0.8, 0.5, 0.5
    values, cov, measured = -2 * np.linalg.inv(np.eye(9) - B)[:, :2], 0.002 * np.eye(9), np.arange(9) > 1
    readouts = list(product(range(2, 9), range(2)))
    chain = chain_for(values, cov, [(0, 1), (2, 0), (2, 1), *product(range(3, 9), [0])], measured=measured)
    for _ in range(30):
        chain.update(np.arange(9))
    assert chain.state.B[0, 1] != 0
    chain.problem.knowledge[tuple(np.transpose([(1, 0), *readouts]))] = FREE
    assert try_reordering(chain, *alike_pairs(compare_profiles(chain.problem))[0][:3], thorough=True) > 1
    assert ((chain.state.B != 0) == (B != 0)).all()
    assert chain.state.M[2:] == pytest.approx(values[2:], abs=0.08)
    assert chain.state.Q == pytest.approx(chain.problem.precision @ chain.residuals, abs=1e-6)


def draws_of(*networks, n=5):
    """Each network is {(effect, cause): weight}, and is sure of itself."""
    found = []
    for network in networks:
        (effects, causes), weights = np.transpose(list(network)), np.array(list(network.values()), float)
        B = sparse.coo_array((weights, (effects, causes)), (n, n))
        found.append(
            Draw(B, effects, causes, 1 + 0 * weights, weights, 0.01 + 0 * weights, np.zeros(n, bool))
        )
    return found


def test_a_path_through_unmeasured_targets_is_an_edge_between_the_variables():
    network = {(3, 0): 0.5, (4, 3): 0.8, (3, 4): 0.25, (1, 4): -2.0, (1, 0): 0.3, (2, 1): 0.6}
    found = edge_posterior(draws_of(network, network, {(2, 1): 0.6}, {(2, 1): 0.6}), 3)
    assert found.inclusion == pytest.approx(np.array([[0, 0, 0], [0.5, 0, 0], [0, 1, 0]]))
    assert found.B[1, 0] == pytest.approx(0.5 * (0.3 - 2 * 0.8 * 0.5 / (1 - 0.8 * 0.25)))


def test_a_weights_variance_is_that_within_the_draws_and_between_them():
    weights = stats.norm.ppf(np.linspace(0.001, 0.999, 401), 1, 0.2)
    found = edge_posterior(draws_of(*({(1, 0): weight} for weight in weights)), 2)
    assert (found.weights[1, 0], found.variances[1, 0]) == pytest.approx((1, 0.01 + 0.04), rel=0.02)
    posterior = EdgePosterior(np.array([1, 0.9]), np.array([1.0, 1.0]), np.array([0.04, 0.04]))
    assert np.ravel(posterior.interval()) == pytest.approx([0.608, 0, 1.392, 1.392], abs=1e-3)


def test_q_values_are_the_expected_false_share_and_let_no_doubtful_claim_ride():
    chances = np.array([0.9, 1, 0.96, 0.4, 0.9, *[0.88] * 2, 0.55])
    expected = [0.24 / 4, 0, 0.02, 0.6, 0.24 / 4, 0.08, 0.08, 0.15]
    assert bayesian_q_values(chances) == pytest.approx(expected)


def test_rivals_make_a_set_and_edges_that_are_only_in_doubt_do_not():
    rivals = [{(2, 0): 1}, {(2, 1): 1}]
    orders = [{(0, 1): -1}, {(1, 0): -1}]
    doubts = [{(3, 0): 1, (4, 0): 1}, {(3, 0): 1}, {(4, 0): 1}, {}, {(3, 0): 1, (4, 0): 1}]
    draws = draws_of(*(a | b | c for a, b, c in product(rivals, orders, doubts)))
    found = {
        claim[:3]: claim.chance
        for claim in claims(draws, edge_posterior(draws, 5), np.ones((5, 5), bool), np.ones(5, bool))
    }
    expected = {((0, 1), (2,), 1): 1, ((0, 1), (0, 1), -1): 1, ((0,), (3,), 1): 0.6, ((0,), (4,), 1): 0.6}
    assert found == pytest.approx(expected)


def test_a_cause_is_unnamed_if_every_draw_has_one_and_no_listed_claim_does():
    """0 always causes 1. Node 2 has a cause in half the draws, and node 3 another one in each."""
    graphs = [([1, 3, 2][: 2 + d % 2], [0, 4 + d, 0][: 2 + d % 2]) for d in range(20)]
    draws = [Draw(sparse.coo_array((np.ones(len(g[0])), g), (24, 24)), *[None] * 6) for g in graphs]
    found = [Claim((0,), (1,), 1, 1.0, 0.0), Claim(tuple(range(4, 15)), (3,), 1, 0.55, 0.22)]
    assert np.flatnonzero(with_unnamed_cause(draws, found)).tolist() == [3]
