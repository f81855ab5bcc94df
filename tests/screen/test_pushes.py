"""The steps that size a target's activity, against quadrature and closed forms."""

import numpy as np
import pytest
from scipy import sparse, stats

import cyclicdist as cd
from cyclicdist.core.network.gibbs.push import _CENTRES, _SHARES, _SHOWING, _SPREADS
from cyclicdist.core.network.gibbs.state import IN_PART
from cyclicdist.core.network.prior import Prior, showing_prior
from cyclicdist.core.network.search import share_left_to_chance

PUSHES = np.linspace(-14, 1, 1500)


def push_densities(value, noise):
    """(3, pushes): the joint density of the showing, a push of about −2, and the target's own `value`."""
    densities = np.zeros((3, len(PUSHES)))
    for showing, share, mean, spread in zip(_SHOWING, _SHARES[1], _CENTRES, _SPREADS, strict=True):
        h, doubt = (0.4, 0.25) if showing == IN_PART else (1, 0)
        error = np.sqrt(noise + doubt**2 * 4 * (mean**2 + spread**2))
        prior = (0.2, 0.4, 0.4)[showing] * share * stats.norm.pdf(PUSHES, -2 * mean, 2 * spread)
        densities[showing] += prior * stats.norm.pdf(value, h * PUSHES, error)
    return densities


@pytest.mark.parametrize(("value", "effect"), [(-0.1, 0.0), (-0.9, -1.5)])
def test_a_push_its_showing_and_its_weight_match_quadrature(chain_for, value, effect):
    """Node 1 is untouched, but shares the target's noise. Node 2 may be its effect."""
    cov, y = np.array([[0.04, 0.02, 0], [0.02, 0.04, 0], [0, 0, 0.1]]), np.array([value, 0.1, effect])
    chain = chain_for(y[:, None], cov, [(2, 0)])
    prior, state, draws = chain.prior, chain.state, []
    prior.showing, prior.shown = showing_prior(0.2, 0.5), (0.4, 0.25)
    prior.pseudocounts = np.ones((3, 2)), np.ones((3, 2))
    for _ in range(5000):
        effects, causes = chain.edges()
        prior.draw_scales(state, causes, state.B[effects, causes])
        prior.slab_scale = 0.09
        chain.update(np.arange(3))
        draws.append((*np.eye(3)[state.showing[0]], state.M[0, 0], state.B[2, 0] != 0))

    weights, scales = np.linspace(-5, 5, 401), stats.gamma.ppf(np.linspace(0.005, 0.995, 100), 2, scale=0.045)
    slab = stats.t.pdf(weights[:, None], 4, scale=np.sqrt(scales)).mean(axis=1) * (weights[1] - weights[0])
    with_edge = stats.norm.pdf(effect, np.outer(PUSHES, weights), np.sqrt(0.1)) @ slab
    either = with_edge + stats.norm.pdf(effect, 0, np.sqrt(0.1))
    posterior = push_densities(value - 0.05, 0.03) * either
    posterior /= posterior.sum()
    *showing, push, edge = np.mean(draws, axis=0)
    assert showing == pytest.approx(posterior.sum(axis=1), abs=0.04)
    assert push == pytest.approx(posterior.sum(axis=0) @ PUSHES, rel=0.07)
    assert edge == pytest.approx(posterior.sum(axis=0) @ (with_edge / either), abs=0.04)


def test_the_scale_of_an_unmeasured_target_and_of_its_cause_match_quadrature(chain_for):
    """0 → 1 → 2, where 1 is unmeasured. Node 2 tells the products of its weight with all else."""
    values, cov = np.array([[-2, 0], [0, 0], [-3.0, -1.0]]), 1e-4 * np.eye(3)
    chain = chain_for(values, cov, [(1, 0), (2, 1)], measured=np.array([True, False, True]))
    prior, state, pushes = chain.prior, chain.state, []
    for step in range(4000):
        effects, causes = chain.edges()
        prior.draw_scales(state, causes, state.B[effects, causes])
        prior.slab_scale = 1.0
        chain.update(np.arange(3))
        pushes += [state.M[1, 1]] * (step > 200)

    # With the push m, the weights are −1/m and −1.5·m. Integrating them out leaves 1/|m| and |m|/2.
    m, scales = np.linspace(-14, -0.02, 1500), stats.gamma.ppf(np.linspace(0.005, 0.995, 100), 2, scale=0.5)
    slabs = [
        stats.t.pdf(weight[:, None], 4, scale=np.sqrt(scales)).mean(axis=1) for weight in (1 / m, 1.5 * m)
    ]
    hidden = _SHOWING == IN_PART
    posterior = stats.norm.pdf(m[:, None], -2 * _CENTRES[hidden], 2 * _SPREADS[hidden]) @ _SHARES[1, hidden]
    posterior *= slabs[0] * slabs[1]
    assert np.mean(pushes) == pytest.approx(posterior @ m / posterior.sum(), rel=0.06)


@pytest.mark.slow
def test_a_hubs_push_is_not_taken_for_its_own_noise():
    """Its noise reaches its 150 effects as a push does, and a freak of it costs less than they do."""
    rng, B = np.random.default_rng(0), np.zeros((151, 151))
    B[1:, 0] = rng.uniform(0.3, 0.6, 150)
    mixing = np.eye(151) + B
    controls, pushed = rng.normal(size=(4000, 151)), rng.normal(size=(100, 151)) - 1.5 * np.eye(151)[0]
    fit = cd.fit(cd.read([controls @ mixing.T, pushed @ mixing.T], [[], [0]]), "robust")
    assert len(cd.edges(fit, 0.1)) > 135 and np.abs(fit["B"].values - B)[1:, 0].mean() < 0.1


def test_an_effect_that_does_not_follow_cannot_hide_its_causes_own_shift(chain_for):
    """0 → 1 → 2, but 2 is saturated where 0 raises 1. It is measured far more precisely than 1 is."""
    values, cov = np.array([[-2.0, 0], [1.5, -2], [0, -2]]), np.diag([0.01, 0.01, 1e-4])
    chain = chain_for(values, cov, [(1, 0), (2, 1)])
    chain.prior.curvature = 0.5
    for _ in range(10):  # 2 is hung from 1 while that is still thought to be unmoved
        chain.update(np.array([2]))
    for _ in range(10):
        chain.update(np.arange(3))
    assert chain.state.B[[1, 2], [0, 1]] == pytest.approx([-0.75, 1], abs=0.25)
    assert chain.state.M[1:, 0] == pytest.approx([1.5, 0], abs=0.3)
    assert chain.state.Q == pytest.approx(chain.problem.precision @ chain.residuals, abs=1e-6)


@pytest.mark.parametrize(
    ("pushes_show", "counts", "shares"),
    [(True, [200, 776, 24], [0.2, 0.776, 0.024]), (False, [10, 297, 693], [0.01, 0.297, 0.693])],
)
def test_the_shares_of_duds_and_of_hidden_pushes_are_learned(pushes_show, counts, shares):
    prior = Prior(np.ones(2, bool), np.ones(2, bool), 0.1, np.random.default_rng(0), 0)
    prior.draw_showing(30 * np.repeat(np.eye(3), counts, axis=0), np.ones(1000, bool), pushes_show)
    assert np.exp(prior.showing[1]) == pytest.approx(shares)
    assert np.exp(prior.showing[0]) == pytest.approx([shares[0], 0, 1 - shares[0]], abs=1e-9)


def test_the_share_left_to_chance_counts_edges_near_the_threshold():
    """Forty edges are sure, and one is a standard error above 0.7."""
    chains = [sparse.csr_array([[1.0] * 40 + [chance]]) for chance in (0.7, 0.9)]
    assert share_left_to_chance(chains) == pytest.approx(stats.norm.cdf(-1) / 41)
